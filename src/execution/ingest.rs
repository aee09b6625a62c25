//! Reading one partition: pile up each batch, and make room when memory runs out.

use std::sync::Arc;

use datafusion::common::Result;
use futures::TryStreamExt;

use super::external::Spilled;
use super::footprint::{ARRAY_BYTES, Footprint, Price};
use super::limit::Pruner;
use super::{Batches, Claim, Pass};
use crate::payload::{Batch, Interner, Rows, moved_bytes, owned_bytes};
use crate::sorter::{Counted, Load, Pile, Tally};
use crate::tasks;

/// Less than this is not worth a run: its index would take a large part of what it frees.
const MIN_RUN_BYTES: usize = 48 << 10;

/// Up to this many rows are not worth waking another task for.
const SMALL_ROWS: usize = 1 << 15;

/// Buffers that held rows do not use may take this share of the memory; beyond it, rows are copied
/// out of them.
const UNUSED_SHARE: usize = 4;

/// Rows that are copied are taken in parts of at most this share of the memory.
const COPIED_SHARE: usize = 8;

pub(super) struct Ingest {
    pub pass: Arc<Pass>,
    pub partition: usize,
    pub claim: Claim,
    /// The tasks that it may use while its siblings are at work too.
    pub threads: usize,
    pub pile: Pile,
    pub footprint: Footprint,
    pub spilled: Spilled,
    pub pruner: Pruner,
    /// Whether the source holds on to its batches, so that pinning them costs nothing.
    pub source_keeps: bool,
    interners: Vec<Interner>,
    tally: Option<Tally>,
}

impl Ingest {
    /// For one of `siblings` partitions.
    pub fn new(pass: &Arc<Pass>, partition: usize, claim: Claim, siblings: usize) -> Self {
        let shape = &pass.sort.shape;
        // A range from disk is in memory all at once, and its pieces are too short to be worth it.
        let interned = if pass.depth == 0 { shape.types.len() } else { 0 };
        let may_count = pass.limit.is_none() && pass.depth == 0;
        Self {
            pass: Arc::clone(pass),
            partition,
            threads: (pass.threads / siblings).max(1),
            pile: Pile::new(Arc::clone(shape)),
            footprint: pass.footprint(),
            spilled: Spilled::default(),
            pruner: Pruner::default(),
            source_keeps: false,
            interners: (0..interned).map(|_| Interner::default()).collect(),
            tally: Tally::new(shape, claim.expected() / 16).filter(|_| may_count),
            claim,
        }
    }

