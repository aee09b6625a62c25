//! Sorting words that are all close to their places.

use std::ops::Range;

use super::{Word, scratch, simd};

/// Three rounds sort a bin of up to six words, which is nearly every bin.
const ROUNDS: usize = 3;

/// Pairs of words that go through every round together, in L1.
const BLOCK_PAIRS: usize = 192;

/// Words checked at once for whether the rounds have left any out of order.
const CHECKED: usize = 32;

/// The even and the odd words of a block, and room for as many again.
type Lanes<W> = [[W; BLOCK_PAIRS]; 4];

/// Sorts `words`. It is fast if few of them are more than a handful of places from their own.
///
/// Each round exchanges every even pair that is out of order and then every odd pair. That has no
/// branch and fills whole vectors. Insertion then moves the rare word that had further to go.
pub(super) fn settle<W: Word>(words: &mut [W], buffer: &mut Vec<u128>) {
    let len = size_of::<Lanes<W>>() / size_of::<u128>();
    let lanes = bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(scratch(buffer, len)));
    simd::run(
        #[inline(always)]
        || {
            let pairs = words.as_chunks_mut().0;
            // Blocks overlap, since a bin may begin in the one before.
            for start in (0..pairs.len()).step_by(BLOCK_PAIRS - ROUNDS) {
                let end = pairs.len().min(start + BLOCK_PAIRS);
                exchange_rounds(&mut pairs[start..end], lanes);
            }
            for start in (1..words.len()).step_by(CHECKED) {
                let end = words.len().min(start + CHECKED);
                let in_order =
                    words[start - 1..].first_chunk::<{ CHECKED + 1 }>().is_some_and(|words| {
                        (0..CHECKED).fold(true, |all, at| all & (words[at] <= words[at + 1]))
                    });
                if !in_order {
                    insertion_sort(words, start..end);
                }
            }
        },
    );
}

/// Even and odd words are taken apart first, so that no round has to shuffle a vector.
#[inline(always)]
fn exchange_rounds<W: Word>(pairs: &mut [[W; 2]], [even, odd, low, high]: &mut Lanes<W>) {
    let (len, last) = (pairs.len(), pairs.len() - 1);
    for ((even, odd), pair) in even.iter_mut().zip(&mut *odd).zip(&*pairs) {
        [*even, *odd] = *pair;
    }
    for _ in 0..ROUNDS {
        exchange([&even[..len], odd], [low, high]);
        exchange([&high[..last], &low[1..]], [odd, &mut even[1..]]);
        (even[0], odd[last]) = (low[0], high[last]);
    }
    for ((&even, &odd), pair) in even.iter().zip(&*odd).zip(pairs) {
        *pair = [even, odd];
    }
}

/// Not in place: that compiles to masked stores, which are slow on AMD processors.
#[inline(always)]
fn exchange<W: Word>([left, right]: [&[W]; 2], [lower, higher]: [&mut [W]; 2]) {
    for ((&left, &right), (low, high)) in left.iter().zip(right).zip(lower.iter_mut().zip(higher)) {
        (*low, *high) = (left.min(right), left.max(right));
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
