//! From DataFusion's expressions and batches to the sorter's, and back.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::metrics::{BaselineMetrics, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::StreamExt;
use futures::stream::BoxStream;

use crate::execution::Batches;
use crate::payload::Batch;
use crate::sorter::Shape;

#[derive(Clone, Debug)]
pub(super) struct SortKeys {
    pub shape: Arc<Shape>,
    ordering: LexOrdering,
}

impl SortKeys {
    /// Fails with the reason if some key has no order.
    pub fn try_new(input: &Schema, ordering: &LexOrdering) -> Result<Self, String> {
        let describe = |key: &PhysicalSortExpr| {
            let data_type = key.expr.data_type(input).map_err(|error| error.to_string())?;
            Ok((data_type, key.options, key.expr.downcast_ref::<Column>().map(Column::index)))
        };
        let keys = ordering.iter().map(describe).collect::<Result<Vec<_>, String>>()?;
        let types = input.fields().iter().map(|field| field.data_type().clone()).collect();
        let shape = Shape::try_new(types, keys)
            .map_err(|error| format!("a key cannot be compared: {error}"))?;
        Ok(Self { shape: Arc::new(shape), ordering: ordering.clone() })
    }

    /// One partition of `input`, with its keys evaluated.
    pub fn read(
        &self,
        input: &Arc<dyn ExecutionPlan>,
        partition: usize,
        context: &Arc<TaskContext>,
    ) -> Result<Batches> {
        // The merge that a node may replace was what made its subtree yield.
        let (batches, keys) =
            (make_cooperative(input.execute(partition, Arc::clone(context))?), self.clone());
        Ok(batches.map(move |batch| keys.prepare(batch?)).boxed())
    }

    fn prepare(&self, batch: RecordBatch) -> Result<Batch> {
        let evaluate =
            |key: &PhysicalSortExpr| key.expr.evaluate(&batch)?.into_array(batch.num_rows());
        let keys = self.ordering.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
        Ok(self.shape.prepare(batch.into_parts().1, &keys)?)
    }
}

/// The first columns of `batch`, under `schema`.
pub(super) fn record_batch(schema: &SchemaRef, mut batch: Batch) -> Result<RecordBatch> {
    batch.columns.truncate(schema.fields().len());
    let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), batch.columns, &options)?)
}

/// A node's output. Each batch is counted by the task that makes it, in [`counting`].
pub(super) fn output(
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
) -> SendableRecordBatchStream {
    make_cooperative(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
}

/// `project`, with its results counted in `baseline`. That walks every buffer, so it is left to tasks.
pub(super) fn counting(
    baseline: BaselineMetrics,
    project: impl Fn(Batch) -> Result<RecordBatch> + Send + Sync + 'static,
) -> crate::execution::Project {
    Box::new(move |batch| Ok(project(batch)?.record_output(&baseline)))
}
