//! Finding the words that pass a test, a vector at a time.

use super::simd;

/// Appends the position of each of `words` that `passes`.
pub(crate) fn positions<W: Copy>(words: &[W], passes: impl Fn(W) -> bool, out: &mut Vec<u32>) {
    simd::run(
        #[inline(always)]
        || {
            let (blocks, rest) = words.as_chunks::<64>();
            for (block, first) in blocks.iter().zip((0..).step_by(64)) {
                let mut mask =
                    (0..64).fold(0_u64, |mask, at| mask | u64::from(passes(block[at])) << at);
                out.extend((0..mask.count_ones()).map(|_| {
                    let at = mask.trailing_zeros();
                    mask &= mask - 1;
                    first + at
                }));
            }
            let rest = ((words.len() - rest.len()) as u32..).zip(rest);
            out.extend(rest.filter(|&(_, &word)| passes(word)).map(|(at, _)| at));
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::Pattern;

    #[test]
    fn matches_its_plain_twin() {
        simd::testing::for_each_instruction_set(|| {
            for len in [0, 1, 63, 64, 65, 1000] {
                let (words, mut found) = (Pattern::Dense.words::<u64>(len, 1), Vec::new());
                positions(&words, |word| word < 300, &mut found);
                assert!(
                    found.into_iter().eq((0..len as u32).filter(|&at| words[at as usize] < 300))
                );
            }
        });
    }
}
