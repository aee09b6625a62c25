//! Growing the tree of bins as keys come, for a caller that cannot show them all beforehand.
//!
//! A node is a histogram whose bins were placed from its first keys, and never move. When a bin
//! gets crowded, it is given a child: a node of its own, into which its keys are folded again.
//! So the tree is deep only where keys are dense, and there the entries get narrower.
//!
//! ```text
//! root     | below |   |   |   |   |   | above |      the outer bins take keys that drift away
//!                        │                 │
//! children           | | | | |     |     |     |     | above |
//! ```
//!
//! A bin's keys are those in its node's chunks and counters, and all those of its child. Where a
//! key is decides only what it costs, so nothing here has to be exact.

use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

use crate::histogram::{
    Bins, Chunk, Counters, FoldBuffers, Histogram, Layout, Picker, SAMPLES_PER_BIN,
};
use crate::kernels::{Scan, Word, positions};

/// Rows per chunk: their keys, bins and entries together fit in L2.
pub(super) const CHUNK_ROWS: usize = if cfg!(test) { 1 << 12 } else { 1 << 16 };

/// The bins of the root and of outer children: few enough for a fold's write positions to stay in L1.
const WIDE_BINS: usize = if cfg!(test) { 64 } else { 1024 };

/// The bins of other children. Their chunks are small, and few bins keep the slices long.
const NARROW_BINS: usize = 64;

/// Even bins are kept if none takes more than this share of a sample. Children see to the rest.
const EVEN_SHARE: usize = WIDE_BINS.isqrt();

/// The child of an outer bin covers `1 << OUTER_BITS` times the range of its parent, so that a few
/// of them reach any key.
const OUTER_BITS: u32 = 8;

/// A bin passes its keys to its child once it has this many: enough for a chunk there.
const PASSED_ROWS: u64 = CHUNK_ROWS as u64 / 8;

/// A bin that has more rows than this is divided before it is read.
pub(super) const MAX_READ_ROWS: u64 = 2 * CHUNK_ROWS as u64;

/// Chunks are emptied and freed this many at a time, so that few keys are ever held twice.
const CHUNKS_AT_ONCE: usize = 160;

#[derive(Clone)]
pub(super) struct Node<W> {
    pub histogram: Histogram<W, Layout<W>>,
    pub counters: Vec<Arc<Counters<W>>>,
    /// By bin. They are shared with readers and clones, and copied before they change.
    pub children: BTreeMap<usize, Arc<Self>>,
    /// The keys here and in all children: how many, the lowest and the highest.
    pub rows: u64,
    pub range: (W, W),
    /// The keys that the bins were placed for. Bins outside of this are the outer ones.
    placed: (W, W),
}

impl<W: Word> Node<W> {
    fn new(layout: Layout<W>, placed: (W, W)) -> Self {
        let (histogram, range) = (Histogram::new(Arc::new(layout)), (W::MAX, W::ZERO));
        Self { histogram, counters: Vec::new(), children: BTreeMap::new(), rows: 0, range, placed }
    }

    /// An empty node with even bins for `min..=max`.
    pub fn even((min, max): (W, W), bins: usize) -> Self {
        Self::new(Layout::even(min, max, bins), (min, max))
    }

    /// An empty root for keys like these.
    pub fn root(keys: &[W]) -> Self {
        let (mut sample, rows) = (Vec::new(), keys.len() as u64);
        Picker::new(rows, WIDE_BINS * SAMPLES_PER_BIN).pass(rows, |row| sample.push(keys[row]));
        let (scan, most) = (Scan::of(&sample), sample.len() / EVEN_SHARE);
        Self::new(Layout::place(&sample, SAMPLES_PER_BIN, most), (scan.min, scan.max))
    }

    /// An empty node with the same bins, which can be merged with this one without moving a key.
    pub fn sibling(&self) -> Self {
        Self::new(Layout::clone(&self.histogram.bins), self.placed)
    }

    /// An empty child for `bin` if that is an outer one. It depends on no key, so siblings agree on it.
    fn outer_child(&self, bin: usize) -> Option<Self> {
        let ((low, high), (min, max)) = (self.histogram.bins.interval(bin), self.placed);
        let reach = W::mask(((max - min).bit_len() + OUTER_BITS).min(W::BITS));
        let below = (high < min).then(|| (high.saturating_sub(reach), high));
        let range = (low > max).then(|| (low, low.saturating_add(reach))).or(below)?;
        Some(Self::even(range, WIDE_BINS))
    }

    /// An empty child for `bin`, which has keys within `min..=max`. Its bins are even, so each is
    /// sure to be far narrower than this one, and that bounds the depth.
    fn child(&self, bin: usize, (min, max): (W, W)) -> Self {
        self.outer_child(bin).unwrap_or_else(|| {
            let (low, high) = self.histogram.bins.interval(bin);
            let (min, max) = if max - min >= (high - low) >> 4 { (low, high) } else { (min, max) };
            Self::even((min, max), narrowing_bins(max - min).unwrap_or(NARROW_BINS))
        })
    }

    fn note(&mut self, rows: u64, (min, max): (W, W)) {
        self.rows += rows;
        self.range = (self.range.0.min(min), self.range.1.max(max));
    }

