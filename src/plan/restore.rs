//! Plans that are optimized again. DataFusion's rules know a query's order by its stock nodes.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, Partitioning, replace_children_if_necessary,
};

use super::FractalSortExec;
use super::groups::GroupsExec;
use super::merge::FractalMergeExec;

/// Puts the stock nodes back, ahead of DataFusion's own rules.
#[derive(Debug)]
pub(super) struct RestoreStockSorts;

impl PhysicalOptimizerRule for RestoreStockSorts {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let restore = |plan: Arc<dyn ExecutionPlan>| {
            let stock = |plan: &Arc<dyn ExecutionPlan>| {
                stock_of(plan).or_else(|| plan.downcast_ref().map(GroupsExec::stock)).cloned()
            };
            // A node that stands for none gives way to its input, which may be ours too.
            let restored = std::iter::successors(stock(&plan), stock).last();
            Ok(restored.map_or(Transformed::no(plan), Transformed::yes))
        };
        plan.transform_down(restore).data()
    }

    fn name(&self) -> &str {
        "RestoreStockSorts"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn stock_of(plan: &Arc<dyn ExecutionPlan>) -> Option<&Arc<dyn ExecutionPlan>> {
    let sort = plan.downcast_ref::<FractalSortExec>().map(|exec| exec.stock().top());
    sort.or_else(|| plan.downcast_ref::<FractalMergeExec>().map(FractalMergeExec::stock))
}

/// For a session with no [`RestoreStockSorts`], in which DataFusion's rules may meet our nodes.
///
/// Where the result has the order of one of those, this keeps it so. A stock merge on top of the
/// node shows them that order; it has one input, and so costs nothing. And if they have dealt the
/// sorted batches out to partitions, which nothing merges again, that is undone.
pub(super) fn keep_order(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let is_single =
        |node: &Arc<dyn ExecutionPlan>| node.output_partitioning().partition_count() == 1;
    let (mut above, mut node) = (Vec::new(), Arc::clone(&plan));
    while stock_of(&node).is_none() {
        let first = node.children().first().map(|&child| Arc::clone(child));
        let keeps_order = node.maintains_input_order().iter().position(|&keeps| keeps) == Some(0);
        let is_merge = node.is::<SortPreservingMergeExec>();
        match first.filter(|child| keeps_order && (!is_merge || is_single(child))) {
            Some(child) => above.push(std::mem::replace(&mut node, child)),
            None => return Ok(plan),
        }
    }
    let Some(ordering) = node.output_ordering().filter(|_| is_single(&node)).cloned() else {
        return Ok(plan);
    };
    let deals_out = |node: &Arc<dyn ExecutionPlan>| {
        node.is::<RepartitionExec>()
            && matches!(node.output_partitioning(), Partitioning::RoundRobinBatch(_))
    };
    let takes_any_partitioning = |node: &Arc<dyn ExecutionPlan>| {
        node.children().len() == 1 && (deals_out(node) || !node.is::<RepartitionExec>())
    };
    if above.iter().all(takes_any_partitioning) {
        above.retain(|node| !deals_out(node));
    }
    let is_at_risk = above.iter().any(|parent| parent.benefits_from_input_partitioning()[0]);
    // A node that requires an order shows it already, and may rely on constants that a merge forgets.
    let is_required =
        |parent: &Arc<dyn ExecutionPlan>| parent.required_input_ordering()[0].is_some();
    if is_at_risk && !above.iter().any(is_required) {
        node = Arc::new(SortPreservingMergeExec::new(ordering, node));
    }
    above.into_iter().rev().try_fold(node, |child, parent| {
        let children = [child].into_iter().chain(parent.children().into_iter().skip(1).cloned());
        replace_children_if_necessary(Arc::clone(&parent), children.collect())
    })
}
