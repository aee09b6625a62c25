//! Merging sorted streams by key ranges, each of which a task finishes alone.
//!
//! Up to the least of the streams' last buffered keys, every row is at hand. Keys are ordered with
//! their stream's number, so a range can end within one repeated key and the merge stays stable.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::segment::Segments;
use super::{Batches, Claim, Pass, Sort, tasks};
use crate::keys::Keys;
use crate::payload::{Batch, owned_bytes};
use crate::sorter::{Load, Pile, Sizes};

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
                claim,
            };
            // All at once: no stream starts before it is polled, and one may wait for another.
            let keys = &merge.pass.sort.shape.keys;
            futures::future::try_join_all(merge.streams.iter_mut().map(|stream| stream.read(keys)))
                .await?;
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
        let stream =
            ranges.and_then(|range| range).map_ok(|segments| segments.stream).try_flatten().boxed();
        sort.emit(Segments { stream, tasks: sort.threads }, fetch)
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
            let before = self.buffered();
            let has_room = self.claim.try_hold(2 * before.1 + before.1 / 2);
            let stream = &mut self.streams[behind];
            let (last_rows, last_bytes) =
                stream.buffered.back().map_or((0, 0), |(batch, bytes)| (batch.rows, *bytes));
            (rows, bytes) = (rows + last_rows, bytes + last_bytes);
            if last_rows > 0 && (rows >= wanted || bytes >= RANGE_BYTES || !has_room) {
                break;
            }
            stream.read(&shape.keys).await?;
        }

        let (held, end) =
            (self.buffered().1, self.behind().map(|behind| self.streams[behind].last.clone()));
        let (mut pile, mut bytes) = (Pile::new(Arc::clone(&shape)), 0);
        for stream in &mut self.streams {
            while let Some((batch, batch_bytes)) = stream.take_up_to(end.as_ref(), &shape.keys) {
                pile.push_sorted(batch);
                bytes += batch_bytes;
            }
        }
        let load = Load::new(&shape, pile.rows(), bytes);
        let mut workspace = Sizes::new(load, 1, usize::MAX).workspace;
        if !self.claim.hold(held + workspace).await {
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

    /// Rows, and bytes.
    fn buffered(&self) -> (usize, usize) {
        let all = self.streams.iter().flat_map(|stream| &stream.buffered);
        all.fold((0, 0), |(rows, total), (batch, bytes)| (rows + batch.rows, total + bytes))
    }
}

impl Stream {
    /// Buffers the next rows, unless the stream ends.
    async fn read(&mut self, keys: &Keys) -> Result<()> {
        while let Some(batches) = &mut self.batches {
            let Some(batch) = batches.try_next().await? else { break };
            if batch.rows > 0 {
                self.last.0 = keys.words_of(&batch, batch.rows - 1, usize::MAX);
                for start in (0..batch.rows).step_by(Pile::MAX_BATCH_ROWS) {
                    let part = batch.slice(start..batch.rows.min(start + Pile::MAX_BATCH_ROWS));
                    let bytes = part.bytes(part.rows, owned_bytes);
                    self.buffered.push_back((part, bytes));
                }
                return Ok(());
            }
        }
        self.batches = None;
        Ok(())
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
        let rows = Some(()).filter(|()| !is_after(0)).map(|()| first_row_where(batch, is_after))?;
        let taken = (batch.slice(0..rows), *bytes * rows / batch.rows);
        (*batch, *bytes) = (batch.slice(rows..batch.rows), *bytes - taken.1);
        Some(taken)
    }
}

/// The first row of `batch` that `passes`, given that all after it do too.
pub(super) fn first_row_where(batch: &Batch, passes: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, batch.rows);
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if passes(middle) { (low, middle) } else { (middle + 1, high) };
    }
    low
}
