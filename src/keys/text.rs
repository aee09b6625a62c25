//! Text as words, read in place: seven bytes, big-endian, above a count of the bytes that remain.
//!
//! The count puts a value before any that it is the start of, whatever zero bytes follow.

use std::cmp::Ordering;

use super::Part;
use crate::payload::Text;

pub(super) const WORD_BYTES: usize = 7;

/// The count in a word that is not the last. Counts start at one, which leaves room for nulls.
const MORE: u64 = WORD_BYTES as u64 + 2;

/// The answer of text that starts with a stem and goes on. Other text answers one less or one more.
pub(crate) const STEM_MATCH: u64 = 1;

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

/// Whole words that many texts share. One comparison takes a key past all of them.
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
        let rest =
            |text: Text<'a>| text.get().and_then(|text| text.get(offset..)).unwrap_or_default();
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

    /// Whether `text`, from byte `offset` on, sorts before all that match the stem, with them, or after.
    #[inline]
    pub(super) fn answer(&self, text: Text<'_>, offset: usize, part: &Part) -> u64 {
        let Some(text) = text.get() else { return part.null_word().min(STEM_MATCH + 1) };
        let rest = text.get(offset..).unwrap_or_default();
        let ordering = match rest.split_at_checked(self.len()) {
            Some((start, [_, ..])) => start.cmp(&self.0),
            _ => rest.cmp(&self.0).then(Ordering::Less),
        };
        let ordering = if part.options.descending { ordering.reverse() } else { ordering };
        STEM_MATCH.wrapping_add_signed(ordering as i64)
    }
}
