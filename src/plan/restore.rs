//! Plans that are optimized again. DataFusion's rules know a query's order by its stock nodes.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{
    ChildrenPropertiesMode, ExecutionPlan, ExecutionPlanProperties, ReplaceChildrenOptions,
};

use super::FractalSortExec;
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
            Ok(stock_of(&plan).cloned().map_or(Transformed::no(plan), Transformed::yes))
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

/// For a session with no [`RestoreStockSorts`]. Where the order of the result is that of one of our
/// nodes, and a second pass could spread the nodes above it over partitions, this puts a stock merge
/// on top of it. That has one input, and so costs nothing.
pub(super) fn keep_order_visible(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut above, mut node) = (Vec::new(), Arc::clone(&plan));
    while stock_of(&node).is_none() {
        let first = node.children().first().map(|&child| Arc::clone(child));
        let keeps_order = node.maintains_input_order().iter().position(|&keeps| keeps) == Some(0);
        match first.filter(|_| keeps_order && !node.is::<SortPreservingMergeExec>()) {
            Some(child) => above.push(std::mem::replace(&mut node, child)),
            None => return Ok(plan),
        }
    }
    let at_risk = above.iter().any(|parent| parent.benefits_from_input_partitioning()[0]);
    let ordering = node
        .output_ordering()
        .filter(|_| at_risk && node.output_partitioning().partition_count() == 1);
    let Some(ordering) = ordering.cloned() else { return Ok(plan) };
    let merge: Arc<dyn ExecutionPlan> = Arc::new(SortPreservingMergeExec::new(ordering, node));
    above.into_iter().rev().try_fold(merge, |child, parent| {
        let children =
            [child].into_iter().chain(parent.children().into_iter().skip(1).cloned()).collect();
        parent.replace_children(
            children,
            ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute),
        )
    })
}
