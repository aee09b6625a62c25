//! Rows whose order is known down to leaves: disjoint key ranges that are each finished alone.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;

use super::fold::{Fold, Folded, Route};
use super::tree::Tree;
use super::{Result, Scratch, Shape, Sizes, Unsorted};
use crate::histogram::{self, Histogram};
use crate::keys::Cursor;
use crate::payload::{Batch, Copying, Mover};

/// Consecutive rows of the sorted output.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    /// Its rows' places in the output: the prefix sums of the counts.
    pub ranks: Range<usize>,
    /// Bins of the tree; or if there is none, batches.
    pub parts: Range<usize>,
    /// Its keys agree before this. At the end, they are in order as they stand.
    pub(super) at: Cursor,
}

pub(super) enum Store {
    /// The input's, as they came.
    Batches(Vec<Batch>),
    Chunks {
        histogram: Histogram<u64, Tree>,
        /// Those of each chunk.
        columns: Vec<Vec<ArrayRef>>,
        routes: Vec<Route>,
        stayed: Vec<Batch>,
    },
}

pub(crate) struct Sorted {
    pub(super) shape: Arc<Shape>,
    pub(super) sizes: Sizes,
    pub(super) movers: Vec<Mover>,
    pub(super) store: Store,
    leaves: Vec<Leaf>,
    #[cfg_attr(not(operator), expect(dead_code))]
    bins: usize,
}

/// What to make of the rows of a leaf.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    /// How many of the shape's columns.
    pub columns: usize,
    pub copying: Copying,
    /// Whether to put them in order. If not, they come grouped by bin only.
    pub ordered: bool,
    pub batch_rows: usize,
    /// Batches end where this and a row's rank add up to a multiple of `batch_rows`. With `None`,
    /// they are counted from the start of each leaf.
    pub first_rank: Option<usize>,
}

impl Sorted {
    /// Rows that need no fold: all in one leaf, or `in_order` batch after batch.
    pub fn of_batches(unsorted: Unsorted, in_order: bool, sizes: Sizes) -> Result<Self> {
        let (movers, rows) =
            (if unsorted.rows() == 0 { Vec::new() } else { unsorted.movers()? }, unsorted.rows());
        let (shape, batches) =
            (Arc::clone(&unsorted.shape), unsorted.into_batches().collect::<Vec<_>>());
        let mut leaves = Vec::new();
        if in_order {
            for (number, batch) in batches.iter().enumerate() {
                push_leaf(&mut leaves, batch.rows, number..number + 1, Cursor::END);
            }
        } else {
            push_leaf(&mut leaves, rows, 0..batches.len(), Cursor::default());
        }
        let bins = leaves.len();
        Ok(Self { shape, sizes, movers, store: Store::Batches(batches), leaves, bins })
    }

    pub(super) fn of_chunks(fold: Fold, chunks: Vec<Folded>, join_bins: bool) -> Self {
        let Fold { shape, sizes, tree, movers, routes, stayed, .. } = fold;
        let (mut histogram, mut columns) = (Histogram::new(tree), Vec::new());
        for folded in chunks {
            histogram.add(Arc::new(folded.chunk));
            columns.push(folded.columns);
        }
        let tree = &histogram.bins;
        let forks = |bins: Range<usize>| bins.map(|bin| tree.fork(bin));
        let start = |bins: &Range<usize>| {
            forks(bins.start + 1..bins.end).fold(tree.cursor(&shape.keys, bins.start), Cursor::min)
        };
        // A leaf that spans a fork reads again the words from there on, so it must be small to take
        // that on. Nulls have no entries, and so cannot share a leaf with values.
        let may_take = |leaf: &histogram::Leaf, bin: usize| {
            let fork = forks(leaf.bins.end..bin + 1).fold(Cursor::END, Cursor::min);
            let is_small = 4 * histogram.rows(leaf.bins.start..bin + 1) <= sizes.leaf_rows as u64;
            let is_apart = shape.entry_column().is_some() && fork == Cursor::default();
            !is_apart && (is_small || fork >= tree.cursor(&shape.keys, bin).max(start(&leaf.bins)))
        };
        let leaf = |histogram::Leaf { ranks, bins }| Leaf {
            ranks: ranks.start as usize..ranks.end as usize,
            at: start(&bins),
            parts: bins,
        };
        let leaf_rows = if join_bins { sizes.leaf_rows as u64 } else { 0 };
        let leaves = histogram.leaves(leaf_rows, may_take).into_iter().map(leaf).collect();
        let bins = histogram.all_bins().filter(|&bin| histogram.rows(bin..bin + 1) > 0).count();
        let store = Store::Chunks { histogram, columns, routes, stayed };
        Self { shape, sizes, movers, store, leaves, bins }
    }

