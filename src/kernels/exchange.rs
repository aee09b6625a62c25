//! Sorting words that are all close to their places.

use std::ops::Range;

use super::{Word, simd};

/// Three rounds sort a bin of up to six words, which is nearly every bin.
const ROUNDS: usize = 3;

/// Words that go through every round together, in L1.
const BLOCK: usize = 1024;

/// Words checked at once for whether the rounds have left any out of order.
const CHECKED: usize = 32;

/// Sorts `words`. It is fast if few of them are more than a handful of places from their own.
///
/// Each round exchanges every even pair that is out of order and then every odd pair. That has no
/// branch and fills whole vectors. Insertion then moves the rare word that had further to go.
pub(super) fn settle<W: Word>(words: &mut [W]) {
    simd::run(
        #[inline(always)]
        || {
            for start in (0..words.len()).step_by(BLOCK) {
                // A bin may begin in the block before.
                let (first, end) =
                    (start.saturating_sub(2 * ROUNDS), words.len().min(start + BLOCK));
                for _ in 0..ROUNDS {
                    exchange_pairs(&mut words[first..end]);
                    exchange_pairs(&mut words[first + 1..end]);
                }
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

#[inline(always)]
fn exchange_pairs<W: Word>(words: &mut [W]) {
    for pair in words.as_chunks_mut::<2>().0 {
        *pair = [pair[0].min(pair[1]), pair[0].max(pair[1])];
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
