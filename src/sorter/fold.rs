//! Folding unsorted rows into the histogram. Chunks are folded independently, on any number of tasks.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, UInt64Array};

use super::tree::Tree;
use super::unsorted::Waiting;
use super::{Result, Scratch, Shape, Sizes, Sorted, Unsorted};
use crate::histogram::{Chunk, Picker, SAMPLES_PER_BIN};
use crate::kernels::Scan;
use crate::keys::{Cursor, Reader, Words};
use crate::payload::{Batch, Copying, Mover, Rows, Selection, moved_bytes};

/// What becomes of a column between the input and the output.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    /// It is the key, and the chunks' entries hold it.
    Entries,
    /// Each chunk has its rows in bin order.
    Moves,
    /// It stays in the input's batches, and each chunk says where its rows came from.
    Stays,
}

/// The rows of one chunk, before the fold.
#[derive(Default)]
pub(crate) struct Unfolded {
    /// Its place among the chunks.
    position: usize,
    /// That of its first batch.
    age: usize,
    /// Rows of batches, with the numbers of those batches.
    parts: Vec<(usize, Batch, Range<usize>)>,
}

/// A chunk's table and entries, and its columns. The last of those is the rows' origins, if any
/// column stays.
pub(crate) struct Folded {
    position: usize,
    pub(super) chunk: Chunk<u64>,
    pub(super) columns: Vec<ArrayRef>,
}

pub(crate) struct Fold {
    pub(super) shape: Arc<Shape>,
    pub(super) sizes: Sizes,
    pub(super) tree: Arc<Tree>,
    pub(super) movers: Vec<Mover>,
    pub(super) routes: Vec<Route>,
    /// The columns that stay, batch by batch.
    pub(super) stayed: Vec<Batch>,
    /// In the place of a column that is elsewhere.
    absent: ArrayRef,
}

impl Fold {
    /// Divides `unsorted`, which must not be empty, into chunks for the bins of `tree`.
    pub fn new(unsorted: Unsorted, tree: Arc<Tree>, sizes: Sizes) -> Result<(Self, Vec<Unfolded>)> {
        let movers = unsorted.movers()?;
        let route = |(column, mover): (usize, &Mover)| match unsorted.shape.entry_column() {
            Some((key, _)) if key == column => Route::Entries,
            _ if mover.moves_only_once() || mover.is_ragged() && unsorted.is_long(column) => {
                Route::Stays
            }
            _ => Route::Moves,
        };
        let routes: Vec<_> = movers.iter().enumerate().map(route).collect();
        let mut fold = Self {
            shape: Arc::clone(&unsorted.shape),
            sizes,
            tree,
            movers,
            routes,
            stayed: Vec::new(),
            absent: Arc::new(NullArray::new(0)),
        };
        if fold.routes.contains(&Route::Stays) {
            fold.stayed = unsorted.batches().map(|batch| fold.staying(batch)).collect();
        }
        let unfolded = fold.divide(unsorted);
        Ok((fold, unfolded))
    }

    fn staying(&self, batch: &Batch) -> Batch {
        let column = |(column, &route)| {
            Arc::clone(if route == Route::Stays { column } else { &self.absent })
        };
        Batch {
            columns: batch.columns.iter().zip(&self.routes).map(column).collect(),
            rows: batch.rows,
        }
    }

    fn divide(&self, unsorted: Unsorted) -> Vec<Unfolded> {
        let Sizes { chunk_rows, chunk_bytes, .. } = self.sizes;
        // Rows that stay cost a chunk nothing, however wide they are.
        let all_move = self.stayed.is_empty();
        let moved = |batch: &Batch, rows: &Range<usize>| {
            let moving =
                batch.columns.iter().zip(&self.routes).filter(|(_, route)| **route != Route::Stays);
            moving.map(|(column, _)| moved_bytes(column, rows.clone())).sum::<usize>()
        };
        let (mut unfolded, mut input, mut room) =
            (Vec::new(), Unfolded::default(), (chunk_rows, chunk_bytes));
        for (number, Waiting { batch, bytes: all_bytes, age }) in
            unsorted.batches.into_iter().enumerate()
        {
            let mut start = 0;
            while start < batch.rows {
                let mut rows = start..batch.rows.min(start + chunk_rows);
                let mut bytes = if all_move && rows.len() == batch.rows {
                    all_bytes
                } else {
                    moved(&batch, &rows)
                };
                while bytes > chunk_bytes && rows.len() > 1 {
                    rows.end = start + rows.len() / 2;
                    bytes = moved(&batch, &rows);
                }
                if !input.parts.is_empty() && (rows.len() > room.0 || bytes > room.1) {
                    let next = Unfolded { position: unfolded.len() + 1, age, parts: Vec::new() };
                    unfolded.push(std::mem::replace(&mut input, next));
                    room = (chunk_rows, chunk_bytes);
                }
                (start, room) = (rows.end, (room.0 - rows.len(), room.1.saturating_sub(bytes)));
                input.parts.push((number, batch.clone(), rows));
            }
        }
        unfolded.push(input);
        // Partitions were read side by side. Freeing their batches in the same order leaves whole
        // stretches of memory to the allocator, which the chunks can then have.
        unfolded.sort_by_key(|input| input.age);
        unfolded
    }

