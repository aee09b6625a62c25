//! Putting the node in place, and the exchanges around it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::ConstExpr;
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
use crate::plan::readers::{Reader, has_narrow_dictionary};

struct Rule<'a> {
    reader: &'a Reader,
    options: &'a FractalSortOptions,
    may_reshape: bool,
}

/// What is to stand in the place of `plan`, if anything. Unless `may_reshape`, one node replaces one.
pub(in crate::plan) fn replace_groups(
    plan: &Plan,
    reader: &Reader,
    options: &FractalSortOptions,
    may_reshape: bool,
) -> Result<Option<Plan>> {
    let rule = Rule { reader, options, may_reshape };
    rule.window(plan).or_else(|| rule.first_rows(plan)).or_else(|| rule.aggregate(plan)).transpose()
}

impl Rule<'_> {
    fn window(&self, plan: &Plan) -> Option<Result<Plan>> {
        let expressions = window::expressions(plan)?;
        let checked = || {
            is_on(self.options.windows, "windows")?;
            // That node makes one batch of all its rows, which is how an Arrow file gets one dictionary.
            if plan.is::<WindowAggExec>() && self.reader.writes_dictionary(plan.as_ref()) {
                return Err("a writer may need its one dictionary".into());
            }
            if window::is_faster_in_stock(plan, expressions) {
                return Err("it ranks whole partitions that come in order".into());
            }
            window::windows(plan, expressions)
        };
        let work = Work::Windows(Arc::new(logged(checked(), "window")?));
        Some(with_window(plan, work, self.may_reshape && !self.reader.needs_partitioning))
    }

    fn first_rows(&self, plan: &Plan) -> Option<Result<Plan>> {
        let (nodes, first) = first_rows::first_rows(plan)?;
        let first = is_on(self.options.first_rows, "first_rows").and(self.reshapes()).and(first);
        let found = first.and_then(|first| Ok((first, down_to_unsorted(nodes)?)));
        let (first, nodes) = logged(found, "filter on a rank")?;
        let node = node(Work::FirstRows(Arc::new(first)), Vec::new(), input_of(&nodes));
        let above = |child, parent| replace_children_if_necessary(parent, vec![child]);
        Some(nodes.into_iter().rev().try_fold(node, above))
    }

    fn aggregate(&self, plan: &Plan) -> Option<Result<Plan>> {
        let mut nodes = aggregate::stages(plan)?;
        let aggregates = self.reshapes().and_then(|()| aggregate::aggregates(&nodes, self.options));
        let aggregates = logged(aggregates, "aggregate")?;
        let has_lists =
            aggregates.branches.iter().any(|branch| matches!(branch.kernel, Kernel::Lists(_)));
        let (work, input) = (Work::Aggregates(Arc::new(aggregates)), input_of(&nodes));
        if !nodes.get(1).is_some_and(|exchange| exchange.is::<RepartitionExec>()) {
            return Some(Ok(node(work, nodes, input)));
        }
        // One sort brings all groups together, so only their results have to be dealt out.
        nodes.insert(0, Arc::new(CoalescePartitionsExec::new(Arc::clone(plan))));
        let may_deal = has_constants_of(&nodes[0], plan) && !has_narrow_dictionary(plan.as_ref());
        let reason = || "a key is constant, or a repartition could overflow a dictionary".into();
        logged(may_deal.then_some(()).ok_or_else(reason), "aggregate")?;
        let (node, hashed) = (node(work, nodes, input), plan.output_partitioning());
        Some(match self.reader.needs_partitioning {
            true => dealt_out(node, hashed.clone()),
            // A repartition would gather thousands of lists into each batch, and charge none.
            false if has_lists => Ok(node),
            false => dealt_out(node, Partitioning::RoundRobinBatch(hashed.partition_count())),
        })
    }

    fn reshapes(&self) -> Taken<()> {
        if self.may_reshape { Ok(()) } else { Err("a distributed plan must keep its shape".into()) }
    }
}

/// Joining partitions forgets a constant whose value is unknown, which a node above may rely on.
fn has_constants_of(joined: &Plan, apart: &Plan) -> bool {
    let is_constant = |constant: ConstExpr| {
        joined.equivalence_properties().is_expr_constant(&constant.expr).is_some()
    };
    apart.equivalence_properties().constants().into_iter().all(is_constant)
}

fn dealt_out(plan: Plan, partitioning: Partitioning) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(plan, partitioning)?))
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
    let in_place = |work| Ok(node(work, vec![Arc::clone(plan)], Arc::clone(input)));
    let Some((sort, hashed)) = hashed.filter(is_plain) else { return in_place(work) };
    let sorts = SortExec::new(sort.expr().clone(), Arc::clone(hashed.input()))
        .with_preserve_partitioning(true);
    let merge: Plan = Arc::new(SortPreservingMergeExec::new(sort.expr().clone(), Arc::new(sorts)));
    // A repartition joins batches.
    if !has_constants_of(&merge, input) || has_narrow_dictionary(plan.as_ref()) {
        return in_place(work);
    }
    let window = replace_children_if_necessary(Arc::clone(plan), vec![Arc::clone(&merge)])?;
    let partitioning = Partitioning::RoundRobinBatch(hashed.partitioning().partition_count());
    dealt_out(node(work, vec![window], merge), partitioning)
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
