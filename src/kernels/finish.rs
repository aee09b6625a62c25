//! Sorts the words of one leaf, in cache: the deepest levels of the histogram.
//!
//! One counting pass on the highest bits that vary, with about one 16-bit counter per word, leaves
//! nearly every word in place. A bin that is still crowded is counted again on its own range, and
//! an insertion sweep settles the few neighbours that share a bin.

use std::ops::Range;

use super::{Scan, Word};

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
            insertion_sweep(out);
            return true;
        }
        let scan = Scan::of(words);
        if scan.ascending || scan.descending {
            out.copy_from_slice(words);
            if scan.descending {
                out.reverse();
            }
            return !scan.ascending;
        }
        let dense = words.len() <= MAX_DENSE;
        let bits = match dense {
            true => (words.len() + words.len() / 2).ilog2().min(15) + 1,
            false => ((words.len() / WIDE_BIN_WORDS).ilog2() + 1).min(MAX_WIDE_BITS),
        };
        let digit = Digit::new(&scan, settled_bits, bits);
        let unsorted = simd_pass(self, words, out, digit, dense);
        if digit.decisive {
            return true;
        }
        for bin in unsorted {
            self.sort(&mut out[bin.clone()], &mut words[bin.clone()], settled_bits);
            out[bin.clone()].copy_from_slice(&words[bin]);
        }
        if dense {
            insertion_sweep(out);
        }
        true
    }

    /// Groups `words` by bin with 16-bit counters, and returns the crowded bins.
    #[inline(always)]
    fn dense_pass<W: Word>(
        &mut self,
        words: &[W],
        out: &mut [W],
        digit: Digit<W>,
    ) -> Vec<Range<usize>> {
        const LANES: u64 = 0x0001_0001_0001_0001;
        self.counters.clear();
        self.counters.resize(digit.bins.div_ceil(4), 0);
        // Lane `i` of an element is its `i`th lowest 16 bits, whatever the byte order.
        let slot = |word: W| digit.bin(word) ^ if cfg!(target_endian = "big") { 3 } else { 0 };

        let counters: &mut [u16] = bytemuck::cast_slice_mut(&mut self.counters);
        for &word in words {
            counters[slot(word)] += 1;
        }

        let mut crowded = Vec::new();
        let mut total = 0;
        for four in &mut self.counters {
            // One multiplication sums each lane with those below it; no sum exceeds 16 bits.
            let counts = *four;
            let sums = counts.wrapping_mul(LANES);
            *four = (sums << 16) + total * LANES;
            total += sums >> 48;
            if counts & !(MAX_INSERTED as u64 * LANES) != 0 {
                note_crowded(*four, counts, &mut crowded);
            }
        }

        let places: &mut [u16] = bytemuck::cast_slice_mut(&mut self.counters);
        for &word in words {
            let place = &mut places[slot(word)];
            let at = *place;
            *place = at + 1;
            out[usize::from(at)] = word;
        }
        crowded
    }
}

fn simd_pass<W: Word>(
    finisher: &mut Finisher,
    words: &[W],
    out: &mut [W],
    digit: Digit<W>,
    dense: bool,
) -> Vec<Range<usize>> {
    super::simd::run(
        #[inline(always)]
        || {
            if dense {
                finisher.dense_pass(words, out, digit)
            } else {
                wide_pass(words, out, digit)
            }
        },
    )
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
#[inline(always)]
fn wide_pass<W: Word>(words: &[W], out: &mut [W], digit: Digit<W>) -> Vec<Range<usize>> {
    let mut bins = vec![0..0; digit.bins];
    for &word in words {
        bins[digit.bin(word)].end += 1;
    }
    let mut total = 0;
    for bin in &mut bins {
        let count = bin.end;
        *bin = total..total;
        total += count;
    }
    for &word in words {
        let bin = &mut bins[digit.bin(word)];
        let at = bin.end;
        bin.end = at + 1;
        out[at] = word;
    }
    bins
}

/// Insertion sort for words that are nearly in place. The three largest so far stay in registers,
/// so only a word that moves further than that costs a mispredicted branch.
fn insertion_sweep<W: Word>(words: &mut [W]) {
    let (mut third, mut second, mut largest) = (W::ZERO, W::ZERO, W::ZERO);
    let head = words.len().min(3);
    for &word in &words[..head] {
        (third, second, largest) =
            (second.min(word).max(third), largest.min(word).max(second), largest.max(word));
    }
    let mut settled = W::ZERO;
    for next in head..words.len() {
        let word = words[next];
        let smallest = third.min(word);
        third = second.min(word).max(third);
        second = largest.min(word).max(second);
        largest = largest.max(word);
        let mut at = next - 3;
        if smallest < settled {
            while at > 0 && words[at - 1] > smallest {
                words[at] = words[at - 1];
                at -= 1;
            }
        } else {
            settled = smallest;
        }
        words[at] = smallest;
    }
    let tail = words.len() - head;
    words[tail..].copy_from_slice(&[third, second, largest][3 - head..]);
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
