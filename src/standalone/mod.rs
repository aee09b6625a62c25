//! The histogram on its own, for plain integers.

mod bins;
mod folder;
mod growing;
#[cfg(test)]
mod growing_tests;
mod key;
mod leaves;
mod node;
mod read;
mod reconstruct;
mod refold;
mod window;

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use folder::Folder;
pub use key::FractalKey;
use leaves::{Leaf, Leaves};
use rayon::prelude::*;
pub use reconstruct::{SortedChunks, SortedKeys};

use window::Window;

use crate::kernels::Word;

/// A compressed multiset of integers that answers order queries exactly and gives its keys back
/// sorted. It is the histogram that `FractalSortExec` sorts with.
///
/// ```
/// use datafusion_fractal_sort::FractalHistogram;
///
/// let mut histogram = FractalHistogram::new();
/// histogram.insert(&[30, -10, 20]);
/// histogram.insert(&[20, 50]);
///
/// assert_eq!(histogram.select(0), Some(-10));
/// assert_eq!(histogram.rank(30), 3);
/// assert_eq!(histogram.count(0..=30), 3);
/// assert_eq!(histogram.quantile(0.5), Some(20));
/// assert_eq!(histogram.to_sorted_vec(), [-10, 20, 20, 30, 50]);
/// ```
///
/// A query reads the few bins that can hold its answer, some tens of thousands of keys, and sorts
/// nothing. Inserts and queries may take turns.
#[derive(Clone)]
pub struct FractalHistogram<K: FractalKey> {
    folder: Folder<K::Word>,
    /// Shares the folder's chunks, and lasts until the next insert.
    leaves: OnceLock<Arc<Leaves<K::Word>>>,
}

impl<K: FractalKey> FractalHistogram<K> {
    /// An empty histogram. It allocates nothing.
    pub fn new() -> Self {
        Self { folder: Folder::new(), leaves: OnceLock::new() }
    }

    /// The number of keys, repeats included.
    pub fn len(&self) -> u64 {
        self.folder.rows()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory that the histogram holds.
    pub fn size_in_bytes(&self) -> usize {
        let unshared = |leaves: &Arc<Leaves<K::Word>>| {
            leaves.heap_bytes() + leaves.histogram().unshared_bytes()
        };
        self.folder.heap_bytes() + self.leaves.get().map_or(0, unshared)
    }

    /// Adds a batch of keys, on this thread: the paper's serial mode.
    pub fn insert(&mut self, batch: &[K]) {
        self.leaves.take();
        self.folder.insert(batch, K::encode);
    }

    /// Adds batches across rayon's threads: the paper's parallel mode. Each thread folds into a
    /// histogram of its own, and those are merged at the end.
    ///
    /// ```
    /// use datafusion_fractal_sort::FractalHistogram;
    /// use rayon::prelude::*;
    ///
    /// let keys: Vec<u32> = (0..100_000).rev().collect();
    /// let mut histogram = FractalHistogram::new();
    /// histogram.par_insert(keys.par_chunks(8192));
    /// assert_eq!(histogram.select(42), Some(42));
    /// ```
    pub fn par_insert(&mut self, batches: impl IntoParallelIterator<Item: AsRef<[K]>>) {
        let locals: Vec<Mutex<Self>> =
            (0..rayon::current_num_threads()).map(|_| Mutex::default()).collect();
        batches.into_par_iter().for_each(|batch| {
            let keys = batch.as_ref();
            let local = &locals[rayon::current_thread_index().unwrap_or(0) % locals.len()];
            local.lock().unwrap_or_else(PoisonError::into_inner).insert(keys);
        });
        for local in locals {
            self.merge(local.into_inner().unwrap_or_else(PoisonError::into_inner));
        }
    }

    /// Adds every key of `other`.
    pub fn merge(&mut self, other: Self) {
        self.leaves.take();
        self.folder.merge(other.folder);
    }

    /// The key that has `rank` keys before it in sorted order, or `None` if `rank >= len()`.
    pub fn select(&self, rank: u64) -> Option<K> {
        if let Some(word) =
            self.window().filter(|_| rank < self.len()).and_then(|window| window.select(rank))
        {
            return Some(K::decode(word));
        }
        let leaves = self.leaves().leaves();
        let leaf = leaves.get(leaves.partition_point(|leaf| leaf.rank + leaf.rows <= rank))?;
        if leaf.low == leaf.high {
            return Some(K::decode(leaf.low));
        }
        Some(K::decode(*self.words_of(leaf).select_nth_unstable((rank - leaf.rank) as usize).1))
    }

    /// The number of keys less than `key`.
    pub fn rank(&self, key: K) -> u64 {
        self.words_below(key.encode())
    }

    /// The number of keys within `range`; zero if the range is empty or reversed.
    pub fn count(&self, range: impl RangeBounds<K>) -> u64 {
        let through = |key: &K| match key.encode() {
            word if word == K::Word::MAX => self.len(),
            word => self.words_below(word + K::Word::ONE),
        };
        let start = match range.start_bound() {
            Bound::Included(key) => self.rank(*key),
            Bound::Excluded(key) => through(key),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(key) => through(key),
            Bound::Excluded(key) => self.rank(*key),
            Bound::Unbounded => self.len(),
        };
        end.saturating_sub(start)
    }

    /// The smallest key that at least `fraction` of all keys are less than or equal to, as SQL's
    /// `percentile_disc`. `None` if there are no keys or `fraction` is not within `0.0..=1.0`.
    pub fn quantile(&self, fraction: f64) -> Option<K> {
        if self.is_empty() || !(0.0..=1.0).contains(&fraction) {
            return None;
        }
        // The product may round up past a whole number: 0.07 * 100 is not 7.
        let len = self.len() as f64;
        let covered = (fraction * len).ceil();
        let covered = if (covered - 1.0) / len >= fraction { covered - 1.0 } else { covered };
        self.select((covered as u64).clamp(1, self.len()) - 1)
    }

    /// The keys in ascending order, reconstructed a chunk at a time as the iterator advances.
    pub fn sorted_chunks(&self) -> SortedChunks<K> {
        SortedChunks::new(Arc::clone(self.leaves()))
    }

    /// The keys in ascending order, reconstructed across rayon's threads.
    pub fn to_sorted_vec(&self) -> Vec<K> {
        let mut keys = vec![K::default(); self.len() as usize];
        self.write_sorted(&mut keys);
        keys
    }

    /// As [`Self::to_sorted_vec`], but replaces the contents of `keys` and reuses its memory, such as
    /// that of the input. Touching fresh memory is a large part of so fast a sort.
    pub fn write_sorted(&self, keys: &mut Vec<K>) {
        keys.resize(self.len() as usize, K::default());
        match self.folder.few() {
            Some(words) => reconstruct::write_few(words, keys),
            None => reconstruct::write_sorted(self.leaves(), keys),
        }
    }

    /// Once there are leaves, they answer faster.
    fn window(&self) -> Option<Window<'_, K::Word>> {
        self.folder.window().filter(|_| self.leaves.get().is_none())
    }