    pub fn rows(&self) -> usize {
        self.leaves.last().map_or(0, |leaf| leaf.ranks.end)
    }

    /// The position of the leaf that holds `rank`.
    fn leaf_at(&self, rank: usize) -> usize {
        self.leaves.partition_point(|leaf| leaf.ranks.end <= rank)
    }

    /// Takes rows of one leaf from the front of `ranks`: all of them, unless they are so much wider
    /// than the average that they would take too much memory.
    pub fn reconstruct_leaf(
        &self,
        ranks: &mut Range<usize>,
        output: Output,
        scratch: &mut Scratch,
    ) -> Result<Vec<Batch>> {
        let mut room = self.sizes.step_bytes;
        self.take_leaf(ranks, output, &mut room, scratch)
    }

    fn take_leaf(
        &self,
        ranks: &mut Range<usize>,
        output: Output,
        room: &mut usize,
        scratch: &mut Scratch,
    ) -> Result<Vec<Batch>> {
        let leaf = &self.leaves[self.leaf_at(ranks.start)];
        let wanted = ranks.start..ranks.end.min(leaf.ranks.end);
        let batches = self.finish_leaf(leaf, wanted, output, room, scratch)?;
        ranks.start += batches.iter().map(|batch| batch.rows).sum::<usize>();
        Ok(batches)
    }
}

#[cfg(operator)]
impl Sorted {
    /// As [`Self::reconstruct_leaf`], for as many leaves as fit in the same memory.
    pub fn reconstruct(
        &self,
        ranks: &mut Range<usize>,
        output: Output,
        scratch: &mut Scratch,
    ) -> Result<Vec<Batch>> {
        let (mut batches, mut room) = (Vec::new(), self.sizes.step_bytes);
        while !Range::is_empty(ranks) && room > 0 {
            batches.extend(self.take_leaf(ranks, output, &mut room, scratch)?);
        }
        Ok(batches)
    }

    /// Where the job that starts at `rank` ends: with a leaf, unless that is in order as it stands.
    pub fn job_end(&self, rank: usize) -> usize {
        let wanted = (rank + self.sizes.job_rows).min(self.rows());
        let Some(leaf) = self.leaves.get(self.leaf_at(wanted)) else { return wanted };
        match leaf.at {
            _ if leaf.ranks.start > rank && leaf.ranks.len() <= self.sizes.job_rows => {
                leaf.ranks.start
            }
            Cursor::END if matches!(self.store, Store::Chunks { .. }) => wanted,
            _ if leaf.ranks.start > rank => leaf.ranks.start,
            _ => leaf.ranks.end,
        }
    }

    /// The bins that have rows.
    pub fn bins(&self) -> usize {
        self.bins
    }

    pub fn sizes(&self) -> Sizes {
        self.sizes
    }

    /// The leaf that holds `rank`.
    pub fn leaf(&self, rank: usize) -> &Leaf {
        &self.leaves[self.leaf_at(rank)]
    }

    /// Gives all batches of `columns` one dictionary, if one array can be that.
    pub fn share_dictionaries(&mut self, columns: &[usize]) {
        let movers =
            self.movers.iter_mut().enumerate().filter(|(column, _)| columns.contains(column));
        movers.for_each(|(_, mover)| mover.keep_shared(usize::MAX, &mut |_| true));
    }

    /// Offers `keep` the buffers of values that many rows share. Those it takes are never copied.
    pub fn keep_shared(&mut self, mut keep: impl FnMut(&[arrow::buffer::Buffer]) -> bool) {
        let rows = self.rows();
        self.movers.iter_mut().for_each(|mover| mover.keep_shared(rows, &mut keep));
    }
}

#[cfg(operator)]
impl Leaf {
    /// Whether all its keys are equal, in a leaf of bins.
    pub fn is_one_key(&self) -> bool {
        self.at == Cursor::END
    }
}

fn push_leaf(leaves: &mut Vec<Leaf>, rows: usize, parts: Range<usize>, at: Cursor) {
    let rank = leaves.last().map_or(0, |leaf| leaf.ranks.end);
    leaves.push(Leaf { ranks: rank..rank + rows, parts, at });
}
