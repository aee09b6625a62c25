//! Undoing the rule.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::FractalSortExec;

/// Puts the stock nodes back, ahead of DataFusion's own rules. It matters only when a plan is
/// optimized a second time: those rules know a query's order by its `SortExec`, and could lose it.
#[derive(Debug)]
pub(super) struct RestoreStockSorts;

impl PhysicalOptimizerRule for RestoreStockSorts {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let restore = |plan: Arc<dyn ExecutionPlan>| match plan.downcast_ref::<FractalSortExec>() {
            Some(exec) => Ok(Transformed::yes(Arc::clone(exec.stock().top()))),
            None => Ok(Transformed::no(plan)),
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
