//! Where a key's values come from, which decides what may be believed of their order.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column, TryCastExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

type Plan = Arc<dyn datafusion::physical_plan::ExecutionPlan>;
type Expr = Arc<dyn PhysicalExpr>;

/// Whether `key` is a column of `plan` that a scan declared to be in order, or that a sort put in
/// order, and that has come up unchanged.
///
/// DataFusion also derives orders, through casts, functions and windows, and some of those are
/// false. A user can answer only for one that they declared, so no other may ever cause an error.
pub(super) fn is_declared(plan: &Plan, key: &Expr) -> bool {
    let Some(column) = key.downcast_ref::<Column>() else { return false };
    if plan.children().is_empty() || plan.is::<SortExec>() || plan.name() == "FractalSortExec" {
        let orderings = plan.equivalence_properties().oeq_class();
        return orderings.iter().flatten().any(|ordered| ordered.expr.eq(key))
            && in_scan(plan, column).is_none_or(|(source, _)| is_stored_in_order(plan, &source));
    }
    let keeps_order = plan.maintains_input_order();
    let sources = sources(plan, column);
    !sources.is_empty()
        && sources
            .iter()
            .all(|(child, key)| keeps_order[*child] && is_declared(plan.children()[*child], key))
}

/// Whether the values of `key` have come through a cast that may change their order, as one to a
/// time of day does.
pub(super) fn is_reordered(plan: &Plan, key: &Expr) -> bool {
    let is_below = |column: &Column| {
        in_scan(plan, column).is_some_and(|(source, schema)| reorders(&source, &schema))
            || sources(plan, column)
                .iter()
                .any(|(child, key)| is_reordered(plan.children()[*child], key))
    };
    reorders(key, &plan.schema()) || collect_columns(key).iter().any(is_below)
}

/// The numbers of the inputs that `column` of `plan` comes from, and what it is there. Any node
/// but a projection passes a column on under its name.
fn sources(plan: &Plan, column: &Column) -> Vec<(usize, Expr)> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return vec![(0, Arc::clone(&projection.expr()[column.index()].expr))];
    }
    let schema = plan.schema();
    let named = |(number, child): (usize, &Plan)| {
        let source = Column::new_with_schema(schema.field(column.index()).name(), &child.schema());
        Some((number, Arc::new(source.ok()?) as _))
    };
    plan.children().into_iter().enumerate().filter_map(named).collect()
}

/// Whether `source` is a column of the files that `plan` scans, and has its declared order across
/// them too. DataFusion reads files one after the other if their least and greatest values allow
/// it, and those say nothing of nulls or NaN. Writers also disagree on the place of NaN.
fn is_stored_in_order(plan: &Plan, source: &Expr) -> bool {
    let (Some(files), Some(column)) = (files_of(plan), source.downcast_ref::<Column>()) else {
        return false;
    };
    let field = files.file_source().table_schema().table_schema().field(column.index());
    let has_no_nulls = |file: &PartitionedFile| {
        let statistics = file.statistics.as_ref();
        let column = statistics.and_then(|all| all.column_statistics.get(column.index()));
        !field.is_nullable()
            || column.is_some_and(|column| column.null_count.get_value() == Some(&0))
    };
    !field.data_type().is_floating()
        && files.file_groups.iter().all(|group| group.len() < 2 || group.iter().all(has_no_nulls))
}

fn files_of(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

/// What `column` is in the table, with the table's schema, if `plan` is a scan of files that has
/// taken over a projection.
fn in_scan(plan: &Plan, column: &Column) -> Option<(Expr, SchemaRef)> {
    let files = files_of(plan)?.file_source();
    let source = files.projection()?.as_ref().get(column.index())?;
    Some((Arc::clone(&source.expr), Arc::clone(files.table_schema().table_schema())))
}

/// Casts to and from text do not count, as DataFusion concludes nothing through them.
fn reorders(expr: &Expr, schema: &Schema) -> bool {
    use DataType::*;
    let value_type = |expr: &Expr| match expr.data_type(schema) {
        Ok(Dictionary(_, values)) => *values,
        other => other.unwrap_or(Null),
    };
    let is_such_cast = |expr: &Expr| {
        (expr.is::<CastExpr>() || expr.is::<TryCastExpr>())
            && match (value_type(expr.children()[0]), value_type(expr)) {
                // Clocks go back once a year.
                (Timestamp(_, Some(_)), Timestamp(_, None)) => true,
                (_, Timestamp(..) | Date32 | Date64) => false,
                (from, to) => {
                    !(from == to || to.is_numeric() || from.is_string() || to.is_string())
                }
            }
    };
    expr.exists(|expr| Ok(is_such_cast(expr))).unwrap_or(true)
}
