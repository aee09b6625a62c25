//! From DataFusion's aggregate to branches of kernels.

use std::any::Any;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::median::Median;
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::functions_aggregate::string_agg::StringAgg;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Literal};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::{Plan, Taken, check_hashed_key, check_key, is_on, type_of};
use crate::FractalSortOptions;
use crate::groups::{Aggregates, Branch, Expr, Kernel, Listing, Percentile, Place};

/// One aggregate that has a kernel.
struct Wanted {
    argument: Expr,
    /// Without the group's keys.
    order: Vec<PhysicalSortExpr>,
    kind: Kind,
}

enum Kind {
    First,
    List(Listing),
    Percentile(Percentile),
}

/// The nodes of the aggregate that ends with `plan`, from the top down: one stage, or two around an
/// exchange; and any sort that feeds it. `None` unless some function of it may have a kernel.
pub(super) fn stages(plan: &Plan) -> Option<Vec<Plan>> {
    let last = plan.downcast_ref::<AggregateExec>()?;
    last.aggr_expr().iter().find(|aggregate| may_have_kernel(aggregate))?;
    let mut nodes = vec![Arc::clone(plan)];
    match last.mode() {
        AggregateMode::Single | AggregateMode::SinglePartitioned => {}
        AggregateMode::Final | AggregateMode::FinalPartitioned => {
            let exchange = last.input();
            let hashes = exchange.is::<RepartitionExec>()
                && matches!(exchange.output_partitioning(), Partitioning::Hash(..));
            let first = *exchange.children().first()?;
            let is_partial =
                *first.downcast_ref::<AggregateExec>()?.mode() == AggregateMode::Partial;
            (is_partial && (hashes || exchange.is::<CoalescePartitionsExec>())).then_some(())?;
            nodes.extend([Arc::clone(exchange), Arc::clone(first)]);
        }
        _ => return None,
    }
    let input = Arc::clone(nodes.last()?.children()[0]);
    nodes.extend((input.is::<SortExec>() && input.fetch().is_none()).then_some(input));
    Some(nodes)
}

/// The stage of `nodes` that reads rows.
pub(super) fn first_stage(nodes: &[Plan]) -> Option<&AggregateExec> {
    nodes.iter().rev().find_map(|node| node.downcast_ref())
}

fn function(aggregate: &AggregateFunctionExpr) -> &dyn Any {
    aggregate.fun().inner().as_ref()
}

fn may_have_kernel(aggregate: &AggregateFunctionExpr) -> bool {
    let function = function(aggregate);
    is_first_or_last(aggregate)
        || function.is::<Median>()
        || function.is::<PercentileCont>()
        || (function.is::<ArrayAgg>() || function.is::<StringAgg>())
            && !aggregate.order_bys().is_empty()
}

fn is_first_or_last(aggregate: &AggregateFunctionExpr) -> bool {
    function(aggregate).is::<FirstValue>() || function(aggregate).is::<LastValue>()
}

