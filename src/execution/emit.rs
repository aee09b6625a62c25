//! Turning ranges into batches ahead of the reader, on several tasks. The reader only passes them on.
//!
//! The reader may stop at any row, so an error that was met ahead of it waits behind the rows before.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::sync::oneshot;

use super::range::{SortedRange, SortedRanges};
use super::sort::Sort;
use crate::payload::{Batch, Copying, Rows, moved_bytes};
use crate::sorter::Sizes;
use crate::tasks;

/// Batches that are to become one.
#[derive(Default)]
struct ShortBatches {
    parts: Vec<Batch>,
    rows: usize,
    bytes: usize,
}

/// Consecutive rows of one range: one task's work.
struct Job {
    sort: Arc<Sort>,
    /// `None` for the job after the last, which only passes on what that one left.
    range: Option<Arc<SortedRange>>,
    ranks: Range<usize>,
    /// The output rows before the range.
    first_rank: usize,
    /// A leaf seldom ends where a batch does. Each job hands the rows left over to the next.
    left_over: BoxFuture<'static, ShortBatches>,
    hand_over: oneshot::Sender<ShortBatches>,
}

/// Some batches of a job, and the rest of the job if there is any.
type Step = (Vec<Result<RecordBatch>>, Option<Job>);

impl Sort {
    /// The first `fetch` rows of `ranges`.
    pub(super) fn emit(
        self: &Arc<Self>,
        ranges: SortedRanges,
        fetch: Option<usize>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (tasks, jobs) = (ranges.tasks, self.jobs(ranges.stream, fetch.unwrap_or(usize::MAX)));
        let steps = match tasks {
            1 => jobs.and_then(|job| job.step(true)).boxed(),
            _ => jobs
                .map(|job| tasks::spawn(async { job?.step(false).await }))
                .buffered(Sizes::jobs_for(tasks))
                .boxed(),
        };
        // Rows that were too wide to make at once are made as they are consumed.
        let with_rest = |(first, rest): Step| {
            let later = stream::try_unfold(rest, |job| async {
                let Some(job) = job else { return Ok(None) };
                tasks::spawn(job.step(false)).await.map(Some)
            });
            stream::iter([Ok::<_, DataFusionError>(first)])
                .chain(later)
                .map_ok(stream::iter)
                .try_flatten()
        };
        // Nothing follows an error, least of all the rows after a gap.
        let batches = steps.map_ok(with_rest).try_flatten().boxed();
        stream::try_unfold(batches, |mut batches| async {
            Ok(batches.try_next().await?.map(|batch| (batch, batches)))
        })
        .boxed()
    }

    fn jobs(
        self: &Arc<Self>,
        ranges: BoxStream<'static, Result<SortedRange>>,
        fetch: usize,
    ) -> BoxStream<'static, Result<Job>> {
        let jobs = Jobs {
            sort: Arc::clone(self),
            ranges: Some(ranges),
            current: None,
            first_rank: 0,
            fetch,
            left_over: None,
            error: None,
        };
        stream::try_unfold(jobs, |mut jobs| async { Ok(jobs.next().await?.map(|job| (job, jobs))) })
            .boxed()
    }
}

struct Jobs {
    sort: Arc<Sort>,
    /// Dropped at the limit, which stops whatever makes them.
    ranges: Option<BoxStream<'static, Result<SortedRange>>>,
    /// With its first row that no job has.
    current: Option<(Arc<SortedRange>, usize)>,
    first_rank: usize,
    fetch: usize,
    left_over: Option<oneshot::Receiver<ShortBatches>>,
    /// What ended the ranges. It follows the last job.
    error: Option<DataFusionError>,
}

impl Jobs {
    async fn next(&mut self) -> Result<Option<Job>> {
        while self.current.is_none() {
            let next = match self.ranges.as_mut().filter(|_| self.first_rank < self.fetch) {
                Some(ranges) => ranges.next().await,
                None => None,
            };
            let Some(range) = next.and_then(|next| next.map_err(|e| self.error = Some(e)).ok())
            else {
                if self.ranges.take().is_some() && self.left_over.is_some() {
                    return Ok(Some(self.job(None, 0..0)));
                }
                return self.error.take().map_or(Ok(None), Err);
            };
            self.current = (range.rows() > 0).then(|| (Arc::new(range), 0));
        }
        let Some((range, rank)) = self.current.take() else { return Ok(None) };
        let rows = range.rows().min(self.fetch - self.first_rank);
        let end = range.job_end(rank, self.sort.batch_rows).min(rows);
        self.current = (end < rows).then(|| (Arc::clone(&range), end));
        let job = self.job(Some(range), rank..end);
        self.first_rank += if end == rows { rows } else { 0 };
        Ok(Some(job))
    }

    fn job(&mut self, range: Option<Arc<SortedRange>>, ranks: Range<usize>) -> Job {
        let (hand_over, receiver) = oneshot::channel();
        // If the job before has failed, its error comes first and this one's batches are not seen.
        let left_over = match self.left_over.replace(receiver) {
            Some(receiver) => receiver.map(Result::unwrap_or_default).boxed(),
            None => ready(ShortBatches::default()).boxed(),
        };
        Job {
            sort: Arc::clone(&self.sort),
            range,
            ranks,
            first_rank: self.first_rank,
            left_over,
            hand_over,
        }
    }
}

impl Job {
    /// `in_place` is on the reader's task.
    async fn step(mut self, in_place: bool) -> Result<Step> {
        let sort = Arc::clone(&self.sort);
        if in_place && self.first_rank + self.ranks.start > 0 && self.range.is_some() {
            tokio::task::yield_now().await;
        }
        let is_last = self.range.is_none();
        let (joined_bytes, measure) =
            self.range.as_ref().map_or((0, moved_bytes as _), |range| range.joining());
        let batches = match &self.range {
            Some(range) => sort.reconstructing(|scratch| {
                range.reconstruct(&sort, &mut self.ranks, self.first_rank, scratch)
            })?,
            None => Vec::new(),
        };
        // The last job to let go of a range frees it, so that falls to a task too.
        self.range.take_if(|_| self.ranks.is_empty());

        let (mut open, mut closed) = ((&mut self.left_over).await, Vec::new());
        for batch in batches {
            let bytes =
                if batch.rows == sort.batch_rows { 0 } else { batch.bytes(batch.rows, measure) };
            if open.rows + batch.rows > sort.batch_rows || open.bytes + bytes > joined_bytes {
                closed.push(std::mem::take(&mut open));
            }
            (open.rows, open.bytes) = (open.rows + batch.rows, open.bytes + bytes);
            open.parts.push(batch);
        }
        if is_last || open.rows == sort.batch_rows {
            closed.push(std::mem::take(&mut open));
        }
        let rest = match self.range {
            Some(_) => Some(Self { left_over: ready(open).boxed(), ..self }),
            None => self.hand_over.send(open).ok().and(None),
        };
        let batches = closed.into_iter().flat_map(ShortBatches::joined).map(&sort.project);
        Ok((sort.metrics.reconstructing(|| batches.collect()), rest))
    }
}

impl ShortBatches {
    /// One batch, unless some column cannot address that many rows.
    fn joined(self) -> Vec<Batch> {
        let joined = (self.parts.len() > 1)
            .then(|| Rows::of(&self.parts).to_batch(None, Copying::NOTHING).ok());
        joined.flatten().map_or(self.parts, |batch| vec![batch])
    }
}
