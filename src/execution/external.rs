//! Rows that do not fit in memory: write them as runs, and sort each key range of those.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, internal_datafusion_err, resources_err};

use super::footprint::ARRAY_BYTES;
use super::ingest::Ingest;
use super::segment::{Segments, sizes};
use super::{Claim, Input, Pass, Sort};
use crate::payload::Copying;
use crate::sorter::{Load, Output, Pile, Sizes, Sorted, Tree};
use crate::spill::{KeyRange, Pieces, Ranges, Run, RunWriter, Spill};
use crate::tasks::{self, joined, lock};

/// Bounds on the bins of a run. The more there are, the more runs can be cut into ranges that fit
/// in memory; with too few, a range could not be divided at all.
const MIN_RUN_BINS: usize = 16;
const MAX_RUN_BINS: usize = 1024;

/// A piece has at least this many bytes, or else reading it would cost more than its rows do.
const MIN_PIECE_BYTES: usize = 12 << 10;

/// For the same reason it has the second of these for each of its arrays, until runs are so many
/// that it must do with less.
const PIECE_ARRAY_BYTES: (usize, usize) = (512, 8 << 10);

/// Runs that are spilled later try this many of the trees before theirs.
const CACHED_TREES: usize = 4;

/// Each level divides a range by four or more, so only rows that outgrow memory get this deep.
const MAX_DEPTH: usize = 32;

/// Sorting a range at full speed takes about this many times its size.
const WORKING_MULTIPLE: usize = 3;

/// The index, and values that stay in memory for the rows on disk, may each take this share of it.
const INDEX_SHARE: usize = 4;

/// What one partition has on disk.
#[derive(Default)]
pub(super) struct Spilled {
    pub runs: Vec<Run>,
    /// The memory that they keep in use.
    pub index_bytes: usize,
    resident_bytes: usize,
}

impl Ingest {
    /// Empties the pile, or most of it.
    pub(super) async fn make_room(&mut self) -> Result<()> {
        let is_worth_pruning =
            self.pass.limit.as_ref().is_some_and(|limit| self.pile.rows() / 2 > limit.rows / 4 * 3);
        if !(is_worth_pruning && self.try_prune().await?) {
            self.spill().await?;
            self.claim.give_way(self.held());
        }
        Ok(())
    }

    /// Spills what is still in memory.
    pub async fn into_runs(mut self) -> Result<(Spilled, Claim)> {
        if self.pile.rows() > 0 {
            self.spill().await?;
        }
        Ok((self.spilled, self.claim))
    }

    /// Folds the pile, and writes the bins that have rows within the limit.
    async fn spill(&mut self) -> Result<()> {
        let pass = Arc::clone(&self.pass);
        if pass.depth == MAX_DEPTH {
            return resources_err!(
                "FractalSortExec cannot fit its rows in memory. Raise `datafusion.runtime.memory_limit`"
            );
        }
        let (spill, held) = (pass.spill()?, self.held());
        let sizes = sizes(self.pile.load(), self.threads, held, &mut self.claim);
        let tree = pass.sort.metrics.folding(|| self.tree());
        let mut sorted = pass.fold(self.take_pile(), Arc::clone(&tree), sizes, false).await?;
        sorted.keep_shared(|buffers| {
            let room =
                (self.claim.size() / INDEX_SHARE).saturating_sub(self.spilled.resident_bytes);
            let kept = spill.format.residents.keep(buffers, room);
            self.spilled.resident_bytes += kept.unwrap_or(0);
            self.spilled.index_bytes += kept.unwrap_or(0);
            kept.is_some()
        });

        let mut rows = sorted.rows();
        if let Some(limit) =
            pass.limit.as_ref().map(|limit| limit.rows.max(1)).filter(|&limit| limit <= rows)
        {
            let last = sorted.leaf(limit - 1);
            let (end, bin) = if last.is_one_key() {
                (limit, last.parts.start)
            } else {
                (last.ranks.end, last.parts.end)
            };
            self.cut_off_at(&tree.bound(&pass.sort.shape.keys, bin));
            rows = end;
        }
        let writer = Arc::new(RunWriter::new(spill, pass.depth, self.partition));
        let run = writer.finish(tree, pass.write(sorted, rows, &writer).await?).await?;
        pass.sort.metrics.spill.spill_file_count.add(1);
        pass.sort.metrics.spill.spilled_rows.add(rows);
        pass.sort.metrics.refolds.add(usize::from(pass.depth > 0 && self.spilled.runs.is_empty()));
        self.spilled.index_bytes += run.index_bytes();
        self.spilled.runs.push(run);
        Ok(())
    }

