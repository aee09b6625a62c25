//! Sorted batches out of the leaves of the merged histograms.

use std::ops::Range;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::common::Result;

use super::job::Window;
use super::{Job, Rebatcher, Sorted};
use crate::histogram::{Content, KeySorter};
use crate::keys::{Orderer, Slice, Words};
use crate::payload::{ColumnBuffer, Gather, primitive_array};

/// Reused from leaf to leaf, so that they stay in cache.
#[derive(Default)]
pub(crate) struct LeafBuffers {
    words: Words,
    key_sorter: KeySorter<u64>,
    orderer: Orderer,
    column: ColumnBuffer,
}

impl Sorted {
    /// Takes rows from the front of `job`: all of them, unless they are so much wider than the
    /// average that they exceed `most_bytes`. They are cut wherever their rank in the whole output is
    /// a multiple of `batch_rows`.
    pub fn reconstruct(
        &self,
        job: &mut Job,
        batch_rows: usize,
        most_bytes: Option<usize>,
        buffers: &mut LeafBuffers,
    ) -> Result<Vec<RecordBatch>> {
        let mut batches = Rebatcher::new(
            batch_rows,
            most_bytes.map_or(usize::MAX, |bytes| bytes / 2),
            job.rank(),
        );
        let mut room = most_bytes;
        while let Some(window) = job.0.front_mut().filter(|_| room != Some(0)) {
            for batch in self.reconstruct_window(window, batch_rows, &mut room, buffers)? {
                batches.push(batch)?;
            }
            job.0.pop_front_if(|window| window.rows.is_empty());
        }
        batches.flush()?;
        Ok(batches.take())
    }

    /// Takes rows from the front of `window`, and their size from `room`.
    fn reconstruct_window(
        &self,
        window: &mut Window,
        batch_rows: usize,
        room: &mut Option<usize>,
        buffers: &mut LeafBuffers,
    ) -> Result<Vec<RecordBatch>> {
        let LeafBuffers { words, key_sorter, orderer, column } = buffers;
        let (leaves, leaf) = (&self.sides[window.side], &window.leaf);
        let slices = || {
            leaves.slices(leaf).into_iter().map(|(columns, rows)| Slice { columns, rows }).collect()
        };
        let (slices, order, keys): (Vec<Slice<'_>>, _, &[u64]) = match self.shape.content {
            Content::Keys => (Vec::new(), None, key_sorter.sort(leaves, leaf)),
            Content::KeyedRows => {
                words.read_single(|keys| leaves.read(leaf, keys));
                let (order, keys) = orderer.order_with_keys(words);
                (slices(), order, keys)
            }
            Content::Rows => {
                let slices: Vec<_> = slices();
                self.shape.keys.encode(&slices, words)?;
                (slices, orderer.order(words), &[])
            }
        };

        let gather = Gather::new(&slices, order);
        let rows = room
            .as_mut()
            .map_or(window.rows.clone(), |room| gather.fitting(window.rows.clone(), room));
        window.rows.start = rows.end;
        let mut most_rows = batch_rows;
        loop {
            let cuts = cuts(rows.clone(), window.rank, batch_rows, most_rows);
            match self.batches(window.side, keys, &gather, &cuts, column) {
                // Some column cannot address that many rows.
                Err(_) if most_rows > 1 => most_rows = most_rows.min(rows.len()) / 2,
                batches => return batches,
            }
        }
    }

    fn batches(
        &self,
        side: usize,
        keys: &[u64],
        gather: &Gather<'_>,
        cuts: &[Range<usize>],
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<RecordBatch>> {
        let (key, codec) = self.shape.lead();
        let implied = self.shape.implied_column();
        let mut batches: Vec<Vec<ArrayRef>> = vec![Vec::new(); cuts.len()];
        for column in 0..self.shape.schema.fields().len() - usize::from(implied.is_some()) {
            batches
                .iter_mut()
                .zip(gather.column(column, cuts, buffer)?)
                .for_each(|(batch, array)| batch.push(array));
        }
        let batch = |(mut columns, cut): (Vec<ArrayRef>, &Range<usize>)| {
            if let Some(column) = implied {
                let values = match side == self.shape.null_side() {
                    true => new_null_array(&key.data_type, cut.len()),
                    false => primitive_array(
                        &key.data_type,
                        codec.decode(&keys[cut.clone()]),
                        None,
                        cut.len(),
                    )?,
                };
                columns.insert(column, values);
            }
            self.shape.batch(columns, cut.len())
        };
        batches.into_iter().zip(cuts).map(batch).collect()
    }
}

/// `rows` of a leaf that starts at output row `rank`, cut at every multiple of `batch_rows` in the
/// output, and wherever else it takes to keep to `most_rows`.
fn cuts(
    mut rows: Range<usize>,
    rank: u64,
    batch_rows: usize,
    most_rows: usize,
) -> Vec<Range<usize>> {
    let mut cuts = Vec::new();
    while !rows.is_empty() {
        let room = batch_rows - ((rank + rows.start as u64) % batch_rows as u64) as usize;
        let end = rows.end.min(rows.start + room.min(most_rows.max(1)));
        cuts.push(rows.start..end);
        rows.start = end;
    }
    cuts
}