/// The kernels for the `nodes` that [`stages`] found.
pub(super) fn aggregates(nodes: &[Plan], options: &FractalSortOptions) -> Taken<Aggregates> {
    let stage = first_stage(nodes).ok_or("it is no aggregate")?;
    let (schema, keys) = (stage.input().schema(), stage.group_expr().input_exprs());
    let is_limited = |node: &Plan| {
        node.fetch().is_some()
            || node
                .downcast_ref::<AggregateExec>()
                .is_some_and(|stage| stage.limit_options().is_some())
    };
    if stage.input().boundedness().is_unbounded() || nodes.iter().any(is_limited) {
        return Err("it is unbounded, or has a limit".into());
    }
    if !stage.group_expr().is_single() {
        return Err("it has grouping sets".into());
    }
    if !keys.is_empty() && nodes[0].output_ordering().is_some() {
        return Err("its input is in order of its keys, so it streams".into());
    }
    keys.iter().try_for_each(|key| check_hashed_key(key, &schema))?;

    let (mut branches, mut places, mut reasons) = (Vec::<Draft>::new(), Vec::new(), Vec::new());
    let only_first_rows =
        !keys.is_empty() && stage.aggr_expr().iter().all(|aggregate| is_first_or_last(aggregate));
    for (aggregate, filter) in stage.aggr_expr().iter().zip(stage.filter_expr()) {
        let wanted = match filter {
            _ if !may_have_kernel(aggregate) => Err(None),
            Some(_) => Err(Some("it has a FILTER".into())),
            None if is_first_or_last(aggregate) && !only_first_rows => {
                Err(Some("it is not a DISTINCT ON".into()))
            }
            None => wanted(aggregate, &keys, &schema, options).map_err(Some),
        };
        places.push(match wanted {
            Ok(wanted) => Some(place(&mut branches, wanted, &keys)),
            Err(reason) => {
                reasons.extend(reason.map(|reason| format!("{}: {reason}", aggregate.name())));
                None
            }
        });
    }
    if branches.is_empty() || only_first_rows && !reasons.is_empty() {
        return Err(reasons.join("; "));
    }
    if only_first_rows && branches.len() > 1 {
        return Err("its values come from different rows".into());
    }
    reasons
        .iter()
        .for_each(|reason| log::debug!("FractalSortRule left an aggregate alone: {reason}"));
    let mut others = (0..).map(|place| (branches.len(), place));
    let results = places.into_iter().flat_map(|place| place.or_else(|| others.next())).collect();
    let branches =
        branches.into_iter().map(|draft| draft.finish(keys.len(), &schema).map(Arc::new));
    Ok(Aggregates { branches: branches.collect::<Taken<_>>()?, results })
}

fn wanted(
    aggregate: &Arc<AggregateFunctionExpr>,
    keys: &[Expr],
    schema: &Schema,
    options: &FractalSortOptions,
) -> Taken<Wanted> {
    let (function, arguments, result) =
        (function(aggregate), aggregate.expressions(), aggregate.field());
    let argument = Arc::clone(arguments.first().ok_or("it has no argument")?);
    let data_type = type_of(&argument, schema)?;
    if aggregate.is_distinct() || aggregate.ignore_nulls() {
        return Err("it is DISTINCT, or ignores nulls".into());
    }
    // Equal arguments share a column.
    if is_volatile(&argument) {
        return Err("its argument is volatile".into());
    }
    if function.is::<Median>() || function.is::<PercentileCont>() {
        is_on(options.percentiles, "percentiles")?;
        return percentile(aggregate, argument, !keys.is_empty(), schema);
    }

    // DataFusion turns a list around by reversing both its order and its result, and a first value
    // by making it the last.
    let is_first = is_first_or_last(aggregate);
    let is_reversed = if is_first { function.is::<LastValue>() } else { aggregate.is_reversed() };
    let order = aggregate.order_bys().iter().filter(|key| !keys.contains(&key.expr));
    let order: Vec<_> =
        order.map(|key| if is_reversed { key.reverse() } else { key.clone() }).collect();
    order.iter().try_for_each(|key| check_key(&key.expr, schema))?;
    match is_first {
        true => is_on(options.first_rows, "first_rows")?,
        false => is_on(options.ordered_aggregates, "ordered_aggregates")?,
    }
    let kind = match result.data_type() {
        _ if is_first && is_reversed && order.is_empty() => return Err("it has no order".into()),
        same if is_first && *same == data_type => Kind::First,
        DataType::List(field) if function.is::<ArrayAgg>() && *field.data_type() == data_type => {
            Kind::List(Listing::Array(Arc::clone(field)))
        }
        DataType::LargeUtf8 if function.is::<StringAgg>() && data_type.is_string() => {
            let delimiter = second_argument(aggregate);
            let between = delimiter
                .as_ref()
                .and_then(|text| if text.is_null() { Some(None) } else { text.try_as_str() });
            Kind::List(Listing::Text(
                between.ok_or("its delimiter is no text")?.unwrap_or_default().into(),
            ))
        }
        _ => return Err(format!("its argument is of type {data_type}")),
    };
    Ok(Wanted { argument, order, kind })
}

