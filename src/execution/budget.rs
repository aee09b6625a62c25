//! The memory that one partition of a sort has reserved, and how much more it may ask for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, human_readable_size};
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::physical_plan::metrics::Gauge;

/// Bounds on the memory for a chunk in the making and its buffers.
pub(super) const MIN_CHUNK_BYTES: usize = 32 << 10;
const MAX_CHUNK_BYTES: usize = 32 << 20;

/// A sort waits for memory that it cannot do without and others hold: this long while nothing in the
/// pool changes, which may be a deadlock, and this long in all.
const MAX_STILL_WAIT: Duration = Duration::from_secs(4);
const MAX_WAIT: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(10);

/// Up to this much goes unrecorded rather than overdraw the pool, which would fail every other
/// operator's next request, even one for nothing.
const MAX_UNRECORDED_BYTES: usize = 1 << 20;

/// The memory of all the partitions of one output, for the `peak_mem_used` metric.
struct Usage {
    bytes: AtomicUsize,
    peak: Gauge,
}

pub(crate) struct Budget {
    pool: Arc<dyn MemoryPool>,
    reservation: MemoryReservation,
    /// Those of other partitions. Moving their bytes would let others take them in between.
    pooled: Vec<MemoryReservation>,
    usage: Arc<Usage>,
    /// Covered by the reservation of an outer sort, which has lent it.
    lent: usize,
    /// The most to hold by choice; `None` if there is no spilling, or no known limit.
    share: Option<usize>,
    /// The most that was held since the pool last refused to grow.
    ceiling: usize,
}

impl Budget {
    /// Budgets for `partitions` of an operator that has `siblings` in all.
    ///
    /// An operator that can spill takes at most half of the pool. The rest is for those around it,
    /// which often cannot spill, and would fail if the sort took all that it could get.
    pub fn register(
        pool: &Arc<dyn MemoryPool>,
        partitions: std::ops::Range<usize>,
        siblings: usize,
        can_spill: bool,
        peak: &Gauge,
    ) -> Vec<Self> {
        let usage = Arc::new(Usage { bytes: AtomicUsize::new(0), peak: peak.clone() });
        let share = limit_of(pool).filter(|_| can_spill).map(|limit| limit / 2 / siblings.max(1));
        let budget = |partition| Self {
            pool: Arc::clone(pool),
            reservation: MemoryConsumer::new(format!("FractalSortExec[{partition}]"))
                .with_can_spill(can_spill)
                .register(pool),
            pooled: Vec::new(),
            usage: Arc::clone(&usage),
            lent: 0,
            share,
            ceiling: usize::MAX,
        };
        partitions.map(budget).collect()
    }

    /// One budget that holds what `budgets` held.
    pub(super) fn pool(budgets: Vec<Self>) -> Option<Self> {
        budgets.into_iter().reduce(|mut pooled, mut other| {
            pooled.pooled.push(other.reservation.take());
            pooled.share = pooled.share.zip(other.share).map(|(ours, theirs)| ours + theirs);
            pooled.ceiling = pooled.ceiling.saturating_add(other.ceiling);
            pooled
        })
    }

    /// A budget of `bytes` out of what this one holds, and must go on holding.
    pub(super) fn lend(&self, bytes: usize) -> Self {
        Self {
            pool: Arc::clone(&self.pool),
            reservation: self.reservation.new_empty(),
            pooled: Vec::new(),
            usage: Arc::clone(&self.usage),
            lent: bytes,
            share: Some(bytes),
            ceiling: usize::MAX,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.lent + self.reserved()
    }

    fn reserved(&self) -> usize {
        self.reservation.size() + self.pooled.iter().map(MemoryReservation::size).sum::<usize>()
    }

    /// The most to hold by choice just now: the share, and no more than is left free for others.
    fn allowance(&self) -> usize {
        let Some(share) = self.share else { return usize::MAX };
        let available =
            |limit: usize| (limit + self.reserved()).saturating_sub(self.pool.reserved());
        share.min(self.lent + limit_of(&self.pool).map_or(0, available) / 2)
    }

    /// What the budget can be expected to grow to.
    pub(super) fn expected(&self) -> usize {
        self.allowance().min(self.ceiling)
    }

    /// Whether memory may run out.
    pub(super) fn is_bounded(&self) -> bool {
        self.expected() < usize::MAX || limit_of(&self.pool).is_some()
    }

    pub(super) fn chunk_bytes(&self) -> usize {
        let expected = self.expected().min(limit_of(&self.pool).unwrap_or(usize::MAX));
        (expected / 10).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES)
    }

