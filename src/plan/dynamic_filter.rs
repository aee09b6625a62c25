//! Telling the scans below which rows a limit has ruled out, as stock's TopK does.

use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, DynamicFilterPhysicalExpr, is_not_null, is_null, lit,
};
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::keys::record_batch;
use super::lineage::is_reordered;
use crate::execution::OnCutoff;
use crate::payload::Batch;
use crate::sorter::Shape;
use crate::tasks::lock;
use crate::version::reset_filter;

type Expr = Arc<dyn PhysicalExpr>;

/// The filter of one sort, which all its outputs narrow.
pub(super) struct Filter {
    filter: Expr,
    schema: SchemaRef,
    shape: Arc<Shape>,
    /// The first keys, as far as SQL compares them in the order in which they sort.
    keys: Vec<PhysicalSortExpr>,
    /// Whether a row that ties on those can be told to be past the limit.
    may_drop_ties: bool,
    outputs: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The words of the tightest cutoff, and the values of its keys.
    tightest: Option<(Vec<u64>, Vec<ScalarValue>)>,
    finished: usize,
}

/// One output's part in narrowing a filter. It ends with its input, or when it is dropped.
struct Share(Mutex<Option<Arc<Filter>>>);

impl Filter {
    /// `None` unless `sort` has one. `outputs` sorts share it.
    pub fn of(sort: &SortExec, shape: &Arc<Shape>, outputs: usize) -> Option<Arc<Self>> {
        let (filter, schema) = (sort.dynamic_expressions_produced().pop()?, sort.input().schema());
        // A scan casts the least and the greatest value of a row group, and takes them for its bounds.
        let comparable = |key: &&PhysicalSortExpr| {
            key.expr.data_type(&schema).is_ok_and(|data_type| compares_as_it_sorts(&data_type))
                && !is_reordered(sort.input(), &key.expr)
        };
        let keys: Vec<_> = sort.expr().iter().take_while(comparable).cloned().collect();
        let may_drop_ties = keys.len() == sort.expr().len() && outputs == 1;
        Some(Arc::new(Self {
            filter,
            schema,
            shape: Arc::clone(shape),
            keys,
            may_drop_ties,
            outputs,
            state: Mutex::default(),
        }))
    }

    /// Lets every row through again.
    pub fn reset(&self) -> Result<()> {
        *lock(&self.state) = State::default();
        self.dynamic().map_or(Ok(()), reset_filter)
    }

    pub fn listener(self: &Arc<Self>) -> OnCutoff {
        let share = Share(Mutex::new(Some(Arc::clone(self))));
        Box::new(move |cutoff| match cutoff {
            Some((last, ties_lose)) => {
                lock(&share.0).iter().try_for_each(|filter| filter.narrow(last, ties_lose))
            }
            None => share.end(),
        })
    }

    fn narrow(&self, last: &Batch, ties_lose: bool) -> Result<()> {
        let (words, mut state) = (self.shape.keys.words_of(last, 0), lock(&self.state));
        if self.keys.is_empty()
            || state.tightest.as_ref().is_some_and(|(tightest, _)| *tightest < words)
        {
            return Ok(());
        }
        let row = record_batch(&self.schema, last.clone())?;
        let value = |key: &PhysicalSortExpr| {
            Ok(ScalarValue::try_from_array(&key.expr.evaluate(&row)?.into_array(1)?, 0)?
                .compacted())
        };
        let values = self.keys.iter().map(value).collect::<Result<Vec<_>>>()?;
        self.update(self.up_to(&values, !(ties_lose && self.may_drop_ties))?)?;
        state.tightest = Some((words, values));
        Ok(())
    }

    /// The rows that sort before `values`, and those that tie with them if `with_ties`.
    fn up_to(&self, values: &[ScalarValue], with_ties: bool) -> Result<Expr> {
        let binary =
            |left, operator, right| Arc::new(BinaryExpr::new(left, operator, right)) as Expr;
        let mut wanted: Option<Expr> = None;
        for (PhysicalSortExpr { expr, options }, value) in self.keys.iter().zip(values).rev() {
            let (key, inclusive) = (|| Arc::clone(expr), with_ties && wanted.is_none());
            let operator = match (options.descending, inclusive) {
                (false, false) => Operator::Lt,
                (false, true) => Operator::LtEq,
                (true, false) => Operator::Gt,
                (true, true) => Operator::GtEq,
            };
            let compared = |operator| binary(key(), operator, lit(value.clone()));
            let (before, tied) = match (value.is_null(), options.nulls_first) {
                (true, true) => {
                    (if inclusive { is_null(key())? } else { lit(false) }, is_null(key())?)
                }
                (true, false) => {
                    (if inclusive { lit(true) } else { is_not_null(key())? }, is_null(key())?)
                }
                (false, true) => (
                    binary(is_null(key())?, Operator::Or, compared(operator)),
                    compared(Operator::Eq),
                ),
                (false, false) => (compared(operator), compared(Operator::Eq)),
            };
            wanted = Some(match wanted {
                Some(later) => binary(before, Operator::Or, binary(tied, Operator::And, later)),
                None => before,
            });
        }
        Ok(wanted.unwrap_or_else(|| lit(true)))
    }

    fn update(&self, wanted: Expr) -> Result<()> {
        self.dynamic().map_or(Ok(()), |filter| filter.update(wanted))
    }

    fn dynamic(&self) -> Option<&DynamicFilterPhysicalExpr> {
        self.filter.downcast_ref()
    }
}

impl Share {
    /// The last to end lets the cutoff's own key through, so that the same plan gives the same rows
    /// if it runs again.
    fn end(&self) -> Result<()> {
        let Some(filter) = lock(&self.0).take() else { return Ok(()) };
        let mut state = lock(&filter.state);
        state.finished += 1;
        if state.finished == filter.outputs {
            if let Some((_, values)) = std::mem::take(&mut *state).tightest {
                filter.update(filter.up_to(&values, true)?)?;
            }
            filter.dynamic().inspect(|filter| filter.mark_complete());
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

/// Nested values compare with their nulls first. The statistics of files leave out NaN, so that no
/// bound on a float can safely skip a row group.
fn compares_as_it_sorts(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => compares_as_it_sorts(values),
        DataType::Null | DataType::RunEndEncoded(..) => false,
        other => !other.is_floating() && !other.is_nested(),
    }
}

/// Whether stock's TopK could skip parts of a file by a float key of `sort`, where this filter cannot.
pub(super) fn prunes_less_than_stock(sort: &SortExec) -> bool {
    let is_float = |key: &PhysicalSortExpr| match key.expr.data_type(&sort.input().schema()) {
        Ok(DataType::Dictionary(_, values)) => values.is_floating(),
        other => other.is_ok_and(|data_type| data_type.is_floating()),
    };
    let id = sort.dynamic_expressions_produced().pop().and_then(|filter| filter.expression_id());
    let consumes = |plan: &Arc<dyn ExecutionPlan>| {
        let found = plan.apply_expressions(&mut |expr| {
            let found = expr.exists(|expr| Ok(expr.expression_id() == id))?;
            Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })?;
        Ok(found == TreeNodeRecursion::Stop && plan.children().is_empty())
    };
    id.is_some()
        && sort.expr().iter().any(is_float)
        && sort.input().exists(consumes).unwrap_or(true)
}
