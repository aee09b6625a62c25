//! Sorts the words of one leaf, in cache: the deepest levels of the histogram.
//!
//! Evenly spread words go to a sorting network, where the processor has one. For the others, one
//! counting pass on the highest bits that vary, with about one 16-bit counter per word, leaves
//! nearly every word in place. A bin that is still crowded is counted again on its own range, and
//! the few neighbours that share a bin are exchanged.

use std::ops::Range;

use super::exchange::{insertion_sort, sort_near};
use super::{Scan, Word, count, scatter, scratch, simd};

/// Up to this many words are left to insertion. A power of two less one, so that a mask finds the
/// counters above it.
const MAX_INSERTED: usize = 31;

/// The most words that 16-bit counters can place.
const MAX_DENSE: usize = u16::MAX as usize;

/// A slice too long for 16-bit counters is first cut into bins of about this many words.
const WIDE_BIN_WORDS: usize = 4096;

/// More write streams than this thrash the cache and the TLB.
const MAX_WIDE_BITS: u32 = 10;

/// Counters for [`Finisher::sort`], reused from leaf to leaf.
#[derive(Default)]
pub(crate) struct Finisher {
    /// Four 16-bit counters to an element.
    counters: Vec<u64>,
    /// Each word's counter.
    slots: Vec<u16>,
    /// Aligned for words of any width.
    exchanged: Vec<u128>,
    #[cfg(target_arch = "x86_64")]
    network: super::network::Network,
}

/// Maps a word to its bin.
#[derive(Clone, Copy)]
struct Digit<W> {
    base: W,
    shift: u32,
    bins: usize,
    /// Whether the words of one bin need no more sorting.
    decisive: bool,
}

impl<W: Word> Digit<W> {
    fn new(scan: &Scan<W>, settled_bits: u32, bits: u32) -> Self {
        let lowest = (scan.varying & !W::mask(settled_bits)).trailing_zeros().min(W::BITS - 1);
        let base = scan.min & !W::mask(lowest);
        let span = scan.max - base;
        let shift = span.bit_len().saturating_sub(bits).max(lowest);
        Self { base, shift, bins: (span >> shift).index() + 1, decisive: shift == lowest }
    }

    #[inline(always)]
    fn bin(&self, word: W) -> usize {
        ((word - self.base) >> self.shift).index()
    }
}

impl Finisher {
    /// Writes `words` to `out` in ascending order, and leaves `words` in any state.
    ///
    /// Words that differ only in their lowest `settled_bits` must already ascend. That is where a
    /// row number rides, at no cost in passes. Returns false only if the words were in order.
    pub fn sort<W: Word>(&mut self, words: &mut [W], out: &mut [W], settled_bits: u32) -> bool {
        assert_eq!(words.len(), out.len());
        if words.len() <= MAX_INSERTED {
            out.copy_from_slice(words);
            insertion_sort(out, 0..out.len());
            return true;
        }
        let scan = &Scan::of(words);
        if scan.ascending || scan.descending {
            out.copy_from_slice(words);
            if scan.descending {
                out.reverse();
            }
            return !scan.ascending;
        }
        let dense = words.len() <= MAX_DENSE;
        let bits = match dense {
            true => dense_bits(words.len()),
            false => ((words.len() / WIDE_BIN_WORDS).ilog2() + 1).min(MAX_WIDE_BITS),
        };
        let digit = Digit::new(scan, settled_bits, bits);
        #[cfg(target_arch = "x86_64")]
        if !digit.decisive && self.network.sort(words, (scan.min, scan.max), out) {
            return true;
        }
        let unsorted = if dense {
            self.dense_pass(words, digit, |_, word, at| out[at] = word)
        } else {
            wide_pass(words, out, digit)
        };
        if digit.decisive {
            return true;
        }
        for bin in unsorted {
            self.sort(&mut out[bin.clone()], &mut words[bin.clone()], settled_bits);
            out[bin.clone()].copy_from_slice(&words[bin]);
        }
        if dense {
            sort_near(out, (scan.min, scan.max), &mut self.exchanged);
        }
        true
    }

    /// Writes the positions of `words` in their stable order, if one pass can find it. Says whether.
    #[cfg(arrow)]
    pub fn order<W: Word>(&mut self, words: &[W], scan: &Scan<W>, out: &mut [u32]) -> bool {
        let digit = Digit::new(scan, 0, dense_bits(words.len()));
        if digit.decisive && words.len() <= MAX_DENSE {
            self.dense_pass(words, digit, |row, _, at| out[at] = row as u32);
            return true;
        }
        #[cfg(target_arch = "x86_64")]
        if self.network.order(words, (scan.min, scan.max), out) {
            return true;
        }
        false
    }

