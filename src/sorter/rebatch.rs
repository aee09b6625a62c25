//! Joining the short batches at the edges of leaves into batches of the size asked for.

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::Result;

use super::batch_bytes;
use crate::keys::Slice;
use crate::payload::{ColumnBuffer, Gather};

/// Half of what 32-bit offsets address: no batch is joined beyond it.
const MAX_JOINED_BYTES: usize = 1 << 30;

pub(crate) struct Rebatcher {
    batch_rows: usize,
    max_bytes: usize,
    /// Rows since the last multiple of `batch_rows`.
    phase: usize,
    pending: Vec<RecordBatch>,
    pending_bytes: usize,
    done: Vec<RecordBatch>,
    buffer: ColumnBuffer,
}

impl Rebatcher {
    /// Ends a batch wherever the rank, which starts at `first_rank`, is a multiple of `batch_rows`,
    /// and earlier where joining would take more than `max_bytes`.
    pub fn new(batch_rows: usize, max_bytes: usize, first_rank: u64) -> Self {
        Self {
            batch_rows,
            max_bytes: max_bytes.min(MAX_JOINED_BYTES),
            phase: (first_rank % batch_rows as u64) as usize,
            pending: Vec::new(),
            pending_bytes: 0,
            done: Vec::new(),
            buffer: ColumnBuffer::default(),
        }
    }

    pub fn push(&mut self, mut batch: RecordBatch) -> Result<()> {
        loop {
            let room = self.batch_rows - self.phase;
            if batch.num_rows() <= room {
                return self.push_within(batch);
            }
            self.push_within(batch.slice(0, room))?;
            batch = batch.slice(room, batch.num_rows() - room);
        }
    }

    fn push_within(&mut self, batch: RecordBatch) -> Result<()> {
        self.phase = (self.phase + batch.num_rows()) % self.batch_rows;
        if self.phase == 0 && self.pending.is_empty() {
            self.done.push(batch);
            return Ok(());
        }
        let bytes = batch_bytes(&batch);
        if self.pending_bytes + bytes > self.max_bytes {
            self.flush()?;
        }
        self.pending.push(batch);
        self.pending_bytes += bytes;
        if self.phase == 0 { self.flush() } else { Ok(()) }
    }

    /// Ends the batch that is filling.
    pub fn flush(&mut self) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        self.pending_bytes = 0;
        let slices: Vec<_> = pending
            .iter()
            .map(|batch| Slice { columns: batch.columns(), rows: 0..batch.num_rows() })
            .collect();
        // Batches that no one array can address, such as with narrow dictionaries, stay apart.
        match (slices.len() > 1).then(|| Gather::new(&slices, None).columns(&mut self.buffer)) {
            Some(Ok(columns)) => {
                let options = RecordBatchOptions::new()
                    .with_row_count(Some(pending.iter().map(RecordBatch::num_rows).sum()));
                self.done.push(RecordBatch::try_new_with_options(
                    pending[0].schema(),
                    columns,
                    &options,
                )?);
            }
            _ => self.done.extend(pending),
        }
        Ok(())
    }

    /// The batches that are complete.
    pub fn take(&mut self) -> Vec<RecordBatch> {
        std::mem::take(&mut self.done)
    }
}
