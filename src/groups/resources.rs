//! What one output partition has to work with: tasks, memory and metrics.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_expr::PhysicalExpr;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use crate::execution::{Claim, Holder, Ledger, SortMetrics};
use crate::payload::Batch;
use crate::sorter::Unsorted;
use crate::spill::SharedFiles;
use crate::tasks;

pub(crate) type Expr = Arc<dyn PhysicalExpr>;
pub(crate) type RecordBatches = BoxStream<'static, Result<RecordBatch>>;

/// Items that are in work for each task, so that no task waits for the reader.
const ITEMS_PER_TASK: usize = 2;

/// Items in work are not charged, so for each task a pool must have this many bytes, and this many
/// times an item's.
const POOL_BYTES_PER_TASK: usize = 32 << 20;
const POOL_ITEMS_PER_TASK: usize = 32;

#[derive(Clone)]
pub(crate) struct Resources {
    /// The node and its partition, as the pool's errors name them.
    pub name: String,
    pub context: Arc<TaskContext>,
    /// The most tasks that may work at once.
    pub threads: usize,
    /// Those of the node's input, which share the ledger.
    pub partitions: usize,
    /// Whether the node runs one of DataFusion's aggregates too.
    pub beside_aggregate: bool,
    pub ledger: Arc<Ledger>,
    pub files: Arc<SharedFiles>,
    pub metrics: SortMetrics,
}

impl Resources {
    pub(super) fn batch_rows(&self) -> usize {
        self.context.session_config().batch_size().max(1)
    }

    /// Memory for `count` inputs.
    pub(super) fn claims(&self, count: usize, holder: Holder) -> Vec<Claim> {
        let names = std::iter::repeat_n(self.name.clone(), count);
        self.ledger.open(&self.context, names, self.partitions, holder, &self.metrics.peak_memory)
    }

    /// Memory that saves work, and that the operator can do without.
    pub(super) fn spare_claim(&self) -> Claim {
        self.claims(1, Holder::Groups).swap_remove(0)
    }

    /// With as many tasks as the pool has room for, if each item in work takes `bytes`.
    pub(super) fn for_items_of(&self, bytes: usize) -> Self {
        Self { threads: self.threads_for(bytes), ..self.clone() }
    }

    fn threads_for(&self, item_bytes: usize) -> usize {
        let task_bytes = POOL_BYTES_PER_TASK.max(POOL_ITEMS_PER_TASK * item_bytes);
        self.threads.min(match self.context.memory_pool().memory_limit() {
            MemoryLimit::Infinite => usize::MAX,
            MemoryLimit::Finite(limit) => (limit / task_bytes).max(1),
            MemoryLimit::Unknown => 2,
        })
    }

    /// The result of `work` for each of `items`, in order, on as many tasks as there are. A task takes
    /// `together` items. The first is done in place, since it may be the only one.
    pub(super) fn map<T: Send + 'static, U: Send + 'static>(
        &self,
        items: BoxStream<'static, Result<T>>,
        together: usize,
        work: impl Fn(T) -> Result<U> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<U>> {
        let (metrics, threads) = (self.metrics.clone(), self.threads_for(0));
        let work = Arc::new(move |item: Result<T>| metrics.computing(|| work(item?)));
        if threads < 2 {
            return items.map(move |item| work(item)).boxed();
        }
        let start = move |(position, items): (usize, Vec<Result<T>>)| {
            let work = Arc::clone(&work);
            let all = async move { Ok(items.into_iter().map(&*work).collect::<Vec<_>>()) };
            if position == 0 { all.boxed() } else { tasks::spawn(all) }
        };
        let results =
            items.chunks(together).enumerate().map(start).buffered(ITEMS_PER_TASK * threads);
        results.map_ok(stream::iter).try_flatten().boxed()
    }
}

/// A column for each of `exprs`.
pub(super) fn evaluate<'a>(
    exprs: impl IntoIterator<Item = &'a Expr>,
    batch: &RecordBatch,
) -> Result<Batch> {
    let rows = batch.num_rows();
    let columns = exprs.into_iter().map(|expr| expr.evaluate(batch)?.into_array(rows));
    Ok(Batch { columns: columns.collect::<Result<_>>()?, rows })
}

pub(super) fn columns_of(batch: RecordBatch) -> Batch {
    let (_, columns, rows) = batch.into_parts();
    Batch { columns, rows }
}

pub(super) fn named(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// `batch` in parts that are each a short task. None is empty.
pub(super) fn slices(batch: RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    let mut whole = Some(batch);
    (0..rows).step_by(Unsorted::MAX_BATCH_ROWS).filter_map(move |start| match rows {
        // Not a clone, which would make it look as if its source kept it.
        ..=Unsorted::MAX_BATCH_ROWS => whole.take(),
        _ => Some(whole.as_ref()?.slice(start, Unsorted::MAX_BATCH_ROWS.min(rows - start))),
    })
}
