//! Chunks that were folded into the same bins, side by side. Adding one moves no entry.

use std::ops::Range;
use std::sync::Arc;

use super::{Bins, Chunk};
use crate::kernels::{Word, simd};

/// A clone shares the bins and the chunks.
pub(crate) struct Histogram<W, B> {
    pub bins: Arc<B>,
    /// In arrival order.
    chunks: Vec<Arc<Chunk<W>>>,
    /// The rows before each bin, and then all rows.
    ranks: Vec<u64>,
    /// The lowest and the highest key.
    range: (W, W),
}

impl<W: Clone, B> Clone for Histogram<W, B> {
    fn clone(&self) -> Self {
        let (chunks, ranks) = (self.chunks.clone(), self.ranks.clone());
        Self { bins: Arc::clone(&self.bins), chunks, ranks, range: self.range.clone() }
    }
}

impl<W: Word, B: Bins<W>> Histogram<W, B> {
    pub fn new(bins: Arc<B>) -> Self {
        Self { ranks: vec![0; bins.bins() + 1], bins, chunks: Vec::new(), range: (W::MAX, W::ZERO) }
    }

    /// Adds a chunk that was folded into these bins.
    pub fn add(&mut self, chunk: Arc<Chunk<W>>) {
        self.ranks.iter_mut().zip(&chunk.starts).for_each(|(rank, &own)| *rank += u64::from(own));
        self.range = (self.range.0.min(chunk.min), self.range.1.max(chunk.max));
        self.chunks.push(chunk);
    }

    /// Counts, for each bin, `rows` that are stored elsewhere and lie within `min..=max`.
    pub fn add_counts(&mut self, (min, max): (W, W), rows: impl Fn(usize) -> u64) {
        let mut total = 0;
        for (bin, rank) in self.ranks[1..].iter_mut().enumerate() {
            total += rows(bin);
            *rank += total;
        }
        self.range = (self.range.0.min(min), self.range.1.max(max));
    }

    pub fn chunks(&self) -> &[Arc<Chunk<W>>] {
        &self.chunks
    }

    /// Empties the histogram.
    pub fn take_chunks(&mut self) -> Vec<Arc<Chunk<W>>> {
        std::mem::replace(self, Self::new(Arc::clone(&self.bins))).chunks
    }

    pub fn all_bins(&self) -> Range<usize> {
        0..self.ranks.len() - 1
    }

    /// The places of the rows of `bins` in sorted order.
    pub fn ranks(&self, bins: Range<usize>) -> Range<u64> {
        self.ranks[bins.start]..self.ranks[bins.end]
    }

    pub fn rows(&self, bins: Range<usize>) -> u64 {
        self.ranks[bins.end] - self.ranks[bins.start]
    }

    /// The bin of the row at `rank`.
    pub fn bin_at(&self, rank: u64) -> usize {
        self.ranks[1..].partition_point(|&end| end <= rank)
    }

    /// Bounds on the keys of `bins`, which have some.
    pub fn bounds(&self, bins: Range<usize>) -> (W, W) {
        let (low, high) = (self.bins.interval(bins.start).0, self.bins.interval(bins.end - 1).1);
        (low.max(self.range.0), high.min(self.range.1))
    }

    /// The keys of `bins`, chunk after chunk, each less `origin`, which `O` must then hold.
    pub fn read<'a, O: Word>(
        &self,
        bins: Range<usize>,
        origin: W,
        out: &'a mut Vec<O>,
    ) -> &'a mut Vec<O> {
        out.clear();
        out.reserve_exact(self.chunks.iter().map(|chunk| chunk.rows(bins.clone()).len()).sum());
        for (position, chunk) in self.chunks.iter().enumerate() {
            if let Some(ahead) = self.chunks.get(position + simd::PREFETCH_SLICES) {
                ahead.prefetch(bins.clone());
            }
            if !chunk.rows(bins.clone()).is_empty() {
                chunk.read(&*self.bins, bins.clone(), origin, out);
            }
        }
        out
    }

    /// Without that of the bins.
    pub fn heap_bytes(&self) -> usize {
        let chunks = self.chunks.iter().map(|chunk| size_of_val(chunk) + chunk.heap_bytes());
        chunks.sum::<usize>() + size_of_val(self.ranks.as_slice())
    }
}
