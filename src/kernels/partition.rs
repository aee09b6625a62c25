//! Taking the few words that lie outside a range from the others.

use super::{Word, simd};

/// Words are tested this many at a time.
const BLOCK: usize = 32;

/// Moves the words within `low..=high` to the front, in any order. Returns how many they are, and
/// the others.
pub(crate) fn partition<W: Word>(words: &mut [W], (low, high): (W, W)) -> (usize, Vec<W>) {
    let (mut len, mut others) = (words.len(), Vec::new());
    simd::run(
        #[inline(always)]
        || {
            // From the end, so that the word which fills a gap is always one that stays.
            for start in (0..len).step_by(BLOCK).rev() {
                let mut outside = 0_u32;
                for (at, word) in words[start..len.min(start + BLOCK)].iter().enumerate() {
                    outside |= u32::from(word.wrapping_sub(low) > high - low) << at;
                }
                while outside != 0 {
                    let at = outside.ilog2();
                    (outside, len) = (outside ^ 1 << at, len - 1);
                    others.push(words[start + at as usize]);
                    words[start + at as usize] = words[len];
                }
            }
        },
    );
    (len, others)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::Pattern;

    #[test]
    fn matches_its_plain_twin() {
        simd::testing::for_each_instruction_set(|| {
            for (len, range) in [(0, (0, 9)), (31, (0, 999)), (33, (5, 5)), (1000, (100, 950))] {
                let mut words = Pattern::Dense.words::<u64>(len, 1);
                let mut plain: (Vec<_>, Vec<_>) =
                    words.iter().partition(|&word| (range.0..=range.1).contains(word));
                let (inside, mut others) = partition(&mut words, range);
                words.truncate(inside);
                for side in [&mut words, &mut others, &mut plain.0, &mut plain.1] {
                    side.sort();
                }
                assert_eq!((words, others), plain);
            }
        });
    }
}
