//! The words of some rows. A column is read when a word of it is first asked for.

use std::cell::OnceCell;
use std::cmp::Ordering;

use super::text::{self, Stem};
use super::{Codec, Cursor, Keys, Probe, VALID};
use crate::kernels::{positions, simd};
use crate::payload::{Rows, Text, prefetch_texts, read_texts, value_bytes};

/// How many rows ahead text is prefetched.
const PREFETCH_TEXTS: usize = 16;

/// A null flag, and the four words of the widest decimal.
const NUMBER_WORDS: usize = 5;

/// One word of each of some rows.
#[derive(Clone, Copy)]
pub(crate) enum Words<'a> {
    Same(u64),
    Each(&'a [u64]),
}

#[derive(Default)]
struct Column<'a> {
    /// By offset. The flags are left empty where no value is null.
    numbers: [OnceCell<Vec<u64>>; NUMBER_WORDS],
    texts: OnceCell<Vec<Text<'a>>>,
}

pub(crate) struct Reader<'a> {
    pub keys: &'a Keys,
    pub len: usize,
    /// Where the rows of each part are.
    rows: Vec<&'a Rows<'a>>,
    columns: Vec<Column<'a>>,
}

impl<'a> Reader<'a> {
    pub fn new(keys: &'a Keys, rows: &'a Rows<'a>) -> Self {
        Self::by_column(keys, |_| rows)
    }

    /// For rows whose columns are in different places.
    pub fn by_column(keys: &'a Keys, rows_of: impl Fn(usize) -> &'a Rows<'a>) -> Self {
        let rows: Vec<_> = keys.parts.iter().map(|part| rows_of(part.column)).collect();
        let columns = rows.iter().map(|_| Column::default()).collect();
        Self { keys, len: rows[0].len, rows, columns }
    }

