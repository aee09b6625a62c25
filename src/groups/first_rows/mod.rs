//! Dropping, as they come, the rows that cannot be among the first of their group.
//!
//! This only saves work. It passes on every row that may be wanted and some that are not, in the
//! order in which they came, and a sort and a kernel above it decide. So it can stop at any time:
//! when memory is short or groups are too many, it passes on what it holds and starts afresh, or
//! steps aside if it has dropped little.

mod candidates;
mod contest;
mod leaders;
mod order;

use std::sync::Arc;

use arrow::array::RecordBatch;
use candidates::Candidates;
use contest::Contest;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalSortExpr;
use futures::{StreamExt, TryStreamExt, stream};
pub(crate) use leaders::Ranking;

use super::resources::{Expr, RecordBatches, Resources, slices};
use crate::execution::Claim;

/// Losers are swept out when this much is held, and then whenever what is held has doubled.
const FIRST_SWEEP_BYTES: usize = 4 << 20;

/// After a sweep, there must be room for this share more, or the next would follow at once.
const HEADROOM_SHARE: usize = 4;

/// A table with a slot for every key is made before it is charged, so it may take only this share.
const SLOTS_SHARE: usize = 4;

/// The rows of each group whose rank is at most `most`.
#[derive(Debug)]
pub(crate) struct FirstRows {
    /// Comparable, and no floats.
    pub group_keys: Vec<Expr>,
    pub order: Vec<PhysicalSortExpr>,
    pub ranking: Ranking,
    /// At least one.
    pub most: usize,
}

struct Sieve {
    first: Arc<FirstRows>,
    input: RecordBatches,
    resources: Resources,
    claim: Claim,
    candidates: Candidates,
    /// Whether the last round dropped enough to be worth another.
    is_useful: bool,
}

impl FirstRows {
    pub fn run(self: &Arc<Self>, input: RecordBatches, resources: &Resources) -> RecordBatches {
        let input = input.map_ok(|batch| stream::iter(slices(batch)).map(Ok)).try_flatten();
        let sieve = Sieve {
            first: Arc::clone(self),
            input: input.fuse().boxed(),
            resources: resources.clone(),
            claim: resources.spare_claim(),
            candidates: Candidates::default(),
            is_useful: true,
        };
        stream::try_unfold(sieve, |mut sieve| async {
            Ok(sieve.next().await?.map(|batch| (batch, sieve)))
        })
        .boxed()
    }
}

impl Sieve {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let candidate = self.candidates.pop();
            self.claim.shrink_to(self.candidates.bytes);
            if candidate.is_some() {
                return Ok(candidate);
            }
            match self.input.try_next().await? {
                Some(batch) if self.is_useful => self.round(batch).await?,
                passed => return Ok(passed),
            }
        }
    }

    /// Reads from `batch` on until the input ends or there is no more room.
    async fn round(&mut self, batch: RecordBatch) -> Result<()> {
        let mut contest =
            Contest::new(&self.first, batch.schema_ref(), self.claim.expected() / SLOTS_SHARE)?;
        let (mut next, mut sweep_bytes, batch_rows) =
            (Some(batch), FIRST_SWEEP_BYTES, self.resources.batch_rows());
        while let Some(batch) = next.take() {
            // Without a limit, a batch that its source keeps costs nothing to hold.
            let is_free = !self.claim.is_bounded()
                && batch.columns().iter().all(|column| Arc::strong_count(column) > 1);
            let (first_number, earlier_bytes) = (contest.leads.len(), self.candidates.bytes);
            if self.resources.metrics.computing(|| contest.enter(&self.first, &batch))? {
                self.candidates.push(batch, first_number);
            }
            sweep_bytes += if is_free { self.candidates.bytes - earlier_bytes } else { 0 };

            let fits = self.claim.may_hold(self.candidates.bytes + contest.bytes());
            if contest.is_full() || contest.is_busy() && !self.claim.is_bounded() {
                break;
            }
            if !fits || self.candidates.bytes > sweep_bytes {
                self.candidates.sweep(&contest.leads, batch_rows).await?;
                sweep_bytes = FIRST_SWEEP_BYTES.max(2 * self.candidates.bytes);
                let bytes = self.candidates.bytes + contest.bytes();
                if !self.claim.may_hold(bytes + bytes / HEADROOM_SHARE) {
                    break;
                }
            }
            next = self.input.try_next().await?;
        }
        // Under a limit, it may still save a spill.
        let (is_busy, leads) =
            (contest.is_busy() && !self.claim.is_bounded(), contest.into_leads());
        self.candidates.sweep(&leads, batch_rows).await?;
        self.is_useful = !is_busy && self.candidates.rows() <= leads.len() / 2;
        Ok(())
    }
}
