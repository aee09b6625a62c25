//! Reading one partition: hold each batch, and make room when memory runs out.

use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use futures::TryStreamExt;

use super::first_keys::{FirstKeys, Kept};
use super::held::Held;
use super::ledger::Claim;
use super::limit::{Limit, MAX_UNUSED_BYTES, Pruner};
use super::runs::{Disk, Spilled};
use super::sort::{Batches, Sort};
use crate::payload::{Batch, Interner};
use crate::sorter::{Counted, Counting, Unsorted};
use crate::spill::Spill;
use crate::tasks;

/// Up to this many rows are not worth waking another task for.
const SMALL_ROWS: usize = 1 << 15;

/// Counters may take this share of the memory.
const COUNTERS_SHARE: usize = 16;

/// The dictionary that a column's batches are given to share is at most this share of it.
const INTERNED_SHARE: usize = 4;

/// One time through the histogram: that of the input, or of a key range that was spilled.
pub(super) struct Pass {
    pub sort: Arc<Sort>,
    pub threads: usize,
    /// How many times these rows have been spilled already.
    pub depth: usize,
    pub disk: Option<Disk>,
    pub limit: Option<Arc<Limit>>,
    pub first_keys: Option<Arc<FirstKeys>>,
}

impl Pass {
    pub fn new(sort: &Arc<Sort>, threads: usize, depth: usize, spill: Option<Spill>) -> Self {
        let disk = spill.map(|spill| Disk::new(spill, depth));
        Self { sort: Arc::clone(sort), threads, depth, disk, limit: None, first_keys: None }
    }

    pub fn disk(&self) -> Result<&Disk> {
        let missing = || internal_datafusion_err!("FractalSortExec spilled without a disk");
        self.disk.as_ref().ok_or_else(missing)
    }
}

pub(super) struct Ingest {
    pub pass: Arc<Pass>,
    pub held: Held,
    pub spilled: Spilled,
    pub kept: Option<Kept>,
    pub counting: Option<Counting>,
    partition: usize,
    pruner: Option<Pruner>,
    interners: Vec<Interner>,
}

impl Ingest {
    /// For one of `siblings` partitions.
    pub fn new(pass: &Arc<Pass>, partition: usize, claim: Claim, siblings: usize) -> Self {
        let (shape, is_input) = (&pass.sort.shape, pass.depth == 0);
        let spill = pass.disk.as_ref().map(|disk| Arc::clone(&disk.spill));
        let mut held = Held::new(&pass.sort, (pass.threads / siblings).max(1), claim, spill);
        held.pays_for_uniting = is_input;
        held.max_unused = if pass.limit.is_some() { MAX_UNUSED_BYTES } else { usize::MAX };
        // A range from disk is in memory all at once, and its slices are too short to be worth it.
        let interned = if is_input { shape.types.len() } else { 0 };
        let interned_bytes = held.claim.expected() / INTERNED_SHARE;
        let counting = Counting::new(shape, held.claim.expected() / COUNTERS_SHARE);
        Self {
            pass: Arc::clone(pass),
            held,
            spilled: Spilled::default(),
            kept: pass.first_keys.as_ref().map(|first| Kept::new(first, shape)),
            counting: counting.filter(|_| is_input && pass.limit.is_none()),
            partition,
            pruner: pass.limit.as_ref().map(|limit| Pruner::new(limit, partition)),
            interners: (0..interned).map(|_| Interner::new(interned_bytes)).collect(),
        }
    }

    /// Adds all of `batches`. `in_place` says that this starts on the task that reads the result,
    /// which it then leaves unless the input is small.
    pub async fn read(mut self, mut batches: Batches, in_place: bool) -> Result<Self> {
        let (leaves, mut rows) = (in_place && self.held.threads > 1, 0);
        while let Some(batch) = batches.try_next().await? {
            rows += batch.rows;
            self.add(batch).await?;
            if leaves && rows > SMALL_ROWS {
                return tasks::spawn(self.read_rest(batches)).await;
            }
        }
        self.end_of_input();
        Ok(self)
    }

    async fn read_rest(mut self, mut batches: Batches) -> Result<Self> {
        while let Some(batch) = batches.try_next().await? {
            self.add(batch).await?;
        }
        self.end_of_input();
        Ok(self)
    }

