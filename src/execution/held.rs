//! The batches that one partition holds, and whether there is room for more.

use std::sync::Arc;

use datafusion::common::Result;

use super::footprint::{ARRAY_BYTES, Footprint, Price};
use super::ledger::Claim;
use super::sort::Sort;
use crate::payload::{Batch, Rows, moved_bytes, owned_bytes};
use crate::sorter::{Load, Unsorted};
use crate::spill::Spill;

/// Less than this is not worth a run: its index would take a large part of what it frees.
pub(super) const MIN_RUN_BYTES: usize = 48 << 10;

/// Buffers that held rows do not use may take this share of the memory; beyond it, rows are copied
/// out of them.
const UNUSED_SHARE: usize = 4;

/// Rows that are copied are taken in parts of at most this share of the memory. Where those do not
/// fit they are halved, down to this size.
const COPIED_SHARE: usize = 8;
const MIN_COPIED_BYTES: usize = MIN_RUN_BYTES / 4;

pub(super) struct Held {
    pub sort: Arc<Sort>,
    /// The tasks that it may use while its siblings are at work too.
    pub threads: usize,
    pub claim: Claim,
    pub unsorted: Unsorted,
    pub footprint: Footprint,
    /// The memory that the partition uses for anything but these batches.
    pub beside: usize,
    /// The most that rows may pin without using it, however large the pool.
    pub max_unused: usize,
    /// Whether the source holds on to its batches, so that pinning them costs nothing.
    pub source_keeps: bool,
    /// Whether there must be room to unite dictionaries. A range from disk has a fixed loan, and is
    /// a small part of the memory.
    pub pays_for_uniting: bool,
    /// Values that stay in memory for its runs are paid for already.
    pub spill: Option<Arc<Spill>>,
}

impl Held {
    pub fn new(sort: &Arc<Sort>, threads: usize, claim: Claim, spill: Option<Arc<Spill>>) -> Self {
        Self {
            sort: Arc::clone(sort),
            threads,
            claim,
            unsorted: Unsorted::new(Arc::clone(&sort.shape)),
            footprint: empty_footprint(spill.as_deref()),
            beside: 0,
            max_unused: usize::MAX,
            source_keeps: false,
            pays_for_uniting: true,
            spill,
        }
    }

    /// Holds `rest`: as it is if there is room, or else a copy of as much as fits at a time.
    /// Returns the rows that need room to be made first. `freeable` is what that could free beside
    /// the unsorted rows, and `None` if there is no way to make room.
    pub async fn add(&mut self, mut rest: Batch, freeable: Option<usize>) -> Result<Option<Batch>> {
        let mut most_bytes = usize::MAX;
        loop {
            let (price, moved) = (self.price(&rest), rest.bytes(rest.rows, moved_bytes));
            let is_lean = price.unused <= self.most_unused().max(self.footprint.unused);
            let needed = self.needed(rest.rows, moved, price.bytes);
            if is_lean && self.claim.may_hold_after_loans(needed).await {
                self.footprint.add(price);
                self.sort.metrics.folding(|| self.unsorted.push(rest));
                return Ok(None);
            }
            let freeable = freeable.map_or(0, |beside| self.footprint.bytes + beside);
            if is_lean && freeable >= MIN_RUN_BYTES.max(2 * price.bytes) {
                return Ok(Some(rest));
            }

            most_bytes =
                most_bytes.min((self.claim.expected() / COPIED_SHARE).max(MIN_RUN_BYTES / 2));
            let (rows, bytes) = head(&rest, most_bytes);
            let needed = self.needed(rows, bytes, bytes + ARRAY_BYTES * rest.columns.len());
            if !self.claim.may_hold_after_loans(needed).await {
                if freeable >= MIN_RUN_BYTES {
                    return Ok(Some(rest));
                }
                if bytes > MIN_COPIED_BYTES && rows > 1 {
                    most_bytes = bytes / 2;
                    continue;
                }
                match self.claim.require(needed) {
                    Err(_) if freeable > 0 => return Ok(Some(rest)),
                    required => required?,
                }
            }
            self.sort.metrics.folding(|| -> Result<()> {
                let copy = Rows::of([&rest]).narrow(0..rows).compacted(None, most_bytes)?;
                self.footprint.add(self.footprint.price(&copy, false));
                self.unsorted.push(copy);
                Ok(())
            })?;
            if rows == rest.rows {
                return Ok(None);
            }
            rest = rest.slice(rows..rest.rows);
        }
    }

    /// The most that held rows may pin without using it.
    pub fn most_unused(&self) -> usize {
        let max_unused = if self.source_keeps { usize::MAX } else { self.max_unused };
        (self.claim.expected() / UNUSED_SHARE).min(max_unused)
    }

    pub fn price(&self, batch: &Batch) -> Price {
        let mut price = match self.claim.is_bounded() {
            false if self.source_keeps => self.footprint.price_of_copy(batch),
            is_bounded => self.footprint.price(batch, is_bounded || self.max_unused < usize::MAX),
        };
        if self.pays_for_uniting {
            price.bytes += price.uniting;
        }
        price
    }

    /// The memory to hold with `rows` more rows, of which moving copies `moved`, and which cost
    /// `bytes`. It includes room to work in, so that neither spilling nor emitting has to ask for any.
    pub fn needed(&self, rows: usize, moved: usize, bytes: usize) -> usize {
        let load = self.unsorted.load();
        let load = Load::new(&self.sort.shape, load.rows + rows, load.bytes + moved);
        self.in_use() + bytes + if load.rows > 0 { load.least_workspace() } else { 0 }
    }

    pub fn in_use(&self) -> usize {
        self.footprint.bytes + self.beside
    }

    /// With the memory that it takes.
    pub fn take_unsorted(&mut self) -> (Unsorted, usize) {
        let empty = empty_footprint(self.spill.as_deref());
        (self.unsorted.take(), std::mem::replace(&mut self.footprint, empty).bytes)
    }
}

fn empty_footprint(spill: Option<&Spill>) -> Footprint {
    Footprint::new(spill.map_or_else(Vec::new, |spill| spill.format.residents.allocations()))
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
