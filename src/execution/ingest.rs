//! Reading one partition: fold each batch, and make room when memory runs out.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::TryStreamExt;

use super::{Budget, Input, Sort};
use crate::histogram::{CHUNK_ROWS, LEAF_ROWS};
use crate::sorter::{Fold, Folded, batch_bytes};
use crate::spill::Run;

/// Less than this is not worth a run: its index would take a large part of what it frees.
const MIN_RUN_BYTES: usize = 128 << 10;

/// Under a limit, rows past it are dropped once this many times the limit are held.
const PRUNE_MULTIPLE: u64 = 2;

pub(super) struct Ingest {
    sort: Sort,
    partition: usize,
    budget: Budget,
    fold: Fold,
    runs: Vec<Run>,
    index_bytes: usize,
    spilled_bytes: u64,
}

/// A partition that has been read to its end.
pub(super) struct Ingested {
    ingest: Ingest,
    folded: Folded,
}

impl Ingest {
    pub async fn consume(sort: Sort, input: Input) -> Result<Ingested> {
        let Input { partition, mut batches, budget } = input;
        let fold = Fold::new(Arc::clone(&sort.shape));
        let mut ingest = Self {
            sort,
            partition,
            budget,
            fold,
            runs: Vec::new(),
            index_bytes: 0,
            spilled_bytes: 0,
        };
        while let Some(batch) = batches.try_next().await? {
            ingest.add(batch).await?;
            ingest.prune().await?;
        }
        drop(batches);
        let folded = ingest.take()?;
        Ok(Ingested { ingest, folded })
    }

    async fn add(&mut self, mut rest: RecordBatch) -> Result<()> {
        while rest.num_rows() > 0 {
            let chunk_bytes = self.budget.chunk_bytes();
            let (part, bytes) = self.head(&rest, chunk_bytes);
            let needed = self.needed(part.num_rows(), bytes, chunk_bytes);
            if !self.budget.try_cover(needed, self.index_bytes) {
                if self.sort.spill.is_some() && self.fold.held_bytes() >= MIN_RUN_BYTES {
                    let folded = self.take()?;
                    self.spill(folded).await?;
                    continue;
                }
                if self.budget.chunk_bytes() < chunk_bytes {
                    continue;
                }
                // Sorts that all wait while holding rows would wait for each other.
                if self.fold.rows() > 0
                    && self.budget.try_grow_to(needed).is_err()
                    && self.budget.could_hold(needed)
                {
                    let folded = self.take()?;
                    self.spill(folded).await?;
                    self.budget.resize(self.index_bytes);
                    continue;
                }
                self.budget.require(needed).await?;
            }
            rest = rest.slice(part.num_rows(), rest.num_rows() - part.num_rows());
            if self.sort.metrics.folding(|| self.fold.push(&part, bytes, chunk_bytes))? {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// The first rows of `batch` that fit in a chunk, at least one, and their size.
    fn head(&self, batch: &RecordBatch, chunk_bytes: usize) -> (RecordBatch, usize) {
        let scratch = self.sort.shape.scratch_per_row(0);
        let mut rows = batch.num_rows().min(CHUNK_ROWS).min(chunk_bytes / scratch).max(1);
        loop {
            let part = if rows == batch.num_rows() { batch.clone() } else { batch.slice(0, rows) };
            let bytes = batch_bytes(&part);
            let chunks = (bytes + rows * scratch).div_ceil(chunk_bytes);
            if chunks == 1 || rows == 1 {
                return (part, bytes);
            }
            rows = rows.div_ceil(chunks);
        }
    }

    /// The memory to hold before `rows` more rows are pushed. It includes room to reconstruct a leaf,
    /// so that neither spilling nor emitting has to ask the pool for anything.
    fn needed(&self, rows: usize, bytes: usize, chunk_bytes: usize) -> usize {
        let (held, all_rows) = (self.fold.held_bytes() + bytes, self.fold.rows() + rows as u64);
        let row_bytes = bytes.div_ceil(rows);
        let leaf = self
            .sort
            .task_bytes(all_rows.min(LEAF_ROWS as u64) as usize, row_bytes)
            .min(chunk_bytes);
        self.index_bytes + self.fold.peak_bytes(rows, bytes) + leaf.max(held / 64)
    }

    fn take(&mut self) -> Result<Folded> {
        self.sort.metrics.folding(|| self.fold.take())
    }

    async fn spill(&mut self, folded: Folded) -> Result<()> {
        let was_full = self.sort.fetch.is_some_and(|fetch| folded.rows() >= fetch as u64);
        let written = self
            .sort
            .write_run(
                folded,
                &mut self.budget,
                self.partition,
                self.index_bytes,
                self.spilled_bytes,
            )
            .await?;
        if let Some((run, last)) = written {
            self.index_bytes += run.index_bytes();
            self.spilled_bytes += run.row_bytes();
            self.runs.push(run);
            if was_full {
                self.cut_off_after(&last)?;
            }
        }
        self.budget.give_way(self.index_bytes);
        Ok(())
    }

    /// Keeps only the rows within the limit. The counts tell which leaves hold them, and no other
    /// leaf is reconstructed.
    async fn prune(&mut self) -> Result<()> {
        let Some(fetch) = self.sort.fetch else { return Ok(()) };
        if self.fold.rows() < (fetch as u64).saturating_mul(PRUNE_MULTIPLE).max(CHUNK_ROWS as u64) {
            return Ok(());
        }
        // The old rows and the kept ones exist side by side. If they cannot, a spill prunes instead.
        let (before, chunk_bytes) = (self.budget.size(), self.budget.chunk_bytes());
        let kept_bytes = self.fold.held_bytes() / PRUNE_MULTIPLE as usize
            + chunk_bytes.min(self.fold.held_bytes());
        if !self.budget.try_cover(self.needed(1, 0, chunk_bytes) + kept_bytes, self.index_bytes) {
            return Ok(());
        }
        let folded = self.take()?;
        let settled =
            self.sort.settle(folded, &mut self.budget, self.index_bytes + kept_bytes, 1).await?;
        let mut last = None;
        self.fold.forget_cutoff();
        for batches in settled.batches(fetch as u64, self.sort.batch_rows) {
            for batch in batches? {
                self.sort
                    .metrics
                    .folding(|| self.fold.push(&batch, batch_bytes(&batch), chunk_bytes))?;
                last = Some(batch.slice(batch.num_rows() - 1, 1));
            }
            tokio::task::yield_now().await;
        }
        self.budget.resize(before.min(self.needed(1, 0, chunk_bytes)));
        last.map_or(Ok(()), |last| self.cut_off_after(&last))
    }

    fn cut_off_after(&mut self, last: &RecordBatch) -> Result<()> {
        self.fold.cut_off_after(last);
        self.sort.on_cutoff.as_ref().map_or(Ok(()), |on_cutoff| on_cutoff(last))
    }
}

impl Ingested {
    pub fn has_spilled(&self) -> bool {
        !self.ingest.runs.is_empty()
    }

    pub fn into_folded(self) -> (Folded, Budget) {
        (self.folded, self.ingest.budget)
    }

    /// Spills what is still in memory.
    pub async fn into_runs(mut self) -> Result<(Vec<Run>, Budget)> {
        self.ingest.spill(self.folded).await?;
        Ok((self.ingest.runs, self.ingest.budget))
    }
}