    pub async fn add(&mut self, batch: Batch) -> Result<()> {
        self.held.source_keeps =
            batch.columns.first().is_some_and(|column| Arc::strong_count(column) > 1);
        for (number, part) in Unsorted::parts_of(batch).enumerate() {
            if let Some(part) = self.sift(part)? {
                self.hold(part).await?;
                let rows = self.held.unsorted.rows();
                if let Some(pruner) = self.pruner.as_mut().filter(|pruner| pruner.is_due(rows)) {
                    pruner.prune(&mut self.held).await?;
                }
            }
            if self.counting.as_ref().is_some_and(Counting::has_given_up) {
                self.uncount().await?;
            }
            if number > 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// What must be held of `batch`: not the rows that are counted, or past the limit.
    pub fn sift(&mut self, mut batch: Batch) -> Result<Option<Batch>> {
        let sort = Arc::clone(&self.pass.sort);
        sort.metrics.folding(|| {
            if let Some(counting) = &mut self.counting
                && counting.take(&batch, &mut self.held.unsorted)
            {
                self.held.take_unsorted();
                self.count_beside();
                return self.held.claim.require(self.held.in_use()).map(|()| None);
            }
            if let Some(pruner) = &self.pruner {
                batch = pruner.within_limit(&sort.shape.keys, batch)?;
            }
            if batch.rows == 0 {
                return Ok(None);
            }
            for (column, interner) in batch.columns.iter_mut().zip(&mut self.interners) {
                *column = interner.intern(column)?;
            }
            Ok(Some(batch))
        })
    }

    async fn hold(&mut self, mut batch: Batch) -> Result<()> {
        while let Some(rest) = self.held.add(batch, self.freeable()).await? {
            self.make_room().await?;
            batch = rest;
        }
        Ok(())
    }

    /// What a spill could free beside the unsorted rows, if there is a disk.
    pub fn freeable(&self) -> Option<usize> {
        self.pass.disk.as_ref().map(|_| self.kept.as_ref().map_or(0, Kept::bytes))
    }

    /// Lets go of the unsorted rows, or of most.
    pub async fn make_room(&mut self) -> Result<()> {
        let rows = self.held.unsorted.rows();
        if let Some(pruner) = self.pruner.as_mut().filter(|pruner| pruner.frees_much(rows))
            && pruner.prune(&mut self.held).await?
        {
            return Ok(());
        }
        if self.kept.is_some() && !self.has_spilled() {
            // Placed while all keys are still held, the tree suits later runs whether or not they do.
            let disk = self.pass.disk()?;
            self.pass.sort.metrics.folding(|| self.spilled.tree(&self.held, disk));
        }
        let full_bytes = self.held.in_use();
        self.keep_first_keys().await?;
        self.kept.iter().for_each(|kept| kept.give_up_if_crowding(&self.held, full_bytes));
        self.spill().await?;
        // Others may want the rest.
        self.held.claim.shrink_to(self.held.in_use().max(self.held.claim.fair_share()));
        Ok(())
    }

    pub async fn keep_first_keys(&mut self) -> Result<()> {
        let Some(kept) = &mut self.kept else { return Ok(()) };
        kept.take_from(&mut self.held).await
    }

    /// Writes the unsorted rows as a run.
    pub async fn spill(&mut self) -> Result<()> {
        self.kept.iter_mut().for_each(|kept| kept.return_if_given_up(&mut self.held));
        self.count_beside();
        if self.held.unsorted.rows() == 0 {
            return Ok(());
        }
        let (disk, limit) = (self.pass.disk()?, self.pass.limit.as_ref().map(|limit| limit.rows));
        let cutoff = self.spilled.write(&mut self.held, disk, self.partition, limit).await?;
        if let (Some(pruner), Some(cutoff)) = (&mut self.pruner, cutoff) {
            pruner.cut_off_at(&self.pass.sort.shape.keys, &cutoff);
        }
        self.count_beside();
        Ok(())
    }

    fn count_beside(&mut self) {
        self.held.beside = self.spilled.index_bytes
            + self.kept.as_ref().map_or(0, Kept::bytes)
            + self.counting.as_ref().map_or(0, Counting::heap_bytes);
    }

    /// Turns the counts back into rows, which go the way of any others.
    pub async fn uncount(&mut self) -> Result<()> {
        let counted = Counted::new(&self.pass.sort.shape, self.counting.take());
        self.count_beside();
        let mut rank = 0;
        while rank < counted.rows() {
            let batch =
                counted.batch(rank..counted.rows().min(rank + self.pass.sort.batch_rows))?;
            rank += batch.rows;
            self.hold(batch).await?;
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    pub fn end_of_input(&mut self) {
        self.pruner.iter().for_each(Pruner::end_of_input);
        self.held.claim.drop_floor();
        // The others may need it, and rows on disk need none until all are read.
        if !self.has_spilled() && !self.is_counting() {
            self.held.claim.shrink_to(self.held.needed(0, 0, 0));
        }
    }

    /// The same rows and runs under a loan of their memory. This one goes on with none, in `pass`.
    pub fn hand_over(&mut self, pass: &Arc<Pass>) -> Self {
        let held = &mut self.held;
        let has_spilled = !self.spilled.runs.is_empty();
        let bytes = if has_spilled { held.claim.size() } else { held.needed(0, 0, 0) };
        let mut next = Self::new(pass, self.partition, held.claim.lend(bytes), 1);
        std::mem::swap(&mut next.held.claim, &mut held.claim);
        std::mem::swap(&mut next.interners, &mut self.interners);
        std::mem::replace(self, next)
    }

    pub fn is_large(&self) -> bool {
        self.held.unsorted.rows() > SMALL_ROWS || self.has_spilled() || self.is_counting()
    }

    pub fn is_counting(&self) -> bool {
        self.counting.as_ref().is_some_and(Counting::is_counting)
    }

    /// Whether some rows have gone to disk to make room.
    pub fn has_spilled(&self) -> bool {
        !self.spilled.runs.is_empty()
    }
}
