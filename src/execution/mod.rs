//! Running one sort on DataFusion's runtime, within its memory pool.
//!
//! Whatever the input, it becomes a sequence of segments: rows in memory that all sort after those of
//! the segment before. Tasks then turn each segment's leaves into batches.
//!
//! ```text
//! any order ─► ingest ─┬─ fits ─────────────────────────► one segment ──────┐
//!                      └─ does not ─► runs on disk ─────► one for each range ┼─► emit
//! ordered by the first keys ─► ingest, group by group ──► one for each few   │
//! sorted streams ─► merge ──────────────────────────────► one for each range ┘
//! ```

mod emit;
mod external;
mod footprint;
mod groups;
mod ingest;
mod ledger;
mod limit;
mod merge;
mod metrics;
mod segment;

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use ingest::Ingest;
pub(crate) use ledger::{Claim, Holder, Ledger};
pub(crate) use limit::{Limit, OnCutoff};
pub(crate) use metrics::SortMetrics;
use segment::Segments;

use crate::payload::Batch;
use crate::sorter::{Counted, Pile, Scratch, Shape, Tree};
use crate::spill::Spill;
use crate::tasks::{self, lock};

/// Batches of the shape's columns.
pub(crate) type Batches = BoxStream<'static, Result<Batch>>;

/// Turns sorted rows of the input's columns into a batch of the operator's.
pub(crate) type Project = Box<dyn Fn(Batch) -> Result<RecordBatch> + Send + Sync>;

/// One sort of some inputs into one output.
pub(crate) struct Sort {
    pub shape: Arc<Shape>,
    pub project: Project,
    pub batch_rows: usize,
    /// The most tasks that may work at once.
    pub threads: usize,
    pub spill: Option<Arc<Spill>>,
    pub metrics: SortMetrics,
    pub idle: Mutex<Vec<Scratch>>,
}

/// One partition of the input, and the memory that it may use.
pub(crate) struct Input {
    pub partition: usize,
    pub batches: Batches,
    pub claim: Claim,
}

/// One time through the histogram: that of the input, or of a key range that was spilled.
struct Pass {
    sort: Arc<Sort>,
    limit: Option<Limit>,
    /// How many times these rows have been spilled already.
    depth: usize,
    threads: usize,
    /// Those that runs were last spilled under, the latest last.
    trees: Mutex<Vec<Arc<Tree>>>,
}

impl Sort {
    /// The rows of `inputs` in order; where keys are equal, those of the earlier input first.
    pub fn run(
        self,
        inputs: Vec<Input>,
        limit: Option<Limit>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (sort, fetch) = (Arc::new(self), limit.as_ref().map(|limit| limit.rows));
        let pass = Pass::new(&sort, limit, 0, sort.threads);
        stream::once(pass.sort(inputs))
            .map_ok(move |segments| sort.emit(segments, fetch))
            .try_flatten()
            .boxed()
    }

    fn folding<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        self.metrics.folding(|| self.with_scratch(work))
    }

    fn reconstructing<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        self.metrics.reconstructing(|| self.with_scratch(work))
    }

    /// Runs `work` with buffers that an earlier task has left in cache, if there are any.
    fn with_scratch<T>(&self, work: impl FnOnce(&mut Scratch) -> T) -> T {
        let mut scratch = lock(&self.idle).pop().unwrap_or_default();
        let result = work(&mut scratch);
        lock(&self.idle).push(scratch);
        result
    }
}

impl Pass {
    fn new(sort: &Arc<Sort>, limit: Option<Limit>, depth: usize, threads: usize) -> Arc<Self> {
        Arc::new(Self { sort: Arc::clone(sort), limit, depth, threads, trees: Mutex::default() })
    }

    /// Reads `inputs` to their end. Boxed because sorting a spilled range calls it again.
    fn sort(self: Arc<Self>, inputs: Vec<Input>) -> BoxFuture<'static, Result<Segments>> {
        async move {
            let count = inputs.len();
            let read = |input: Input| {
                Ingest::new(&self, input.partition, input.claim, count)
                    .read(input.batches, count == 1 && self.depth == 0)
            };
            let ingests = tasks::all(inputs.into_iter().map(read).collect()).await?;
            self.limit.iter().try_for_each(Limit::finish)?;
            // Placing bins is work too, and none for the thread that reads the result.
            match self.depth == 0 && self.threads > 1 && ingests.iter().any(Ingest::is_large) {
                true => tasks::spawn(self.finish(ingests)).await,
                false => self.finish(ingests).await,
            }
        }
        .boxed()
    }

    /// The segments of rows that have all been read.
    async fn finish(self: Arc<Self>, mut ingests: Vec<Ingest>) -> Result<Segments> {
        if ingests.iter().any(Ingest::is_counting) {
            if ingests.iter().all(Ingest::holds_only_counts) {
                let (tallies, claims): (Vec<_>, Vec<_>) =
                    ingests.into_iter().map(Ingest::into_tally).unzip();
                let counted = Counted::new(&self.sort.shape, tallies.into_iter().flatten());
                return Ok(self.counted(counted, Claim::join(claims)));
            }
            ingests = tasks::all(ingests.into_iter().map(Ingest::uncounted).collect()).await?;
        }
        if ingests.iter().any(Ingest::has_spilled) {
            let spilled = tasks::all(ingests.into_iter().map(Ingest::into_runs).collect()).await?;
            return self.ranges(spilled).await;
        }
        let (mut pile, mut bytes, mut claims) =
            (Pile::new(Arc::clone(&self.sort.shape)), 0, Vec::new());
        for (part, part_bytes, claim) in ingests.into_iter().map(Ingest::into_pile) {
            pile.append(part);
            bytes += part_bytes;
            claims.push(claim);
        }
        match Claim::join(claims) {
            Some(claim) => self.segment(pile, bytes, claim).await,
            None => Ok(Segments::none()),
        }
    }
}