    fn leaves(&self) -> &Arc<Leaves<K::Word>> {
        if let Some(leaves) = self.leaves.get() {
            return leaves;
        }
        // Made outside the lock: while a refold waits, rayon may run another query on this thread.
        let leaves = Arc::new(self.folder.clone().into_leaves());
        self.leaves.get_or_init(|| leaves)
    }

    fn words_below(&self, word: K::Word) -> u64 {
        if let Some(rank) = self.window().and_then(|window| window.rank(word)) {
            return rank;
        }
        let leaves = self.leaves().leaves();
        match leaves.get(leaves.partition_point(|leaf| leaf.high < word)) {
            None => self.len(),
            Some(leaf) if word <= leaf.low => leaf.rank,
            Some(leaf) => {
                leaf.rank
                    + self.words_of(leaf).into_iter().filter(|&other| other < word).count() as u64
            }
        }
    }

    fn words_of(&self, leaf: &Leaf<K::Word>) -> Vec<K::Word> {
        let mut words = Vec::new();
        self.leaves().read(leaf, &mut words);
        words
    }
}

impl<K: FractalKey> Default for FractalHistogram<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: FractalKey> fmt::Debug for FractalHistogram<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FractalHistogram").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl<K: FractalKey> Extend<K> for FractalHistogram<K> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        const BATCH_KEYS: usize = 4096;
        let (mut keys, mut batch) = (keys.into_iter(), Vec::new());
        loop {
            batch.clear();
            batch.extend(keys.by_ref().take(BATCH_KEYS));
            self.insert(&batch);
            if batch.len() < BATCH_KEYS {
                return;
            }
        }
    }
}

impl<'a, K: FractalKey> Extend<&'a K> for FractalHistogram<K> {
    fn extend<I: IntoIterator<Item = &'a K>>(&mut self, keys: I) {
        self.extend(keys.into_iter().copied());
    }
}

impl<K: FractalKey> FromIterator<K> for FractalHistogram<K> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        let mut histogram = Self::new();
        histogram.extend(keys);
        histogram
    }
}

impl<K: FractalKey> IntoIterator for FractalHistogram<K> {
    type Item = K;
    type IntoIter = SortedKeys<K>;

    fn into_iter(self) -> SortedKeys<K> {
        (&self).into_iter()
    }
}

impl<K: FractalKey> IntoIterator for &FractalHistogram<K> {
    type Item = K;
    type IntoIter = SortedKeys<K>;

    fn into_iter(self) -> SortedKeys<K> {
        SortedKeys(self.sorted_chunks().flatten())
    }
}

#[cfg(test)]
mod tests;
