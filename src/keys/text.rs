//! Text as words, read in place: seven bytes, big-endian, above a count of the bytes that remain.
//!
//! The count puts a value before any that it is the start of, whatever zero bytes follow.

use std::cmp::Ordering;

use super::Part;
use crate::payload::Text;

pub(super) const WORD_BYTES: usize = 7;

/// The count in a word that is not the last. Counts start at one, which leaves room for nulls.
const MORE: u64 = WORD_BYTES as u64 + 2;

/// A stem that only some texts have is worth asking for if it has this many words. It has at most
/// so many that its answers are short numbers.
const COMMON_WORDS: (usize, usize) = (4, 1 << 14);

/// How many texts such a stem is chosen from.
pub(super) const COMMON_SAMPLE: usize = 15;

fn direction(part: &Part) -> u64 {
    if part.options.descending { u64::MAX } else { 0 }
}

pub(super) fn continues(word: u64, part: &Part) -> bool {
    (word ^ direction(part)) & 0xff == MORE
}

/// Reads the word at byte `offset` of any text of `part`.
#[inline(always)]
pub(super) fn word_at(offset: usize, part: &Part) -> impl Fn(Text<'_>) -> u64 {
    let (direction, null) = (direction(part), part.null_word());
    move |text| {
        let onward = text.onward.get(offset..).unwrap_or_default();
        let bytes =
            onward.first_chunk().map_or_else(|| padded(onward), |&bytes| u64::from_be_bytes(bytes));
        let remaining = text.len.saturating_sub(offset).min(WORD_BYTES + 1);
        let own = !(u64::MAX >> (8 * remaining.min(WORD_BYTES)));
        let word = (bytes & own | (remaining as u64 + 1)) ^ direction;
        std::hint::select_unpredictable(text.len == Text::NULL.len, null, word)
    }
}

#[cold]
fn padded(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}

/// Compares two texts of `part` from byte `offset` on.
pub(super) fn compare(a: Text<'_>, b: Text<'_>, offset: usize, part: &Part) -> Ordering {
    let word = word_at(offset, part);
    let (first, other) = (word(a), word(b));
    if first != other || !continues(first, part) {
        return first.cmp(&other);
    }
    let ordering = a.onward[offset..a.len].cmp(&b.onward[offset..b.len]);
    if part.options.descending { ordering.reverse() } else { ordering }
}

/// Whole words that many texts share. One comparison takes a key past as many of them as it has.
///
/// Texts answer in their order. For a stem of three words:
///
/// ```text
/// words that it has, and goes on after   0  1  2    3    2  1  0
/// answer                                 0  1  2    3    4  5  6
///                                        lesser    all   greater
/// ```
#[derive(Clone, Debug, Default)]
pub(crate) struct Stem(Vec<u8>);

impl Stem {
    pub(super) fn new(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    /// The words from byte `offset` on that all of `texts` share, and that none of them ends with.
    pub(super) fn shared<'a>(
        texts: impl Iterator<Item = Text<'a>> + Clone,
        offset: usize,
    ) -> &'a [u8] {
        let rest = |text: Text<'a>| rest(text, offset);
        let first = texts.clone().next().map_or(&[][..], rest);
        // Each round looks twice as far, so the bytes compared in vain are a share of those passed.
        let (mut known, mut step) = (0, 8 * WORD_BYTES);
        loop {
            let mut end = known + step;
            for text in texts.clone().map(rest) {
                end = end.min(text.len().saturating_sub(1));
                if end > known
                    && !std::ptr::eq(text, first)
                    && text[known..end] != first[known..end]
                {
                    end = (known..end).find(|&at| text[at] != first[at]).unwrap_or(end);
                }
                if end < known + WORD_BYTES {
                    break;
                }
            }
            if end < known + step {
                return &first[..end - end % WORD_BYTES];
            }
            (known, step) = (end, 2 * step);
        }
    }

    /// The words from byte `offset` on that half of `texts` share with the middle one, if they are
    /// many. Where each word tells only a few texts from the rest, this saves a pass for each.
    pub(super) fn common(texts: &[Text<'_>], offset: usize) -> Option<Self> {
        let (least, most) = COMMON_WORDS;
        let middle = rest(*texts.get(texts.len() / 2)?, offset);
        let middle = &middle[..middle.len().saturating_sub(1).min(most * WORD_BYTES)];
        let mut words: Vec<_> =
            texts.iter().map(|&text| shared_words(rest(text, offset), middle).0).collect();
        let words = *words.select_nth_unstable(texts.len() / 2).1;
        (words >= least).then(|| Self::new(&middle[..words * WORD_BYTES]))
    }

    /// The answer of text that starts with all of it, and goes on.
    pub fn full_answer(&self) -> u64 {
        (self.len() / WORD_BYTES) as u64
    }

    /// How many of its words the texts have that gave `answer`.
    pub fn words_passed(&self, answer: u64) -> usize {
        answer.min((2 * self.full_answer()).saturating_sub(answer)) as usize
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds a word of `part` that is not the last of its text.
    pub(super) fn push(&mut self, word: u64, part: &Part) {
        self.0.extend_from_slice(&(word ^ direction(part)).to_be_bytes()[..WORD_BYTES]);
    }

    #[cfg(operator)]
    pub fn words(&self, part: &Part) -> impl Iterator<Item = u64> {
        let word = word_at(0, part);
        (0..self.len())
            .step_by(WORD_BYTES)
            .map(move |at| word(Text { onward: &self.0[at..], len: WORD_BYTES + 1 }))
    }

    /// The answer of `text` from byte `offset` on.
    #[inline]
    pub(super) fn answer(&self, text: Text<'_>, offset: usize, part: &Part) -> u64 {
        let full = self.full_answer();
        if text.len == Text::NULL.len {
            return part.null_word().min(2 * full);
        }
        let rest = rest(text, offset);
        if rest.len() > self.len() && rest.starts_with(&self.0) {
            return full;
        }
        let (words, is_less) = shared_words(rest, &self.0);
        if is_less == part.options.descending { 2 * full - words as u64 } else { words as u64 }
    }
}

#[inline]
fn rest(text: Text<'_>, offset: usize) -> &[u8] {
    text.get().and_then(|text| text.get(offset..)).unwrap_or_default()
}

/// How many whole words of `stem` `text` has and goes on after; and whether it is less than any
/// text that has them all.
fn shared_words(text: &[u8], stem: &[u8]) -> (usize, bool) {
    const BLOCK_BYTES: usize = 32;
    let blocks = text.as_chunks::<BLOCK_BYTES>().0.iter().zip(stem.as_chunks::<BLOCK_BYTES>().0);
    let mut same = BLOCK_BYTES * blocks.take_while(|(a, b)| a == b).count();
    same += text[same..].iter().zip(&stem[same..]).take_while(|(a, b)| a == b).count();
    (same.min(text.len().saturating_sub(1)) / WORD_BYTES, text.get(same) <= stem.get(same))
}
