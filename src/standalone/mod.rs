//! `FractalHistogram`: the histogram for plain integers that come a batch at a time.
//!
//! ```text
//! node         adds keys, and gives a bin that gets crowded a histogram of its own
//! view         finds the bin of a rank or a key, for queries
//! reconstruct  goes through all leaves, for sorted keys
//! ```

mod key;
mod node;
mod reconstruct;
mod view;

use std::convert::identity;
use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

pub use key::FractalKey;
use node::{CHUNK_ROWS, MAX_READ_ROWS, Node};
use rayon::prelude::*;
pub use reconstruct::{SortedChunks, SortedKeys};
use view::View;

use crate::histogram::{FoldBuffers, LeafSorter};
use crate::kernels::{Word, simd};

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
pub struct FractalHistogram<K: FractalKey> {
    /// `None` until there has been a chunk's worth of keys to place its bins from.
    root: Option<Arc<Node<K::Word>>>,
    /// Less than a chunk, not yet folded.
    waiting: Vec<K::Word>,
    buffers: FoldBuffers,
    /// Made by the first query, and kept until the next insert.
    view: OnceLock<Arc<View<K::Word>>>,
}

impl<K: FractalKey> FractalHistogram<K> {
    /// An empty histogram. It allocates nothing.
    pub fn new() -> Self {
        Self {
            root: None,
            waiting: Vec::new(),
            buffers: FoldBuffers::default(),
            view: OnceLock::new(),
        }
    }

    /// The number of keys, repeats included.
    pub fn len(&self) -> u64 {
        self.root.as_ref().map_or(0, |root| root.rows) + self.waiting.len() as u64
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory that the histogram holds.
    pub fn size_in_bytes(&self) -> usize {
        self.root.as_ref().map_or(0, |root| root.heap_bytes())
            + self.waiting.capacity() * size_of::<K::Word>()
            + self.buffers.heap_bytes()
            + self.view.get().map_or(0, |view| view.heap_bytes())
    }

    /// Adds a batch of keys, on this thread: the paper's serial mode.
    pub fn insert(&mut self, batch: &[K]) {
        self.add(batch, K::encode, Node::root);
    }

    /// `new_root` is asked for an empty root if one is needed, and is shown the first keys.
    fn add<T: Copy>(
        &mut self,
        mut keys: &[T],
        encode: impl Fn(T) -> K::Word + Copy,
        new_root: impl Fn(&[K::Word]) -> Node<K::Word>,
    ) {
        self.view.take();
        while !keys.is_empty() {
            let (now, later) = keys.split_at(keys.len().min(CHUNK_ROWS - self.waiting.len()));
            simd::map_append(now, &mut self.waiting, encode);
            keys = later;
            if self.waiting.len() == CHUNK_ROWS {
                let root = self.root.get_or_insert_with(|| Arc::new(new_root(&self.waiting)));
                Arc::make_mut(root).insert(&mut self.waiting, &mut self.buffers);
                self.waiting.clear();
            }
        }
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
        // All roots get the same bins, so that merging them moves no key.
        let model = self.root.as_ref().map_or_else(OnceLock::new, |root| root.sibling().into());
        let new_root = |keys: &[K::Word]| model.get_or_init(|| Node::root(keys)).sibling();
        batches.into_par_iter().for_each(|batch| {
            let keys = batch.as_ref();
            let local = &locals[rayon::current_thread_index().unwrap_or(0) % locals.len()];
            local.lock().unwrap_or_else(PoisonError::into_inner).add(keys, K::encode, new_root);
        });
        let mut waiting = Vec::new();
        for local in locals {
            waiting
                .push(self.merge_root(local.into_inner().unwrap_or_else(PoisonError::into_inner)));
        }
        self.root.iter_mut().for_each(|root| Arc::make_mut(root).relieve(MAX_READ_ROWS, None));
        waiting.iter().for_each(|keys| self.add(keys, identity, new_root));
    }

    /// Adds every key of `other`.
    pub fn merge(&mut self, other: Self) {
        let waiting = self.merge_root(other);
        if let Some(root) = &mut self.root {
            Arc::make_mut(root).relieve(MAX_READ_ROWS, Some(&mut self.buffers));
        }
        self.add(&waiting, identity, Node::root);
    }

    /// Adds the folded keys of `other`, and returns those that wait.
    fn merge_root(&mut self, Self { root, waiting, view, .. }: Self) -> Vec<K::Word> {
        drop((view, self.view.take()));
        match (&mut self.root, root) {
            (Some(ours), Some(theirs)) => {
                Arc::make_mut(ours).merge(Arc::unwrap_or_clone(theirs), &mut self.buffers);
            }
            (None, theirs) => self.root = theirs,
            (Some(_), None) => {}
        }
        waiting
    }

    /// The key that has `rank` keys before it in sorted order, or `None` if `rank >= len()`.
    pub fn select(&self, rank: u64) -> Option<K> {
        (rank < self.len()).then(|| K::decode(self.view().select(rank)))
    }

    /// The number of keys less than `key`.
    pub fn rank(&self, key: K) -> u64 {
        self.view().rank(key.encode())
    }

    /// The number of keys within `range`; zero if the range is empty or reversed.
    pub fn count(&self, range: impl RangeBounds<K>) -> u64 {
        let through = |key: &K| match key.encode() {
            word if word == K::Word::MAX => self.len(),
            word => self.view().rank(word + K::Word::ONE),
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
        SortedChunks::new(Arc::clone(self.view()))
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
        // Several tasks to a thread keep the threads evenly loaded.
        let task_rows = match keys.len() {
            0..=CHUNK_ROWS => CHUNK_ROWS,
            rows => CHUNK_ROWS.max(rows / (16 * rayon::current_num_threads())),
        };
        reconstruct::write_sorted(self.view(), keys, task_rows, &mut LeafSorter::default());
    }

    fn view(&self) -> &Arc<View<K::Word>> {
        self.view.get_or_init(|| Arc::new(View::of(self.root.clone(), &self.waiting)))
    }
}

impl<K: FractalKey> Clone for FractalHistogram<K> {
    fn clone(&self) -> Self {
        Self { root: self.root.clone(), waiting: self.waiting.clone(), ..Self::new() }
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
