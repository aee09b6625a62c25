//! Merging sorted streams by key ranges, each of which a task finishes alone.
//!
//! Up to the least of the streams' latest keys, every row is at hand. Keys are ordered with their
//! stream's number, so a range can end within one repeated key and the merge stays stable.
//!
//! A stream is read again only when all its rows so far are in a range, whatever their keys are. So
//! even if the streams are not in order, the merge holds one batch of each, and ends.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::ledger::Claim;
use super::range::SortedRanges;
use super::sort::{Batches, Sort};
use crate::keys::Keys;
use crate::payload::{Batch, held_bytes};
use crate::sorter::{Load, Sizes, Unsorted};
use crate::tasks;

/// A range has this many rows, which fit in cache; or this many for each stream, so that finding
/// its end in all of them costs little.
const RANGE_ROWS: usize = 1 << 15;
const STREAM_ROWS: usize = 1024;

/// Until ranges are that large, each has this share of the rows before it.
const GROWTH_SHARE: usize = 4;

/// Fewer, if they are this large.
const RANGE_BYTES: usize = 4 << 20;

/// A key, and the stream that it is from.
type Place = (Vec<u64>, usize);

struct Stream {
    /// Until it has ended.
    batches: Option<Batches>,
    /// The rows of its latest batch that are in no range yet, and their size.
    rest: Option<(Batch, usize)>,
    /// The last row of that batch.
    last: Place,
    /// Its rows in the range that is being made.
    taken: Vec<(Batch, usize)>,
}

struct Merge {
    sort: Arc<Sort>,
    streams: Vec<Stream>,
    /// What all streams hold.
    bytes: usize,
    claim: Claim,
}

impl Sort {
    /// The first `fetch` rows of `inputs`, each of which is in order and has a task of its own.
    pub fn merge(
        self,
        inputs: Vec<Batches>,
        claim: Claim,
        fetch: Option<usize>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let sort = Arc::new(self);
        let streams = inputs.into_iter().enumerate().map(Stream::new).collect();
        let mut merge = Merge { sort: Arc::clone(&sort), streams, bytes: 0, claim };
        let ranges = tasks::produced(sort.threads, move |sender| async move {
            // All at once: no stream starts before it is polled, and one may wait for another.
            let reads = merge.streams.iter_mut().map(|stream| stream.read(&merge.sort.shape.keys));
            merge.bytes = futures::future::try_join_all(reads).await?.into_iter().sum();
            let mut wanted = fetch.unwrap_or(usize::MAX);
            // A reader that wants few rows should wait for few, so ranges start small. Nothing is read
            // ahead of the first, which would keep the threads from it.
            let (mut range_rows, mut is_first) = (1, true);
            while wanted > 0 && merge.behind().is_some() {
                let Ok(permit) = sender.reserve().await else { break };
                // The rows before an error are passed on first: the reader may want no others.
                let read = merge.read_range(wanted.min(range_rows)).await;
                let (unsorted, claim) = merge.take_range().await?;
                (wanted, range_rows) = (
                    wanted.saturating_sub(unsorted.0.rows()),
                    range_rows + unsorted.0.rows() / GROWTH_SHARE,
                );
                let sort = Arc::clone(&merge.sort);
                permit.send(tasks::spawn(async move {
                    sort.sort_range(unsorted, claim, 1, false).await
                }));
                read?;
                if std::mem::take(&mut is_first) {
                    merge.claim.reclaim(usize::MAX).await;
                }
            }
            Ok(())
        });
        sort.emit(SortedRanges::chain(ranges, sort.threads), fetch)
    }
}

impl Merge {
    /// The stream whose last row is the least, of those that may have more.
    fn behind(&self) -> Option<usize> {
        let open = self.streams.iter().filter(|stream| stream.batches.is_some());
        open.map(|stream| &stream.last).min().map(|&(_, number)| number)
    }

    /// Takes whole batches from whichever stream holds up the others, until they are enough.
    async fn read_range(&mut self, wanted: usize) -> Result<()> {
        let wanted = wanted.min(RANGE_ROWS.max(STREAM_ROWS * self.streams.len()));
        let (mut rows, mut bytes) = (0, 0);
        while let Some(behind) = self.behind() {
            let stream = &mut self.streams[behind];
            if let Some(rest) = stream.rest.take() {
                (rows, bytes) = (rows + rest.0.rows, bytes + rest.1);
                stream.taken.push(rest);
                // Room for as much again: the next batch, and the work on it.
                if rows >= wanted || bytes >= RANGE_BYTES || !self.claim.may_hold(2 * self.bytes) {
                    break;
                }
            }
            self.bytes += stream.read(&self.sort.shape.keys).await?;
        }
        Ok(())
    }

    /// The rows that no stream can still precede, with their size; and a loan to sort them in.
    async fn take_range(&mut self) -> Result<((Unsorted, usize), Claim)> {
        let shape = &self.sort.shape;
        let end = self.behind().map(|behind| self.streams[behind].last.clone());
        let (mut unsorted, mut bytes) = (Unsorted::new(Arc::clone(shape)), 0);
        for stream in &mut self.streams {
            let first_rows = end.as_ref().and_then(|end| stream.take_up_to(end, &shape.keys));
            for (batch, batch_bytes) in stream.taken.drain(..).chain(first_rows) {
                unsorted.push_sorted(batch);
                bytes += batch_bytes;
            }
        }
        // Asking anew for each range gives way to an operator above that has grown meanwhile.
        self.claim.shrink_to(self.bytes);
        let load = Load::new(shape, unsorted.rows(), bytes);
        let mut workspace = Sizes::new(load, 1, usize::MAX).workspace;
        if !self.claim.may_hold_after_loans(self.bytes + workspace).await {
            workspace = load.least_workspace();
            self.claim.shrink_to(self.bytes + workspace);
            self.claim.require(self.bytes + workspace)?;
        }
        self.bytes -= bytes;
        Ok(((unsorted, bytes), self.claim.lend(bytes + workspace)))
    }
}

impl Stream {
    fn new((number, batches): (usize, Batches)) -> Self {
        let parts = |batch| stream::iter(Unsorted::parts_of(batch).map(Ok));
        let batches = batches.map_ok(parts).try_flatten().boxed();
        Self { batches: Some(batches), rest: None, last: (Vec::new(), number), taken: Vec::new() }
    }

    /// Reads the next batch, unless the stream ends, and returns its size.
    async fn read(&mut self, keys: &Keys) -> Result<usize> {
        let Some(batches) = &mut self.batches else { return Ok(0) };
        let Some(batch) = batches.try_next().await? else {
            self.batches = None;
            return Ok(0);
        };
        let bytes = batch.bytes(batch.rows, held_bytes);
        self.last.0 = keys.words_of(&batch, batch.rows - 1);
        self.rest = Some((batch, bytes));
        Ok(bytes)
    }

    /// The first rows of the rest that are not after `end`, and their size.
    fn take_up_to(&mut self, end: &Place, keys: &Keys) -> Option<(Batch, usize)> {
        let (batch, bytes) = self.rest.as_mut()?;
        let is_after = |row: usize| (keys.words_of(batch, row), self.last.1) > *end;
        if is_after(0) {
            return None;
        }
        let rows = batch.first_row_where(is_after);
        if rows == batch.rows {
            return self.rest.take();
        }
        let taken = (batch.slice(0..rows), *bytes * rows / batch.rows);
        (*batch, *bytes) = (batch.slice(rows..batch.rows), *bytes - taken.1);
        Some(taken)
    }
}