    /// Puts the rows of `input` in bin order. Its batches are let go.
    pub fn fold(&self, input: Unfolded, scratch: &mut Scratch) -> Result<Folded> {
        let mut rows = Rows::default();
        input.parts.iter().for_each(|(_, batch, part)| rows.push(&batch.columns, part.clone()));
        let reader = Reader::new(&self.shape.keys, &rows);
        self.tree.classify(&reader, &mut scratch.fold.bins);

        let values = Cursor { part: 0, offset: 1 };
        let words = self
            .shape
            .entry_column()
            .map(|_| reader.words(values, None, &mut scratch.leaf.unsorted));
        let keys = if let Some(Words::Each(words)) = words {
            Some((words, Scan::of(words)))
        } else {
            None
        };
        let keys = keys.as_ref().map(|(words, scan)| (*words, scan));
        let (chunk, order) = Chunk::fold(
            &*self.tree,
            rows.len,
            keys,
            !self.shape.is_keys_alone(),
            &mut scratch.fold,
        );

        let all = 0..rows.len;
        let selection = Selection { spans: &rows.spans, order, cuts: std::slice::from_ref(&all) };
        let mut columns = Vec::with_capacity(self.movers.len() + 1);
        for (column, (mover, route)) in self.movers.iter().zip(&self.routes).enumerate() {
            columns.push(match route {
                Route::Moves => mover
                    .gather(
                        &rows.column(column),
                        selection,
                        Copying::INTERNAL,
                        &mut scratch.column,
                    )?
                    .swap_remove(0),
                _ => Arc::clone(&self.absent),
            });
        }
        if !self.stayed.is_empty() {
            let of_part = |(number, _, rows): &(usize, Batch, Range<usize>)| {
                let batch = (*number as u64) << u32::BITS;
                rows.clone().map(move |row| batch | row as u64)
            };
            let origins: Vec<u64> = input.parts.iter().flat_map(of_part).collect();
            let moved = order.map(|order| order.iter().map(|&at| origins[at as usize]).collect());
            columns.push(Arc::new(UInt64Array::from(moved.unwrap_or(origins))));
        }
        Ok(Folded { position: input.position, chunk, columns })
    }

    /// `chunks` are all that were folded. With `join_bins`, leaves are as large as the cache
    /// allows; without, each bin is one.
    pub fn finish(self, mut chunks: Vec<Folded>, join_bins: bool) -> Sorted {
        chunks.sort_by_key(|chunk| chunk.position);
        Sorted::of_chunks(self, chunks, join_bins)
    }
}

impl Unsorted {
    pub(super) fn movers(&self) -> Result<Vec<Mover>> {
        let all = Rows::of(self.batches());
        (0..self.shape.types.len()).map(|column| Mover::new(&all.column(column))).collect()
    }

    /// A tree of about `bins` bins for these rows.
    pub fn place(&self, bins: usize) -> Arc<Tree> {
        Arc::new(Tree::place(&Reader::new(&self.shape.keys, &self.sample(bins)), bins, false))
    }

    /// As [`Self::place`], but the first of `cached` that suits these rows is preferred.
    #[cfg(operator)]
    pub fn place_again<'a>(
        &self,
        bins: usize,
        mut cached: impl Iterator<Item = &'a Arc<Tree>>,
    ) -> Arc<Tree> {
        /// With so few, one bin of several shares would be a range too large for memory.
        const FEW_BINS: usize = 32;
        let sample = self.sample(bins);
        let sample = Reader::new(&self.shape.keys, &sample);
        cached
            .find(|tree| tree.suits(&sample, bins))
            .cloned()
            .unwrap_or_else(|| Arc::new(Tree::place(&sample, bins, bins <= FEW_BINS)))
    }

    /// A place that about `share` of these rows sort before, unless many tie there.
    #[cfg(operator)]
    pub fn quantile(&self, share: f64) -> crate::keys::Bound {
        /// So many that the share is seldom off by more than a fiftieth.
        const BINS: usize = 64;
        let (sample, keys, mut scratch) = (self.sample(BINS), &self.shape.keys, Scratch::default());
        let order = scratch.orderer.order(&Reader::new(keys, &sample), Cursor::default());
        let rank = (share * sample.len as f64) as usize;
        let span = sample.spans[order.map_or(rank, |order| order[rank] as usize)];
        let batch = Batch { columns: sample.batches[span.source].to_vec(), rows: span.start + 1 };
        crate::keys::Bound::before(keys.words_of(&batch, span.start))
    }

    fn sample(&self, bins: usize) -> Rows<'_> {
        // Few bins are cheap to place well.
        let len = (bins * SAMPLES_PER_BIN).max((32 * bins).min(2048));
        let (mut sample, mut picker) = (Rows::default(), Picker::new(self.rows() as u64, len));
        for batch in self.batches() {
            picker.pass(batch.rows as u64, |row| sample.push(&batch.columns, row..row + 1));
        }
        sample
    }
}
