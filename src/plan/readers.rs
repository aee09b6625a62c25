//! Who gets a node's batches, which decides what their dictionaries are like.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::payload::child_types;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Reader {
    /// It is promised one dictionary for all batches.
    #[default]
    Caller,
    /// So is it, whatever lies between: an Arrow file can have no more.
    Writer,
    /// It may pay for each value of each batch's dictionary.
    Operator,
}

impl Reader {
    /// The reader of the inputs of `plan`, if this is that of `plan` itself.
    pub fn below(self, plan: &dyn ExecutionPlan) -> Self {
        if let Some(sink) = plan.downcast_ref::<DataSinkExec>() {
            let writes_dictionary = sink
                .input()
                .schema()
                .fields()
                .iter()
                .any(|field| has_dictionary(field.data_type()));
            return if writes_dictionary { Self::Writer } else { Self::Operator };
        }
        if self == Self::Caller && computes(plan) { Self::Operator } else { self }
    }
}

/// Whether `plan` may do more with a dictionary than pass it on.
fn computes(plan: &dyn ExecutionPlan) -> bool {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let input = projection.input().schema();
        let computed = projection.expr().iter().filter(|column| !column.expr.is::<Column>());
        let mut read = computed.flat_map(|column| collect_columns(&column.expr));
        return read.any(|column| has_dictionary(input.field(column.index()).data_type()));
    }
    let merges_one = |merge: &SortPreservingMergeExec| {
        merge.input().output_partitioning().partition_count() == 1
    };
    let passes = plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.downcast_ref().is_some_and(merges_one);
    let first_expression = plan.apply_expressions(&mut |_| Ok(TreeNodeRecursion::Stop));
    !passes && first_expression.is_ok_and(|found| found == TreeNodeRecursion::Stop)
}

fn has_dictionary(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Dictionary(..))
        || child_types(data_type).into_iter().any(has_dictionary)
}
