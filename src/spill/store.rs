//! Where and how rows are spilled.

use std::sync::Arc;

use datafusion::execution::{DiskManager, TaskContext};

use super::file::SharedFiles;
use super::format::Format;
use super::stream::STREAM_BYTES;
use crate::sorter::Shape;
use crate::version::disk_manager;

/// What the runs of one pass are written to, and in which form.
pub(crate) struct Spill {
    pub(super) disk: Arc<DiskManager>,
    pub(super) files: Arc<SharedFiles>,
    pub format: Format,
}

impl Spill {
    /// `None` if the session does not allow spilling.
    pub fn new(
        shape: &Arc<Shape>,
        files: &Arc<SharedFiles>,
        context: &TaskContext,
    ) -> Option<Self> {
        let disk = disk_manager(context);
        disk.tmp_files_enabled().then(|| Self {
            disk,
            files: Arc::clone(files),
            format: Format::new(shape, context.session_config().spill_compression().into()),
        })
    }

    /// For rows that outlive none of this one's. The values that stay in memory for its own runs
    /// are freed with it.
    pub fn within(&self) -> Self {
        let (disk, files) = (Arc::clone(&self.disk), Arc::clone(&self.files));
        Self { disk, files, format: self.format.clone() }
    }

    /// How many files may be streamed at once, for the runs of `partitions`, in `bytes` of memory.
    /// As in DataFusion's own sort, the fan-in is that of each partition, and at least two.
    pub(super) fn most_streams(&self, partitions: usize, bytes: usize) -> usize {
        let allowed = match self.disk.max_spill_merge_fan_in() {
            0 => usize::MAX,
            fan_in => fan_in.saturating_mul(partitions),
        };
        allowed.min(bytes / STREAM_BYTES).max(2)
    }
}
