//! Putting the node in place, and the exchanges around it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{
    ExecutionPlanProperties, Partitioning, replace_children_if_necessary,
};

use super::exec::{GroupsExec, Work};
use super::{Plan, Taken, aggregate, first_rows, is_on, window};
use crate::FractalSortOptions;
use crate::groups::Kernel;
use crate::plan::readers::Reader;

/// What is to stand in the place of `plan`, if anything. Unless `may_reshape`, one node replaces one.
pub(in crate::plan) fn replace_groups(
    plan: &Plan,
    reader: &Reader,
    options: &FractalSortOptions,
    may_reshape: bool,
) -> Result<Option<Plan>> {
    let reshapes = || {
        if may_reshape { Ok(()) } else { Err("a distributed plan must keep its shape".to_string()) }
    };
    if let Some(expressions) = window::expressions(plan) {
        let windows = is_on(options.windows, "windows").and_then(|()| match () {
            // That node makes one batch of all its rows, which is how an Arrow file gets one dictionary.
            () if plan.is::<WindowAggExec>() && reader.writes_dictionary(plan.as_ref()) => {
                Err("a writer may need its one dictionary".into())
            }
            () if window::is_faster_in_stock(plan, expressions) => {
                Err("it ranks whole partitions that come in order".into())
            }
            () => window::windows(plan, expressions),
        });
        let Some(windows) = logged(windows, "window") else { return Ok(None) };
        return with_window(
            plan,
            Work::Windows(Arc::new(windows)),
            may_reshape && !reader.needs_partitioning,
        )
        .map(Some);
    }
    if let Some((nodes, first)) = first_rows::first_rows(plan) {
        let first = is_on(options.first_rows, "first_rows").and(reshapes()).and(first);
        let found = first.and_then(|first| Ok((first, down_to_unsorted(nodes)?)));
        let Some((first, nodes)) = logged(found, "filter on a rank") else { return Ok(None) };
        let node = node(Work::FirstRows(Arc::new(first)), Vec::new(), input_of(&nodes));
        return nodes
            .into_iter()
            .rev()
            .try_fold(node, |child, parent| replace_children_if_necessary(parent, vec![child]))
            .map(Some);
    }
    let Some(mut nodes) = aggregate::stages(plan) else { return Ok(None) };
    let aggregates = reshapes().and_then(|()| aggregate::aggregates(&nodes, options));
    let Some(aggregates) = logged(aggregates, "aggregate") else { return Ok(None) };
    let has_lists =
        aggregates.branches.iter().any(|branch| matches!(branch.kernel, Kernel::Lists(_)));
    let (work, input, partitioning) =
        (Work::Aggregates(Arc::new(aggregates)), input_of(&nodes), plan.output_partitioning());
    if !nodes.get(1).is_some_and(|exchange| exchange.is::<RepartitionExec>()) {
        return Ok(Some(node(work, nodes, input)));
    }
    // One sort brings all groups together, so only their results have to be dealt out.
    nodes.insert(0, Arc::new(CoalescePartitionsExec::new(Arc::clone(plan))));
    let partitioning = match reader.needs_partitioning {
        true => partitioning.clone(),
        // A repartition would gather thousands of lists into each batch, and charge none.
        false if has_lists => return Ok(Some(node(work, nodes, input))),
        false => Partitioning::RoundRobinBatch(partitioning.partition_count()),
    };
    Ok(Some(Arc::new(RepartitionExec::try_new(node(work, nodes, input), partitioning)?)))
}

#[cfg(codec)]
pub(in crate::plan) fn is_window(plan: &Plan) -> bool {
    window::expressions(plan).is_some()
}

/// Our node for the window `plan`, if it has kernels for its functions.
#[cfg(codec)]
pub(in crate::plan) fn window_or_stock(plan: Plan) -> Plan {
    match window::expressions(&plan).and_then(|all| logged(window::windows(&plan, all), "window")) {
        Some(windows) => {
            node(Work::Windows(Arc::new(windows)), vec![Arc::clone(&plan)], input_of(&[plan]))
        }
        None => plan,
    }
}

/// Our node for the window `plan`. Where that reads partitions that were hashed and then sorted, and
/// `may_move` says that rows need not stay in them, it reads one sort of all instead. That saves a copy
/// of every row, and keeps all cores at work on a few large groups.
fn with_window(plan: &Plan, work: Work, may_move: bool) -> Result<Plan> {
    let input = plan.children()[0];
    let sort = input
        .downcast_ref::<SortExec>()
        .filter(|sort| may_move && sort.preserve_partitioning() && input.fetch().is_none());
    let hashed =
        sort.and_then(|sort| Some((sort, sort.input().downcast_ref::<RepartitionExec>()?)));
    // Hashing hid any order that the input claims, and so must we.
    let is_plain = |(sort, hashed): &(&SortExec, &RepartitionExec)| {
        let claimed =
            hashed.input().equivalence_properties().extract_common_sort_prefix(sort.expr().clone());
        matches!(hashed.partitioning(), Partitioning::Hash(..))
            && claimed.is_ok_and(|(prefix, satisfied)| prefix.is_empty() && !satisfied)
    };
    let Some((sort, hashed)) = hashed.filter(is_plain) else {
        return Ok(node(work, vec![Arc::clone(plan)], Arc::clone(input)));
    };
    let sorts = SortExec::new(sort.expr().clone(), Arc::clone(hashed.input()))
        .with_preserve_partitioning(true);
    let merge: Plan = Arc::new(SortPreservingMergeExec::new(sort.expr().clone(), Arc::new(sorts)));
    let window = replace_children_if_necessary(Arc::clone(plan), vec![Arc::clone(&merge)])?;
    let partitioning = Partitioning::RoundRobinBatch(hashed.partitioning().partition_count());
    Ok(Arc::new(RepartitionExec::try_new(node(work, vec![window], merge), partitioning)?))
}

/// `nodes`, which end with a window, and then those that sort its rows and bring them together.
fn down_to_unsorted(mut nodes: Vec<Plan>) -> Taken<Vec<Plan>> {
    let mut take = |is_wanted: fn(&Plan) -> bool| {
        let input =
            Some(input_of(&nodes)).filter(|input| is_wanted(input) && input.fetch().is_none());
        input.map(|input| nodes.push(input))
    };
    take(|node| node.is::<SortPreservingMergeExec>());
    take(|node| node.is::<SortExec>()).ok_or("its rows come in order, or from a limit")?;
    take(|node| node.is::<RepartitionExec>() || node.is::<CoalescePartitionsExec>());
    Ok(nodes)
}

fn input_of(nodes: &[Plan]) -> Plan {
    Arc::clone(nodes[nodes.len() - 1].children()[0])
}

fn node(work: Work, stock: Vec<Plan>, input: Plan) -> Plan {
    let node: Plan = Arc::new(GroupsExec::new(work, stock, input));
    log::debug!("FractalSortRule put a {} in place", node.name());
    node
}

fn logged<T>(taken: Taken<T>, what: &str) -> Option<T> {
    taken.inspect_err(|reason| log::debug!("FractalSortRule left the {what} alone: {reason}")).ok()
}
