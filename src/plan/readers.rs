//! What the nodes above one of ours will do with its batches.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::payload::child_types;

/// The default is the caller, who gets the batches as they are and reads them all.
#[derive(Clone, Debug, Default)]
pub(super) struct Reader {
    /// Whether it may stop before the last row, and so never see an error that comes later.
    pub may_stop_early: bool,
    /// Whether it may rely on which rows share a partition.
    pub needs_partitioning: bool,
    /// The names of the columns that are promised one dictionary for all batches; `None` for all.
    /// Others have only the values that they use, as many operators work on every value of each.
    promised: Option<Vec<String>>,
    /// Whether they are promised to a writer, whatever lies between: an Arrow file can have only one.
    is_writer: bool,
}

impl Reader {
    /// For a part of a plan whose reader is out of sight.
    pub fn unknown() -> Self {
        Self { may_stop_early: true, needs_partitioning: true, ..Self::default() }
    }

    /// The reader of the inputs of `plan`, if this is that of `plan` itself.
    pub fn below(&self, plan: &dyn ExecutionPlan) -> Self {
        // A join stops reading one side when the other has no more to match.
        let stops = plan.fetch().is_some() || plan.children().len() > 1 && !plan.is::<UnionExec>();
        let is_sink = plan.is::<DataSinkExec>();
        let promised = match plan.downcast_ref() {
            Some(projection) => Some(self.promised_below(projection)),
            None if is_sink => None,
            None if self.is_writer || !computes(plan) => self.promised.clone(),
            None => Some(Vec::new()),
        };
        let is_writer = self.is_writer || is_sink;
        let (may_stop_early, needs_partitioning) =
            (self.may_stop_early || stops, self.needs_partitioning_below(plan));
        Self { may_stop_early, needs_partitioning, promised, is_writer }
    }

    /// A node may rely on a partitioning without requiring it, so only those that are known do not.
    fn needs_partitioning_below(&self, plan: &dyn ExecutionPlan) -> bool {
        let is_partial = |stage: &AggregateExec| *stage.mode() == AggregateMode::Partial;
        let mixes = plan.is::<RepartitionExec>()
            || plan.is::<CoalescePartitionsExec>()
            || plan.is::<SortPreservingMergeExec>();
        let passes = plan.is::<ProjectionExec>()
            || plan.is::<FilterExec>()
            || plan.is::<SortExec>()
            || plan.is::<LocalLimitExec>()
            || plan.is::<UnionExec>()
            || plan.downcast_ref().is_some_and(is_partial);
        !mixes && (self.needs_partitioning || !passes)
    }

    fn is_promised(&self, name: &str) -> bool {
        self.promised.as_ref().is_none_or(|names| names.iter().any(|promised| promised == name))
    }

    fn promised_below(&self, projection: &ProjectionExec) -> Vec<String> {
        let (schema, input) = (projection.schema(), projection.input().schema());
        let read = |expr: &Arc<dyn PhysicalExpr>| {
            collect_columns(expr).into_iter().map(|column| input.field(column.index()).name())
        };
        let outputs = projection.expr().iter().zip(schema.fields());
        let passed = outputs.filter(|(_, field)| {
            has_dictionary(field.data_type()) && self.is_promised(field.name())
        });
        let mut names: Vec<_> = passed.flat_map(|(output, _)| read(&output.expr)).collect();
        for output in projection.expr().iter().filter(|output| !output.expr.is::<Column>()) {
            names.retain(|&name| self.is_writer || read(&output.expr).all(|other| other != name));
        }
        names.into_iter().cloned().collect()
    }

    /// Whether an operator gets the batches, and so may join them.
    pub fn may_join_batches(&self) -> bool {
        self.promised.as_ref().is_some_and(Vec::is_empty)
    }

    /// Whether it writes a column of `plan` that has a dictionary.
    pub fn writes_dictionary(&self, plan: &dyn ExecutionPlan) -> bool {
        let is_written =
            |field: &FieldRef| has_dictionary(field.data_type()) && self.is_promised(field.name());
        self.is_writer && plan.schema().fields().iter().any(is_written)
    }

    /// The columns of `plan` whose batches are all to have one dictionary. Those with a narrow index
    /// always do: it could overflow in an operator that joins batches whose dictionaries differ.
    pub fn one_dictionary(&self, plan: &dyn ExecutionPlan) -> Vec<usize> {
        let has_one = |field: &FieldRef| match self.is_promised(field.name()) {
            true => has_dictionary(field.data_type()),
            false => has_index(field.data_type(), &is_narrow),
        };
        let schema = plan.schema();
        (0..schema.fields().len()).filter(|&column| has_one(&schema.fields()[column])).collect()
    }
}

/// Whether `plan` may do more with a dictionary than pass it on.
fn computes(plan: &dyn ExecutionPlan) -> bool {
    let merges_one = |merge: &SortPreservingMergeExec| {
        merge.input().output_partitioning().partition_count() == 1
    };
    let passes = plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.downcast_ref().is_some_and(merges_one);
    let first_expression = plan.apply_expressions(&mut |_| Ok(TreeNodeRecursion::Stop));
    // A repartition reserves, or spills, the whole dictionary for each batch.
    plan.is::<RepartitionExec>()
        || !passes && first_expression.is_ok_and(|found| found == TreeNodeRecursion::Stop)
}

/// Whether joining batches of `plan` could overflow the index of a dictionary.
pub(super) fn has_narrow_dictionary(plan: &dyn ExecutionPlan) -> bool {
    plan.schema().fields().iter().any(|field| has_index(field.data_type(), &is_narrow))
}

fn is_narrow(index: &DataType) -> bool {
    index.primitive_width() < Some(size_of::<i32>())
}

fn has_dictionary(data_type: &DataType) -> bool {
    has_index(data_type, &|_| true)
}

/// Whether `data_type` has a dictionary at any depth whose index type `passes`.
fn has_index(data_type: &DataType, passes: &impl Fn(&DataType) -> bool) -> bool {
    matches!(data_type, DataType::Dictionary(index, _) if passes(index))
        || child_types(data_type).into_iter().any(|child| has_index(child, passes))
}