    /// Adds all of `batches`. `in_place` says that this starts on the task that reads the result,
    /// which it then leaves unless the input is small.
    pub async fn read(mut self, mut batches: Batches, in_place: bool) -> Result<Self> {
        let (leaves, mut rows) = (in_place && self.threads > 1, 0);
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
        self.source_keeps =
            batch.columns.first().is_some_and(|column| Arc::strong_count(column) > 1);
        for start in (0..batch.rows).step_by(Pile::MAX_BATCH_ROWS) {
            let sort = Arc::clone(&self.pass.sort);
            let part = batch.slice(start..batch.rows.min(start + Pile::MAX_BATCH_ROWS));
            if let Some(part) = sort.metrics.folding(|| self.sift(part))? {
                self.hold(part).await?;
                self.prune().await?;
            }
            if self.tally.as_ref().is_some_and(Tally::has_given_up) {
                self.uncount().await?;
            }
            if start > 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// What must be held of `batch`: not the rows that are counted, or past the limit.
    fn sift(&mut self, batch: Batch) -> Result<Option<Batch>> {
        if let Some(tally) = &mut self.tally
            && tally.take(&batch, &mut self.pile)
        {
            self.footprint = self.pass.footprint();
            let bytes = self.needed(0, 0, 0);
            self.claim.require(bytes)?;
            return Ok(None);
        }
        let mut batch = self.within_limit(batch)?;
        for (column, interner) in batch.columns.iter_mut().zip(&mut self.interners) {
            *column = interner.intern(column)?;
        }
        Ok((batch.rows > 0).then_some(batch))
    }

    /// Piles up `rest`: as it is if there is room, or else a copy of as much as fits at a time.
    async fn hold(&mut self, mut rest: Batch) -> Result<()> {
        let mut most_bytes = usize::MAX;
        loop {
            let (price, moved) = (self.price(&rest), rest.bytes(rest.rows, moved_bytes));
            let is_lean = price.unused <= self.most_unused().max(self.footprint.unused);
            if is_lean
                && self.claim.may_hold_after_loans(self.needed(rest.rows, moved, price.bytes)).await
            {
                self.footprint.add(price);
                self.pass.sort.metrics.folding(|| self.pile.push(rest));
                return Ok(());
            }
            let can_spill = self.pass.sort.spill.is_some() && self.pile.rows() > 0;
            let is_a_run = can_spill && self.footprint.bytes >= MIN_RUN_BYTES;
            if is_lean && is_a_run && self.footprint.bytes / 2 >= price.bytes {
                self.make_room().await?;
                continue;
            }

            most_bytes =
                most_bytes.min((self.claim.expected() / COPIED_SHARE).max(MIN_RUN_BYTES / 2));
            let (rows, bytes) = head(&rest, most_bytes);
            let needed = self.needed(rows, bytes, bytes + ARRAY_BYTES * rest.columns.len());
            if !self.claim.may_hold_after_loans(needed).await {
                // Only a few rows are worth taking what the others were to have.
                let is_little = rows == 1 || bytes <= MIN_RUN_BYTES;
                if is_a_run || !is_little || self.claim.require(needed).is_err() {
                    if is_a_run || can_spill && is_little {
                        self.make_room().await?;
                        continue;
                    }
                    if bytes > MIN_RUN_BYTES / 4 && rows > 1 {
                        most_bytes = bytes / 2;
                        continue;
                    }
                    self.claim.require(needed)?;
                }
            }
            self.pass.sort.metrics.folding(|| -> Result<()> {
                let copy = Rows::of([&rest]).narrow(0..rows).compacted(most_bytes)?;
                self.footprint.add(self.footprint.price(&copy, false));
                self.pile.push(copy);
                Ok(())
            })?;
            if rows == rest.rows {
                return Ok(());
            }
            rest = rest.slice(rows..rest.rows);
        }
    }

    /// The most that held rows may pin without using it.
    pub fn most_unused(&self) -> usize {
        (self.claim.expected() / UNUSED_SHARE).min(self.most_unused_for_limit())
    }

    pub fn price(&self, batch: &Batch) -> Price {
        let mut price = match self.claim.is_bounded() {
            false if self.source_keeps => self.footprint.price_of_copy(batch),
            is_bounded => self.footprint.price(batch, is_bounded || self.pass.limit.is_some()),
        };
        // A range from disk has a fixed loan, and is a small part of the memory.
        if self.pass.depth == 0 {
            price.bytes += price.uniting;
        }
        price
    }

    /// The memory to hold with `rows` more rows, of which moving copies `moved`, and which cost
    /// `bytes`. It includes room to work in, so that neither spilling nor emitting has to ask for any.
    pub fn needed(&self, rows: usize, moved: usize, bytes: usize) -> usize {
        let load = self.pile.load();
        let load = Load::new(&self.pass.sort.shape, load.rows + rows, load.bytes + moved);
        self.held() + bytes + if load.rows > 0 { load.least_workspace() } else { 0 }
    }

    /// The memory that is in use.
    pub fn held(&self) -> usize {
        self.footprint.bytes
            + self.spilled.index_bytes
            + self.tally.as_ref().map_or(0, Tally::heap_bytes)
    }

    pub fn take_pile(&mut self) -> Pile {
        self.footprint = self.pass.footprint();
        self.pile.take()
    }

    /// Turns the counts back into rows, which go the way of any others.
    async fn uncount(&mut self) -> Result<()> {
        let counted = Counted::new(&self.pass.sort.shape, self.tally.take());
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

    pub async fn uncounted(mut self) -> Result<Self> {
        self.uncount().await.map(|()| self)
    }

    /// The same rows and runs under a loan of their memory. This one goes on with none.
    pub fn split_off(&mut self) -> Self {
        let bytes = if self.has_spilled() { self.claim.size() } else { self.needed(0, 0, 0) };
        let mut done = Self::new(&self.pass, self.partition, self.claim.lend(bytes), 1);
        std::mem::swap(&mut done.pile, &mut self.pile);
        std::mem::swap(&mut done.footprint, &mut self.footprint);
        std::mem::swap(&mut done.spilled, &mut self.spilled);
        done
    }

    pub fn is_large(&self) -> bool {
        self.pile.rows() > SMALL_ROWS || self.has_spilled() || self.is_counting()
    }

    pub fn is_counting(&self) -> bool {
        self.tally.as_ref().is_some_and(Tally::is_counting)
    }

    pub fn holds_only_counts(&self) -> bool {
        self.pile.rows() == 0 && !self.has_spilled()
    }

    pub fn has_spilled(&self) -> bool {
        !self.spilled.runs.is_empty()
    }

    pub fn into_tally(self) -> (Option<Tally>, Claim) {
        (self.tally, self.claim)
    }

    /// With the memory that it takes.
    pub fn into_pile(self) -> (Pile, usize, Claim) {
        (self.pile, self.footprint.bytes, self.claim)
    }
}

impl Pass {
    fn footprint(&self) -> Footprint {
        Footprint::new(
            self.sort.spill.iter().flat_map(|spill| spill.format.residents.allocations()).collect(),
        )
    }
}

/// How many of the first rows of `batch` have a copy of at most `most_bytes`, at least one; and its size.
fn head(batch: &Batch, most_bytes: usize) -> (usize, usize) {
    let mut rows = batch.rows;
    loop {
        let bytes = batch.bytes(rows, owned_bytes);
        if bytes <= most_bytes || rows == 1 {
            return (rows, bytes);
        }
        rows = rows.div_ceil(bytes.div_ceil(most_bytes));
    }
}
