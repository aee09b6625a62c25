//! Sorted keys out of the leaves: as a stream, or in parallel.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use rayon::prelude::*;

use super::FractalKey;
use super::leaves::{LEAF_ROWS, Leaf, Leaves};
use super::read::KeySorter;
use crate::kernels::{Finisher, simd};

/// Sorts keys that are one leaf's worth at most, and so need no bins.
pub(super) fn write_few<K: FractalKey>(words: &[K::Word], out: &mut [K]) {
    let mut both = [words, words].concat();
    let (words, sorted) = both.split_at_mut(words.len());
    Finisher::default().sort(words, sorted, 0);
    simd::map_into(sorted, out, K::decode);
}

/// `rest` must be as long as the histogram.
pub(super) fn write_sorted<K: FractalKey>(leaves: &Leaves<K::Word>, mut rest: &mut [K]) {
    let mut jobs = Vec::new();
    for leaf in leaves.leaves().iter().flat_map(|leaf| leaf.pieces(LEAF_ROWS)) {
        let (out, after) = rest.split_at_mut(leaf.rows as usize);
        rest = after;
        jobs.push((leaf, out));
    }
    jobs.into_par_iter().for_each_init(KeySorter::default, |sorter, (leaf, out)| {
        simd::map_into(sorter.sort(leaves, &leaf), out, K::decode);
    });
}

/// The keys of a histogram in ascending order, some tens of thousands at a time.
///
/// Made by [`FractalHistogram::sorted_chunks`](crate::FractalHistogram::sorted_chunks).
pub struct SortedChunks<K: FractalKey> {
    leaves: Arc<Leaves<K::Word>>,
    pieces: Box<dyn Iterator<Item = Leaf<K::Word>> + Send + Sync>,
    sorter: KeySorter<K::Word>,
}

impl<K: FractalKey> SortedChunks<K> {
    pub(super) fn new(leaves: Arc<Leaves<K::Word>>) -> Self {
        let pieces = Box::new(Arc::clone(&leaves).into_pieces(LEAF_ROWS));
        Self { leaves, pieces, sorter: KeySorter::default() }
    }
}

impl<K: FractalKey> Iterator for SortedChunks<K> {
    type Item = Vec<K>;

    fn next(&mut self) -> Option<Vec<K>> {
        let leaf = self.pieces.next()?;
        let mut keys = Vec::new();
        simd::map_append(self.sorter.sort(&self.leaves, &leaf), &mut keys, K::decode);
        Some(keys)
    }
}

impl<K: FractalKey> FusedIterator for SortedChunks<K> {}

impl<K: FractalKey> fmt::Debug for SortedChunks<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SortedChunks").finish_non_exhaustive()
    }
}

/// The keys of a histogram in ascending order, one at a time.
#[derive(Debug)]
pub struct SortedKeys<K: FractalKey>(pub(super) std::iter::Flatten<SortedChunks<K>>);

impl<K: FractalKey> Iterator for SortedKeys<K> {
    type Item = K;

    fn next(&mut self) -> Option<K> {
        self.0.next()
    }
}

impl<K: FractalKey> FusedIterator for SortedKeys<K> {}
