//! Which sorts and merges are replaced, and in which form.

use std::cell::RefCell;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::dynamic_filter::prunes_less_than_stock;
use super::groups::replace_groups;
use super::merge::FractalMergeExec;
use super::options::is_distributed;
use super::readers::{Reader, has_narrow_dictionary};
use super::restore::keep_order;
use super::stock::{StockSort, estimated_rows};
use super::{FractalSortExec, FractalSortOptions};

type Plan = Arc<dyn ExecutionPlan>;

/// TopK spends about as long on each row that it keeps as a scan does on this many.
const SCANNED_PER_KEPT_ROW: usize = 200;

/// A limit below this counts as the first rows of one key.
const SMALL_LIMIT: usize = 1000;

/// Replaces each `SortExec` with a [`FractalSortExec`], and each `SortPreservingMergeExec` that
/// remains with a merge that runs on all cores. It also takes over the work that queries sort for:
/// windows, the first rows of each key, ordered lists and exact percentiles.
///
/// It must run after DataFusion's own rules, which is where
/// [`with_fractal_sort`](crate::FractalSortExt::with_fractal_sort) puts it. It is safe to run twice.
/// For each node that it leaves alone, it logs the reason at debug level.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FractalSortRule {
    /// Whether another rule puts the stock nodes back if a plan is optimized again.
    pub(super) is_undone: bool,
}

impl FractalSortRule {
    /// The rule. Its settings are the session's [`FractalSortOptions`], or their defaults.
    pub fn new() -> Self {
        Self::default()
    }
}

impl PhysicalOptimizerRule for FractalSortRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let place = if is_distributed(config) { Place::Coordinator } else { Place::Alone };
        let plan = replace(plan, config, place)?;
        if self.is_undone { Ok(plan) } else { keep_order(plan) }
    }

    fn name(&self) -> &str {
        "FractalSortRule"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Where a plan is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Alone,
    /// It is yet to be cut into stages, under its merges.
    Coordinator,
    /// It is one stage, and must keep its shape.
    #[cfg(feature = "distributed")]
    Worker,
}

pub(super) fn replace(plan: Plan, config: &ConfigOptions, place: Place) -> Result<Plan> {
    let options = config.extensions.get::<FractalSortOptions>().cloned().unwrap_or_default();
    let rule = Rule { options, place, is_priced: is_priced(config) };
    // Whether the nodes so far are certain to run on the coordinator.
    let mut at_head = true;
    let top = if place == Place::Alone { Reader::default() } else { Reader::unknown() };
    // That of the plan, and then those of the inputs of each node on the way down.
    let readers = RefCell::new(vec![top]);
    let replace = |plan: Plan| {
        let reader = readers.borrow().last().cloned().unwrap_or_default();
        let regrouped = rule.groups(&plan, &reader)?;
        readers.borrow_mut().push(reader.below(regrouped.as_ref().unwrap_or(&plan).as_ref()));
        let replaced = rule.sort(&plan, &reader).or_else(|| rule.merge(&plan, &reader, at_head));
        replaced
            .iter()
            .for_each(|node| log::debug!("FractalSortRule put a {} in place", node.name()));
        let replaced = replaced.or(regrouped);
        at_head &= plan.children().len() == 1
            && !(plan.is::<SortPreservingMergeExec>() || plan.is::<FractalMergeExec>())
            && !(plan.is::<CoalescePartitionsExec>() || plan.is::<RepartitionExec>());
        Ok(replaced.map_or(Transformed::no(plan), Transformed::yes))
    };
    let leave = |plan: Plan| {
        readers.borrow_mut().pop();
        Ok(Transformed::no(plan))
    };
    plan.transform_down_up(replace, leave).data()
}

/// Whether a distributed planner will estimate each node's cost, which it does by its type.
fn is_priced(config: &ConfigOptions) -> bool {
    let distributed = config.extensions.iter().filter(|(prefix, _)| *prefix == "distributed");
    let mut entries = distributed.flat_map(|(_, options)| options.entries());
    entries.any(|entry| {
        entry.key.ends_with("dynamic_task_count") && entry.value.as_deref() == Some("true")
    })
}

struct Rule {
    options: FractalSortOptions,
    place: Place,
    is_priced: bool,
}

impl Rule {
    fn groups(&self, plan: &Plan, reader: &Reader) -> Result<Option<Plan>> {
        // A planner that prices nodes must see the stock ones.
        if self.check_on().is_err() || self.place == Place::Coordinator && self.is_priced {
            return Ok(None);
        }
        replace_groups(plan, reader, &self.options, self.place == Place::Alone)
    }

    /// Where a merge stays, the sort below it is considered next, on its own.
    fn sort(&self, plan: &Plan, reader: &Reader) -> Option<Plan> {
        let stock = StockSort::of(plan)?;
        let (keys, what) = (
            stock.sort().expr().clone(),
            if stock.merge().is_some() { "sort and merge" } else { "sort" },
        );
        let checked = self.check_sort(&stock).and_then(|()| self.check_fusion(&stock, reader));
        let exec = checked.and_then(|()| {
            FractalSortExec::for_stock(stock, self.place != Place::Alone, reader.clone())
        });
        exec.inspect_err(|reason| {
            log::debug!("FractalSortRule left the {what} on [{keys}] alone: {reason}")
        })
        .map(|exec| Arc::new(exec) as _)
        .ok()
    }

