//! How a node divides keys among its bins.

use crate::kernels::{Word, simd};

/// Disjoint key intervals in ascending order.
///
/// Bins are aligned power-of-two intervals, so those of two layouts are nested or disjoint, which
/// is what lets two histograms merge.
#[derive(Clone, Debug)]
pub(super) enum Layout<W> {
    /// Bins of `1 << shift` keys each, found by arithmetic.
    Even { base: W, shift: u32, bins: usize },
    /// The leaves of a binary trie that is deep only where keys crowd. `lows` holds each leaf's
    /// first key, starts at zero, and is padded to a power of two by repeating its last.
    Trie { lows: Vec<W>, bins: usize },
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

    /// Halves every interval that holds more than `per_bin` keys of `sample`, down to single keys.
    pub fn trie(mut sample: Vec<W>, per_bin: usize) -> Self {
        sample.sort_unstable();
        let mut lows = vec![W::ZERO];
        split(&sample, per_bin, &mut lows);
        lows.dedup();
        let bins = lows.len();
        assert!(bins <= 1 << 16, "bin numbers are 16 bits wide");
        lows.resize(bins.next_power_of_two(), lows[bins - 1]);
        Self::Trie { lows, bins }
    }

    pub fn bins(&self) -> usize {
        match *self {
            Self::Even { bins, .. } | Self::Trie { bins, .. } => bins,
        }
    }

    /// The first key of `bin`.
    #[inline]
    pub fn low(&self, bin: usize) -> W {
        match self {
            Self::Even { base, shift, .. } => *base + (W::from_index(bin) << *shift),
            Self::Trie { lows, .. } => lows[bin],
        }
    }

    /// The last key of `bin`.
    #[inline]
    pub fn high(&self, bin: usize) -> W {
        match self {
            Self::Even { shift, .. } => self.low(bin) | W::mask(*shift),
            Self::Trie { lows, bins } if bin + 1 < *bins => lows[bin + 1] - W::ONE,
            Self::Trie { .. } => W::MAX,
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
            Self::Trie { ref lows, bins } => {
                // Several keys descend together, so that their loads overlap.
                const TOGETHER: usize = 8;
                let (blocks, rest) = keys.as_chunks::<TOGETHER>();
                let (out_blocks, out_rest) = out.as_chunks_mut::<TOGETHER>();
                for (keys, out) in blocks.iter().zip(out_blocks) {
                    *out = descend(lows, bins, keys);
                }
                for (&key, out) in rest.iter().zip(out_rest) {
                    [*out] = descend(lows, bins, &[key]);
                }
            }
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Even { .. } => 0,
            Self::Trie { lows, .. } => lows.capacity() * size_of::<W>(),
        }
    }
}

/// Appends the bin edges within the smallest aligned interval around the sorted `sample`.
fn split<W: Word>(sample: &[W], per_bin: usize, lows: &mut Vec<W>) {
    if sample.len() <= per_bin {
        return;
    }
    let (first, last) = (sample[0], sample[sample.len() - 1]);
    let bits = (first ^ last).bit_len();
    let (low, high) = (first & !W::mask(bits), first | W::mask(bits));
    lows.push(low);
    if bits > 0 {
        let middle = low | W::ONE << (bits - 1);
        let (left, right) = sample.split_at(sample.partition_point(|&key| key < middle));
        split(left, per_bin, lows);
        lows.push(middle);
        split(right, per_bin, lows);
    }
    if high != W::MAX {
        lows.push(high + W::ONE);
    }
}

#[inline(always)]
fn descend<W: Word, const N: usize>(lows: &[W], bins: usize, keys: &[W; N]) -> [u16; N] {
    let mask = lows.len() - 1;
    let lows = &lows[..=mask];
    let mut found = [0; N];
    let mut step = lows.len() / 2;
    while step > 0 {
        for (found, &key) in found.iter_mut().zip(keys) {
            let right = (*found + step) & mask;
            *found = std::hint::select_unpredictable(lows[right] <= key, right, *found);
        }
        step /= 2;
    }
    found.map(|bin| bin.min(bins - 1) as u16)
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
                    Layout::even(min, max, 1024),
                    Layout::even(min, max, 1 << 16),
                    Layout::trie(keys[..500].to_vec(), 4),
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