fn percentile(
    aggregate: &Arc<AggregateFunctionExpr>,
    argument: Expr,
    has_groups: bool,
    schema: &Schema,
) -> Taken<Wanted> {
    let data_type = type_of(&argument, schema)?;
    let descends = aggregate.order_bys().first().is_some_and(|key| key.options.descending);
    let place = match second_argument(aggregate) {
        _ if function(aggregate).is::<Median>() => Place::Median(Arc::clone(aggregate)),
        Some(ScalarValue::Float64(Some(at @ 0.0..=1.0))) => {
            Place::Continuous(if descends { 1.0 - at } else { at })
        }
        _ => return Err("its fraction is no number from 0 to 1".into()),
    };
    let percentile = Percentile { place, data_type: data_type.clone() };
    // Such values may need two words, and DataFusion bins those faster than they are sorted.
    let is_wide = matches!(data_type, DataType::Decimal128(19.., _) | DataType::Decimal256(..));
    if !percentile.is_supported() || has_groups && is_wide {
        return Err(format!("its argument is of type {data_type}"));
    }
    let keeps_order = |cast: &&CastExpr| {
        let from = type_of(cast.expr(), schema);
        data_type == DataType::Float64
            && from.is_ok_and(|from| {
                from.is_integer() || matches!(from, DataType::Decimal128(..19, _))
            })
    };
    let argument =
        Arc::clone(argument.downcast_ref().filter(keeps_order).map_or(&argument, CastExpr::expr));
    let order = vec![PhysicalSortExpr::new(Arc::clone(&argument), SortOptions::new(false, false))];
    Ok(Wanted { argument, order, kind: Kind::Percentile(percentile) })
}

/// If it is a literal.
fn second_argument(aggregate: &AggregateFunctionExpr) -> Option<ScalarValue> {
    Some(aggregate.expressions().get(1)?.downcast_ref::<Literal>()?.value().clone())
}

/// A branch that aggregates can still join.
struct Draft {
    columns: Vec<Expr>,
    order: Vec<PhysicalSortExpr>,
    kernel: Kernel,
}

/// Adds `wanted` to a branch of its kind and order, and says which and where.
fn place(
    branches: &mut Vec<Draft>,
    Wanted { argument, order, kind }: Wanted,
    keys: &[Expr],
) -> (usize, usize) {
    let (mut columns, kernel) = match kind {
        Kind::First => (keys.to_vec(), Kernel::First(Vec::new())),
        Kind::List(_) => (keys.to_vec(), Kernel::Lists(Vec::new())),
        Kind::Percentile(_) => {
            ([keys, std::slice::from_ref(&argument)].concat(), Kernel::Percentiles(Vec::new()))
        }
    };
    let suits = |draft: &Draft| {
        draft.order == order
            && std::mem::discriminant(&draft.kernel) == std::mem::discriminant(&kernel)
    };
    let branch = branches.iter().position(suits).unwrap_or_else(|| {
        order.iter().for_each(|key| _ = column_of(&mut columns, &key.expr));
        branches.push(Draft { columns, order, kernel });
        branches.len() - 1
    });
    let Draft { columns, kernel, .. } = &mut branches[branch];
    let column = column_of(columns, &argument);
    fn push<T>(list: &mut Vec<T>, item: T) -> usize {
        list.push(item);
        list.len() - 1
    }
    let place = match (kernel, kind) {
        (Kernel::Lists(lists), Kind::List(listing)) => push(lists, (column, listing)),
        (Kernel::Percentiles(all), Kind::Percentile(percentile)) => push(all, percentile),
        (Kernel::First(columns), _) => push(columns, column),
        _ => unreachable!("the branch was chosen by its kind"),
    };
    (branch, place)
}

/// Where `expr` is among `columns`, to which it is added if it is not.
fn column_of(columns: &mut Vec<Expr>, expr: &Expr) -> usize {
    columns.iter().rposition(|column| column == expr).unwrap_or_else(|| {
        columns.push(Arc::clone(expr));
        columns.len() - 1
    })
}

impl Draft {
    fn finish(mut self, keys: usize, input: &Schema) -> Taken<Branch> {
        let order = self
            .order
            .iter()
            .map(|key| (column_of(&mut self.columns, &key.expr), key.options))
            .collect();
        let field = |(position, expr): (usize, &Expr)| {
            Ok(Field::new(format!("column {position}"), type_of(expr, input)?, true))
        };
        let fields: Vec<Field> =
            self.columns.iter().enumerate().map(field).collect::<Taken<_>>()?;
        Ok(Branch {
            columns: self.columns,
            schema: Arc::new(Schema::new(fields)),
            keys,
            order,
            kernel: self.kernel,
        })
    }
}