    /// Adds `keys`, and leaves them in any state.
    pub fn insert(&mut self, keys: &mut [W], buffers: &mut FoldBuffers) {
        let parts = keys.len().div_ceil(2 * CHUNK_ROWS).max(1);
        for keys in keys.chunks_mut(keys.len().div_ceil(parts).max(1)) {
            let scan = Scan::of(keys);
            self.note(keys.len() as u64, (scan.min, scan.max));
            self.insert_chunk(keys, &scan, buffers);
        }
    }

    fn insert_chunk(&mut self, keys: &mut [W], scan: &Scan<W>, buffers: &mut FoldBuffers) {
        if let Some(table) = self.counters.last_mut().map(Arc::make_mut)
            && table.cover((scan.min, scan.max), keys.len() as u64)
        {
            return match scan.min == scan.max {
                true => table.add_repeated(scan.min, keys.len() as u64),
                false => table.add(keys),
            };
        }
        // Where keys drift or crowd, nearly all are bound for one child, and need no fold here.
        let layout = &self.histogram.bins;
        let bin_at = |sixth: usize| layout.bin_of(keys[keys.len() * sixth / 6]);
        let bin = bin_at(3);
        match self.children.get_mut(&bin).filter(|_| [1, 2, 4, 5].map(bin_at) == [bin; 4]) {
            Some(child) => {
                let (low, high) = layout.interval(bin);
                let (mut outside, mut passed) = (Vec::new(), keys.len());
                if scan.min < low || high < scan.max {
                    positions(keys, |key| key.wrapping_sub(low) > high - low, &mut outside);
                }
                // From the end, so that the key which fills a gap is always one that is passed on.
                for &row in outside.iter().rev() {
                    passed -= 1;
                    keys.swap(row as usize, passed);
                }
                Arc::make_mut(child).insert(&mut keys[..passed], buffers);
                fold(&mut self.histogram, &keys[passed..], buffers);
            }
            None => self.histogram.add(Arc::new(Chunk::of_keys(layout, keys, scan, buffers))),
        }
        self.count_if_dense();
        self.relieve(PASSED_ROWS, Some(buffers));
    }

    /// Trades the chunks for counters if their keys are dense.
    fn count_if_dense(&mut self) {
        let bins = self.histogram.all_bins();
        let (bounds, rows) =
            (self.histogram.bounds(bins.clone()), self.histogram.rows(bins.clone()));
        // Children may have taken most rows before the range became dense.
        let of_all =
            || Counters::if_dense(self.range, self.rows * u64::from(self.counters.is_empty()));
        let Some(mut table) = Counters::if_dense(bounds, rows).or_else(of_all) else { return };
        let mut keys = Vec::new();
        for chunk in self.histogram.take_chunks() {
            keys.clear();
            chunk.read(&*self.histogram.bins, bins.clone(), W::ZERO, &mut keys);
            table.add(&keys);
        }
        self.counters.push(Arc::new(table));
    }

    /// Whether `bin` would be due to pass its keys to a child if it had `rows` of them.
    fn is_full(&self, bin: usize, rows: u64) -> bool {
        let (low, high) = self.histogram.bins.interval(bin);
        let held = self.histogram.rows(self.histogram.all_bins());
        // A child that saves space pays sooner, above all where dense keys drift through the bins.
        let is_drifting = rows >= held / 8 && u128::from(2 * rows) > (high - low).widen();
        let pays = || {
            (rows >= CHUNK_ROWS as u64 / 2 || is_drifting) && narrowing_bins(high - low).is_some()
        };
        low < high && (rows >= CHUNK_ROWS as u64 || pays() || self.children.contains_key(&bin))
    }

    /// Passes the keys of full bins, of at least `least` rows, on to their children. Without
    /// `buffers`, the work is shared among rayon's threads.
    pub fn relieve(&mut self, least: u64, mut buffers: Option<&mut FoldBuffers>) {
        let full_at = |multiple: u64| {
            let this = &*self;
            this.histogram.all_bins().filter(move |&bin| {
                let rows = multiple * this.histogram.rows(bin..bin + 1);
                rows >= least && this.is_full(bin, rows)
            })
        };
        if full_at(1).next().is_none() {
            return;
        }
        // Bins that are half full go along, so that bins which fill evenly are read only once.
        let full: Vec<usize> = full_at(2).collect();
        let mut children: Vec<_> = full.iter().map(|bin| self.children.remove(bin)).collect();
        let mut chunks = self.histogram.take_chunks();
        let is_untouched =
            |chunk: &mut Arc<Chunk<W>>| full.iter().all(|&bin| chunk.rows(bin..bin + 1).is_empty());
        chunks.extract_if(.., is_untouched).for_each(|chunk| self.histogram.add(chunk));

        while !chunks.is_empty() {
            let mut taken = Histogram::new(Arc::clone(&self.histogram.bins));
            chunks.drain(..chunks.len().min(CHUNKS_AT_ONCE)).for_each(|chunk| taken.add(chunk));
            let pass_on = |bin, child: &mut Option<_>, keys: &mut _, buffers: &mut _| {
                let keys = taken.read(bin..bin + 1, W::ZERO, keys);
                if !keys.is_empty() {
                    let child = child.get_or_insert_with(|| {
                        let Scan { min, max, .. } = Scan::of(keys);
                        Arc::new(self.child(bin, (min, max)))
                    });
                    Arc::make_mut(child).insert(keys, buffers);
                }
            };
            let mut keys = Vec::new();
            match &mut buffers {
                Some(buffers) => (full.iter().zip(&mut children))
                    .for_each(|(&bin, child)| pass_on(bin, child, &mut keys, buffers)),
                None => full.par_iter().zip(&mut children).for_each_init(
                    <(Vec<W>, FoldBuffers)>::default,
                    |(keys, buffers), (&bin, child)| pass_on(bin, child, keys, buffers),
                ),
            }
            self.keep_others(&taken, &full);
        }
        self.children.extend(full.into_iter().zip(children).filter_map(|(bin, c)| Some((bin, c?))));
    }