    /// The word at `at` of each of `rows`, or of all. The result may be in `buffer`.
    ///
    /// A row whose own cursor is not `at` gives some word.
    pub fn words<'s>(
        &'s self,
        at: Cursor,
        rows: Option<&[u32]>,
        buffer: &'s mut Vec<u64>,
    ) -> Words<'s> {
        let part = &self.keys.parts[at.part];
        if part.codec.is_none() {
            return self.map_texts(at, rows, buffer, text::word_at(at.offset, part));
        }
        match (self.numbers(at), rows) {
            ([], _) => Words::Same(VALID),
            (words, None) => Words::Each(words),
            (words, Some(rows)) => {
                buffer.clear();
                buffer.extend(rows.iter().map(|&row| words[row as usize]));
                Words::Each(buffer)
            }
        }
    }

    /// As [`Self::words`], for the answers to `probe`.
    pub fn answers<'s>(
        &'s self,
        probe: &Probe,
        rows: Option<&[u32]>,
        buffer: &'s mut Vec<u64>,
    ) -> Words<'s> {
        let (at, part) = (probe.at, &self.keys.parts[probe.at.part]);
        match &probe.stem {
            Some(stem) => {
                self.map_texts(at, rows, buffer, |text| stem.answer(text, at.offset, part))
            }
            None => self.words(at, rows, buffer),
        }
    }

    /// The words of text from `at` on that all of `rows` share, short of the last of any.
    pub fn stem(&self, at: Cursor, rows: Option<&[u32]>) -> Stem {
        Stem::new(self.stem_bytes(at, rows))
    }

    /// A long stem that only half of `rows` may share from `at` on, if there is one.
    pub fn common_stem(&self, at: Cursor, rows: Option<&[u32]>) -> Option<Stem> {
        let (texts, len) = (self.texts(at.part), rows.map_or(self.len, <[u32]>::len));
        let picks = (0..len).step_by(len.div_ceil(text::COMMON_SAMPLE).max(1));
        let sample = picks.map(|pick| texts[rows.map_or(pick, |rows| rows[pick] as usize)]);
        Stem::common(&sample.collect::<Vec<_>>(), at.offset)
    }

    fn stem_bytes(&self, at: Cursor, rows: Option<&[u32]>) -> &'a [u8] {
        let texts = self.texts(at.part);
        match rows {
            Some(rows) => Stem::shared(rows.iter().map(|&row| texts[row as usize]), at.offset),
            None => Stem::shared(texts.iter().copied(), at.offset),
        }
    }

    /// `at`, or if that is within text, the cursor after the stem that `rows` have from there on.
    pub fn past_stem(&self, at: Cursor, rows: Option<&[u32]>) -> Cursor {
        let is_within = at != Cursor::END && at.offset > 0 && self.keys.is_text(at);
        Cursor {
            offset: at.offset + if is_within { self.stem_bytes(at, rows).len() } else { 0 },
            ..at
        }
    }

    /// Compares the keys of two rows that agree before `at`.
    pub fn compare(&self, a: usize, b: usize, mut at: Cursor) -> Ordering {
        while at != Cursor::END {
            let part = &self.keys.parts[at.part];
            let (ordering, next) = if part.codec.is_none() {
                let texts = self.texts(at.part);
                (text::compare(texts[a], texts[b], at.offset, part), self.keys.next_part(at))
            } else {
                let words = self.numbers(at);
                (words.get(a).cmp(&words.get(b)), self.keys.after(at, VALID))
            };
            if ordering.is_ne() {
                return ordering;
            }
            at = next;
        }
        Ordering::Equal
    }

    /// Whether no row sorts before the one before it.
    pub fn is_sorted(&self) -> bool {
        let (mut at, buffer) = (Cursor::default(), &mut Vec::new());
        let words = loop {
            match self.words(at, None, buffer) {
                Words::Each(words) => break words,
                Words::Same(word) => at = self.keys.after(at, word),
            }
        };
        if !crate::kernels::is_ascending(words) {
            return false;
        }
        if !self.keys.is_text(at) && self.keys.after(at, VALID) == Cursor::END {
            return true;
        }
        let steps: Vec<u64> = words.iter().zip(words.iter().skip(1)).map(|(a, b)| b - a).collect();
        let mut ties = Vec::new();
        positions(&steps, |step| step == 0, &mut ties);
        ties.into_iter().all(|row| self.compare(row as usize, row as usize + 1, at).is_le())
    }

    #[inline(always)]
    fn map_texts<'s>(
        &self,
        at: Cursor,
        rows: Option<&[u32]>,
        buffer: &'s mut Vec<u64>,
        map: impl Fn(Text<'a>) -> u64,
    ) -> Words<'s> {
        let texts = self.texts(at.part);
        buffer.clear();
        match rows {
            Some(rows) => buffer.extend(rows.iter().map(|&row| map(texts[row as usize]))),
            // The first reading of each value is likely to miss the cache.
            None => buffer.extend(texts.iter().enumerate().map(|(row, &text)| {
                let ahead = texts[(row + PREFETCH_TEXTS).min(texts.len() - 1)];
                simd::prefetch_line(ahead.onward.as_ptr().wrapping_add(at.offset));
                simd::prefetch_line(ahead.onward.as_ptr().wrapping_add(at.offset + 24));
                map(text)
            })),
        }
        Words::Each(buffer)
    }

    fn texts(&self, part: usize) -> &[Text<'a>] {
        self.columns[part].texts.get_or_init(|| {
            let (rows, mut texts) = (self.rows[part], Vec::with_capacity(self.len));
            let sources = rows.column(self.keys.parts[part].column);
            for (position, span) in rows.spans.iter().enumerate() {
                if let Some(ahead) = rows.spans.get(position + simd::PREFETCH_SLICES) {
                    prefetch_texts(sources[ahead.source], ahead.rows());
                }
                read_texts(sources[span.source], span.rows(), &mut texts);
            }
            texts
        })
    }

    #[inline]
    fn numbers(&self, at: Cursor) -> &[u64] {
        self.columns[at.part].numbers[at.offset].get_or_init(|| {
            match self.keys.parts[at.part].codec.filter(|_| at.offset > 0) {
                Some(codec) => self.values(at, codec),
                None => self.flags(at.part),
            }
        })
    }

    fn flags(&self, part: usize) -> Vec<u64> {
        let (mut flags, null) = (Vec::new(), self.keys.parts[part].null_word());
        self.for_each_null(part, |row| {
            flags.resize(self.len, VALID);
            flags[row] = null;
        });
        flags
    }

    fn values(&self, at: Cursor, codec: Codec) -> Vec<u64> {
        let (rows, mut words) = (self.rows[at.part], Vec::with_capacity(self.len));
        let sources = value_bytes(&rows.column(self.keys.parts[at.part].column));
        crate::payload::for_each_span(&sources, codec.bytes(), &rows.spans, |bytes, len| {
            codec.encode(&bytes[..len], at.offset - 1, &mut words);
        });
        // Whatever lies under the nulls is replaced by one of the values, which widens no range.
        let flags = self.numbers(Cursor { offset: 0, ..at });
        let filler = flags.iter().position(|&flag| flag == VALID).map_or(0, |row| words[row]);
        simd::run(
            #[inline(always)]
            || {
                for (word, &flag) in words.iter_mut().zip(flags) {
                    *word = std::hint::select_unpredictable(flag == VALID, *word, filler);
                }
            },
        );
        words
    }

    fn for_each_null(&self, part: usize, mut visit: impl FnMut(usize)) {
        let (rows, mut start) = (self.rows[part], 0);
        for span in &rows.spans {
            let nulls = rows.batches[span.source][self.keys.parts[part].column].nulls();
            if let Some(nulls) = nulls.filter(|nulls| nulls.null_count() > 0) {
                let chunks = nulls.buffer().bit_chunks(nulls.offset() + span.start, span.len);
                for (valid, first) in chunks.iter_padded().zip((0..span.len).step_by(64)) {
                    let mut null = !valid & u64::MAX >> 64_usize.saturating_sub(span.len - first);
                    while null != 0 {
                        visit(start + first + null.trailing_zeros() as usize);
                        null &= null - 1;
                    }
                }
            }
            start += span.len;
        }
    }
}
