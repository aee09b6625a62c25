//! Sorting words that are all close to their places.

use std::ops::Range;

use bytemuck::Pod;

use super::{Word, scratch, simd};

/// Three rounds sort a bin of up to six words, which is nearly every bin.
const ROUNDS: usize = 3;

/// Pairs of words that go through every round together, in L1. A round takes one fewer steps,
/// which is a whole number of vectors.
const BLOCK_PAIRS: usize = 193;

/// Words checked at once for whether the rounds have left any out of order.
const CHECKED: usize = 32;

/// Words that span fewer bits than this are exchanged as floats: before AVX-512 there is a vector
/// minimum of doubles, but none of 64-bit integers.
pub(crate) const FLOAT_BITS: u32 = 61;

/// The even and the odd words of a block, and room for as many again.
type Lanes<L> = [[L; BLOCK_PAIRS]; 4];

/// Sorts `words`, which lie within `min..=max`. It is fast if few of them are more than a handful of
/// places from their own.
///
/// Each round exchanges every even pair that is out of order and then every odd pair. That has no
/// branch and fills whole vectors. Insertion then moves the rare word that had further to go.
pub(super) fn sort_near<W: Word>(words: &mut [W], (min, max): (W, W), buffer: &mut Vec<u128>) {
    simd::run(
        #[inline(always)]
        || {
            if W::BITS == 64 && (max - min).bit_len() <= FLOAT_BITS {
                // With this added, the bits are those of a positive number that is neither tiny nor NaN.
                let shift = (1_u64 << FLOAT_BITS).wrapping_sub(min.cast());
                let float = |word: W| f64::from_bits(word.cast::<u64>().wrapping_add(shift));
                exchange_blocks(words, buffer, float, |float| {
                    float.to_bits().wrapping_sub(shift).cast()
                });
            } else {
                exchange_blocks(words, buffer, |word| word, |word| word);
            }
            for start in (1..words.len()).step_by(CHECKED) {
                let end = words.len().min(start + CHECKED);
                let mut in_order = false;
                // No closure here: it would be compiled without the wider vectors.
                if let Some(words) = words[start - 1..].first_chunk::<{ CHECKED + 1 }>() {
                    in_order = true;
                    for at in 0..CHECKED {
                        in_order &= words[at] <= words[at + 1];
                    }
                }
                if !in_order {
                    insertion_sort(words, start..end);
                }
            }
        },
    );
}

#[inline(always)]
fn exchange_blocks<W: Copy, L: Pod + PartialOrd>(
    words: &mut [W],
    buffer: &mut Vec<u128>,
    to_lane: impl Fn(W) -> L + Copy,
    to_word: impl Fn(L) -> W + Copy,
) {
    let len = size_of::<Lanes<L>>() / size_of::<u128>();
    let lanes = bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(scratch(buffer, len)));
    let pairs = words.as_chunks_mut().0;
    // Blocks overlap, since a bin may begin in the one before.
    for start in (0..pairs.len()).step_by(BLOCK_PAIRS - ROUNDS) {
        let end = pairs.len().min(start + BLOCK_PAIRS);
        exchange_rounds(&mut pairs[start..end], lanes, to_lane, to_word);
    }
}

/// Even and odd words are taken apart first, so that no round has to shuffle a vector.
#[inline(always)]
fn exchange_rounds<W: Copy, L: Copy + PartialOrd>(
    pairs: &mut [[W; 2]],
    lanes: &mut Lanes<L>,
    to_lane: impl Fn(W) -> L,
    to_word: impl Fn(L) -> W,
) {
    let [mut even, mut odd, mut next_even, mut next_odd] =
        lanes.each_mut().map(|lane| &mut lane[..pairs.len()]);
    for ((even, odd), pair) in even.iter_mut().zip(&mut *odd).zip(&*pairs) {
        (*even, *odd) = (to_lane(pair[0]), to_lane(pair[1]));
    }
    for _ in 0..ROUNDS {
        exchange([even, odd], [next_even, next_odd]);
        (even, odd, next_even, next_odd) = (next_even, next_odd, even, odd);
    }
    for ((&even, &odd), pair) in even.iter().zip(&*odd).zip(pairs) {
        *pair = [to_word(even), to_word(odd)];
    }
}

/// One round. Both its halves are done in one pass, since stores are what it waits for. It is not
/// in place: that compiles to masked stores, which are slow on AMD processors.
#[inline(always)]
fn exchange<L: Copy + PartialOrd>([even, odd]: [&[L]; 2], [next_even, next_odd]: [&mut [L]; 2]) {
    let min = |a: L, b: L| if a < b { a } else { b };
    let max = |a: L, b: L| if a > b { a } else { b };
    let last = even.len() - 1;
    (next_even[0], next_odd[last]) = (min(even[0], odd[0]), max(even[last], odd[last]));
    let pairs = even.iter().zip(odd);
    for ((left, right), (low, high)) in
        pairs.zip(even[1..].iter().zip(&odd[1..])).zip(next_odd.iter_mut().zip(&mut next_even[1..]))
    {
        let (left, right) = (max(*left.0, *left.1), min(*right.0, *right.1));
        (*low, *high) = (min(left, right), max(left, right));
    }
}

/// Inserts the words at `unsorted` into the sorted ones before them.
pub(super) fn insertion_sort<W: Word>(words: &mut [W], unsorted: Range<usize>) {
    for mut at in unsorted {
        let word = words[at];
        while at > 0 && words[at - 1] > word {
            words[at] = words[at - 1];
            at -= 1;
        }
        words[at] = word;
    }
}
