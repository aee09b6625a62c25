//! Questions about plans.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

pub type Plan = Arc<dyn ExecutionPlan>;

fn any(plan: &Plan, holds: impl Fn(&Plan) -> bool) -> bool {
    plan.exists(|node| Ok(holds(node))).unwrap()
}

pub fn has_node(plan: &Plan, name_part: &str) -> bool {
    any(plan, |node| node.name().contains(name_part))
}

/// Whether a node of ours has.
pub fn has_spilled(plan: &Plan) -> bool {
    let spills = |node: &Plan| node.metrics().and_then(|metrics| metrics.spill_count());
    any(plan, |node| node.name().starts_with("Fractal") && spills(node) > Some(0))
}

/// Whether the order of a stock plan's last sort, merge or scan reaches its output.
pub fn keeps_order(plan: &Plan) -> bool {
    let is_origin = plan.is::<SortExec>() || plan.is::<SortPreservingMergeExec>();
    plan.output_partitioning().partition_count() == 1
        && (is_origin || plan.children().into_iter().all(keeps_order))
}

/// Whether rows can reach the output of a stock plan without passing a sort.
pub fn skips_sorting(plan: &Plan) -> bool {
    let children = plan.children();
    !plan.is::<SortExec>() && (children.is_empty() || children.into_iter().any(skips_sorting))
}

/// Whether the rows of a stock plan are right only if an order that no sort has made is true.
pub fn rows_rest_on_a_claim(plan: &Plan) -> bool {
    any(plan, |node| match node.downcast_ref::<SortExec>() {
        // TopK stops early if its input claims the first keys.
        Some(sort) => {
            let claims = sort.input().equivalence_properties();
            let (prefix, is_whole) =
                claims.extract_common_sort_prefix(sort.expr().clone()).unwrap();
            is_whole || (sort.fetch().is_some() && !prefix.is_empty())
        }
        None => {
            let is_limit = node.fetch().is_some() || node.is::<GlobalLimitExec>();
            let needs_order = !node.is::<SortPreservingMergeExec>()
                && node.required_input_ordering().iter().any(Option::is_some);
            (is_limit || needs_order) && skips_sorting(node)
        }
    })
}
