//! One table of bins, with the chunks that were folded into it.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use crate::histogram::{Bins, Chunk, Layout, Picker, Splitters};
use crate::kernels::{Scan, Word};

/// Keys examined to tell whether a layout suits a chunk.
const PROBE_KEYS: usize = 1024;

/// A bin that takes more than this many of the probed keys is crowded: about 1/50 of all rows.
const CROWDED_PROBES: usize = 20;

/// Keys from which a trie is placed, and how many of them may share a leaf.
const TRIE_SAMPLE_KEYS: usize = 4096;
const TRIE_KEYS_PER_BIN: usize = 12;

#[derive(Clone)]
pub(super) struct Node<W> {
    pub layout: Layout<W>,
    pub chunks: Vec<Arc<Chunk<W>>>,
    /// The rows before each bin, over all chunks, and then all of them.
    ranks: Vec<u64>,
    /// For a trie, the lowest and highest key seen in each bin. Its bins between clusters are vast,
    /// and would otherwise seem to overlap every other node.
    seen: Vec<(W, W)>,
    pub min: W,
    pub max: W,
    pub rows: u64,
}

impl<W: Word> Node<W> {
    pub fn new(layout: Layout<W>) -> Self {
        let tracked =
            if matches!(layout, Layout::Split(_)) && layout.bins() > 1 { layout.bins() } else { 0 };
        Self {
            chunks: Vec::new(),
            ranks: vec![0; layout.bins() + 1],
            seen: vec![(W::MAX, W::ZERO); tracked],
            min: W::MAX,
            max: W::ZERO,
            rows: 0,
            layout,
        }
    }

    /// A node for keys like these: `bins` even bins if they spread over them, or else a trie.
    pub fn place(keys: &[W], scan: &Scan<W>, bins: usize) -> Self {
        let even = Self::new(Layout::even(scan.min, scan.max, bins, bins / 8));
        if even.suits(keys, scan) {
            return even;
        }
        let mut sample = sample(keys, TRIE_SAMPLE_KEYS);
        sample.sort_unstable();
        let per_bin = (sample.len() * TRIE_KEYS_PER_BIN).div_ceil(TRIE_SAMPLE_KEYS);
        Self::new(Layout::Split(Splitters::aligned(&sample, per_bin)))
    }

    /// Whether the node covers `keys`, and none of its bins would be crowded with different ones.
    pub fn suits(&self, keys: &[W], scan: &Scan<W>) -> bool {
        // With few bins, even a flat distribution puts many probes in each.
        let crowded = CROWDED_PROBES.max(8 * PROBE_KEYS / self.layout.bins().max(64));
        self.layout.covers(scan.min, scan.max)
            && self.layout.spreads(&sample(keys, PROBE_KEYS), crowded)
    }

    /// Adds a chunk that was grouped from `keys`, whose bins were `bins`.
    pub fn add(&mut self, chunk: Chunk<W>, keys: &[W], bins: &[u16]) {
        chunk.add_ranks(&mut self.ranks);
        if !self.seen.is_empty() {
            for (&key, &bin) in keys.iter().zip(bins) {
                let (low, high) = &mut self.seen[usize::from(bin)];
                if key < *low || key > *high {
                    (*low, *high) = (key.min(*low), key.max(*high));
                }
            }
        }
        self.min = self.min.min(chunk.min);
        self.max = self.max.max(chunk.max);
        self.rows += chunk.len() as u64;
        self.chunks.push(Arc::new(chunk));
    }

    /// The rows before `bin`, which may be the one after the last.
    pub fn rank(&self, bin: usize) -> u64 {
        self.ranks[bin]
    }

    /// The bins that may hold some of `keys`; `None` if all its keys are on one side.
    pub fn bins(&self, keys: RangeInclusive<W>) -> Option<Range<usize>> {
        let (low, high) = keys.into_inner();
        (low <= self.max && self.min <= high)
            .then(|| self.layout.bin_of(low)..self.layout.bin_of(high) + 1)
    }

    /// Bounds on the keys of a bin that is not empty.
    pub fn interval(&self, bin: usize) -> (W, W) {
        match self.seen.get(bin) {
            Some(&seen) => seen,
            None => {
                let (low, high) = self.layout.interval(bin);
                (low.max(self.min), high.min(self.max))
            }
        }
    }

    /// Without the chunks'.
    pub fn table_bytes(&self) -> usize {
        size_of::<Self>()
            + self.layout.heap_bytes()
            + size_of_val(self.ranks.as_slice())
            + size_of_val(self.seen.as_slice())
    }
}

/// Up to `len` of `keys`.
fn sample<W: Word>(keys: &[W], len: usize) -> Vec<W> {
    let mut sample = Vec::with_capacity(len.min(keys.len()));
    Picker::new(keys.len() as u64, len).pass(keys.len() as u64, |row| sample.push(keys[row]));
    sample
}
