//! One pass from inputs to sorted key ranges: a single one if the rows fit in memory.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::first_keys::{ExpectedRows, FirstKeys, Kept};
use super::footprint::ARRAY_BYTES;
use super::ingest::{Ingest, Pass};
use super::ledger::Claim;
use super::limit::Limit;
use super::range::SortedRanges;
use super::runs::{Spilled, WORKING_MULTIPLE};
use super::sort::{Input, Sort};
use crate::sorter::{Counted, Load, Sizes, Unsorted};
use crate::spill::{KeyRange, Ranges, Run, Spill};
use crate::tasks::{self, joined};

/// Ranges grow into this many times the memory that the runs had, if it is free.
const GROWTH_MULTIPLE: usize = 2;

/// Ranges are meant to be this many times smaller than would fit, since some come out larger.
const UNEVEN_MULTIPLE: usize = 4;

/// A range that is too large is read this share of the memory at a time, to be spilled again.
const READ_SHARE: usize = 16;

/// Rows take up to this share more in memory than they were counted at on disk.
const SLACK_SHARE: usize = 16;

impl Sort {
    /// The rows of `inputs` in order; where keys are equal, those of the earlier input first.
    pub fn run(
        self,
        inputs: Vec<Input>,
        spill: Option<Spill>,
        limit: Option<Limit>,
        expected_rows: ExpectedRows,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (sort, fetch) = (Arc::new(self), limit.as_ref().map(|limit| limit.rows));
        let pass = Arc::new(Pass {
            first_keys: limit.is_none().then(|| Arc::new(FirstKeys::new(expected_rows))),
            limit: limit.map(Arc::new),
            ..Pass::new(&sort, sort.threads, 0, spill)
        });
        stream::once(pass.sort(inputs))
            .map_ok(move |ranges| sort.emit(ranges, fetch))
            .try_flatten()
            .boxed()
    }
}

