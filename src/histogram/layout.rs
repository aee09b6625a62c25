//! How a node divides words among its bins.

use super::splitters::Splitters;
use crate::kernels::{Word, simd};

/// What a chunk must know of its bins to store and restore keys.
pub(crate) trait Bins<W> {
    fn bins(&self) -> usize;

    /// The first and the last key of `bin`.
    fn interval(&self, bin: usize) -> (W, W);
}

/// Disjoint intervals in ascending order, which together hold every word.
#[derive(Clone, Debug)]
pub(crate) enum Layout<W> {
    /// Aligned bins of `1 << shift` words each, found by arithmetic. The first and the last also
    /// take all that lies beyond them.
    Even { base: W, shift: u32, bins: usize },
    /// Bins that are narrow only where words crowd.
    Split(Splitters<W>),
}

impl<W: Word> Layout<W> {
    /// Between `bins / 2` and `bins` even bins for `min..=max`, and `spare` more on each side.
    pub fn even(min: W, max: W, bins: usize, spare: usize) -> Self {
        let shift = (max - min).bit_len().saturating_sub(bins.ilog2()).min(W::BITS - 1);
        let first = (min >> shift).saturating_sub(W::from_index(spare));
        let last = (max >> shift).saturating_add(W::from_index(spare)).min(W::MAX >> shift);
        // Bin numbers are 16 bits wide; the spare bins give way first.
        let first = first.max(last.saturating_sub(W::from_index(u16::MAX.into())));
        if first > min >> shift {
            return Self::even(min, max, bins / 2, spare / 2);
        }
        Self::Even { base: first << shift, shift, bins: (last - first).index() + 1 }
    }

    /// Whether no word of `min..=max` lies beyond the even bins.
    pub fn covers(&self, min: W, max: W) -> bool {
        match *self {
            Self::Even { base, shift, bins } => {
                base <= min && ((max - base) >> shift) <= W::from_index(bins - 1)
            }
            Self::Split(_) => true,
        }
    }

    /// Writes the bin of each word.
    pub fn classify(&self, words: &[W], out: &mut [u16]) {
        match *self {
            Self::Even { base, shift, bins } => {
                let top = base + (W::from_index(bins - 1) << shift);
                simd::map_into(words, out, move |word| {
                    ((word.max(base).min(top) - base) >> shift).cast()
                });
            }
            Self::Split(ref splitters) => splitters.classify(words, out),
        }
    }

    pub fn bin_of(&self, word: W) -> usize {
        let mut bin = [0];
        self.classify(&[word], &mut bin);
        bin[0].into()
    }

    /// Whether no bin takes more than `most` of `sample`, except for bins of a single word.
    pub fn spreads(&self, sample: &[W], most: usize) -> bool {
        let mut bins = vec![0; sample.len()];
        self.classify(sample, &mut bins);
        let mut hits = vec![0_u16; self.bins()];
        bins.into_iter().map(usize::from).all(|bin| {
            hits[bin] = hits[bin].saturating_add(1);
            usize::from(hits[bin]) <= most || self.interval(bin).0 == self.interval(bin).1
        })
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Even { .. } => 0,
            Self::Split(splitters) => splitters.heap_bytes(),
        }
    }
}

impl<W: Word> Bins<W> for Layout<W> {
    fn bins(&self) -> usize {
        match self {
            Self::Even { bins, .. } => *bins,
            Self::Split(splitters) => splitters.bins(),
        }
    }

    #[inline]
    fn interval(&self, bin: usize) -> (W, W) {
        match *self {
            Self::Even { base, shift, bins } => {
                let low = base + (W::from_index(bin) << shift);
                let high = if bin + 1 == bins { W::MAX } else { low | W::mask(shift) };
                (if bin == 0 { W::ZERO } else { low }, high)
            }
            Self::Split(ref splitters) => splitters.interval(bin),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernels::simd::testing::for_each_instruction_set;
    use crate::patterns::Pattern;

    #[test]
    fn every_word_lies_in_its_bin() {
        for_each_instruction_set(|| {
            for pattern in Pattern::ALL {
                let words = pattern.words::<u64>(1003, 1);
                let mut sample = words[..500].to_vec();
                sample.sort_unstable();
                let (min, max) = (sample[0], sample[499]);
                let layouts = [
                    Layout::even(min, max, 1, 0),
                    Layout::even(min, max, 1024, 1),
                    Layout::even(min, max, 1 << 16, 1 << 13),
                    Layout::Split(Splitters::aligned(&sample, 4)),
                    Layout::Split(Splitters::new(sample.clone())),
                    Layout::Split(Splitters::new(sample[..3].to_vec())),
                ];
                for layout in layouts {
                    let mut bins = vec![0; words.len()];
                    layout.classify(&words, &mut bins);
                    for (word, bin) in words.iter().zip(bins) {
                        let (low, high) = layout.interval(bin.into());
                        assert!((low..=high).contains(word), "{pattern:?}: {word} in {layout:?}");
                    }
                }
            }
        });
    }
}
