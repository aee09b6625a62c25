//! DataFusion 56.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{AsyncSpillWriter, DiskManager, SpillFile, TaskContext};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupClustering;
use futures::FutureExt;
use tokio::runtime::Handle;

/// The context to run `input` in, which needs no change on this version.
pub fn input_context(
    _input: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
) -> Result<Arc<TaskContext>> {
    Ok(Arc::clone(context))
}

/// The session's.
pub fn disk_manager(context: &TaskContext) -> Arc<DiskManager> {
    Arc::clone(&context.runtime_env().disk_manager)
}

/// DataFusion's table of groups, for rows in no order.
pub fn group_values(keys: SchemaRef) -> Result<Box<dyn GroupValues>> {
    new_group_values(keys, &GroupClustering::None)
}

/// Lets every row through again, and has the scans watch it anew.
pub fn reset_filter(filter: &DynamicFilterPhysicalExpr) -> Result<()> {
    filter.reset();
    Ok(())
}

/// Appends to a spill file, whose store may have no writer that blocks. Unless it is finished,
/// it aborts when dropped, so that no upload is left open.
pub struct Sink {
    unfinished: Option<Box<dyn AsyncSpillWriter>>,
    file: Arc<dyn SpillFile>,
    runtime: Handle,
}

impl Sink {
    pub async fn open(file: &Arc<dyn SpillFile>) -> Result<Self> {
        let unfinished = Some(file.open_async_writer().await?);
        Ok(Self { unfinished, file: Arc::clone(file), runtime: Handle::current() })
    }

    /// The store borrows `bytes`, so that their memory serves again without a copy.
    pub async fn write(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        let lent = Bytes::from(std::mem::take(bytes));
        self.writer()?.write_all(lent.clone()).await?;
        *bytes = lent.into();
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.writer()?.flush().await
    }

    pub async fn finish(mut self) -> Result<()> {
        self.writer()?.finish().await?;
        self.unfinished = None;
        Ok(())
    }

    fn writer(&mut self) -> Result<&mut Box<dyn AsyncSpillWriter>> {
        self.unfinished.as_mut().ok_or_else(|| internal_datafusion_err!("a sink is finished"))
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        let Some(mut writer) = self.unfinished.take() else { return };
        let file = Arc::clone(&self.file);
        let mut abort = Box::pin(async move {
            if let Err(error) = writer.abort().await {
                log::warn!("FractalSortExec could not abort a spill file: {error}");
            }
            drop((writer, file));
        });
        // A local file is gone at once. Only a store that has to wait gets a task.
        let _within = self.runtime.enter();
        if abort.as_mut().now_or_never().is_none() {
            self.runtime.spawn(abort);
        }
    }
}
