//! Which of a plan's orderings are worth relying on.
//!
//! DataFusion derives orderings through casts, functions and windows, and some of those are false.
//! Its own sort does not depend on them, so no one has noticed. A user can answer only for an order
//! that they declared, so only that, or the work of a sort, may ever cause an error here.

use std::sync::Arc;

use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

/// Whether `key` is a column of `plan` that a scan declared to be in order, or that a sort put in
/// order, and that has come up unchanged.
pub(super) fn is_declared(plan: &Arc<dyn ExecutionPlan>, key: &Arc<dyn PhysicalExpr>) -> bool {
    let Some(column) = key.downcast_ref::<Column>().map(Column::index) else { return false };
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return source(projection.projection_expr(), column)
            .is_some_and(|key| is_declared(projection.input(), key));
    }
    let children = plan.children();
    if children.is_empty() || plan.is::<SortExec>() || plan.name() == "FractalSortExec" {
        let orderings = plan.equivalence_properties().oeq_class();
        let is_ordered = orderings.iter().flatten().any(|ordered| ordered.expr.eq(key));
        return is_ordered && !is_computed_in_scan(plan, column);
    }
    // Any other node passes a column on under its name, from the inputs whose order it keeps.
    let schema = plan.schema();
    let kept = children.into_iter().zip(plan.maintains_input_order()).filter(|(_, kept)| *kept);
    let sources: Vec<_> = kept
        .filter_map(|(child, _)| {
            let column = Column::new_with_schema(schema.field(column).name(), &child.schema());
            Some((child, Arc::new(column.ok()?) as _))
        })
        .collect();
    !sources.is_empty() && sources.iter().all(|(child, key)| is_declared(child, key))
}

/// A scan of files takes over the projection above it.
fn is_computed_in_scan(plan: &Arc<dyn ExecutionPlan>, column: usize) -> bool {
    let scan = plan.downcast_ref::<DataSourceExec>();
    let files = scan.and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
    let projection = files.and_then(|files| files.file_source().projection());
    projection
        .and_then(|projection| source(projection, column))
        .is_some_and(|key| !key.is::<Column>())
}

fn source(projection: &ProjectionExprs, column: usize) -> Option<&Arc<dyn PhysicalExpr>> {
    projection.as_ref().get(column).map(|projected| &projected.expr)
}
