//! Sizing leaves and tasks to the memory at hand, and refolding if a leaf is too large.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;

use super::budget::MIN_CHUNK_BYTES;
use super::tasks::all;
use super::{Budget, Sort, SortMetrics};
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
pub(super) const JOBS_PER_THREAD: usize = 2;

/// Rows whose leaves suit the memory that was reserved for finishing them.
pub(super) struct Settled {
    sorted: Sorted,
    /// What the rows and the tasks take together.
    pub bytes: usize,
    pub threads: usize,
    job_rows: usize,
    /// Where rows differ in width and memory may run out, the most output to make at once.
    job_bytes: Option<usize>,
    metrics: SortMetrics,
}

impl Settled {
    pub fn jobs(&self, limit: u64) -> impl Iterator<Item = Job> + Send + use<> {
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

    pub fn reconstruct(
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

    /// Makes leaves for up to `threads` tasks. `other_bytes` of the budget are taken by something else.
    pub(super) async fn settle(
        &self,
        folded: Folded,
        budget: &mut Budget,
        other_bytes: usize,
        threads: usize,
    ) -> Result<Settled> {
        let output_rows = usize::try_from(folded.rows().min(self.limit())).unwrap_or(usize::MAX);
        let row_bytes = folded.bytes_per_row();
        let mut fits = |bytes: usize| budget.try_cover(other_bytes + bytes, other_bytes);
        let sorted = self.make_leaves(folded, threads, &mut fits).await?;
        self.metrics.bins.add(sorted.bins());

        let (held, leaf_rows) = (sorted.heap_bytes(), sorted.leaf_rows());
        let largest = sorted.largest_leaf().max(1);
        let needed = |threads: usize, job_rows: usize| {
            let joined_output = JOBS_PER_THREAD * row_bytes * job_rows.saturating_sub(largest);
            held + threads * (self.task_bytes(largest, row_bytes) + joined_output)
        };
        let threads = most_tasks(threads.min(output_rows.div_ceil(leaf_rows)), |tasks| {
            fits(needed(tasks, 0))
        });
        // Several jobs to a thread keep the threads evenly loaded.
        let joined_rows = (JOB_BYTES / row_bytes).min(output_rows / (4 * threads)).max(leaf_rows);
        let job_rows = if fits(needed(threads, joined_rows)) { joined_rows } else { leaf_rows };
        let bytes = other_bytes + needed(threads, job_rows);
        budget.resize(budget.size().max(bytes));
        // A job of ordinary rows may be somewhat above the average, and should not be divided for that.
        let job_bytes = (budget.is_bounded() && !self.shape.is_fixed_width())
            .then_some(job_rows.max(largest) * row_bytes * 5 / 4);
        Ok(Settled { sorted, bytes, threads, job_rows, job_bytes, metrics: self.metrics.clone() })
    }

    /// Leaves that fit in cache, or smaller ones if memory is short. `fits` reserves memory if it can.
    async fn make_leaves(
        &self,
        folded: Folded,
        threads: usize,
        mut fits: impl FnMut(usize) -> bool,
    ) -> Result<Sorted> {
        let (held, row_bytes) = (folded.heap_bytes(), folded.bytes_per_row());
        let task_bytes = |rows: usize| self.task_bytes(rows, row_bytes);
        let in_cache =
            (LEAF_CACHE_BYTES / self.shape.scratch_per_row(0)).clamp(LEAF_ROWS / 2, LEAF_ROWS);
        let most_rows = in_cache.min(MAX_LEAF_BYTES / row_bytes);
        let mut leaf_rows = folded.rows().min(most_rows as u64).max(1) as usize;
        while leaf_rows > 1
            && task_bytes(leaf_rows) > 2 * MIN_CHUNK_BYTES
            && !fits(held + task_bytes(leaf_rows))
        {
            leaf_rows /= 2;
        }

        let into_leaves = |folded: Folded| {
            self.metrics.folding(|| Sorted::new(Arc::clone(&self.shape), folded, leaf_rows))
        };
        let sorted = into_leaves(folded);
        let largest = sorted.largest_leaf();
        if !sorted.is_crowded() && (largest <= 2 * leaf_rows || fits(held + task_bytes(largest))) {
            return Ok(sorted);
        }
        let (chunk_rows, chunk_bytes) = sorted.largest_chunk();
        let per_task = chunk_bytes + chunk_rows * (8 + self.shape.scratch_per_row(row_bytes));
        let tasks = most_tasks(threads, |tasks| fits(held + tasks * per_task));
        self.refold(sorted, tasks).await.map(into_leaves)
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
}

/// The most tasks, up to `threads`, that `fit`; at least one.
fn most_tasks(threads: usize, mut fit: impl FnMut(usize) -> bool) -> usize {
    (2..=threads).rev().find(|&tasks| fit(tasks)).unwrap_or(1)
}
