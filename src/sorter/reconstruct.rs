//! Sorted batches out of the leaves of the merged histograms.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::common::Result;

use super::{Folded, Payload, Rebatcher, Refold, Shape, Sides, payload_bytes};
use crate::histogram::{Content, Leaf, Leaves};
use crate::kernels::{Finisher, scratch};
use crate::keys::{Orderer, Slice, Words};
use crate::payload::{ColumnBuffer, Gather, bytes_of, primitive_array};

/// Rows that are ready to come out in order, leaf by leaf, on any thread.
pub(crate) struct Sorted {
    shape: Arc<Shape>,
    sides: Sides<Arc<Leaves<u64, Payload>>>,
    payload_bytes: usize,
    row_bytes: usize,
    leaf_rows: usize,
}

/// Consecutive output rows: one task's work.
pub(crate) struct Job(Vec<Window>);

impl Job {
    /// The output rows before this job's.
    fn rank(&self) -> u64 {
        self.0.first().map_or(0, |window| window.rank + window.rows.start as u64)
    }

    pub fn is_first(&self) -> bool {
        self.rank() == 0
    }
}

/// Some of the sorted rows of one leaf; usually all.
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
    sorted: Vec<u64>,
    finisher: Finisher,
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
    ///
    /// Rows need not be equally wide. With `job_bytes`, each leaf is measured, and one that is far
    /// larger is spread over several jobs.
    pub fn jobs(
        &self,
        limit: u64,
        job_rows: usize,
        job_bytes: Option<usize>,
    ) -> impl Iterator<Item = Job> + Send + use<> {
        let (sides, leaf_rows) = (self.sides.clone(), self.leaf_rows);
        let first_rows = sides[0].histogram().rows();
        let uneven = self
            .shape
            .schema
            .fields()
            .iter()
            .any(|field| field.data_type().primitive_width().is_none());
        let job_bytes = job_bytes.filter(|_| uneven);
        let pieces = [0, 1].map(|side| {
            Arc::clone(&sides[side]).into_pieces(leaf_rows).map(move |leaf| (side, leaf))
        });
        let ranked = pieces
            .into_iter()
            .flatten()
            .map(move |(side, leaf)| (side, leaf.rank + side as u64 * first_rows, leaf));
        let windows = ranked.take_while(move |(_, rank, _)| *rank < limit).flat_map(
            move |(side, rank, leaf)| {
                let bytes = job_bytes.map_or(0, |_| {
                    let slices = sides[side].slices(&leaf).into_iter();
                    slices
                        .flat_map(|(payload, rows)| {
                            payload.iter().map(move |column| bytes_of(column, rows.clone()))
                        })
                        .sum()
                });
                let parts = job_bytes.map_or(1, |job_bytes| (bytes / job_bytes.max(1)).max(1));
                let (rows, step) =
                    (leaf.rows.min(limit - rank) as usize, (leaf.rows as usize).div_ceil(parts));
                let window = move |start| Window {
                    side,
                    leaf: leaf.clone(),
                    rows: start..rows.min(start + step),
                    rank,
                };
                (0..rows).step_by(step).map(move |start| (window(start), bytes / parts))
            },
        );
        let mut windows = windows.peekable();
        std::iter::from_fn(move || {
            let (first, mut bytes) = windows.next()?;
            let (mut rows, mut job) = (first.rows.len(), vec![first]);
            while let Some((window, _)) = windows.next_if(|(window, window_bytes)| {
                (rows, bytes) = (rows + window.rows.len(), bytes + window_bytes);
                rows <= job_rows && job_bytes.is_none_or(|job_bytes| bytes <= job_bytes)
            }) {
                job.push(window);
            }
            Some(Job(job))
        })
    }

    /// The rows of `job`, cut wherever their rank in the whole output is a multiple of `batch_rows`.
    pub fn reconstruct(
        &self,
        job: &Job,
        batch_rows: usize,
        buffers: &mut LeafBuffers,
    ) -> Result<Vec<RecordBatch>> {
        let mut batches = Rebatcher::new(batch_rows, usize::MAX, job.rank());
        for window in &job.0 {
            for batch in self.reconstruct_window(window, batch_rows, buffers)? {
                batches.push(batch)?;
            }
        }
        batches.flush()?;
        Ok(batches.take())
    }

    fn reconstruct_window(
        &self,
        window: &Window,
        batch_rows: usize,
        buffers: &mut LeafBuffers,
    ) -> Result<Vec<RecordBatch>> {
        let LeafBuffers { words, sorted, finisher, orderer, column } = buffers;
        let (leaves, leaf) = (&self.sides[window.side], &window.leaf);
        let slices = || {
            leaves.slices(leaf).into_iter().map(|(columns, rows)| Slice { columns, rows }).collect()
        };
        let (slices, order, keys): (Vec<Slice<'_>>, _, &[u64]) = match self.shape.content {
            Content::Keys => {
                let keys = words.single();
                leaves.read(leaf, keys);
                let sorted = scratch(sorted, keys.len());
                finisher.sort(keys, sorted, 0);
                (Vec::new(), None, sorted)
            }
            Content::KeyedRows => {
                leaves.read(leaf, words.single());
                words.rows = leaf.rows as usize;
                let (order, keys) = (orderer.order(words), &words.fixed[0]);
                if let Some(order) = order {
                    sorted.clear();
                    sorted.reserve_exact(order.len());
                    sorted.extend(order.iter().map(|&row| keys[row as usize]));
                }
                (slices(), order, if order.is_some() { sorted } else { keys })
            }
            Content::Rows => {
                let slices: Vec<_> = slices();
                self.shape.keys.encode(&slices, words)?;
                (slices, orderer.order(words), &[])
            }
        };

        let gather = Gather::new(&slices, order);
        let mut most_rows = batch_rows;
        loop {
            let cuts = cuts(window, batch_rows, most_rows);
            match self.batches(window.side, keys, &gather, &cuts, column) {
                // Some column cannot address that many rows.
                Err(_) if most_rows > 1 => most_rows = most_rows.min(window.rows.len()) / 2,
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

/// The window's rows, cut at every output rank that is a multiple of `batch_rows`, and wherever else
/// it takes to keep to `most_rows`.
fn cuts(window: &Window, batch_rows: usize, most_rows: usize) -> Vec<Range<usize>> {
    let (mut cuts, mut start) = (Vec::new(), window.rows.start);
    while start < window.rows.end {
        let room = batch_rows - ((window.rank + start as u64) % batch_rows as u64) as usize;
        let len = room.min(most_rows.max(1)).min(window.rows.end - start);
        cuts.push(start..start + len);
        start += len;
    }
    cuts
}
