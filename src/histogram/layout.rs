//! How a node divides words among its bins.

use super::splitters::Splitters;
use crate::kernels::{Scan, Word, simd};

/// Sampled keys for each bin. With fewer, the bins come out too uneven.
pub(crate) const SAMPLES_PER_BIN: usize = 8;

/// What a chunk must know of its bins to store and restore keys.
pub(crate) trait Bins<W> {
    fn bins(&self) -> usize;

    /// The first and the last key of `bin`.
    fn interval(&self, bin: usize) -> (W, W);
}

/// Disjoint intervals in ascending order, which together hold every word.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Layout<W> {
    /// Aligned bins of `1 << shift` words each, found by arithmetic. The first and the last also
    /// take all that lies beyond them.
    Even { base: W, shift: u32, bins: usize },
    /// Bins that are narrow only where words crowd.
    Split(Splitters<W>),
}

impl<W: Word> Layout<W> {
    /// Between `bins / 2` and `bins` even bins for `min..=max`, and one more on each side.
    pub fn even(min: W, max: W, bins: usize) -> Self {
        assert!(bins <= 1 << 15, "bin numbers are 16 bits wide");
        if bins == 1 {
            return Self::Even { base: W::ZERO, shift: 0, bins };
        }
        let shift = (max - min).bit_len().saturating_sub(bins.ilog2()).min(W::BITS - 1);
        let first = (min >> shift).saturating_sub(W::ONE);
        let last = (max >> shift).saturating_add(W::ONE).min(W::MAX >> shift);
        Self::Even { base: first << shift, shift, bins: (last - first).index() + 1 }
    }

    /// Bins for words like those of `sample`, of which each is to take about `per_bin`. They are
    /// even if none then takes more than `most`, since those are the fastest to find. Otherwise they
    /// begin at words of the sample, and a word that has more than its share gets a bin of its own.
    pub fn place(sample: &[W], per_bin: usize, most: usize) -> Self {
        let Scan { min, max, .. } = Scan::of(sample);
        let even = Self::even(min, max, sample.len().div_ceil(per_bin).next_power_of_two().max(2));
        let is_single = |word: W| even.interval(even.bin_of(word)) == (word, word);
        if most > 0 && (min < max || is_single(min)) && even.spreads(sample, most) {
            return even;
        }
        let mut sample = sample.to_vec();
        sample.sort_unstable();
        // Edges of their own keep the bins of a range that drifts from spanning all later keys.
        let (mut lows, mut filled) = (vec![min], 0);
        for run in sample.chunk_by(PartialEq::eq) {
            if run.len() >= per_bin.max(2) || min == max {
                lows.extend([run[0], run[0].saturating_add(W::ONE)]);
                filled = 0;
            } else if filled + run.len() > per_bin {
                lows.push(run[0]);
                filled = run.len();
            } else {
                filled += run.len();
            }
        }
        lows.push(max.saturating_add(W::ONE));
        Self::Split(Splitters::new(lows))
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
    fn spreads(&self, sample: &[W], most: usize) -> bool {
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
                    Layout::even(min, max, 1),
                    Layout::even(min, max, 1 << 15),
                    Layout::place(&sample, 4, 20),
                    Layout::place(&sample, 4, 0),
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
