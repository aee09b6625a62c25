//! Consecutive rows as the reducers see them, and how a few rows stand for many.
//!
//! A frame may reach from a chunk to the ends of its group or of its peers, however far those are.
//! All that lies beyond the chunk is condensed into two rows on either side:
//!
//! ```text
//! | rest of the group | rest of the peers | the chunk | rest of the peers | rest of the group |
//! ```
//!
//! The chunk is then evaluated as if it were the whole input.

use std::ops::Range;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::reduce::{LONG_FRAME_ROWS, Reducer};
use crate::payload::{Batch, Copying, Rows};

#[derive(Clone)]
pub(super) struct Strip {
    /// Which rows start a group.
    pub groups: BooleanBuffer,
    /// Which rows start a run of peers, as each that starts a group does.
    pub peers: BooleanBuffer,
    /// A column for each reducer.
    pub values: Batch,
    /// If each row stands for a run of a chunk's peers, how many those are.
    pub repeats: Option<Vec<usize>>,
}

impl Strip {
    pub fn len(&self) -> usize {
        self.values.rows
    }

    /// `None` if there are no rows.
    pub fn join<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Result<Option<Self>> {
        let parts: Vec<_> = parts.into_iter().collect();
        let flags = |of: fn(&Self) -> &BooleanBuffer| {
            let mut all = BooleanBufferBuilder::new(parts.iter().map(|part| part.len()).sum());
            parts.iter().for_each(|part| all.append_buffer(of(part)));
            all.finish()
        };
        if parts.len() < 2 {
            return Ok(parts.first().map(|&only| only.clone()));
        }
        let values =
            Rows::of(parts.iter().map(|part| &part.values)).to_batch(None, Copying::NOTHING)?;
        Ok(Some(Self {
            groups: flags(|part| &part.groups),
            peers: flags(|part| &part.peers),
            values,
            repeats: None,
        }))
    }

    /// With a row for each run of peers, if those are long.
    pub fn by_runs(self, reducers: &[Reducer]) -> Result<Self> {
        if self.peers.count_set_bits() > self.len() / LONG_FRAME_ROWS {
            return Ok(self);
        }
        let later = self.peers.set_indices().filter(|&start| start > 0);
        let cuts: Vec<usize> = [0].into_iter().chain(later).chain([self.len()]).collect();
        let repeats = Some(cuts.windows(2).map(|run| run[1] - run[0]).collect());
        Ok(self.condensed(cuts, reducers)?.map_or(self, |runs| Self { repeats, ..runs }))
    }

    /// What later rows need of `rows`: their last group.
    pub fn tail(&self, rows: Range<usize>, reducers: &[Reducer]) -> Result<Option<Self>> {
        let last = |flags: &BooleanBuffer| {
            let words: Vec<u64> =
                flags.slice(rows.start, rows.len()).bit_chunks().iter_padded().collect();
            let word = words.iter().rposition(|&word| word != 0);
            rows.start + word.map_or(0, |at| 64 * at + words[at].ilog2() as usize)
        };
        self.condensed(vec![last(&self.groups), last(&self.peers), rows.end], reducers)
    }

    /// What earlier rows need of `rows`: all up to the first that starts a group, and that one.
    pub fn head(&self, rows: Range<usize>, reducers: &[Reducer]) -> Result<Option<Self>> {
        let first = |flags: &BooleanBuffer| {
            let found = flags.slice(rows.start, rows.len()).set_indices().next();
            found.map_or(rows.end, |row| rows.start + row)
        };
        let group = first(&self.groups);
        let cuts = vec![rows.start, first(&self.peers), group, rows.end.min(group + 1)];
        self.condensed(cuts, reducers)
    }

    /// A row for the rows between each two of `cuts`, where there are any.
    fn condensed(&self, mut cuts: Vec<usize>, reducers: &[Reducer]) -> Result<Option<Self>> {
        cuts.dedup();
        let rows = cuts.len() - 1;
        if rows == 0 {
            return Ok(None);
        }
        let flags =
            |flags: &BooleanBuffer| BooleanBuffer::collect_bool(rows, |row| flags.value(cuts[row]));
        let values = self.values.slice(cuts[0]..cuts[rows]);
        let within: Vec<u32> = cuts.iter().map(|cut| (cut - cuts[0]) as u32).collect();
        let columns = reducers.iter().zip(&values.columns);
        let columns = columns.map(|(reducer, column)| reducer.reduce_runs(column, &within));
        let values = Batch { columns: columns.collect::<Result<_>>()?, rows };
        // These rows outlive the chunk, so they must not pin its text.
        let is_own = values.columns.iter().all(|column| column.data_type().is_primitive());
        let values =
            if is_own { values } else { Rows::of([&values]).to_batch(None, Copying::ALL)? };
        Ok(Some(Self {
            groups: flags(&self.groups),
            peers: flags(&self.peers),
            values,
            repeats: None,
        }))
    }
}
