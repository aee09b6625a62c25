//! Telling the scans below which rows a limit has ruled out, as stock's TopK does.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{Array, RecordBatch};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, is_null, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::execution::OnCutoff;
use crate::sorter::Shape;

/// Lets every row through the filter of `sort` again.
pub(super) fn reset(sort: &SortExec) -> Result<()> {
    sort.dynamic_expressions_produced().iter().try_for_each(|filter| update(filter, lit(true)))
}

/// Narrows the filter of `sort`, if it has one, to the first keys up to each cutoff. The cutoff's own
/// key passes, so the same plan gives the same rows if it runs again.
pub(super) fn narrower(sort: &SortExec, shape: &Shape) -> Result<Option<OnCutoff>> {
    let (key, first) = (shape.lead().0.clone(), sort.expr().first().expr.clone());
    let own_type = first.data_type(&sort.input().schema())?;
    // Floats compare in one order and sort in another; a cast key is not what the scan reads.
    let comparable = own_type == key.data_type && !own_type.is_floating();
    let Some(filter) = sort.dynamic_expressions_produced().pop().filter(|_| comparable) else {
        return Ok(None);
    };
    let tightest: Mutex<Option<ScalarValue>> = Mutex::default();
    Ok(Some(Arc::new(move |last: &RecordBatch| {
        let column = last.column(key.column);
        if column.is_null(0) {
            return if key.options.nulls_first {
                update(&filter, is_null(Arc::clone(&first))?)
            } else {
                Ok(())
            };
        }
        let value = ScalarValue::try_from_array(column, 0)?;
        let mut tightest = tightest.lock().unwrap_or_else(PoisonError::into_inner);
        if tightest.as_ref().is_some_and(|tightest| (value < *tightest) == key.options.descending) {
            return Ok(());
        }
        *tightest = Some(value.clone());
        let operator = if key.options.descending { Operator::GtEq } else { Operator::LtEq };
        let mut wanted: Arc<dyn PhysicalExpr> =
            Arc::new(BinaryExpr::new(Arc::clone(&first), operator, lit(value)));
        if key.options.nulls_first {
            wanted = Arc::new(BinaryExpr::new(is_null(Arc::clone(&first))?, Operator::Or, wanted));
        }
        update(&filter, wanted)
    })))
}

fn update(filter: &Arc<dyn PhysicalExpr>, wanted: Arc<dyn PhysicalExpr>) -> Result<()> {
    filter
        .downcast_ref::<DynamicFilterPhysicalExpr>()
        .map_or(Ok(()), |filter| filter.update(wanted))
}
