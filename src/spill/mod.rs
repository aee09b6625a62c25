//! Rows on disk, read back one key range at a time.
//!
//! ```text
//!            keys ──────────────────────────►
//! run 0   |piece|piece|piece|piece|piece|piece|      a run is what memory held at one moment
//! run 1   |piece | piece |piece|piece| piece  |      the index has the first key of each piece
//! run 2   |  piece  |piece|piece|piece|piece  |
//!              ▲ cut         ▲ cut      ▲ cut        a range is what lies between two cuts
//! ```
//!
//! Each range goes through the histogram again, so runs are never merged row by row.

mod file;
mod ranges;
mod run;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::ipc::MetadataVersion;
use arrow::ipc::writer::IpcWriteOptions;
use arrow::row::{RowConverter, Rows};
use datafusion::common::Result;
use datafusion::execution::{DiskManager, TaskContext};
pub(crate) use file::SharedFiles;
pub(crate) use ranges::Ranges;
pub(crate) use run::{Run, RunWriter};

use crate::keys::KeyColumn;
use crate::sorter::Shape;

/// Enough for every Arrow type to be read back without a copy.
const IPC_ALIGNMENT: usize = 16;

/// Where and how one sort spills.
pub(crate) struct Spill {
    shape: Arc<Shape>,
    disk: Arc<DiskManager>,
    files: Arc<SharedFiles>,
    options: IpcWriteOptions,
    /// Encodes whole keys for the index.
    converter: RowConverter,
}

impl Spill {
    /// `None` if the session does not allow spilling.
    pub fn try_new(
        shape: &Arc<Shape>,
        files: &Arc<SharedFiles>,
        context: &TaskContext,
    ) -> Result<Option<Self>> {
        let disk = Arc::clone(&context.runtime_env().disk_manager);
        if !disk.tmp_files_enabled() {
            return Ok(None);
        }
        let options = IpcWriteOptions::try_new(IPC_ALIGNMENT, false, MetadataVersion::V5)?
            .try_with_compression(context.session_config().spill_compression().into())?;
        let converter =
            RowConverter::new(shape.keys.columns.iter().map(KeyColumn::sort_field).collect())?;
        Ok(Some(Self {
            shape: Arc::clone(shape),
            disk,
            files: Arc::clone(files),
            options,
            converter,
        }))
    }

    /// Appends the key of one row of `batch` to `keys`.
    fn append_key(
        &self,
        batch: &RecordBatch,
        row: usize,
        keys: &mut Rows,
    ) -> Result<(), ArrowError> {
        let columns =
            self.shape.keys.columns.iter().map(|key| batch.column(key.column).slice(row, 1));
        self.converter.append(keys, &columns.collect::<Vec<_>>())
    }
}
