//! Arrow key columns as sequences of unsigned words that sort the same way.
//!
//! Where one word ties the next decides. Several columns, wide decimals and text of any length are
//! all that one mechanism. The words of a key depend on no other key.
//!
//! ```text
//! number   | null or not | value, a word for each 8 bytes |     a null has only the first
//! text     | 7 bytes, and how many remain | 7 more, if any do | …     a null is one word
//! ```

mod bound;
mod codec;
mod columns;
mod order;
mod reader;
mod text;

use arrow::compute::SortOptions;
pub(crate) use bound::{Bound, Cut};
pub(crate) use codec::Codec;
pub(crate) use columns::key_columns;
pub(crate) use order::Orderer;
pub(crate) use reader::{Reader, Words};
pub(crate) use text::Stem;

/// The first word of a number that is not null. A null's is the lowest or the highest word.
pub(crate) const VALID: u64 = 1;

/// One column of a key.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    /// Its position in a batch.
    pub column: usize,
    /// `None` for text.
    pub codec: Option<Codec>,
    pub options: SortOptions,
}

impl Part {
    pub fn null_word(&self) -> u64 {
        if self.options.nulls_first { 0 } else { u64::MAX }
    }
}

/// Which word of a key comes next. Keys that agree in all earlier words have the same cursor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor {
    pub part: usize,
    /// Words of a number, or bytes of text.
    pub offset: usize,
}

impl Cursor {
    /// Past the last word: keys that agree so far are equal.
    pub const END: Self = Self { part: usize::MAX, offset: 0 };
}

/// The columns that one sort orders by.
#[derive(Debug)]
pub(crate) struct Keys {
    pub parts: Vec<Part>,
}

impl Keys {
    /// The cursor of keys that have `word` at `at`.
    pub fn after(&self, at: Cursor, word: u64) -> Cursor {
        let part = &self.parts[at.part];
        let step = match part.codec {
            Some(_) if at.offset == 0 => usize::from(word == VALID),
            Some(codec) => usize::from(at.offset < codec.words()),
            None => usize::from(text::continues(word, part)) * text::WORD_BYTES,
        };
        match step {
            0 => self.next_part(at),
            _ => Cursor { offset: at.offset + step, ..at },
        }
    }

    fn next_part(&self, at: Cursor) -> Cursor {
        if at.part + 1 < self.parts.len() {
            Cursor { part: at.part + 1, offset: 0 }
        } else {
            Cursor::END
        }
    }

    pub fn is_text(&self, at: Cursor) -> bool {
        self.parts[at.part].codec.is_none()
    }

    /// Whether the word at `at` only says if a number is null.
    pub fn is_flag(&self, at: Cursor) -> bool {
        at.offset == 0 && !self.is_text(at)
    }
}

/// What a node of the histogram asks of a key: its word at a cursor, or how it compares with a stem.
#[derive(Clone, Debug)]
pub(crate) struct Probe {
    pub at: Cursor,
    pub stem: Option<Stem>,
}

impl Probe {
    /// The cursor of keys that gave `answer`.
    pub fn after(&self, keys: &Keys, answer: u64) -> Cursor {
        match &self.stem {
            None => keys.after(self.at, answer),
            Some(stem) => {
                let offset = self.at.offset + stem.words_passed(answer) * text::WORD_BYTES;
                Cursor { offset, ..self.at }
            }
        }
    }
}