    fn merge(&self, plan: &Plan, reader: &Reader, at_head: bool) -> Option<Plan> {
        let merge = plan.downcast_ref::<SortPreservingMergeExec>()?;
        let checked = self.check_merge(plan, merge, reader, at_head);
        let exec = checked.and_then(|()| {
            FractalMergeExec::try_new(
                Arc::clone(plan),
                self.place == Place::Coordinator,
                reader.clone(),
            )
        });
        exec.inspect_err(|reason| {
            log::debug!("FractalSortRule left the merge on [{}] alone: {reason}", merge.expr())
        })
        .map(|exec| Arc::new(exec) as _)
        .ok()
    }

    fn check_on(&self) -> Result<(), String> {
        if self.place != Place::Alone && !cfg!(feature = "distributed") {
            return Err(
                "the session is distributed, and this crate's `distributed` feature is off".into(),
            );
        }
        if self.options.enabled { Ok(()) } else { Err("fractal_sort.enabled is false".into()) }
    }

    fn check_any(&self, plan: &dyn ExecutionPlan) -> Result<(), String> {
        self.check_on()?;
        match plan.fetch() {
            _ if plan.children()[0].boundedness().is_unbounded() => {
                Err("its input is unbounded".into())
            }
            Some(fetch) if fetch < self.options.min_limit => {
                Err(format!("its limit of {fetch} is below fractal_sort.min_limit"))
            }
            Some(fetch) if fetch < SMALL_LIMIT && !self.options.first_rows => {
                Err(format!("its limit of {fetch} is small, and fractal_sort.first_rows is false"))
            }
            _ => Ok(()),
        }
    }

    fn check_sort(&self, stock: &StockSort) -> Result<(), String> {
        let (sort, input) = (stock.sort(), stock.sort().input());
        self.check_any(sort)?;
        if self.place == Place::Coordinator && self.is_priced {
            return Err(
                "the distributed planner must see it to price it; workers replace it".into()
            );
        }
        let ordered =
            input.equivalence_properties().extract_common_sort_prefix(sort.expr().clone());
        let (prefix, satisfied) = ordered.map_err(|error| error.to_string())?;
        match sort.fetch() {
            _ if satisfied => Err("its input is declared to be in order".into()),
            Some(_) if stock.varies_in(prefix.len()) => {
                Err("its input is ordered by the first keys, so TopK can stop early".into())
            }
            Some(fetch) if prunes_less_than_stock(sort) && !is_large_share(fetch, input) => {
                Err("TopK can skip row groups by its float key".into())
            }
            _ => Ok(()),
        }
    }

    /// Whether one sort of all partitions gives what the merge, if there is one, would give.
    fn check_fusion(&self, stock: &StockSort, reader: &Reader) -> Result<(), String> {
        let (Some(merge), sort) = (stock.merge(), stock.sort()) else { return Ok(()) };
        if self.place != Place::Alone {
            return Err("a distributed plan is cut into stages there".into());
        }
        if sort.fetch().is_some_and(|each| merge.fetch().is_none_or(|all| all > each)) {
            return Err("the sort's limit is for each partition".into());
        }
        if stock.ordered_keys(reader) > 0
            && sort.input().output_partitioning().partition_count() > 1
        {
            return Err("each partition is sorted group by group, in little memory".into());
        }
        // A merge may have a key that is constant within each partition, and so no key of the sort.
        let is_sort_key = |(merged, sorted): (&PhysicalSortExpr, &PhysicalSortExpr)| {
            let unprojected =
                stock.projection().map_or(Ok(Arc::clone(&merged.expr)), |projection| {
                    projection.projection_expr().unproject_expr(&merged.expr)
                });
            merged.options == sorted.options
                && unprojected.is_ok_and(|merged| merged.eq(&sorted.expr))
        };
        if merge.expr().len() > sort.expr().len()
            || !merge.expr().iter().zip(sort.expr()).all(is_sort_key)
        {
            return Err("the merge has other keys than the sort".into());
        }
        Ok(())
    }

    fn check_merge(
        &self,
        plan: &Plan,
        merge: &SortPreservingMergeExec,
        reader: &Reader,
        at_head: bool,
    ) -> Result<(), String> {
        self.check_any(merge)?;
        // The order that DataFusion derives for them is false, and each merge then has its own luck.
        if merge
            .input()
            .downcast_ref::<AggregateExec>()
            .is_some_and(|stage| !stage.group_expr().is_single())
        {
            return Err("it merges grouping sets".into());
        }
        if reader.may_join_batches() && has_narrow_dictionary(merge) {
            return Err("each key range would have its own narrow dictionary".into());
        }
        let sort = StockSort::of(plan);
        match self.place {
            _ if !self.options.merge => Err("fractal_sort.merge is false".into()),
            Place::Coordinator if !at_head => Err("a worker will replace it".into()),
            Place::Coordinator => Ok(()),
            _ if merge.input().output_partitioning().partition_count() < 2 => {
                Err("it has one input".into())
            }
            Place::Alone
                if merge.input().is::<FractalSortExec>()
                    || sort.is_some_and(|sort| sort.ordered_keys(reader) == 0) =>
            {
                Err("it goes with the sort below it".into())
            }
            _ => Ok(()),
        }
    }
}

/// Whether `fetch` rows are so many of those of `input` that reading them all is the lesser cost.
fn is_large_share(fetch: usize, input: &Plan) -> bool {
    estimated_rows(input).is_some_and(|rows| fetch.saturating_mul(SCANNED_PER_KEPT_ROW) >= rows)
}
