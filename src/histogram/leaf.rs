//! Leaves: neighbouring bins that fit in cache together, and so are put in order as one.

use std::ops::Range;

use super::{Bins, Histogram};
use crate::kernels::{Finisher, Word, scratch};

/// Consecutive rows of the sorted output. Its first and its last bin both have rows.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub ranks: Range<u64>,
    pub bins: Range<usize>,
}

impl<W: Word, B: Bins<W>> Histogram<W, B> {
    /// The bins that have rows, joined into leaves of up to `leaf_rows` rows wherever a leaf
    /// `may_take` the next such bin. A larger bin is a leaf by itself.
    pub fn leaves(&self, leaf_rows: u64, may_take: impl Fn(&Leaf, usize) -> bool) -> Vec<Leaf> {
        let mut leaves = Vec::<Leaf>::new();
        for bin in self.all_bins().filter(|&bin| self.rows(bin..bin + 1) > 0) {
            let ranks = self.ranks(bin..bin + 1);
            match leaves.last_mut() {
                Some(leaf) if ranks.end - leaf.ranks.start <= leaf_rows && may_take(leaf, bin) => {
                    (leaf.ranks.end, leaf.bins.end) = (ranks.end, bin + 1);
                }
                _ => leaves.push(Leaf { ranks, bins: bin..bin + 1 }),
            }
        }
        leaves
    }
}

/// The keys of a leaf.
#[derive(Clone, Copy)]
pub(crate) enum LeafKeys<'a, W> {
    Wide(&'a [W]),
    /// Each less the lowest key that the leaf can have. Vectors hold more of these.
    Narrow(&'a [u32], W),
}

/// Reads and sorts the keys of leaves, in buffers that stay in cache from one to the next.
#[derive(Default)]
pub(crate) struct LeafSorter<W> {
    /// Keys as they were read. A caller may use it for its own.
    pub unsorted: Vec<W>,
    sorted: Vec<W>,
    narrow: [Vec<u32>; 2],
    finisher: Finisher,
}

impl<W: Word> LeafSorter<W> {
    /// The keys of `bins`, in ascending order.
    pub fn sort(
        &mut self,
        histogram: &Histogram<W, impl Bins<W>>,
        bins: Range<usize>,
    ) -> LeafKeys<'_, W> {
        let (low, high) = histogram.bounds(bins.clone());
        if (high - low).bit_len() > u32::BITS {
            histogram.read(bins, W::ZERO, &mut self.unsorted);
            return self.sort_unsorted();
        }
        let [keys, sorted] = &mut self.narrow;
        let keys = histogram.read(bins, low, keys);
        let sorted = scratch(sorted, keys.len());
        self.finisher.sort(keys, sorted, 0);
        LeafKeys::Narrow(sorted, low)
    }

    /// The keys in [`Self::unsorted`], in ascending order.
    pub fn sort_unsorted(&mut self) -> LeafKeys<'_, W> {
        let sorted = scratch(&mut self.sorted, self.unsorted.len());
        self.finisher.sort(&mut self.unsorted, sorted, 0);
        LeafKeys::Wide(sorted)
    }
}
