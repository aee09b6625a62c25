//! Keeping the first keys in memory, so that an input that is a little too large costs a little.
//!
//! When memory first runs out, a key is chosen for all partitions. Rows before it stay, and are the
//! first range of the output. Only the others are spilled. If the rows that stay come to fill the
//! memory after all, they are spilled too, and nothing stays from then on.

use std::future::ready;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::common::Result;

use super::footprint::Footprint;
use super::held::{Held, MIN_RUN_BYTES};
use crate::keys::Cut;
use crate::payload::owned_bytes;
use crate::sorter::{Shape, Unsorted};
use crate::tasks;

/// The rows that stay are meant to take this share of the memory in the end. The rest is for runs.
const KEPT_SHARE: f64 = 0.75;

/// The share of the keys to keep where the size of the input is not known.
const BLIND_KEY_SHARE: f64 = 0.5;

/// To keep a smaller share of the keys would save less than it costs to pick them out.
const MIN_KEY_SHARE: f64 = 0.25;

/// Nothing stays once less than this share of the memory is left for runs.
const MIN_RUN_SHARE: usize = 8;

/// About how many rows each partition has, if the plan knows. It is asked only when memory runs out.
pub(crate) type ExpectedRows = Box<dyn Fn() -> Option<usize> + Send + Sync>;

/// Where the first keys end, for all partitions.
pub(super) struct FirstKeys {
    expected_rows: ExpectedRows,
    end: OnceLock<Option<Arc<Cut>>>,
    is_given_up: AtomicBool,
}

impl FirstKeys {
    pub fn new(expected_rows: ExpectedRows) -> Self {
        Self { expected_rows, end: OnceLock::new(), is_given_up: AtomicBool::new(false) }
    }

    /// A copy of the rows in `held` takes `copy_bytes`.
    fn choose_end(&self, held: &Held, copy_bytes: usize) -> Option<Arc<Cut>> {
        let rows = held.unsorted.rows();
        let share = match (self.expected_rows)().filter(|&expected| expected >= rows) {
            Some(expected) => {
                let expected_bytes = copy_bytes as f64 / rows as f64 * expected as f64;
                let room = held.claim.fair_share().min(held.claim.size());
                KEPT_SHARE * (room as f64 / expected_bytes).min(1.0)
            }
            None => BLIND_KEY_SHARE,
        };
        let is_worth_it =
            share >= MIN_KEY_SHARE && held.footprint.bytes >= MIN_RUN_SHARE * MIN_RUN_BYTES;
        is_worth_it
            .then(|| Arc::new(Cut::new(&held.sort.shape.keys, &held.unsorted.quantile(share))))
    }

    fn give_up(&self) {
        self.is_given_up.store(true, Ordering::Relaxed);
    }

    fn is_given_up(&self) -> bool {
        self.is_given_up.load(Ordering::Relaxed)
    }
}

/// The rows of one partition that stay.
pub(super) struct Kept {
    first: Arc<FirstKeys>,
    unsorted: Unsorted,
    footprint: Footprint,
}

impl Kept {
    pub fn new(first: &Arc<FirstKeys>, shape: &Arc<Shape>) -> Self {
        let unsorted = Unsorted::new(Arc::clone(shape));
        Self { first: Arc::clone(first), unsorted, footprint: Footprint::default() }
    }

    /// With the least room to sort them in.
    pub fn bytes(&self) -> usize {
        match self.unsorted.rows() {
            0 => 0,
            _ => self.footprint.bytes + self.unsorted.load().least_workspace(),
        }
    }

    /// Takes the rows with the first keys from `held`.
    pub async fn take_from(&mut self, held: &mut Held) -> Result<()> {
        if self.first.is_given_up() {
            return Ok(());
        }
        let copies = held.unsorted.batches().map(|batch| batch.bytes(batch.rows, owned_bytes));
        let copy_bytes: usize = copies.sum();
        let end = self.first.end.get_or_init(|| self.first.choose_end(held, copy_bytes));
        // Both sides are copied, which frees each batch in turn, unless batches share their values.
        let copy_fits = copy_bytes <= held.footprint.bytes + held.footprint.bytes / MIN_RUN_SHARE;
        let Some(end) = end.clone().filter(|_| copy_fits) else {
            self.first.give_up();
            return Ok(());
        };
        let (sort, batches) =
            (Arc::clone(&held.sort), held.take_unsorted().0.into_batches().collect());
        let split = move |batch, _| {
            ready(sort.metrics.folding(|| end.split(&sort.shape.keys, batch)).map_err(Into::into))
        };
        for [first, later] in tasks::share(batches, held.threads, split).await? {
            if first.rows > 0 {
                let mut price = self.footprint.price(&first, false);
                price.bytes += price.uniting;
                self.footprint.add(price);
                self.unsorted.push(first);
            }
            if later.rows > 0 {
                held.footprint.add(held.price(&later));
                held.unsorted.push(later);
            }
        }
        Ok(())
    }

    /// Gives up for all partitions if spilling what is left in `held` would free too little of the
    /// `full_bytes` that did not suffice.
    pub fn give_up_if_crowding(&self, held: &Held, full_bytes: usize) {
        if held.unsorted.rows() == 0 || self.bytes() > full_bytes - full_bytes / MIN_RUN_SHARE {
            self.first.give_up();
        }
    }

    /// Puts its rows back in `held` if any partition has given up.
    pub fn return_if_given_up(&mut self, held: &mut Held) {
        if self.first.is_given_up() && self.unsorted.rows() > 0 {
            // They came first.
            let later = std::mem::replace(&mut held.unsorted, self.unsorted.take());
            held.unsorted.append(later);
            held.footprint.bytes += std::mem::take(&mut self.footprint).bytes;
        }
    }

    /// With the memory that it takes.
    pub fn into_unsorted(self) -> (Unsorted, usize) {
        (self.unsorted, self.footprint.bytes)
    }
}
