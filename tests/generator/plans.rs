//! Questions about plans.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, displayable};

pub type Plan = Arc<dyn ExecutionPlan>;

fn any(plan: &Plan, holds: impl Fn(&Plan) -> bool) -> bool {
    plan.exists(|node| Ok(holds(node))).unwrap()
}

pub fn has_node(plan: &Plan, name_part: &str) -> bool {
    any(plan, |node| node.name().contains(name_part))
}

/// Whether it has a node of stock's that takes much memory before it asks for any, or never asks.
pub fn hoards(plan: &Plan) -> bool {
    has_node(plan, "WindowAggExec")
        || has_node(plan, "Join")
        || any(plan, |node| node.name() == "AggregateExec")
}

/// Whether all that it holds can spill, which is so if only our nodes hold rows and none makes lists.
pub fn only_spills(plan: &Plan) -> bool {
    let text = displayable(plan.as_ref()).indent(false).to_string();
    let holders =
        ["_agg(", "Join", " AggregateExec", " SortExec", "Merge", "TopK", "preserve_order"];
    let has_others = text.matches("stock_aggr=[").count() > text.matches("stock_aggr=[]").count();
    !has_others && !holders.iter().any(|holder| format!(" {text}").contains(holder))
}

/// The names of our nodes in it.
pub fn our_nodes(plan: &Plan) -> BTreeSet<String> {
    let mut names: BTreeSet<_> = plan.children().into_iter().flat_map(our_nodes).collect();
    names.extend(plan.name().starts_with("Fractal").then(|| plan.name().to_string()));
    names
}

/// Whether it is a node of ours that holds its input.
fn is_our_sort(name: &str) -> bool {
    name.starts_with("Fractal") && name != "FractalMergeExec"
}

fn spills(node: &Plan) -> Option<usize> {
    node.metrics()?.spill_count()
}

/// Whether a node of ours has.
pub fn has_spilled(plan: &Plan) -> bool {
    any(plan, |node| node.name().starts_with("Fractal") && spills(node) > Some(0))
}

fn sum(plan: &Plan, of: impl Fn(&Plan) -> usize) -> usize {
    let mut sum = 0;
    let add = |node: &Plan| {
        sum += of(node);
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(add).unwrap();
    sum
}

/// The partitions that the plan's sorts read, whoever's sorts they are.
pub fn sorted_partitions(plan: &Plan) -> usize {
    let is_sort = |node: &Plan| node.is::<SortExec>() || is_our_sort(node.name());
    let inputs = |node: &Plan| node.children()[0].output_partitioning().partition_count();
    sum(plan, |node| if is_sort(node) { inputs(node) } else { 0 })
}

/// The buffers that stock's filters, repartitions and TopKs may have had without reserving them. They fill
/// up only as rows pass, so a stock plan that fails early does not show them.
pub fn unreserved_bytes(plan: &Plan) -> usize {
    const TEXT_OF_VIEWS: usize = 1 << 20;
    const SPILL_READER: usize = 256 << 10;
    // As with stock's sort, a batch is not reserved once it is made.
    const BATCH_ON_ITS_WAY: usize = 1 << 20;
    // A batch of lists is as large as their rows. Those, it and the reader's copies exist at once.
    const LIST_COPIES: usize = 4;
    const ENCODED_KEYS: usize = 2 << 20;
    sum(plan, |node| {
        let schema = node.schema();
        let views = schema.fields().iter().filter(|field| *field.data_type() == DataType::Utf8View);
        let text = (views.count() * TEXT_OF_VIEWS).min(metric(node, "output_bytes"));
        let reader = if spills(node) > Some(0) { SPILL_READER } else { 0 };
        let each = match node.name() {
            "FilterExec" | "RepartitionExec" => text + reader,
            "SortExec(TopK)" => ENCODED_KEYS,
            "FractalAggregateExec" => {
                BATCH_ON_ITS_WAY
                    + LIST_COPIES * metric(node, "output_bytes")
                        / metric(node, "output_batches").max(1)
            }
            name if is_our_sort(name) => metric(node, "output_bytes").min(BATCH_ON_ITS_WAY),
            _ => 0,
        };
        each * node.output_partitioning().partition_count()
    })
}

/// The most in any partition.
fn metric(node: &Plan, name: &str) -> usize {
    let metrics = node.metrics().unwrap_or_default();
    let values = metrics.iter().map(|metric| metric.value()).filter(|value| value.name() == name);
    values.map(|value| value.as_usize()).max().unwrap_or(0)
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
