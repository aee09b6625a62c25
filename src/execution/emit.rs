//! Reconstructing ahead of the consumer, on several tasks.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::settle::{JOBS_PER_THREAD, Settled};
use super::tasks::{flatten, joined};
use super::{Batches, Budget, Sort};
use crate::sorter::{Folded, Job, LeafBuffers};

impl Sort {
    /// The rows of `folded` in order. `budget` is held until the last of them is made.
    pub(super) async fn emit(self, folded: Folded, mut budget: Budget) -> Result<Batches> {
        let settled = self.settle(folded, &mut budget, 0, self.threads).await?;
        budget.resize(settled.bytes);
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
