//! Rows that do not fit in memory: write them as runs, and sort each key range of those.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, internal_datafusion_err, resources_err};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::tasks::{flatten, joined};
use super::{Batches, Budget, Input, Sort};
use crate::sorter::Folded;
use crate::spill::{Ranges, Run, RunWriter, Spill};

/// Pieces per run, unless they would be smaller than `MIN_PIECE_BYTES`. The more there are, the more
/// runs can be cut into ranges that fit in memory in one step.
const PIECES_PER_RUN: usize = 256;
const MIN_PIECE_BYTES: usize = 32 << 10;

/// With fewer pieces to a run, the index could not divide the rows evenly.
const MIN_PIECES_PER_RUN: usize = 16;

/// Each level divides a range by four or more, so only rows that outgrow memory get this deep.
const MAX_DEPTH: usize = 32;

/// The part of its memory that a range's rows are meant to fill. The rest is for the fold's buffers,
/// and for the error in the index's estimate.
const RANGE_PERCENT: u64 = 45;

/// With less than this to each, ranges are sorted one at a time.
const MIN_LANE_BYTES: u64 = 2 << 20;

impl Sort {
    fn spill(&self) -> Result<Arc<Spill>> {
        self.spill
            .clone()
            .ok_or_else(|| internal_datafusion_err!("FractalSortExec spilled without a disk"))
    }

    /// Writes the rows of `folded` that are within the limit, and returns the run and its last row.
    /// `index_bytes` and `spilled_bytes` are those of the partition's earlier runs.
    pub(super) async fn write_run(
        &self,
        folded: Folded,
        budget: &mut Budget,
        partition: usize,
        index_bytes: usize,
        spilled_bytes: u64,
    ) -> Result<Option<(Run, RecordBatch)>> {
        if self.depth == MAX_DEPTH {
            return resources_err!(
                "FractalSortExec cannot fit its rows in memory. Raise `datafusion.runtime.memory_limit`"
            );
        }
        let (row_bytes, run_rows) = (folded.bytes_per_row(), folded.rows().min(self.limit()));
        let run_bytes = usize::try_from(run_rows).unwrap_or(usize::MAX).saturating_mul(row_bytes);
        // Pieces grow with the data, so that the index stays a small part of the budget.
        let for_index = spilled_bytes / (budget.size() as u64 / 1024).max(1);
        let piece_bytes = (run_bytes / PIECES_PER_RUN).max(MIN_PIECE_BYTES).max(for_index as usize);
        let piece_bytes = piece_bytes.min(run_bytes / MIN_PIECES_PER_RUN).min(budget.chunk_bytes());
        let piece_rows = (piece_bytes / row_bytes).max(1);

        let settled = self.settle(folded, budget, index_bytes, 1).await?;
        let (spill, depth, limit, metrics) =
            (self.spill()?, self.depth, self.limit(), self.metrics.clone());
        // A blocking task cannot be aborted, so it watches for this future to be dropped.
        let wanted = Arc::new(());
        let still_wanted = Arc::downgrade(&wanted);
        let write = move || {
            let mut writer = RunWriter::new(&spill, depth, partition);
            for batches in
                settled.batches(limit, piece_rows).take_while(|_| still_wanted.strong_count() > 0)
            {
                let batches = batches?;
                metrics.spill.spilled_rows.add(batches.iter().map(RecordBatch::num_rows).sum());
                metrics.spill.spilled_bytes.add(writer.write(batches)?);
            }
            let run = writer.finish()?;
            metrics.spill.spill_file_count.add(usize::from(run.is_some()));
            Ok(run)
        };
        joined(SpawnedTask::spawn_blocking(write).await)
    }

    /// Sorts the key ranges of `runs` one after another, the next ones ahead of time.
    pub(super) fn sort_ranges(self, runs: Vec<Run>, mut budget: Budget) -> Result<Batches> {
        let index_bytes: usize = runs.iter().map(Run::index_bytes).sum();
        budget.try_cover(
            index_bytes.saturating_add(budget.expected().min(budget.size() * 2)),
            index_bytes,
        );
        let spare = budget.size().saturating_sub(index_bytes) as u64;
        let ranges = Ranges::new(self.spill()?, runs);

        // One more than there are threads, since some range is always waiting for the disk.
        let most_lanes = self.threads as u64 + u64::from(self.threads > 1);
        // Fewer ranges at once are better than ranges that have to be spilled again.
        let lanes = (spare * RANGE_PERCENT / 100 / ranges.overlap_bytes().max(1))
            .min(spare / MIN_LANE_BYTES)
            .clamp(1, most_lanes);
        let lane_bytes = (spare / lanes) as usize;
        let read_bytes = lane_bytes / 32;
        let files = ranges.files();
        let inner = Self { fetch: None, on_cutoff: None, depth: self.depth + 1, ..self };
        let ranges =
            ranges.into_streams(lane_bytes as u64 * RANGE_PERCENT / 100, read_bytes).enumerate();
        let sorted = ranges.map(move |(partition, batches)| {
            // Two reads are in flight, and the fold holds on to a third.
            let input =
                Input { partition, batches, budget: budget.lend(lane_bytes - 3 * read_bytes) };
            SpawnedTask::spawn(inner.clone().sort(vec![input])).map(joined)
        });
        // Deleting large files takes a while, and is no work for the runtime's own threads.
        let delete = async move {
            joined(SpawnedTask::spawn_blocking(move || drop(files)).await.map(Ok))
                .map(|()| Vec::new())
        };
        Ok(stream::iter(sorted)
            .buffered(lanes as usize)
            .try_flatten()
            .chain(flatten(stream::once(delete)))
            .boxed())
    }
}
