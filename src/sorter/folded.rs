//! The histograms of some rows, with their payload.

use std::ops::Range;

use datafusion::common::Result;

use super::{Payload, Shape, Sides, payload_bytes};
use crate::histogram::{FoldBuffers, Histogram};
use crate::keys::Slice;
use crate::payload::{ColumnBuffer, Gather};

/// Rows that are folded, of one partition or of several.
pub(crate) struct Folded {
    pub(super) sides: Sides<Histogram<u64, Payload>>,
    pub(super) payload_bytes: usize,
    /// What the rows take as plain batches.
    pub(super) row_bytes: usize,
}

impl Folded {
    pub fn new(shape: &Shape) -> Self {
        Self {
            sides: [(); 2].map(|()| Histogram::new(shape.content)),
            payload_bytes: 0,
            row_bytes: 0,
        }
    }

    pub fn rows(&self) -> u64 {
        self.sides.iter().map(Histogram::rows).sum()
    }

    pub fn heap_bytes(&self) -> usize {
        self.payload_bytes + self.sides.iter().map(Histogram::heap_bytes).sum::<usize>()
    }

    /// The average size of a row in a batch.
    pub fn bytes_per_row(&self) -> usize {
        (self.row_bytes as u64).div_ceil(self.rows().max(1)).max(1) as usize
    }

    /// Adds the rows of a later partition.
    pub fn merge(&mut self, later: Self) {
        self.sides.iter_mut().zip(later.sides).for_each(|(side, later)| side.merge(later));
        self.payload_bytes += later.payload_bytes;
        self.row_bytes = self.row_bytes.saturating_add(later.row_bytes);
    }

    /// Folds `words`, whose rows are `slices`, into `side` as one chunk. If they are more than one
    /// array can address, it makes several.
    pub(super) fn fold(
        &mut self,
        side: usize,
        words: &[u64],
        slices: &[Slice<'_>],
        buffers: &mut Buffers,
    ) -> Result<()> {
        let mut bytes = 0;
        let folded = self.sides[side].fold(words, &mut buffers.fold, |order| {
            Gather::new(slices, order)
                .columns(&mut buffers.column)
                .inspect(|payload| bytes = payload_bytes(payload))
        });
        self.payload_bytes += bytes;
        if folded.is_ok() || words.len() == 1 {
            return Ok(folded?);
        }
        let middle = words.len() / 2;
        for half in [0..middle, middle..words.len()] {
            self.fold(side, &words[half.clone()], &narrow(slices, half), buffers)?;
        }
        Ok(())
    }
}

/// The parts of `slices` at `wanted`, counting through them end to end.
fn narrow<'a>(slices: &[Slice<'a>], wanted: Range<usize>) -> Vec<Slice<'a>> {
    let mut passed = 0;
    let part = |slice: &Slice<'a>| {
        let at = |position: usize| {
            slice.rows.start + position.saturating_sub(passed).min(slice.rows.len())
        };
        let rows = at(wanted.start)..at(wanted.end);
        passed += slice.rows.len();
        (!rows.is_empty()).then_some(Slice { columns: slice.columns, rows })
    };
    slices.iter().filter_map(part).collect()
}

/// Reused from chunk to chunk.
#[derive(Default)]
pub(super) struct Buffers {
    fold: FoldBuffers,
    pub column: ColumnBuffer,
}
