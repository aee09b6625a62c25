//! From folded rows to sorted batches: size the leaves to the memory at hand, refold if one is too
//! large, and reconstruct ahead of the consumer on several tasks.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::budget::MIN_CHUNK_BYTES;
use super::{Batches, Budget, Sort, SortMetrics, all, flatten, joined};
use crate::histogram::LEAF_ROWS;
use crate::sorter::{Folded, Job, LeafBuffers, Refold, Sorted};

/// What the buffers of a leaf may take of L2. Below half of [`LEAF_ROWS`], its slices get too short.
const LEAF_CACHE_BYTES: usize = 512 << 10;

/// Leaves of very wide rows have fewer rows, so as not to exceed this.
const MAX_LEAF_BYTES: usize = 16 << 20;

/// Narrow leaves are joined into jobs of up to this much output, which makes the cost of a task
/// negligible.
const JOB_BYTES: usize = 2 << 20;

/// Jobs in flight per thread: one running, and one done but not yet consumed.
const JOBS_PER_THREAD: usize = 2;

/// Rows whose leaves suit the memory that was reserved for finishing them.
pub(super) struct Settled {
    sorted: Sorted,
    /// What the rows and the tasks take together.
    bytes: usize,
    threads: usize,
    job_rows: usize,
    /// Where rows differ in width and memory may run out, the most output to make at once.
    job_bytes: Option<usize>,
    metrics: SortMetrics,
}

impl Settled {
    fn jobs(&self, limit: u64) -> impl Iterator<Item = Job> + Send + use<> {
        self.sorted.jobs(limit, self.job_rows)
    }

    /// The first `limit` rows, a job's worth at a time, on the calling thread.
    pub fn batches(
        self,
        limit: u64,
        batch_rows: usize,
    ) -> impl Iterator<Item = Result<Vec<RecordBatch>>> + Send {
        let (mut jobs, mut buffers) = (self.jobs(limit).peekable(), LeafBuffers::default());
        std::iter::from_fn(move || {
            let batches = self.reconstruct(jobs.peek_mut()?, batch_rows, &mut buffers);
            jobs.next_if(Job::is_done);
            Some(batches)
        })
    }

    fn reconstruct(
        &self,
        job: &mut Job,
        batch_rows: usize,
        buffers: &mut LeafBuffers,
    ) -> Result<Vec<RecordBatch>> {
        self.metrics
            .reconstructing(|| self.sorted.reconstruct(job, batch_rows, self.job_bytes, buffers))
    }
}

impl Sort {
    /// The memory for one task to finish leaves of `rows` rows.
    pub(super) fn task_bytes(&self, rows: usize, row_bytes: usize) -> usize {
        rows * (self.shape.scratch_per_row(row_bytes) + JOBS_PER_THREAD * row_bytes)
    }

    pub(super) fn limit(&self) -> u64 {
        self.fetch.map_or(u64::MAX, |fetch| fetch as u64)
    }

    /// Makes leaves for up to `threads` tasks. `other_bytes` of the budget are taken by something else.
    pub(super) async fn settle(
        &self,
        folded: Folded,
        budget: &mut Budget,
        other_bytes: usize,
        threads: usize,
    ) -> Result<Settled> {
        let (rows, row_bytes) =
            (usize::try_from(folded.rows()).unwrap_or(usize::MAX), folded.bytes_per_row());
        let mut held = other_bytes + folded.heap_bytes();
        let mut fits = |bytes| budget.try_cover(bytes, other_bytes);
        let in_cache =
            (LEAF_CACHE_BYTES / self.shape.scratch_per_row(0)).clamp(LEAF_ROWS / 2, LEAF_ROWS);
        let mut leaf_rows = in_cache.min(MAX_LEAF_BYTES / row_bytes).min(rows).max(1);
        while leaf_rows > 1
            && self.task_bytes(leaf_rows, row_bytes) > 2 * MIN_CHUNK_BYTES
            && !fits(held + self.task_bytes(leaf_rows, row_bytes))
        {
            leaf_rows /= 2;
        }

        let mut sorted =
            self.metrics.folding(|| Sorted::new(Arc::clone(&self.shape), folded, leaf_rows));
        let largest = sorted.largest_leaf();
        if sorted.is_crowded()
            || largest > 2 * leaf_rows && !fits(held + self.task_bytes(largest, row_bytes))
        {
            let (chunk_rows, chunk_bytes) = sorted.largest_chunk();
            let per_task = chunk_bytes + chunk_rows * (8 + self.shape.scratch_per_row(row_bytes));
            let tasks =
                (2..=threads).rev().find(|tasks| fits(held + tasks * per_task)).unwrap_or(1);
            let folded = self.refold(sorted, tasks).await?;
            sorted =
                self.metrics.folding(|| Sorted::new(Arc::clone(&self.shape), folded, leaf_rows));
        }
        self.metrics.bins.add(sorted.bins());

        held = other_bytes + sorted.heap_bytes();
        let largest = sorted.largest_leaf().max(1);
        let needed = |threads: usize, job_rows: usize| {
            held + threads
                * (self.task_bytes(largest, row_bytes)
                    + JOBS_PER_THREAD * row_bytes * job_rows.saturating_sub(largest))
        };
        let output_rows = self.fetch.map_or(rows, |fetch| fetch.min(rows));
        let threads = (2..=threads.min(output_rows.div_ceil(leaf_rows)))
            .rev()
            .find(|&threads| fits(needed(threads, 0)))
            .unwrap_or(1);
        // Several jobs to a thread keep the threads evenly loaded.
        let joined_rows = (JOB_BYTES / row_bytes).min(output_rows / (4 * threads)).max(leaf_rows);
        let job_rows = if fits(needed(threads, joined_rows)) { joined_rows } else { leaf_rows };
        let bytes = needed(threads, job_rows);
        budget.set(budget.size().max(bytes));
        // A job of ordinary rows may be somewhat above the average, and should not be divided for that.
        let job_bytes = (budget.is_bounded() && !self.shape.is_fixed_width())
            .then_some(job_rows.max(largest) * row_bytes * 5 / 4);
        Ok(Settled { sorted, bytes, threads, job_rows, job_bytes, metrics: self.metrics.clone() })
    }

