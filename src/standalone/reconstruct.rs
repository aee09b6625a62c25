//! Sorted keys out of the leaves: as a stream, or in parallel.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::FractalKey;
use super::view::{Content, LEAF_ROWS, View};
use crate::histogram::{Leaf, LeafKeys, LeafSorter};
use crate::kernels::{Word, simd};

/// Writes the keys of `view` to `out`, which is as long. More than `task_rows` are shared out.
pub(super) fn write_sorted<K: FractalKey>(
    view: &View<K::Word>,
    mut out: &mut [K],
    task_rows: usize,
    sorter: &mut LeafSorter<K::Word>,
) {
    let (is_shared, mut jobs) = (out.len() > task_rows, Vec::new());
    for Leaf { ranks, bins } in view.leaves() {
        jobs.extend(out.split_off_mut(..(ranks.end - ranks.start) as usize).map(|own| (bins, own)));
    }
    let write =
        |sorter: &mut _, (bins, out): (Range<usize>, &mut [K])| match view.content(bins.clone()) {
            Content::OneKey(key) if out.len() <= task_rows => out.fill(K::decode(key)),
            Content::OneKey(key) => {
                out.par_chunks_mut(task_rows).for_each(|out| out.fill(K::decode(key)))
            }
            Content::Keys => decode(view.sort(bins, sorter), out),
            Content::Below(view) => write_sorted(&view, out, task_rows, sorter),
        };
    match is_shared {
        true => jobs.into_par_iter().for_each_init(LeafSorter::default, write),
        false => jobs.into_iter().for_each(|job| write(sorter, job)),
    }
}

fn decode<K: FractalKey>(keys: LeafKeys<'_, K::Word>, out: &mut [K]) {
    match keys {
        LeafKeys::Wide(keys) => simd::map_into(keys, out, K::decode),
        LeafKeys::Narrow(keys, low) => {
            simd::map_into(keys, out, move |key| K::decode(low + key.cast()))
        }
    }
}

/// The keys of a histogram in ascending order, some tens of thousands at a time.
///
/// Made by [`FractalHistogram::sorted_chunks`](crate::FractalHistogram::sorted_chunks).
pub struct SortedChunks<K: FractalKey> {
    /// The leaves still to come, the next one last.
    leaves: Vec<(Arc<View<K::Word>>, Leaf)>,
    sorter: LeafSorter<K::Word>,
}

impl<K: FractalKey> SortedChunks<K> {
    pub(super) fn new(view: Arc<View<K::Word>>) -> Self {
        let mut chunks = Self { leaves: Vec::new(), sorter: LeafSorter::default() };
        chunks.enter(view);
        chunks
    }

    fn enter(&mut self, view: Arc<View<K::Word>>) {
        self.leaves.extend(view.leaves().into_iter().rev().map(|leaf| (Arc::clone(&view), leaf)));
    }
}

impl<K: FractalKey> Iterator for SortedChunks<K> {
    type Item = Vec<K>;

    fn next(&mut self) -> Option<Vec<K>> {
        loop {
            let (view, mut leaf) = self.leaves.pop()?;
            let rows = leaf.ranks.end - leaf.ranks.start;
            match view.content(leaf.bins.clone()) {
                Content::Below(view) => self.enter(Arc::new(view)),
                Content::Keys => {
                    let mut keys = vec![K::default(); rows as usize];
                    decode(view.sort(leaf.bins, &mut self.sorter), &mut keys);
                    return Some(keys);
                }
                // There may be any number of them.
                Content::OneKey(key) => {
                    leaf.ranks.start += rows.min(LEAF_ROWS);
                    self.leaves.extend((!leaf.ranks.is_empty()).then_some((view, leaf)));
                    return Some(vec![K::decode(key); rows.min(LEAF_ROWS) as usize]);
                }
            }
        }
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