impl Pass {
    /// Reads `inputs` to their end. Boxed because sorting a spilled range calls it again.
    fn sort(self: Arc<Self>, inputs: Vec<Input>) -> BoxFuture<'static, Result<SortedRanges>> {
        async move {
            let count = inputs.len();
            let read = |input: Input| {
                Ingest::new(&self, input.partition, input.claim, count)
                    .read(input.batches, count == 1 && self.depth == 0)
            };
            let ingests = tasks::all(inputs.into_iter().map(read).collect()).await?;
            self.limit.iter().try_for_each(|limit| limit.finish())?;
            // Placing bins is work too, and none for the thread that reads the result.
            match self.depth == 0 && self.threads > 1 && ingests.iter().any(Ingest::is_large) {
                true => tasks::spawn(self.finish(ingests)).await,
                false => self.finish(ingests).await,
            }
        }
        .boxed()
    }

    /// The key ranges of rows that have all been read.
    pub(super) async fn finish(self: Arc<Self>, mut ingests: Vec<Ingest>) -> Result<SortedRanges> {
        if ingests.iter().any(Ingest::is_counting) {
            if ingests
                .iter()
                .all(|ingest| ingest.held.unsorted.rows() == 0 && !ingest.has_spilled())
            {
                let (inputs, claims): (Vec<_>, Vec<_>) =
                    ingests.into_iter().map(|ingest| (ingest.counting, ingest.held.claim)).unzip();
                let counted = Counted::new(&self.sort.shape, inputs.into_iter().flatten());
                return Ok(self.sort.counted(counted, Claim::join(claims)));
            }
            ingests = each(ingests, |ingest| ingest.uncount().boxed()).await?;
        }
        if ingests.iter().any(Ingest::has_spilled) {
            return self.finish_spilled(ingests).await;
        }
        let parts =
            ingests.into_iter().map(|mut ingest| (ingest.held.take_unsorted(), ingest.held.claim));
        let (parts, claims): (Vec<_>, Vec<_>) = parts.unzip();
        let Some(claim) = Claim::join(claims) else { return Ok(SortedRanges::none()) };
        self.sort.sort_range(self.joined_rows(parts), claim, self.threads, self.depth > 0).await
    }

    /// The rows that stayed in memory, and then the key ranges on disk.
    async fn finish_spilled(self: Arc<Self>, ingests: Vec<Ingest>) -> Result<SortedRanges> {
        // In two steps, since any partition may yet give up keeping rows for all.
        let ingests = each(ingests, |ingest| ingest.keep_first_keys().boxed()).await?;
        let (mut parts, mut spilled, mut claims) = (Vec::new(), Vec::new(), Vec::new());
        for ingest in each(ingests, |ingest| ingest.spill().boxed()).await? {
            parts.extend(ingest.kept.map(Kept::into_unsorted));
            spilled.push(ingest.spilled);
            claims.push(ingest.held.claim);
        }
        let Some(mut claim) = Claim::join(claims) else { return Ok(SortedRanges::none()) };
        let (kept, threads) = (self.joined_rows(parts), self.threads);
        if kept.0.rows() == 0 {
            return self.ranges(spilled, claim).await;
        }
        let index_bytes: usize = spilled.iter().map(|spilled| spilled.index_bytes).sum();
        let loan = claim.lend(claim.size().saturating_sub(index_bytes));
        let first = self.sort.sort_range(kept, loan, threads, false).await;
        let later = async move {
            claim.reclaim(usize::MAX).await;
            tasks::spawn(self.ranges(spilled, claim)).await
        };
        let sorts = stream::iter([Ok(ready(first).boxed()), Ok(later.boxed())]);
        Ok(SortedRanges::chain(sorts.boxed(), threads))
    }

    /// Each of `parts` comes with the memory that it takes, and so does the result.
    fn joined_rows(&self, parts: Vec<(Unsorted, usize)>) -> (Unsorted, usize) {
        let (mut all, mut all_bytes) = (Unsorted::new(Arc::clone(&self.sort.shape)), 0);
        for (unsorted, bytes) in parts {
            all.append(unsorted);
            all_bytes += bytes;
        }
        (all, all_bytes)
    }

    /// The key ranges of `spilled`, which are read and folded ahead of time.
    async fn ranges(
        self: Arc<Self>,
        spilled: Vec<Spilled>,
        mut claim: Claim,
    ) -> Result<SortedRanges> {
        let index_bytes: usize = spilled.iter().map(|spilled| spilled.index_bytes).sum();
        let (partitions, spill) = (spilled.len(), Arc::clone(&self.disk()?.spill));
        let runs: Vec<Run> = spilled.into_iter().flat_map(|spilled| spilled.runs).collect();
        let (rows, bytes) =
            runs.iter().map(Run::load).fold((0, 0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
        let sizes = Sizes::new(Load::new(&self.sort.shape, rows, bytes), 1, usize::MAX);
        claim.may_hold(claim.expected().min(GROWTH_MULTIPLE * claim.size()));
        let room = claim.size().saturating_sub(index_bytes);
        // A range of up to two leaves needs no second fold, so it aims between one and two.
        let wanted = (sizes.row_bytes * sizes.leaf_rows * 3 / 2)
            .min(room / (Sizes::jobs_for(self.threads) + 1) / (UNEVEN_MULTIPLE * WORKING_MULTIPLE));
        // The other third is to work in.
        let mut ranges = Ranges::new(Arc::clone(&spill), runs, partitions, wanted, room / 3 * 2);
        self.sort.metrics.spill.spilled_bytes.add(ranges.join_files(self.threads).await?);
        let index_bytes = index_bytes + ranges.stream_bytes();

        // The operators above are about to start, and may need all that the ranges do not.
        let threads = self.threads;
        let lane_bytes = {
            let (largest, shape) = (ranges.largest(), &self.sort.shape);
            let best = Sizes::new(
                Load::new(shape, largest.div_ceil(sizes.row_bytes), largest),
                1,
                usize::MAX,
            );
            (WORKING_MULTIPLE * largest).max(largest + best.workspace)
        };
        claim.shrink_to(index_bytes + (Sizes::jobs_for(threads) + 1) * lane_bytes);
        let room = claim.size().saturating_sub(index_bytes);
        let sorts = tasks::produced(Sizes::jobs_for(threads), move |sender| async move {
            for (number, range) in ranges.by_ref().enumerate() {
                let Ok(permit) = sender.reserve().await else { break };
                let (bytes, read_bytes) = self.cost(&range, room);
                claim.reclaim(index_bytes + bytes).await;
                let (claim, batches) = (claim.lend(bytes), range.into_batches(read_bytes).await);
                let share = (threads * bytes / room.max(1)).max(1);
                let pass =
                    Arc::new(Self::new(&self.sort, share, self.depth + 1, Some(spill.within())));
                permit.send(tasks::spawn(pass.sort(vec![Input {
                    partition: number,
                    batches,
                    claim,
                }])));
            }
            // Deleting large files takes a while, and is no work for the runtime's own threads.
            claim.reclaim(usize::MAX).await;
            joined(SpawnedTask::spawn_blocking(move || drop(ranges)).await.map(Ok))
        });
        Ok(SortedRanges::chain(sorts, threads))
    }

    /// The memory to sort `range` in, at most `room`, and how much of it to read at a time.
    fn cost(&self, range: &KeyRange, room: usize) -> (usize, usize) {
        let shape = &self.sort.shape;
        let bytes = range.bytes + range.slices() * shape.types.len() * ARRAY_BYTES;
        let load = Load::new(shape, range.rows, range.bytes);
        let (least, best) = (load.least_workspace(), Sizes::new(load, 1, usize::MAX).workspace);
        let wanted = bytes
            + bytes / SLACK_SHARE
            + best.min(room / Sizes::jobs_for(self.threads)).max(least + 2 * least / SLACK_SHARE);
        if wanted <= room { (wanted, bytes) } else { (room, room / READ_SHARE) }
    }
}

/// Has all of `ingests` take `step`, side by side.
async fn each(
    ingests: Vec<Ingest>,
    step: fn(&mut Ingest) -> BoxFuture<'_, Result<()>>,
) -> Result<Vec<Ingest>> {
    let one = |mut ingest: Ingest| async move { step(&mut ingest).await.map(|()| ingest) };
    tasks::all(ingests.into_iter().map(one).collect()).await
}