    /// Groups `words` by bin with 16-bit counters, and returns the crowded bins.
    fn dense_pass<W: Word>(
        &mut self,
        words: &[W],
        digit: Digit<W>,
        put: impl FnMut(usize, W, usize),
    ) -> Vec<Range<usize>> {
        const LANES: u64 = 0x0001_0001_0001_0001;
        self.counters.clear();
        self.counters.resize(digit.bins.div_ceil(4), 0);
        // Lane `i` of an element is its `i`th lowest 16 bits, whatever the byte order.
        let swap = if cfg!(target_endian = "big") { 3 } else { 0 };
        let slots = scratch(&mut self.slots, words.len());
        simd::map_into(words, slots, move |word| digit.bin(word) as u16 ^ swap);
        count::<u16>(slots, bytemuck::cast_slice_mut(&mut self.counters));

        let (mut total, mut seen) = (0, 0);
        for four in &mut self.counters {
            // One multiplication sums each lane with those below it; no sum exceeds 16 bits.
            let sums = four.wrapping_mul(LANES);
            (seen, *four) = (seen | *four, (sums << 16) + total * LANES);
            total += sums >> 48;
        }

        let places: &mut [u16] = bytemuck::cast_slice_mut(&mut self.counters);
        scatter(words, slots, places, put);

        let mut crowded = Vec::new();
        if !digit.decisive && seen & !(MAX_INSERTED as u64 * LANES) != 0 {
            let mut before = 0;
            // Each counter has become the end of its bin.
            for &ends in &self.counters {
                let starts = ends << 16 | before;
                if (ends - starts) & !(MAX_INSERTED as u64 * LANES) != 0 {
                    note_crowded(starts, ends - starts, &mut crowded);
                }
                before = ends >> 48;
            }
        }
        crowded
    }
}

/// One or two counters for each of `len` words.
fn dense_bits(len: usize) -> u32 {
    len.ilog2() + 1
}

#[cold]
fn note_crowded(starts: u64, counts: u64, crowded: &mut Vec<Range<usize>>) {
    for shift in [0, 16, 32, 48] {
        let (start, count) = ((starts >> shift) as u16 as usize, (counts >> shift) as u16 as usize);
        if count > MAX_INSERTED {
            crowded.push(start..start + count);
        }
    }
}

/// Groups `words` by bin with full-width counters, and returns every bin.
fn wide_pass<W: Word>(words: &[W], out: &mut [W], digit: Digit<W>) -> Vec<Range<usize>> {
    // Finding the bins twice is cheaper than keeping them for so long a slice.
    let for_each_block = |visit: &mut dyn FnMut(&[W], &[u16])| {
        let mut bins = [0; 2048];
        for block in words.chunks(bins.len()) {
            let bins = &mut bins[..block.len()];
            simd::map_into(block, bins, move |word| digit.bin(word) as u16);
            visit(block, bins);
        }
    };
    let mut places = vec![0_u64; digit.bins];
    for_each_block(&mut |_, bins| count(bins, &mut places));
    let mut end = 0;
    let bin = |place: &mut u64| {
        let start = end;
        end += std::mem::replace(place, start as u64) as usize;
        start..end
    };
    let bins = places.iter_mut().map(bin).collect();
    for_each_block(&mut |block, bins| {
        scatter(block, bins, &mut places, |_, word, at| out[at] = word)
    });
    bins
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernels::simd::testing::for_each_instruction_set;
    use crate::patterns::Pattern;

    fn check<W: Word>(mut words: Vec<W>, settled_bits: u32) {
        let mut expected = words.clone();
        expected.sort();
        let mut out = vec![W::ZERO; words.len()];
        Finisher::default().sort(&mut words, &mut out, settled_bits);
        assert!(out == expected, "{} words of {} bits", out.len(), W::BITS);
    }

    #[test]
    fn matches_a_plain_sort() {
        for_each_instruction_set(|| {
            for pattern in Pattern::ALL {
                for len in [0, 1, 2, 3, 4, MAX_INSERTED, MAX_INSERTED + 1, 1000] {
                    check(pattern.words::<u32>(len, 1), 0);
                    check(pattern.words::<u64>(len, 2), 0);
                    check(pattern.words::<u128>(len, 3), 0);
                }
            }
        });
    }

    #[test]
    fn counters_are_exact_at_their_width() {
        for len in [MAX_DENSE - 1, MAX_DENSE, MAX_DENSE + 1] {
            for pattern in [Pattern::Uniform, Pattern::HotKey, Pattern::Zipf] {
                check(pattern.words::<u64>(len, 4), 0);
            }
            let mut one_apart = vec![5_u32; len];
            one_apart[len / 2] = 4;
            check(one_apart, 0);
        }
    }

    #[test]
    fn row_numbers_ride_in_the_settled_bits() {
        for pattern in Pattern::ALL {
            let keys = pattern.words::<u32>(5000, 5).into_iter();
            check(keys.zip(0..).map(|(key, row)| u64::from(key) << 13 | row).collect(), 13);
        }
    }
}
