//! Merging sorted streams by key ranges, each of which a task finishes alone.
//!
//! Up to the least of the streams' last buffered keys, every row is at hand. Keys are ordered with
//! their stream's number, so a range can end within one repeated key and the merge stays stable.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::segment::Segments;
use super::{Batches, Claim, Pass, Sort};
use crate::keys::Keys;
use crate::payload::{Batch, owned_bytes};
use crate::sorter::{Load, Pile, Sizes};
use crate::tasks;

/// A range has this many rows, which fit in cache; or this many for each stream, so that finding
/// its end in all of them costs little.
const RANGE_ROWS: usize = 1 << 15;
const STREAM_ROWS: usize = 1024;

/// Fewer, if they are this large.
const RANGE_BYTES: usize = 4 << 20;

/// A key, and the stream that it is from.
type Place = (Vec<u64>, usize);

struct Stream {
    /// Until it has ended.
    batches: Option<Batches>,
    /// With the size of each.
    buffered: VecDeque<(Batch, usize)>,
    last: Place,
}

struct Merge {
    pass: Arc<Pass>,
    streams: Vec<Stream>,
    /// What all streams have buffered.
    bytes: usize,
    claim: Claim,
}

impl Sort {
    /// The first `fetch` rows of `inputs`, each of which is in order.
    pub fn merge(
        self,
        inputs: Vec<Batches>,
        claim: Claim,
        fetch: Option<usize>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let sort = Arc::new(self);
        let pass = Pass::new(&sort, None, 0, 1);
        let ranges = tasks::produced(sort.threads, move |sender| async move {
            let stream = |(number, batches)| Stream {
                batches: Some(tasks::ahead(batches, 1)),
                buffered: VecDeque::new(),
                last: (Vec::new(), number),
            };
            let mut merge = Merge {
                pass,
                streams: inputs.into_iter().enumerate().map(stream).collect(),
                bytes: 0,
                claim,
            };
            // All at once: no stream starts before it is polled, and one may wait for another.
            let keys = &merge.pass.sort.shape.keys;
            let reads = merge.streams.iter_mut().map(|stream| stream.read(keys));
            merge.bytes = futures::future::try_join_all(reads).await?.into_iter().sum();
            let mut wanted = fetch.unwrap_or(usize::MAX);
            while wanted > 0
                && merge
                    .streams
                    .iter()
                    .any(|stream| stream.batches.is_some() || !stream.buffered.is_empty())
            {
                let Ok(permit) = sender.reserve().await else { break };
                let (pile, bytes, claim) = merge.next_range(wanted).await?;
                let pass = Arc::clone(&merge.pass);
                wanted = wanted.saturating_sub(pile.rows());
                permit.send(tasks::spawn(async move { pass.segment(pile, bytes, claim).await }));
            }
            Ok(())
        });
        sort.emit(Segments::chain(ranges, sort.threads), fetch)
    }
}

impl Merge {
    /// The next rows, their size, and a claim to that and to room for sorting them.
    async fn next_range(&mut self, wanted: usize) -> Result<(Pile, usize, Claim)> {
        let shape = Arc::clone(&self.pass.sort.shape);
        let wanted = wanted.min(RANGE_ROWS.max(STREAM_ROWS * self.streams.len()));
        let (mut rows, mut bytes) = (0, 0);
        // The stream that is furthest behind holds up all others. Its batches are whole in the range.
        while let Some(behind) = self.behind() {
            let has_room = self.claim.may_hold(2 * self.bytes + self.bytes / 2);
            let stream = &mut self.streams[behind];
            let (last_rows, last_bytes) =
                stream.buffered.back().map_or((0, 0), |(batch, bytes)| (batch.rows, *bytes));
            (rows, bytes) = (rows + last_rows, bytes + last_bytes);
            if last_rows > 0 && (rows >= wanted || bytes >= RANGE_BYTES || !has_room) {
                break;
            }
            self.bytes += stream.read(&shape.keys).await?;
        }

        let (held, end) =
            (self.bytes, self.behind().map(|behind| self.streams[behind].last.clone()));
        let (mut pile, mut bytes) = (Pile::new(Arc::clone(&shape)), 0);
        for stream in &mut self.streams {
            while let Some((batch, batch_bytes)) = stream.take_up_to(end.as_ref(), &shape.keys) {
                pile.push_sorted(batch);
                bytes += batch_bytes;
            }
        }
        self.bytes -= bytes;
        let load = Load::new(&shape, pile.rows(), bytes);
        let mut workspace = Sizes::new(load, 1, usize::MAX).workspace;
        if !self.claim.may_hold_after_loans(held + workspace).await {
            workspace = load.least_workspace();
            self.claim.require(held + workspace)?;
        }
        Ok((pile, bytes, self.claim.lend(bytes + workspace)))
    }

    /// The stream whose last row is the least, of those that may have more.
    fn behind(&self) -> Option<usize> {
        let open = self.streams.iter().filter(|stream| stream.batches.is_some());
        open.map(|stream| &stream.last).min().map(|&(_, number)| number)
    }
}

impl Stream {
    /// Buffers the next rows, unless the stream ends, and returns their size.
    async fn read(&mut self, keys: &Keys) -> Result<usize> {
        while let Some(batches) = &mut self.batches {
            let Some(batch) = batches.try_next().await? else { break };
            if batch.rows > 0 {
                self.last.0 = keys.words_of(&batch, batch.rows - 1, usize::MAX);
                let mut total = 0;
                for start in (0..batch.rows).step_by(Pile::MAX_BATCH_ROWS) {
                    let part = batch.slice(start..batch.rows.min(start + Pile::MAX_BATCH_ROWS));
                    let bytes = part.bytes(part.rows, owned_bytes);
                    self.buffered.push_back((part, bytes));
                    total += bytes;
                }
                return Ok(total);
            }
        }
        self.batches = None;
        Ok(0)
    }

    /// The first buffered rows that are not after `end`, and their size.
    fn take_up_to(&mut self, end: Option<&Place>, keys: &Keys) -> Option<(Batch, usize)> {
        let (batch, bytes) = self.buffered.front_mut()?;
        let is_after = |row: usize| {
            end.is_some_and(|end| (keys.words_of(batch, row, usize::MAX), self.last.1) > *end)
        };
        if !is_after(batch.rows - 1) {
            return self.buffered.pop_front();
        }
        if is_after(0) {
            return None;
        }
        let rows = batch.first_row_where(is_after);
        let taken = (batch.slice(0..rows), *bytes * rows / batch.rows);
        (*batch, *bytes) = (batch.slice(rows..batch.rows), *bytes - taken.1);
        Some(taken)
    }
}