    /// The tree of an earlier run if it suits this one: their pieces then end at the same keys.
    fn tree(&mut self) -> Arc<Tree> {
        let (arrays, (least, best)) = (self.pass.sort.shape.arrays(), PIECE_ARRAY_BYTES);
        // One piece of each run makes a range, which must fit.
        let fitting = self.claim.size()
            / (2 * WORKING_MULTIPLE)
            / (self.spilled.runs.len() + 1).next_power_of_two();
        let pieces = self.footprint.bytes
            / fitting.clamp(least * arrays, best * arrays).max(MIN_PIECE_BYTES);
        // An index that has outgrown its share goes on with the fewest pieces.
        let is_full = self.spilled.index_bytes - self.spilled.resident_bytes
            > self.claim.size() / INDEX_SHARE;
        let bins = pieces.min(self.pile.rows() / 4).clamp(MIN_RUN_BINS, MAX_RUN_BINS);
        let bins = if is_full { MIN_RUN_BINS } else { 1 << bins.ilog2() };
        let mut trees = lock(&self.pass.trees);
        let tree = self.pile.place_again(bins, trees.iter().rev());
        if !trees.iter().any(|cached| Arc::ptr_eq(cached, &tree)) {
            self.spilled.index_bytes += 2 * tree.heap_bytes();
            if trees.len() == CACHED_TREES {
                trees.remove(0);
            }
            trees.push(Arc::clone(&tree));
        }
        tree
    }
}

impl Sort {
    /// Writes `ranks` of `sorted`, a leaf at a time.
    async fn write_job(
        &self,
        sorted: &Sorted,
        mut ranks: Range<usize>,
        writer: &RunWriter,
        task: usize,
    ) -> Result<Pieces> {
        let output = Output {
            columns: self.shape.types.len(),
            copying: Copying::ALL,
            ordered: false,
            batch_rows: Pile::MAX_BATCH_ROWS,
            first_rank: None,
        };
        let mut pieces = writer.start(task);
        while !ranks.is_empty() {
            let bin = sorted.leaf(ranks.start).parts.start;
            let batches = self
                .reconstructing(|scratch| sorted.reconstruct_leaf(&mut ranks, output, scratch))?;
            for batch in batches {
                let bytes =
                    self.metrics.reconstructing(|| writer.push(&mut pieces, &batch, bin))?;
                self.metrics.spill.spilled_bytes.add(bytes);
                if pieces.are_due() {
                    writer.flush(&mut pieces).await?;
                }
            }
        }
        writer.flush(&mut pieces).await?;
        Ok(pieces.written())
    }
}

impl Pass {
    fn spill(&self) -> Result<Arc<Spill>> {
        self.sort
            .spill
            .clone()
            .ok_or_else(|| internal_datafusion_err!("FractalSortExec spilled without a disk"))
    }

    /// Writes the first `rows` of `sorted`, grouped by bin as they are.
    async fn write(
        &self,
        sorted: Sorted,
        rows: usize,
        writer: &Arc<RunWriter>,
    ) -> Result<Vec<Pieces>> {
        let ends = std::iter::successors(Some(0), |&rank| {
            (rank < rows).then(|| sorted.job_end(rank).min(rows))
        });
        let jobs: Vec<_> = ends.clone().zip(ends.skip(1)).map(|(start, end)| start..end).collect();
        let (threads, sorted) = (writer.tasks(sorted.sizes().tasks)?, Arc::new(sorted));
        let (sort, writer) = (Arc::clone(&self.sort), Arc::clone(writer));
        let write = move |ranks, task| {
            let (sort, sorted, writer) =
                (Arc::clone(&sort), Arc::clone(&sorted), Arc::clone(&writer));
            async move { sort.write_job(&sorted, ranks, &writer, task).await }
        };
        tasks::share(jobs, threads, write).await
    }

    /// The segments of the key ranges of `spilled`, which are read and folded ahead of time.
    pub(super) async fn ranges(
        self: Arc<Self>,
        spilled: Vec<(Spilled, Claim)>,
    ) -> Result<Segments> {
        let (spilled, claims): (Vec<_>, Vec<_>) = spilled.into_iter().unzip();
        let Some(mut claim) = Claim::join(claims) else { return Ok(Segments::none()) };
        let index_bytes: usize = spilled.iter().map(|spilled| spilled.index_bytes).sum();
        let partitions = spilled.len();
        let runs: Vec<Run> = spilled.into_iter().flat_map(|spilled| spilled.runs).collect();
        let (rows, bytes) =
            runs.iter().map(Run::load).fold((0, 0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
        let sizes = Sizes::new(Load::new(&self.sort.shape, rows, bytes), 1, usize::MAX);
        claim.may_hold(claim.expected().min(2 * claim.size()));
        let room = claim.size().saturating_sub(index_bytes);
        // A range of one leaf needs no second fold.
        let wanted = (sizes.row_bytes * sizes.leaf_rows * 3 / 2)
            .min(room / (Sizes::jobs_for(self.threads) + 1) / (4 * WORKING_MULTIPLE));
        let mut ranges = Ranges::new(self.spill()?, runs, partitions, wanted, room / 3 * 2);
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
                let pass = Self::new(&self.sort, None, self.depth + 1, share);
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
        Ok(Segments::chain(sorts, threads))
    }

    /// The memory to sort `range` in, at most `room`, and how much of it to read at a time.
    fn cost(&self, range: &KeyRange, room: usize) -> (usize, usize) {
        let shape = &self.sort.shape;
        let bytes = range.bytes + range.pieces() * shape.types.len() * ARRAY_BYTES;
        let load = Load::new(shape, range.rows, range.bytes);
        let (least, best) = (load.least_workspace(), Sizes::new(load, 1, usize::MAX).workspace);
        let wanted = bytes
            + bytes / 16
            + best.min(room / Sizes::jobs_for(self.threads)).max(least + least / 8);
        if wanted <= room { (wanted, bytes) } else { (room, room / 16) }
    }
}
