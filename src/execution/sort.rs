//! What all steps of one sort have in common.

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::BoxStream;

use super::ledger::Claim;
use super::metrics::SortMetrics;
use crate::payload::Batch;
use crate::sorter::{Scratch, Shape};
use crate::tasks::lock;

/// Batches of the shape's columns.
pub(crate) type Batches = BoxStream<'static, Result<Batch>>;

/// Turns sorted rows of the input's columns into a batch of the operator's.
pub(crate) type Project = Box<dyn Fn(Batch) -> Result<RecordBatch> + Send + Sync>;

/// One sort of some inputs into one output.
pub(crate) struct Sort {
    pub shape: Arc<Shape>,
    pub project: Project,
    pub batch_rows: usize,
    /// The most tasks that may work at once.
    pub threads: usize,
    /// The columns whose batches all share one dictionary, however large. In any other, a batch
    /// has no more values than rows.
    pub one_dictionary: Vec<usize>,
    pub metrics: SortMetrics,
    pub idle: Mutex<Vec<Scratch>>,
}

/// One partition of the input, and the memory that it may use.
pub(crate) struct Input {
    pub partition: usize,
    pub batches: Batches,
    pub claim: Claim,
}

impl Sort {
    pub(super) fn folding<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        self.metrics.folding(|| self.with_scratch(work))
    }

    pub(super) fn reconstructing<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        self.metrics.reconstructing(|| self.with_scratch(work))
    }

    /// Runs `work` with buffers that an earlier task has left in cache, if there are any.
    fn with_scratch<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        let mut scratch = lock(&self.idle).pop().unwrap_or_default();
        let result = work(&mut scratch);
        lock(&self.idle).push(scratch);
        result
    }
}
