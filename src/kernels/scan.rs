//! One vector pass that learns the range and the order of a slice.

use super::{Word, simd};

/// What one pass over some words found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scan<W> {
    pub min: W,
    pub max: W,
    /// The bits that are not the same in every word.
    pub varying: W,
    pub ascending: bool,
    /// Strictly so: reversing the words is then a stable sort.
    pub descending: bool,
}

impl<W: Word> Scan<W> {
    /// Scans `words`, which must not be empty.
    pub fn of(words: &[W]) -> Self {
        simd::run(
            #[inline(always)]
            || {
                let (first, last) = (words[0], words[words.len() - 1]);
                let (mut min, mut max, mut varying) = (first, first, W::ZERO);
                for &word in words {
                    min = min.min(word);
                    max = max.max(word);
                    varying = varying | (word ^ first);
                }
                let ascending = first == min && last == max && all_pairs(words, |a, b| a <= b);
                let descending = first == max && last == min && all_pairs(words, |a, b| a > b);
                Self { min, max, varying, ascending, descending }
            },
        )
    }
}

/// Whether no word is less than the one before it.
pub(crate) fn is_ascending<W: Word>(words: &[W]) -> bool {
    words.is_empty()
        || simd::run(
            #[inline(always)]
            || all_pairs(words, |a, b| a <= b),
        )
}

/// Whether every word and its successor satisfy `holds`. It stops early, but only between blocks,
/// so that the inner loop has no branch.
#[inline(always)]
fn all_pairs<W: Word>(words: &[W], holds: impl Fn(W, W) -> bool) -> bool {
    const BLOCK: usize = 256;
    for (block, successors) in words.chunks(BLOCK).zip(words[1..].chunks(BLOCK)) {
        let mut all = true;
        for (&word, &successor) in block.iter().zip(successors) {
            all &= holds(word, successor);
        }
        if !all {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::Pattern;

    #[test]
    fn matches_its_plain_twin() {
        simd::testing::for_each_instruction_set(|| {
            for pattern in Pattern::ALL {
                for len in [1, 2, 7, 255, 256, 257, 258, 1000] {
                    let words = pattern.words::<u64>(len, 1);
                    let plain = Scan {
                        min: *words.iter().min().unwrap(),
                        max: *words.iter().max().unwrap(),
                        varying: words.iter().fold(0, |bits, word| bits | (word ^ words[0])),
                        ascending: words.is_sorted(),
                        descending: words.is_sorted_by(|a, b| a > b),
                    };
                    assert_eq!(Scan::of(&words), plain, "{pattern:?} {len}");
                }
            }
        });
    }
}
