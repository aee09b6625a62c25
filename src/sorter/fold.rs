//! Folding the batches of one partition into its histogram.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::common::Result;

use super::folded::Buffers;
use super::{Folded, Payload, Shape, Sides};
use crate::histogram::{CHUNK_ROWS, Content};
use crate::keys::{Slice, value_bytes};
use crate::payload::{Gather, bytes_of};

/// A node's tables and a chunk's, which the next chunk may add.
const TABLE_BYTES: usize = 48 << 10;

/// A handful of rows is not made to wait, or to fail, for the sake of those tables.
const TABLE_BYTES_PER_ROW: usize = 48;

/// What keeping a column of a batch costs beyond its values. It matters for batches of one row.
const ARRAY_BYTES: usize = 256;

/// Rows that wait for their chunk to fill. Their keys are encoded already.
#[derive(Default)]
struct Stage {
    words: Vec<u64>,
    batches: Vec<(Payload, usize)>,
    bytes: usize,
}

impl Stage {
    fn clear(&mut self) {
        self.words.clear();
        self.batches.clear();
        self.bytes = 0;
    }
}

/// One partition's cached histogram, and the chunk that is filling.
pub(crate) struct Fold {
    shape: Arc<Shape>,
    folded: Folded,
    stages: Sides<Stage>,
    buffers: Buffers,
    /// The most rows that the buffers have had to hold.
    buffered_rows: usize,
    /// A side and a word: rows past it cannot be within the limit.
    cutoff: Option<(usize, u64)>,
}

impl Fold {
    pub fn new(shape: Arc<Shape>) -> Self {
        Self {
            folded: Folded::new(&shape),
            shape,
            stages: Default::default(),
            buffers: Buffers::default(),
            buffered_rows: 0,
            cutoff: None,
        }
    }

    pub fn rows(&self) -> u64 {
        self.folded.rows() + self.staged_rows() as u64
    }

    fn staged_rows(&self) -> usize {
        self.stages.iter().map(|stage| stage.words.len()).sum()
    }

    fn staged_bytes(&self) -> usize {
        self.stages.iter().map(|stage| stage.bytes).sum()
    }

    /// The memory that the rows take.
    pub fn held_bytes(&self) -> usize {
        self.folded.heap_bytes() + self.staged_bytes()
    }

    /// The most memory in use while `rows` more rows, of `bytes` in all, are pushed and folded.
    pub fn peak_bytes(&self, rows: usize, bytes: usize) -> usize {
        let staged_rows = self.buffered_rows.max(self.staged_rows() + rows);
        let staged_twice =
            2 * (self.staged_bytes() + bytes + self.shape.schema.fields().len() * ARRAY_BYTES);
        self.folded.heap_bytes()
            + staged_twice
            + staged_rows * self.shape.scratch_per_row(0)
            + TABLE_BYTES.min(staged_rows * TABLE_BYTES_PER_ROW)
    }

    /// From now on, drops the rows that sort after the one row of `last`.
    pub fn cut_off_after(&mut self, last: &RecordBatch) {
        let (key, codec) = self.shape.lead();
        let (column, mut word) = (last.column(key.column), Vec::new());
        codec.encode_lead(value_bytes(column, 0..1), &mut word);
        let null_side = self.shape.null_side();
        let cutoff = if column.is_null(0) { (null_side, 0) } else { (1 - null_side, word[0]) };
        self.cutoff = Some(self.cutoff.map_or(cutoff, |earlier| earlier.min(cutoff)));
    }

    /// Lets every row in again, such as those that the cutoff was taken from.
    pub fn forget_cutoff(&mut self) {
        self.cutoff = None;
    }

