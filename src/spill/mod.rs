//! Rows on disk, grouped by bin and not yet sorted, and read back one key range at a time.
//!
//! ```text
//!            keys ──────────────────────────►
//! run 0   |piece|piece|piece|piece|piece|piece|      a run is what memory held at one moment
//! run 1   |piece|piece|piece|piece|piece|piece|      runs share a tree for as long as it suits
//! run 2   |  piece  |piece|piece|piece|piece  |      a piece is one bin's rows
//!               ▲           ▲           ▲            a range lies between two bounds
//! ```
//!
//! Each range is sorted like a fresh input, so a row is sorted once and runs are never merged.

mod file;
mod format;
mod join;
mod ranges;
mod read;
mod run;
mod tape;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::ipc::CompressionType;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{DiskManager, TaskContext};
pub(crate) use file::SharedFiles;
use format::Residents;
pub(crate) use ranges::Ranges;
pub(crate) use read::KeyRange;
pub(crate) use run::{Pieces, Run, RunWriter};

use crate::sorter::Shape;

/// Where and how one sort spills.
pub(crate) struct Spill {
    shape: Arc<Shape>,
    disk: Arc<DiskManager>,
    files: Arc<SharedFiles>,
    compression: Option<CompressionType>,
    pub residents: Residents,
}

impl Spill {
    /// `None` if the session does not allow spilling.
    pub fn new(
        shape: &Arc<Shape>,
        files: &Arc<SharedFiles>,
        context: &TaskContext,
    ) -> Option<Self> {
        let disk = Arc::clone(&context.runtime_env().disk_manager);
        disk.tmp_files_enabled().then(|| Self {
            shape: Arc::clone(shape),
            disk,
            files: Arc::clone(files),
            compression: context.session_config().spill_compression().into(),
            residents: Residents::default(),
        })
    }

    /// How many files may be streamed at once, for the runs of `partitions`, in `bytes` of memory.
    /// As in DataFusion's own sort, the fan-in is that of each partition, and at least two.
    fn most_streams(&self, partitions: usize, bytes: usize) -> usize {
        let allowed = match self.disk.max_spill_merge_fan_in() {
            0 => usize::MAX,
            fan_in => fan_in.saturating_mul(partitions),
        };
        allowed.min(bytes / tape::STREAM_BYTES).max(2)
    }
}

/// A task's result. As elsewhere in DataFusion, a panic in it, a user function's say, goes on up.
pub(crate) fn joined<T>(result: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    result.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    })
}

/// No state behind these locks is left half changed by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
