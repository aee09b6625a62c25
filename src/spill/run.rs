//! One run: sorted rows on disk, in pieces that each decode alone.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamEncoder;
use arrow::row::Rows;
use datafusion::common::Result;

use super::Spill;
use super::file::{File, cut_short};
use crate::sorter::batch_bytes;

/// One batch, as an Arrow IPC stream with its own schema and dictionaries.
pub(super) struct Piece {
    pub file: Arc<File>,
    pub stored: Range<u64>,
    /// What its rows take in memory.
    pub bytes: usize,
}

pub(crate) struct Run {
    pub(super) pieces: Vec<Piece>,
    /// The first key of each piece, and then the last key of the run.
    pub(super) fences: Rows,
}

impl Run {
    /// The memory that the run's index takes, with its share of the sorted fences.
    pub fn index_bytes(&self) -> usize {
        self.pieces.capacity() * (size_of::<Piece>() + 16) + self.fences.size()
    }

    /// What the run's rows take in memory.
    pub fn row_bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.bytes as u64).sum()
    }
}

/// Writes a run. Its methods block.
pub(crate) struct RunWriter<'a> {
    spill: &'a Spill,
    depth: usize,
    partition: usize,
    run: Run,
    last: Option<RecordBatch>,
}

impl<'a> RunWriter<'a> {
    pub fn new(spill: &'a Spill, depth: usize, partition: usize) -> Self {
        let run = Run { pieces: Vec::new(), fences: spill.converter.empty_rows(0, 0) };
        Self { spill, depth, partition, run, last: None }
    }

    /// Appends `batches`, which continue the order, as one piece each. Returns the bytes written.
    pub fn write(&mut self, batches: Vec<RecordBatch>) -> Result<usize> {
        // These share the batches' memory, so a run is written within the room reserved for making it.
        let (mut buffers, mut pieces, mut len) = (Vec::new(), Vec::new(), 0);
        for batch in batches {
            let options = self.spill.options.clone();
            let encoded =
                StreamEncoder::try_new_with_options(batch.schema_ref(), options)?.encode(&batch)?;
            let start = len;
            len += encoded.iter().map(Buffer::len).sum::<usize>();
            buffers.extend(encoded);
            pieces.push((start as u64..len as u64, batch_bytes(&batch)));
            self.spill.append_key(&batch, 0, &mut self.run.fences)?;
            self.last = Some(batch.slice(batch.num_rows() - 1, 1));
        }
        let (file, offset) =
            self.spill.files.append(&self.spill.disk, self.depth, self.partition, &buffers)?;
        self.run.pieces.extend(pieces.into_iter().map(|(stored, bytes)| Piece {
            file: Arc::clone(&file),
            stored: offset + stored.start..offset + stored.end,
            bytes,
        }));
        Ok(len)
    }

    /// The run and its last row; `None` if nothing was written.
    pub fn finish(mut self) -> Result<Option<(Run, RecordBatch)>> {
        let Some(last) = self.last else { return Ok(None) };
        self.spill.append_key(&last, 0, &mut self.run.fences)?;
        self.run.pieces.shrink_to_fit();
        Ok(Some((self.run, last)))
    }
}

pub(super) fn decode(mut stored: Buffer) -> Result<RecordBatch> {
    Ok(StreamDecoder::new().decode(&mut stored)?.ok_or_else(cut_short)?)
}