    /// The largest output batch to make by joining smaller ones.
    pub(super) fn joined_bytes(&self) -> usize {
        self.share.map_or(usize::MAX, |share| (share / 16).max(1 << 20))
    }

    /// Grows to at least `bytes` if that is within the allowance, which `exempt` of them do not count
    /// against, and the pool agrees.
    pub(super) fn try_cover(&mut self, bytes: usize, exempt: usize) -> bool {
        bytes <= self.size()
            || bytes - exempt <= self.allowance() && self.try_grow_to(bytes).is_ok()
    }

    /// Whether the pool has room for `bytes` once others let go, which makes them worth waiting for.
    pub(super) fn could_hold(&self, bytes: usize) -> bool {
        let siblings = self.usage.bytes.load(Ordering::Relaxed).saturating_sub(self.reserved());
        self.share.is_some() && limit_of(&self.pool).is_some_and(|limit| siblings + bytes <= limit)
    }

    /// As [`Self::try_grow_to`], but waits for others to let go, and fails with advice.
    pub(super) async fn require(&mut self, bytes: usize) -> Result<()> {
        let (mut waited, mut still, mut in_pool) =
            (Duration::ZERO, Duration::ZERO, self.pool.reserved());
        loop {
            let Err(refusal) = self.try_grow_to(bytes) else { return Ok(()) };
            if !self.could_hold(bytes) || still >= MAX_STILL_WAIT || waited >= MAX_WAIT {
                return Err(self.exhausted(bytes, &refusal));
            }
            // The runtime may have no timer.
            let _ = SpawnedTask::spawn_blocking(|| std::thread::sleep(PAUSE)).await;
            let unchanged = std::mem::replace(&mut in_pool, self.pool.reserved()) == in_pool;
            (waited, still) =
                (waited + PAUSE, if unchanged { still + PAUSE } else { Duration::ZERO });
        }
    }

    fn exhausted(&self, bytes: usize, refusal: &DataFusionError) -> DataFusionError {
        let advice = match self.reservation.consumer().can_spill() {
            true => "lower `datafusion.execution.target_partitions`",
            false => "enable the disk manager, so that it can spill",
        };
        DataFusionError::ResourcesExhausted(format!(
            "{} needs {} to go on. Raise `datafusion.runtime.memory_limit`, or {advice}. The pool said: {}",
            self.reservation.consumer().name(),
            human_readable_size(bytes),
            refusal.message(),
        ))
    }

    /// Gives back what exceeds the allowance, except for `needed`.
    pub(super) fn give_way(&mut self, needed: usize) {
        self.resize(self.size().min(self.allowance().saturating_add(needed)));
    }

    /// Grows or shrinks to `bytes` that are in use, even if the pool has no room: hiding much of them
    /// would let others overrun the limit further.
    pub(super) fn resize(&mut self, bytes: usize) {
        let refused = self.try_grow_to(bytes).is_err();
        let (before, wanted) = (self.reserved(), bytes.saturating_sub(self.lent));
        if refused && wanted > before + MAX_UNRECORDED_BYTES {
            self.reservation.grow(wanted - before);
        }
        let mut excess = before.saturating_sub(wanted);
        for reservation in self.pooled.iter().chain([&self.reservation]) {
            let freed = excess.min(reservation.size());
            reservation.shrink(freed);
            excess -= freed;
        }
        self.record(before);
    }

    /// Grows to at least `bytes`, whatever the allowance, if the pool agrees.
    pub(super) fn try_grow_to(&mut self, bytes: usize) -> Result<()> {
        let before = self.reserved();
        let grown = if bytes > self.size() {
            self.reservation.try_grow(bytes - self.size())
        } else {
            Ok(())
        };
        self.ceiling = if grown.is_ok() { self.ceiling.max(self.size()) } else { self.size() };
        self.record(before);
        grown
    }

    fn record(&self, before: usize) {
        let change = self.reserved().wrapping_sub(before);
        self.usage
            .peak
            .set_max(self.usage.bytes.fetch_add(change, Ordering::Relaxed).wrapping_add(change));
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        self.usage.bytes.fetch_sub(self.reserved(), Ordering::Relaxed);
    }
}

fn limit_of(pool: &Arc<dyn MemoryPool>) -> Option<usize> {
    match pool.memory_limit() {
        // Halved so that sums of it cannot overflow.
        MemoryLimit::Finite(limit) => Some(limit.min(usize::MAX / 2)),
        MemoryLimit::Infinite | MemoryLimit::Unknown => None,
    }
}
