//! How a node divides keys among its bins.

use super::trie::Trie;
use crate::kernels::{Word, simd};

/// Disjoint key intervals in ascending order.
///
/// Bins are aligned power-of-two intervals, so those of two layouts are nested or disjoint, which
/// is what lets two histograms merge.
#[derive(Clone, Debug)]
pub(super) enum Layout<W> {
    /// Bins of `1 << shift` keys each, found by arithmetic.
    Even { base: W, shift: u32, bins: usize },
    /// Bins that are narrow only where keys crowd.
    Trie(Trie<W>),
    /// One bin for every key, so that rows wait for a refold as they came.
    Whole,
}

impl<W: Word> Layout<W> {
    /// Between `bins / 2` and `bins` even bins for `min..=max`, and spare ones on both sides for
    /// the keys to come.
    pub fn even(min: W, max: W, bins: usize) -> Self {
        let shift = (max - min).bit_len().saturating_sub(bins.ilog2());
        let spare = W::from_index(bins / 8);
        let first = (min >> shift).saturating_sub(spare);
        let last = (max >> shift).saturating_add(spare).min(W::MAX >> shift);
        // Bin numbers are 16 bits wide; the spare bins give way first.
        let first = first.max(last.saturating_sub(W::from_index(u16::MAX.into())));
        if first > min >> shift {
            return Self::even(min, max, bins / 2);
        }
        Self::Even { base: first << shift, shift, bins: (last - first).index() + 1 }
    }

    pub fn bins(&self) -> usize {
        match self {
            Self::Even { bins, .. } => *bins,
            Self::Trie(trie) => trie.bins(),
            Self::Whole => 1,
        }
    }

    /// The first key of `bin`.
    #[inline]
    pub fn low(&self, bin: usize) -> W {
        match self {
            Self::Even { base, shift, .. } => *base + (W::from_index(bin) << *shift),
            Self::Trie(trie) => trie.low(bin),
            Self::Whole => W::ZERO,
        }
    }

    /// The last key of `bin`.
    #[inline]
    pub fn high(&self, bin: usize) -> W {
        match self {
            Self::Even { shift, .. } => self.low(bin) | W::mask(*shift),
            Self::Trie(trie) => trie.high(bin),
            Self::Whole => W::MAX,
        }
    }

    pub fn covers(&self, min: W, max: W) -> bool {
        self.low(0) <= min && max <= self.high(self.bins() - 1)
    }

    /// Writes the bin of each key, which the layout must cover.
    pub fn classify(&self, keys: &[W], out: &mut [u16]) {
        match *self {
            Self::Even { base, shift, .. } => {
                simd::map_into(keys, out, move |key| ((key - base) >> shift).cast());
            }
            Self::Trie(ref trie) => trie.classify(keys, out),
            Self::Whole => out.fill(0),
        }
    }

    /// The bin of one key, which the layout must cover.
    pub fn bin_of(&self, key: W) -> usize {
        let mut bin = [0];
        self.classify(&[key], &mut bin);
        bin[0].into()
    }

    /// Whether no bin takes more than `most` of `sample`, except for bins of a single key.
    pub fn spreads(&self, sample: &[W], most: usize) -> bool {
        let mut bins = vec![0; sample.len()];
        self.classify(sample, &mut bins);
        let mut hits = vec![0_u16; self.bins()];
        bins.into_iter().map(usize::from).all(|bin| {
            hits[bin] = hits[bin].saturating_add(1);
            usize::from(hits[bin]) <= most || self.low(bin) == self.high(bin)
        })
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Even { .. } | Self::Whole => 0,
            Self::Trie(trie) => trie.heap_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernels::simd::testing::for_each_instruction_set;
    use crate::patterns::Pattern;

    #[test]
    fn every_key_lies_in_its_bin() {
        for_each_instruction_set(|| {
            for pattern in Pattern::ALL {
                let keys = pattern.words::<u64>(1003, 1);
                let (min, max) = (*keys.iter().min().unwrap(), *keys.iter().max().unwrap());
                let layouts = [
                    Layout::Whole,
                    Layout::even(min, max, 1024),
                    Layout::even(min, max, 1 << 16),
                    Layout::Trie(Trie::new(keys[..500].to_vec(), 4)),
                ];
                for layout in layouts {
                    assert!(layout.covers(min, max));
                    let mut bins = vec![0; keys.len()];
                    layout.classify(&keys, &mut bins);
                    for (key, bin) in keys.iter().zip(bins) {
                        let interval = layout.low(bin.into())..=layout.high(bin.into());
                        assert!(interval.contains(key), "{pattern:?}: {key} not in {interval:?}");
                    }
                }
            }
        });
    }
}
