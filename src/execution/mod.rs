//! Running one sort on DataFusion's runtime, within its memory pool.
//!
//! ```text
//! input ─► ingest ─┬─ fits ─────► settle ─► emit ─────────────────────► output
//!                  └─ does not ─► runs on disk ─► each key range is sorted like an input
//! ```

mod budget;
mod emit;
mod external;
mod ingest;
mod metrics;
mod settle;
mod tasks;

use std::sync::Arc;

use arrow::array::RecordBatch;
pub(crate) use budget::Budget;
use datafusion::common::Result;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use ingest::{Ingest, Ingested};
pub(crate) use metrics::SortMetrics;
use tasks::{all, flatten};

use crate::sorter::{Folded, Rebatcher, Shape};
use crate::spill::Spill;

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Turns a sorted batch of the shape's schema into one of the operator's.
pub(crate) type Project = Arc<dyn Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync>;

/// Hears of a row, of the shape's schema, after which no row is within the limit.
pub(crate) type OnCutoff = Arc<dyn Fn(&RecordBatch) -> Result<()> + Send + Sync>;

/// One sort of some inputs into one output.
#[derive(Clone)]
pub(crate) struct Sort {
    pub shape: Arc<Shape>,
    pub project: Project,
    pub fetch: Option<usize>,
    pub on_cutoff: Option<OnCutoff>,
    pub batch_rows: usize,
    /// The most tasks that may reconstruct at once.
    pub threads: usize,
    pub spill: Option<Arc<Spill>>,
    /// How many times these rows have been spilled already.
    pub depth: usize,
    pub metrics: SortMetrics,
}

/// One partition of the input, and the memory that it may use.
pub(crate) struct Input {
    pub partition: usize,
    /// Prepared by the shape.
    pub batches: Batches,
    pub budget: Budget,
}

impl Sort {
    /// The rows of `inputs` in order; where keys are equal, those of the earlier input first.
    pub fn run(self, inputs: Vec<Input>) -> Batches {
        let joined_bytes = inputs.first().map_or(0, |input| input.budget.joined_bytes());
        let rebatcher = Rebatcher::new(self.batch_rows, joined_bytes, 0);
        let remaining = self.fetch.unwrap_or(usize::MAX);
        let sorted = stream::once(self.sort(inputs)).try_flatten().boxed();
        // The sort is dropped with its last row, so that its memory is free while that is consumed.
        let batches =
            stream::try_unfold(Some((sorted, rebatcher, remaining)), |state| async move {
                let Some((mut sorted, mut rebatcher, mut remaining)) = state else {
                    return Ok(None);
                };
                match if remaining > 0 { sorted.try_next().await? } else { None } {
                    Some(batch) => {
                        let rows = batch.num_rows().min(remaining);
                        remaining -= rows;
                        let whole = rows == batch.num_rows();
                        rebatcher.push(if whole { batch } else { batch.slice(0, rows) })?;
                        Ok(Some((rebatcher.take(), Some((sorted, rebatcher, remaining)))))
                    }
                    None => rebatcher.flush().map(|()| Some((rebatcher.take(), None))),
                }
            });
        flatten(batches)
    }

    /// The most rows that are wanted.
    fn limit(&self) -> u64 {
        self.fetch.map_or(u64::MAX, |fetch| fetch as u64)
    }

    /// Reads `inputs` to their end. Boxed because sorting a spilled range calls it again.
    fn sort(self, inputs: Vec<Input>) -> BoxFuture<'static, Result<Batches>> {
        async move {
            let ingests =
                all(inputs.into_iter().map(|input| Ingest::consume(self.clone(), input)).collect())
                    .await?;
            if ingests.iter().any(Ingested::has_spilled) {
                let ingests = all(ingests.into_iter().map(Ingested::into_runs).collect()).await?;
                let (runs, budgets): (Vec<_>, Vec<_>) = ingests.into_iter().unzip();
                let Some(budget) = Budget::pool(budgets) else {
                    return Ok(stream::empty().boxed());
                };
                return self.sort_ranges(runs.into_iter().flatten().collect(), budget);
            }
            let (mut folded, mut budgets) = (Folded::new(&self.shape), Vec::new());
            for (part, budget) in ingests.into_iter().map(Ingested::into_folded) {
                folded.merge(part);
                budgets.push(budget);
            }
            match Budget::pool(budgets) {
                Some(budget) => self.emit(folded, budget).await,
                None => Ok(stream::empty().boxed()),
            }
        }
        .boxed()
    }
}