    async fn refold(&self, sorted: Sorted, tasks: usize) -> Result<Folded> {
        self.metrics.refolds.add(1);
        let (mut folded, refolds) = self.metrics.folding(|| sorted.into_refolds(tasks))?;
        let run = |mut refold: Refold| {
            let metrics = self.metrics.clone();
            async move {
                while metrics.folding(|| refold.step())? {
                    tokio::task::yield_now().await;
                }
                Ok(refold.finish())
            }
        };
        // There are up to `tasks` for each side.
        let mut refolds = refolds.into_iter().peekable();
        while refolds.peek().is_some() {
            all(refolds.by_ref().take(tasks).map(run).collect())
                .await?
                .into_iter()
                .for_each(|part| folded.merge(part));
        }
        Ok(folded)
    }

    pub(super) async fn emit(self, folded: Folded, mut budget: Budget) -> Result<Batches> {
        let settled = self.settle(folded, &mut budget, 0, self.threads).await?;
        budget.set(settled.bytes);
        let (jobs, threads) = (stream::iter(settled.jobs(self.limit())), settled.threads);
        let running = Semaphore::new(threads);
        let emitter = Arc::new(Emitter {
            sort: self,
            settled,
            running,
            buffers: Mutex::default(),
            _budget: budget,
        });
        let start = move |job| Arc::clone(&emitter).start(job);
        Ok(match threads {
            1 => jobs.then(start).try_flatten().boxed(),
            _ => jobs
                .map(start)
                .map(|job| SpawnedTask::spawn(job).map(joined))
                .buffered(JOBS_PER_THREAD * threads)
                .try_flatten()
                .boxed(),
        })
    }
}

/// What the tasks of one reconstruction share. The last of them to end frees the memory.
struct Emitter {
    sort: Sort,
    settled: Settled,
    running: Semaphore,
    buffers: Mutex<Vec<LeafBuffers>>,
    _budget: Budget,
}

impl Emitter {
    /// Runs `job`. Whatever of it is too wide to make at once is made as it is consumed.
    async fn start(self: Arc<Self>, mut job: Job) -> Result<Batches> {
        let first = self.step(&mut job).await?;
        let rest = stream::try_unfold((self, job), |(emitter, mut job)| async move {
            if job.is_done() {
                return Ok(None);
            }
            Ok(Some((emitter.step(&mut job).await?, (emitter, job))))
        });
        Ok(flatten(stream::iter([Ok(first)]).chain(rest)))
    }

    async fn step(&self, job: &mut Job) -> Result<Vec<RecordBatch>> {
        // A single thread is the consumer's, and other tasks need it too.
        if self.settled.threads == 1 && !job.is_first() {
            tokio::task::yield_now().await;
        }
        let _permit = self.running.acquire().await;
        let idle = || self.buffers.lock().unwrap_or_else(PoisonError::into_inner);
        let mut buffers = idle().pop().unwrap_or_default();
        let batches = self.settled.reconstruct(job, self.sort.batch_rows, &mut buffers);
        idle().push(buffers);
        self.sort
            .metrics
            .reconstructing(|| batches?.into_iter().map(self.sort.project.as_ref()).collect())
    }
}