    /// Adds a prepared batch of `bytes`. A chunk is folded when it is full, or when it takes
    /// `chunk_bytes` with its buffers; the result says whether one was.
    pub fn push(&mut self, batch: &RecordBatch, bytes: usize, chunk_bytes: usize) -> Result<bool> {
        let (null_side, rows) = (self.shape.null_side(), batch.num_rows());
        let (key, codec) = self.shape.lead();
        let lead = batch.column(key.column);
        let mut payload = batch.columns().to_vec();
        if let Some(column) = self.shape.implied_column() {
            payload.remove(column);
        }

        let words = &mut self.stages[1 - null_side].words;
        let start = words.len();
        codec.encode_lead(value_bytes(lead, 0..rows), words);
        if lead.null_count() == 0 && self.cutoff.is_none() {
            self.stage(1 - null_side, payload, rows, bytes);
        } else {
            self.stage_apart(lead, &payload, start)?;
        }

        self.buffered_rows = self.buffered_rows.max(self.staged_rows());
        for (stage, histogram) in self.stages.iter_mut().zip(&mut self.folded.sides) {
            if stage.batches.len() == 1 && histogram.count(&stage.words) {
                stage.clear();
            }
        }
        let mut folded = false;
        for side in 0..2 {
            let Stage { words, bytes, .. } = &self.stages[side];
            if words.len() >= CHUNK_ROWS
                || bytes + words.len() * self.shape.scratch_per_row(0) >= chunk_bytes
            {
                self.fold_stage(side)?;
                folded = true;
            }
        }
        Ok(folded)
    }

    /// Stages each row of a batch on its side, unless it is past the cutoff. The words of `lead` have
    /// been appended to the values' stage, from `start` on.
    fn stage_apart(&mut self, lead: &ArrayRef, payload: &Payload, start: usize) -> Result<()> {
        let (null_side, value_side) = (self.shape.null_side(), 1 - self.shape.null_side());
        let nulls = lead.nulls().filter(|nulls| nulls.null_count() > 0);
        // A row that ties with the cutoff arrived after it, and so loses, unless a later word wins.
        let ties_stay = self.shape.content == Content::Rows;
        let cutoff = self.cutoff.unwrap_or((usize::MAX, 0));
        let stays = |place: (usize, u64)| place < cutoff || ties_stay && place == cutoff;

        let mut kept: Sides<Vec<u32>> = Default::default();
        kept[value_side] = retain(&mut self.stages[value_side].words, start, |row, word| {
            stays((value_side, word)) & nulls.is_none_or(|nulls| nulls.is_valid(row))
        });
        if let Some(nulls) = nulls.filter(|_| stays((null_side, 0))) {
            kept[null_side] = (!nulls.inner()).set_indices_u32().collect();
            let words = &mut self.stages[null_side].words;
            words.resize(words.len() + nulls.null_count(), 0);
        }

        let whole = [Slice { columns: payload, rows: 0..lead.len() }];
        for (side, kept) in kept.iter().enumerate().filter(|(_, kept)| !kept.is_empty()) {
            let payload = Gather::new(&whole, Some(kept)).columns(&mut self.buffers.column)?;
            let columns = payload.iter().chain(self.shape.implied_column().map(|_| lead));
            let bytes = columns.map(|column| bytes_of(column, 0..kept.len())).sum();
            self.stage(side, payload, kept.len(), bytes);
        }
        Ok(())
    }

    fn stage(&mut self, side: usize, payload: Payload, rows: usize, bytes: usize) {
        self.folded.row_bytes = self.folded.row_bytes.saturating_add(bytes);
        let stage = &mut self.stages[side];
        stage.bytes += bytes + payload.len() * ARRAY_BYTES + size_of::<(Payload, usize)>();
        stage.batches.push((payload, rows));
    }

    fn fold_stage(&mut self, side: usize) -> Result<()> {
        let stage = &mut self.stages[side];
        if !stage.words.is_empty() {
            let slices: Vec<_> = stage
                .batches
                .iter()
                .map(|(columns, rows)| Slice { columns, rows: 0..*rows })
                .collect();
            self.folded.fold(side, &stage.words, &slices, &mut self.buffers)?;
        }
        stage.clear();
        Ok(())
    }

    /// Folds what is staged and hands over every row. Only the cutoff stays.
    pub fn take(&mut self) -> Result<Folded> {
        self.fold_stage(0)?;
        self.fold_stage(1)?;
        let empty = Self { cutoff: self.cutoff, ..Self::new(Arc::clone(&self.shape)) };
        Ok(std::mem::replace(self, empty).folded)
    }
}

/// Keeps the words from `start` on that `stays` accepts, without a branch on any, and returns their
/// positions after `start`.
fn retain(words: &mut Vec<u64>, start: usize, stays: impl Fn(usize, u64) -> bool) -> Vec<u32> {
    let new = &mut words[start..];
    let (mut kept, mut count) = (vec![0; new.len()], 0);
    for row in 0..new.len() {
        let word = new[row];
        (new[count], kept[count]) = (word, row as u32);
        count += usize::from(stays(row, word));
    }
    words.truncate(start + count);
    kept.truncate(count);
    kept
}
