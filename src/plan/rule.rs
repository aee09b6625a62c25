//! Which sorts are replaced, and in which form.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::stock::StockSort;
use super::{FractalSortExec, FractalSortOptions};

/// Replaces each `SortExec` whose first key is a number underneath with a [`FractalSortExec`].
///
/// It must run after DataFusion's own rules, which is where
/// [`with_fractal_sort`](crate::FractalSortExt::with_fractal_sort) puts it. It is safe to run twice.
/// For each sort that it leaves alone, it logs the reason at debug level.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FractalSortRule {}

impl FractalSortRule {
    /// The rule. Its settings are the session's [`FractalSortOptions`], or their defaults.
    pub fn new() -> Self {
        Self {}
    }
}

impl PhysicalOptimizerRule for FractalSortRule {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        replace_sorts(plan, config)
    }

    fn name(&self) -> &str {
        "FractalSortRule"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

pub(super) fn replace_sorts(
    plan: Arc<dyn ExecutionPlan>,
    config: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    let options = config.extensions.get::<FractalSortOptions>().cloned().unwrap_or_default();
    // `datafusion-distributed` cuts stages at the merge, so there it must stay.
    let distributed = config.extensions.iter().any(|(prefix, _)| prefix == "distributed");
    let replace = |plan: Arc<dyn ExecutionPlan>| {
        let Some(stock) = StockSort::of(&plan) else { return Ok(Transformed::no(plan)) };
        let (keys, fused) = (stock.sort().expr().clone(), stock.merge().is_some());
        let checked = check_sort(&stock, &options, distributed)
            .and_then(|()| check_fusion(&stock, distributed));
        match checked.and_then(|()| FractalSortExec::for_stock(stock, distributed)) {
            Ok(exec) => Ok(Transformed::yes(Arc::new(exec) as _)),
            Err(reason) => {
                // Where the merge stays, the sort below it is considered next, on its own.
                log::debug!(
                    "FractalSortRule left the {} on [{keys}] alone: {reason}",
                    if fused { "merge" } else { "sort" }
                );
                Ok(Transformed::no(plan))
            }
        }
    };
    plan.transform_down(replace).data()
}

fn check_sort(
    stock: &StockSort,
    options: &FractalSortOptions,
    distributed: bool,
) -> Result<(), String> {
    let (sort, input) = (stock.sort(), stock.sort().input());
    if !options.enabled {
        return Err("fractal_sort.enabled is false".into());
    }
    if distributed && !cfg!(feature = "distributed") {
        return Err(
            "the session is distributed, and this crate's `distributed` feature is off".into()
        );
    }
    if input.boundedness().is_unbounded() {
        return Err("its input is unbounded".into());
    }
    let ordered = input.equivalence_properties().extract_common_sort_prefix(sort.expr().clone());
    let (prefix, satisfied) = ordered.map_err(|error| error.to_string())?;
    match sort.fetch() {
        _ if satisfied => Err("its input is declared to be in order".into()),
        Some(fetch) if fetch < options.min_limit => {
            Err(format!("its limit of {fetch} is below fractal_sort.min_limit"))
        }
        Some(_) if !prefix.is_empty() => {
            Err("its input is ordered by the first keys, so TopK can stop early".into())
        }
        _ => Ok(()),
    }
}

/// Whether one sort of all partitions gives what the merge, if there is one, would give.
fn check_fusion(stock: &StockSort, distributed: bool) -> Result<(), String> {
    let (Some(merge), sort) = (stock.merge(), stock.sort()) else { return Ok(()) };
    if distributed {
        return Err("a distributed plan is cut into stages there".into());
    }
    if sort.fetch().is_some_and(|each| merge.fetch().is_none_or(|all| all > each)) {
        return Err("the sort's limit is for each partition".into());
    }
    // A merge may have a key that is constant within each partition, and so no key of the sort.
    let is_sort_key = |(merged, sorted): (&PhysicalSortExpr, &PhysicalSortExpr)| {
        let unprojected = stock.projection().map_or(Ok(Arc::clone(&merged.expr)), |projection| {
            projection.projection_expr().unproject_expr(&merged.expr)
        });
        merged.options == sorted.options && unprojected.is_ok_and(|merged| merged.eq(&sorted.expr))
    };
    if merge.expr().len() > sort.expr().len()
        || !merge.expr().iter().zip(sort.expr()).all(is_sort_key)
    {
        return Err("it has other keys than the sort".into());
    }
    Ok(())
}
