//! Feeds keys of any batch size to a histogram, a chunk at a time.

use rayon::prelude::*;

use super::growing::{CHUNK_ROWS, Growing};
use super::leaves::{LEAF_ROWS, Leaves};
use super::refold::Share;
use super::window::Window;
use crate::histogram::FoldBuffers;
use crate::kernels::{Word, simd};

/// From this many keys on, nodes are deep: their bins imply 16 bits of each key and not 10, which
/// keeps leaves in cache up to billions of keys. For 32-bit keys it also halves the entries, and so
/// pays sooner.
const fn deep_rows<W: Word>() -> u64 {
    match W::BITS {
        _ if cfg!(test) => 1 << 18,
        32 => 1 << 25,
        _ => 1 << 28,
    }
}
const DEEP_BINS: usize = 1 << 16;
const DEEP_CHUNK_ROWS: usize = if cfg!(test) { 2 * CHUNK_ROWS } else { 1 << 21 };

pub(super) struct Folder<W> {
    histogram: Growing<W>,
    /// Less than a chunk, not yet folded.
    staged: Vec<W>,
    buffers: FoldBuffers,
    deep: bool,
}

impl<W: Word> Clone for Folder<W> {
    fn clone(&self) -> Self {
        Self {
            histogram: self.histogram.clone(),
            staged: self.staged.clone(),
            buffers: FoldBuffers::default(),
            deep: self.deep,
        }
    }
}

impl<W: Word> Folder<W> {
    pub fn new() -> Self {
        Self {
            histogram: Growing::new(),
            staged: Vec::new(),
            buffers: FoldBuffers::default(),
            deep: false,
        }
    }

    pub fn rows(&self) -> u64 {
        self.histogram.rows() + self.staged.len() as u64
    }

    pub fn window(&self) -> Option<Window<'_, W>> {
        Window::new(&self.histogram, &self.staged)
    }

    /// All keys, if they are too few to have been folded.
    pub fn few(&self) -> Option<&[W]> {
        (self.histogram.rows() == 0 && self.staged.len() <= CHUNK_ROWS).then_some(&self.staged)
    }

    pub fn heap_bytes(&self) -> usize {
        self.histogram.heap_bytes()
            + self.staged.capacity() * size_of::<W>()
            + self.buffers.heap_bytes()
    }

    pub fn insert<K: Copy>(&mut self, mut keys: &[K], encode: impl Fn(K) -> W + Copy) {
        while !keys.is_empty() {
            let chunk_rows = if self.deep { DEEP_CHUNK_ROWS } else { CHUNK_ROWS };
            let (now, later) =
                keys.split_at(keys.len().min(chunk_rows - self.staged.len()).min(CHUNK_ROWS));
            let start = self.staged.len();
            simd::map_append(now, &mut self.staged, encode);
            if self.histogram.count(&self.staged[start..]) {
                self.staged.truncate(start);
            }
            keys = later;
            if self.staged.len() == chunk_rows {
                self.flush();
                self.deepen_for(self.rows() + keys.len() as u64);
            }
        }
    }

    pub fn merge(&mut self, mut other: Self) {
        if other.deep {
            self.deepen();
        }
        // Before the merge, so that it alone never makes one thread fold every key again.
        self.insert(&std::mem::take(&mut other.staged), std::convert::identity);
        if self.deep {
            other.deepen();
            other.flush();
        }
        self.histogram.merge(other.histogram);
    }

    /// Folds what is staged and makes the leaves, refolding across rayon's threads if need be.
    pub fn into_leaves(mut self) -> Leaves<W> {
        self.flush();
        let leaves = Leaves::new(self.histogram, LEAF_ROWS);
        if !leaves.is_crowded() {
            return leaves;
        }
        let shares = leaves.into_histogram().into_shares(rayon::current_num_threads(), LEAF_ROWS);
        let refolded = shares.into_par_iter().map(|Share { histogram, chunks }| {
            let mut folder = Self { histogram, ..Self::new() };
            for chunk in chunks {
                chunk.read(&mut folder.staged);
                folder.flush();
            }
            folder.histogram
        });
        let mut merged = Growing::new();
        refolded.collect::<Vec<_>>().into_iter().for_each(|histogram| merged.merge(histogram));
        Leaves::new(merged, LEAF_ROWS)
    }

    fn flush(&mut self) {
        if !self.staged.is_empty() {
            self.histogram.fold(&self.staged, &mut self.buffers);
            self.staged.clear();
        }
    }

    /// Goes deep if the histogram is to hold `rows` keys and they are not mostly in counters.
    fn deepen_for(&mut self, rows: u64) {
        if rows >= deep_rows::<W>() && self.histogram.heap_bytes() as u64 > self.histogram.rows() {
            self.deepen();
        }
    }

    /// Folds the shallow chunks again: their wide bins would tie the deep ones together.
    fn deepen(&mut self) {
        if std::mem::replace(&mut self.deep, true) {
            return;
        }
        let shallow = std::mem::replace(&mut self.histogram, Growing::new());
        let mut keys = Vec::new();
        for Share { histogram, chunks } in shallow.into_unpinned_shares(1) {
            self.histogram = histogram.with_node_bins(DEEP_BINS);
            for chunk in chunks {
                keys.clear();
                chunk.read(&mut keys);
                self.insert(&keys, std::convert::identity);
            }
        }
    }
}