    /// Folds the keys of `taken` again, but for those of the bins in `full`. The new chunks have few
    /// bins each, so most are left alone when the next bin fills.
    fn keep_others(&mut self, taken: &Histogram<W, Layout<W>>, full: &[usize]) {
        let is_full = |bin: usize| full.binary_search(&bin).is_ok();
        let (mut kept, mut keys, mut buffers) = (Vec::new(), Vec::new(), FoldBuffers::default());
        let rows = CHUNK_ROWS as u64 / 2;
        for leaf in taken.leaves(rows, |leaf, bin| !is_full(leaf.bins.start) && !is_full(bin)) {
            if !is_full(leaf.bins.start) {
                kept.extend_from_slice(taken.read(leaf.bins, W::ZERO, &mut keys));
            }
            if kept.len() >= CHUNK_ROWS {
                fold(&mut self.histogram, &kept, &mut buffers);
                kept.clear();
            }
        }
        fold(&mut self.histogram, &kept, &mut buffers);
    }

    /// Adds the keys of `other`. Only those of nodes whose bins do not fit these are folded again.
    pub fn merge(&mut self, mut other: Self, buffers: &mut FoldBuffers) {
        let layout = Arc::clone(&self.histogram.bins);
        let (is_sibling, bin) = (layout == other.histogram.bins, layout.bin_of(other.range.0));
        let (low, high) = layout.interval(bin);
        if !is_sibling && low < high && other.range.1 <= high {
            self.note(other.rows, other.range);
            // A node in between keeps a long series of merges from making a long chain.
            let is_split = matches!(*other.histogram.bins, Layout::Split(_));
            let between =
                if is_split { Some(self.child(bin, other.range)) } else { self.outer_child(bin) };
            let child = match self.children.remove(&bin).or(between.map(Arc::new)) {
                Some(mut child) => {
                    Arc::make_mut(&mut child).merge(other, buffers);
                    Arc::make_mut(&mut child).relieve(MAX_READ_ROWS, Some(buffers));
                    child
                }
                None => Arc::new(other),
            };
            self.children.insert(bin, child);
            return;
        }
        for table in other.counters {
            self.note(
                table.rows,
                (table.low().max(other.range.0), table.high().min(other.range.1)),
            );
            if !self.counters.last_mut().is_some_and(|ours| Arc::make_mut(ours).absorb(&table)) {
                self.counters.push(table);
            }
        }
        let mut keys = Vec::new();
        for chunk in other.histogram.take_chunks() {
            if is_sibling {
                self.note(chunk.len() as u64, (chunk.min, chunk.max));
                self.histogram.add(chunk);
                continue;
            }
            chunk.read(&*other.histogram.bins, other.histogram.all_bins(), W::ZERO, &mut keys);
            if keys.len() >= CHUNK_ROWS / 2 {
                self.insert(&mut keys, buffers);
                keys.clear();
            }
        }
        self.insert(&mut keys, buffers);
        for child in other.children.into_values() {
            self.merge(Arc::unwrap_or_clone(child), buffers);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.histogram.heap_bytes()
            + self.histogram.bins.heap_bytes()
            + self.counters.iter().map(|table| table.heap_bytes()).sum::<usize>()
            + self.children.values().map(|child| child.heap_bytes()).sum::<usize>()
    }
}

/// How many bins give keys that are `span` apart narrower entries, if a child can have that many.
fn narrowing_bins<W: Word>(span: W) -> Option<usize> {
    let excess = |width: u32| span.bit_len().checked_sub(width + 1).map(|bits| bits + 1);
    let bits = [64, 32, 16, 8, 0].into_iter().find_map(excess)?;
    (bits <= 8).then(|| NARROW_BINS.max(1 << bits))
}

/// Adds `keys` as one chunk, if there are any.
pub(super) fn fold<W: Word>(
    histogram: &mut Histogram<W, Layout<W>>,
    keys: &[W],
    buffers: &mut FoldBuffers,
) {
    if !keys.is_empty() {
        histogram.add(Arc::new(Chunk::of_keys(&histogram.bins, keys, &Scan::of(keys), buffers)));
    }
}
