//! Places between keys, and which rows lie before one.

use std::cmp::Ordering;

use arrow::error::ArrowError;

use super::text::{self, Stem};
use super::{Cursor, Keys, Probe, Reader, Words};
use crate::kernels::positions;
use crate::payload::{Batch, Copying, Rows};

/// The place just before all keys that start with some words. Bounds sort as keys do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Bound {
    /// Without zeros at the end, which name no other place.
    Before(Vec<u64>),
    #[cfg_attr(not(operator), expect(dead_code))]
    End,
}

impl Bound {
    pub fn before(mut words: Vec<u64>) -> Self {
        while words.pop_if(|word| *word == 0).is_some() {}
        Self::Before(words)
    }

    /// The place just after all keys that start with `words`.
    #[cfg(operator)]
    pub fn after(mut words: Vec<u64>) -> Self {
        while words.pop_if(|word| *word == u64::MAX).is_some() {}
        let Some(last) = words.last_mut() else { return Self::End };
        *last += 1;
        Self::Before(words)
    }
}

#[cfg(operator)]
impl Bound {
    /// The place before the keys that start with `words`, and then give `answer` or more to `stem`.
    pub fn before_answer(words: &[u64], stem: &Stem, part: &super::Part, answer: u64) -> Self {
        let with = |count| words.iter().copied().chain(stem.words(part).take(count)).collect();
        match stem.full_answer() {
            full if answer <= full => Self::before(with(answer as usize)),
            full => Self::after(with((2 * full + 1).saturating_sub(answer) as usize)),
        }
    }
}

impl Keys {
    /// The words of one row's key.
    pub fn words_of(&self, batch: &Batch, row: usize) -> Vec<u64> {
        let mut rows = Rows::default();
        rows.push(&batch.columns, row..row + 1);
        let (reader, buffer) = (Reader::new(self, &rows), &mut Vec::new());
        let (mut words, mut at) = (Vec::new(), Cursor::default());
        while at != Cursor::END {
            let (Words::Same(word) | Words::Each(&[word, ..])) = reader.words(at, None, buffer)
            else {
                break;
            };
            words.push(word);
            at = self.after(at, word);
        }
        words
    }
}

/// A bound, as the answers that a key gives for as long as it ties with it.
pub(crate) struct Cut(Option<Vec<(Probe, u64)>>);

impl Cut {
    pub fn new(keys: &Keys, bound: &Bound) -> Self {
        let Bound::Before(words) = bound else { return Self(None) };
        let (mut steps, mut at) = (Vec::<(Probe, u64)>::new(), Cursor::default());
        for &word in words {
            let part = &keys.parts[at.part];
            // The first word of text settles most rows, and more cheaply than a stem.
            if keys.is_text(at) && at.offset > 0 && text::continues(word, part) {
                if steps.last().is_none_or(|(probe, _)| probe.stem.is_none()) {
                    steps.push((Probe { at, stem: Some(Stem::default()) }, 0));
                }
                if let Some((Probe { stem: Some(stem), .. }, answer)) = steps.last_mut() {
                    stem.push(word, part);
                    *answer = stem.full_answer();
                }
            } else {
                steps.push((Probe { at, stem: None }, word));
            }
            at = keys.after(at, word);
        }
        Self(Some(steps))
    }

    /// The rows of `batch` before the bound, as they came.
    pub fn keep(&self, keys: &Keys, batch: Batch) -> Result<Batch, ArrowError> {
        let rows = Rows::of([&batch]);
        match self.rows_before(&Reader::new(keys, &rows)) {
            kept if kept.len() == batch.rows => Ok(batch),
            kept => batch.take(&kept, Copying::NOTHING),
        }
    }

    /// The rows of `batch` before the bound, and the others. Neither keeps the other's alive.
    #[cfg(operator)]
    pub fn split(&self, keys: &Keys, batch: Batch) -> Result<[Batch; 2], ArrowError> {
        let rows = Rows::of([&batch]);
        let before = self.rows_before(&Reader::new(keys, &rows));
        let mut is_after = vec![1; batch.rows];
        before.iter().for_each(|&row| is_after[row as usize] = 0);
        let mut after = Vec::new();
        positions(&is_after, |flag: u64| flag == 1, &mut after);
        let side = |side: &[u32]| match side.len() {
            0 => Ok(batch.slice(0..0)),
            len if len == batch.rows => Ok(batch.clone()),
            _ => rows.compacted(Some(side), usize::MAX),
        };
        Ok([side(&before)?, side(&after)?])
    }

    /// The rows of `reader` before the bound, in ascending order.
    pub fn rows_before(&self, reader: &Reader<'_>) -> Vec<u32> {
        let all = || (0..reader.len as u32).collect();
        let Some(steps) = &self.0 else { return all() };
        let (mut before, mut tied, buffer) = (Vec::new(), None::<Vec<u32>>, &mut Vec::new());
        for (step, (probe, bound)) in steps.iter().enumerate() {
            match reader.answers(probe, tied.as_deref(), buffer) {
                Words::Same(word) => match word.cmp(bound) {
                    Ordering::Equal => continue,
                    Ordering::Less => before.extend(tied.take().unwrap_or_else(all)),
                    Ordering::Greater => {}
                },
                Words::Each(words) => {
                    let (start, mut equal) = (before.len(), Vec::new());
                    positions(words, |word| word < *bound, &mut before);
                    if step + 1 < steps.len() {
                        positions(words, |word| word == *bound, &mut equal);
                    }
                    if let Some(tied) = &tied {
                        let found = before[start..].iter_mut().chain(&mut equal);
                        found.for_each(|at| *at = tied[*at as usize]);
                    }
                    if !tied.insert(equal).is_empty() {
                        continue;
                    }
                }
            }
            break;
        }
        // Each step's rows ascend, and this sort merges such runs.
        before.sort();
        before
    }
}
