//! Sorted batches out of the leaves of the merged histograms.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::common::Result;

use super::{Folded, Payload, Rebatcher, Refold, Shape, Sides, payload_bytes};
use crate::histogram::{Content, KeySorter, Leaf, Leaves};
use crate::keys::{Orderer, Slice, Words};
use crate::payload::{ColumnBuffer, Gather, primitive_array};

/// Rows that are ready to come out in order, leaf by leaf, on any thread.
pub(crate) struct Sorted {
    shape: Arc<Shape>,
    sides: Sides<Arc<Leaves<u64, Payload>>>,
    payload_bytes: usize,
    row_bytes: usize,
    leaf_rows: usize,
}

/// Consecutive output rows: one task's work.
pub(crate) struct Job(VecDeque<Window>);

impl Job {
    /// The output rows before this job's.
    fn rank(&self) -> u64 {
        self.0.front().map_or(0, |window| window.rank + window.rows.start as u64)
    }

    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_first(&self) -> bool {
        self.rank() == 0
    }
}

/// The sorted rows of one leaf that are wanted and have not come out yet.
struct Window {
    side: usize,
    leaf: Leaf<u64>,
    rows: Range<usize>,
    /// The output rows before the leaf.
    rank: u64,
}

/// Reused from leaf to leaf, so that they stay in cache.
#[derive(Default)]
pub(crate) struct LeafBuffers {
    words: Words,
    key_sorter: KeySorter<u64>,
    orderer: Orderer,
    column: ColumnBuffer,
}

impl Sorted {
    pub fn new(shape: Arc<Shape>, folded: Folded, leaf_rows: usize) -> Self {
        let Folded { sides, payload_bytes, row_bytes } = folded;
        let sides = sides.map(|histogram| Arc::new(Leaves::new(histogram, leaf_rows)));
        Self { shape, sides, payload_bytes, row_bytes, leaf_rows }
    }

    pub fn heap_bytes(&self) -> usize {
        let tables =
            self.sides.iter().map(|side| side.heap_bytes() + side.histogram().heap_bytes());
        self.payload_bytes + tables.sum::<usize>()
    }

    pub fn bins(&self) -> usize {
        self.sides.iter().map(|side| side.bins()).sum()
    }

    pub fn largest_leaf(&self) -> usize {
        self.sides.iter().map(|side| side.largest() as usize).max().unwrap_or(0)
    }

    pub fn is_crowded(&self) -> bool {
        self.sides.iter().any(|side| side.is_crowded())
    }

    /// The rows and bytes of the largest chunk, which a task of a refold holds a second copy of.
    pub fn largest_chunk(&self) -> (usize, usize) {
        let payloads = || self.sides.iter().flat_map(|side| side.histogram().payloads());
        let rows = self.sides.iter().map(|side| side.histogram().largest_chunk()).max();
        (rows.unwrap_or(0), payloads().map(payload_bytes).max().unwrap_or(0))
    }

    /// The sides that may stay as they are, and for each of the others up to `tasks` tasks whose
    /// results are to be merged into it.
    pub fn into_refolds(self, tasks: usize) -> Result<(Folded, Vec<Refold>)> {
        let (mut kept, mut refolds) =
            (Folded { row_bytes: self.row_bytes, ..Folded::new(&self.shape) }, Vec::new());
        for (side, leaves) in self.sides.into_iter().enumerate() {
            let large = leaves.largest() > 2 * self.leaf_rows as u64;
            let histogram = Arc::into_inner(leaves).expect("no job is out yet").into_histogram();
            if large {
                refolds.extend(Refold::divide(
                    &self.shape,
                    side,
                    histogram,
                    tasks,
                    self.leaf_rows,
                )?);
            } else {
                kept.payload_bytes += histogram.payloads().map(payload_bytes).sum::<usize>();
                kept.sides[side] = histogram;
            }
        }
        Ok((kept, refolds))
    }

    /// The first `limit` output rows, as jobs of about `job_rows`.
    pub fn jobs(&self, limit: u64, job_rows: usize) -> impl Iterator<Item = Job> + Send + use<> {
        let first_rows = self.sides[0].histogram().rows();
        let windows = [0, 1].map(|side| {
            Arc::clone(&self.sides[side]).into_pieces(self.leaf_rows).map(move |leaf| {
                let rank = leaf.rank + side as u64 * first_rows;
                Window {
                    side,
                    rows: 0..leaf.rows.min(limit.saturating_sub(rank)) as usize,
                    leaf,
                    rank,
                }
            })
        });
        let mut windows =
            windows.into_iter().flatten().take_while(|window| !window.rows.is_empty()).peekable();
        std::iter::from_fn(move || {
            let mut job = VecDeque::from([windows.next()?]);
            let mut rows = job[0].rows.len();
            while let Some(window) = windows.next_if(|window| rows + window.rows.len() <= job_rows)
            {
                rows += window.rows.len();
                job.push_back(window);
            }
            Some(Job(job))
        })
    }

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
