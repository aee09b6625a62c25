//! The one place that answers: may I hold this, or must I spill?
//!
//! A sort that took all that the pool would give would starve the operators around it. Many cannot
//! spill, and a repartition that has to can deadlock. So an operator grows only while it leaves as
//! much free as it holds. That needs no knowledge of the limit: a pool that hides it is asked for
//! both parts at once, and is given the free part back.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use datafusion::common::{DataFusionError, Result, human_readable_size};
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::physical_plan::metrics::Gauge;
use tokio::sync::Notify;

use crate::tasks::lock;

/// What a partition needs to go on at a useful pace, which is secured before any takes more: the
/// first if the pool has plenty, and the second where that is not known.
const FLOOR_BYTES: usize = 2 << 20;
const BLIND_FLOOR_BYTES: usize = 256 << 10;

/// With less than this a partition cannot write a run. It is secured even in a pool that is nearly full.
const LEAST_FLOOR_BYTES: usize = 64 << 10;

/// This share of a pool is taken only for what a sort cannot do without, since others may start yet.
const LAST_SHARE: usize = 4;

/// What a pool that hides its limit is taken to offer, until it has given more or refused.
const GUESSED_BYTES: usize = 32 << 20;

/// What all partitions of one operator hold.
#[derive(Debug, Default)]
pub(crate) struct Ledger(Mutex<usize>);

/// What the claims of one output have in common.
struct Terms {
    ledger: Arc<Ledger>,
    pool: Arc<dyn MemoryPool>,
    /// Of the whole operator.
    partitions: usize,
    can_spill: bool,
    held: AtomicUsize,
    peak: Gauge,
}

/// The memory of one partition, or of a part of its work.
pub(crate) struct Claim {
    account: Arc<Account>,
    floor: usize,
    /// The most that it was seen to be allowed, in a pool that hides its limit.
    ceiling: Option<usize>,
}

/// Lives until every loan from it is back.
struct Account {
    terms: Arc<Terms>,
    /// One for each partition, since a fair pool limits each alone.
    reservations: Vec<MemoryReservation>,
    /// The lender, and how much.
    borrowed: Option<(Arc<Account>, usize)>,
    lent: AtomicUsize,
    returned: Notify,
}

impl Ledger {
    /// A claim for each of `names`, in an operator of `partitions` in all.
    pub fn open(
        self: &Arc<Self>,
        pool: &Arc<dyn MemoryPool>,
        names: impl Iterator<Item = String>,
        partitions: usize,
        can_spill: bool,
        peak: &Gauge,
    ) -> Vec<Claim> {
        let (ledger, partitions) = (Arc::clone(self), partitions.max(1));
        let (held, peak) = (AtomicUsize::new(0), peak.clone());
        let terms =
            Arc::new(Terms { ledger, pool: Arc::clone(pool), partitions, can_spill, held, peak });
        let floor = match pool.memory_limit() {
            MemoryLimit::Finite(limit) if can_spill => {
                let share = |bytes: usize| bytes / (2 * LAST_SHARE) / partitions;
                share(limit.saturating_sub(pool.reserved()))
                    .clamp(share(limit).min(LEAST_FLOOR_BYTES), FLOOR_BYTES)
            }
            MemoryLimit::Unknown if can_spill => BLIND_FLOOR_BYTES,
            _ => 0,
        };
        let open = |name: String| {
            let reservation = MemoryConsumer::new(name).with_can_spill(can_spill).register(pool);
            let mut claim = Claim::new(Arc::clone(&terms), vec![reservation], None);
            claim.floor = floor;
            // A few rows can do with less, so a refusal is no fault yet.
            let _ = claim.grow(floor, |_, _| 0);
            claim
        };
        names.map(open).collect()
    }
}

impl Claim {
    fn new(
        terms: Arc<Terms>,
        reservations: Vec<MemoryReservation>,
        borrowed: Option<(Arc<Account>, usize)>,
    ) -> Self {
        let account = Account {
            terms,
            reservations,
            borrowed,
            lent: AtomicUsize::new(0),
            returned: Notify::new(),
        };
        Self { account: Arc::new(account), floor: 0, ceiling: None }
    }

    /// One claim that holds what `claims` held. None of them may have lent anything, unless it is
    /// the only one.
    pub(super) fn join(mut claims: Vec<Self>) -> Option<Self> {
        if claims.len() < 2 {
            return claims.pop();
        }
        let terms = Arc::clone(&claims[0].account.terms);
        let accounts = claims.iter_mut().filter_map(|claim| Arc::get_mut(&mut claim.account));
        let reservations = accounts.flat_map(|account| std::mem::take(&mut account.reservations));
        Some(Self::new(terms, reservations.collect(), None))
    }

    /// What it holds for its own use.
    pub(super) fn size(&self) -> usize {
        let Account { borrowed, lent, .. } = &*self.account;
        (borrowed.as_ref().map_or(0, |loan| loan.1) + self.account.reserved())
            .saturating_sub(lent.load(Ordering::Relaxed))
    }

    /// Whether memory may run out.
    pub(super) fn is_bounded(&self) -> bool {
        !matches!(self.account.terms.pool.memory_limit(), MemoryLimit::Infinite)
    }

    /// About what it could grow to.
    pub(super) fn expected(&self) -> usize {
        let Account { terms, borrowed, reservations, .. } = &*self.account;
        match (terms.pool.memory_limit(), borrowed) {
            (MemoryLimit::Infinite, _) => usize::MAX,
            (_, Some(_)) => self.size(),
            (MemoryLimit::Finite(limit), _) => {
                self.size().max(limit / 2 / terms.partitions * reservations.len())
            }
            (MemoryLimit::Unknown, _) => self.ceiling.unwrap_or(GUESSED_BYTES).max(self.size()),
        }
    }

    /// Grows to at least `bytes` if that leaves enough for others, and says whether.
    pub(super) fn try_hold(&mut self, bytes: usize) -> bool {
        let (size, terms) = (self.size(), Arc::clone(&self.account.terms));
        if bytes <= size {
            return true;
        }
        if self.account.borrowed.is_some() && terms.can_spill && self.is_bounded() {
            return false;
        }
        // A partition that holds little may go on even though its siblings have taken their half.
        let shares = 4 * terms.partitions / self.account.reservations.len();
        let spare = |own: usize, all: usize| match terms.can_spill {
            true => own.saturating_mul(shares).saturating_sub(all).clamp(own.min(all), all),
            false => 0,
        };
        // In steps, so that the pool is asked seldom.
        let held = self.grow(bytes - size + size / 8, spare).is_ok()
            || self.grow(bytes - size, spare).is_ok();
        if !held {
            self.ceiling = Some(size.max(self.ceiling.unwrap_or(0)));
        }
        held
    }

    /// Grows to `bytes` that it would be slow without, if that leaves half of the last share for
    /// sorts that have yet to start. Says whether.
    pub(super) fn insist(&mut self, bytes: usize) -> bool {
        let (more, pool) = (bytes.saturating_sub(self.size()), &self.account.terms.pool);
        let leaves_enough = match pool.memory_limit() {
            MemoryLimit::Finite(limit) if self.account.terms.can_spill => {
                limit.saturating_sub(pool.reserved()) >= more + limit / (2 * LAST_SHARE)
            }
            _ => true,
        };
        leaves_enough && self.grow(more, |_, _| 0).is_ok()
    }

    /// Grows to `bytes` that it cannot do without, however little that leaves; or fails with advice.
    pub(super) fn require(&mut self, bytes: usize) -> Result<()> {
        let Err(refusal) = self.grow(bytes.saturating_sub(self.size()), |_, _| 0) else {
            return Ok(());
        };
        let consumer = self.account.reservations[0].consumer();
        let advice = match consumer.can_spill() {
            true => "lower `datafusion.execution.target_partitions`",
            false => "enable the disk manager, so that a sort can spill",
        };
        Err(DataFusionError::ResourcesExhausted(format!(
            "{} needs {} to go on. Raise `datafusion.runtime.memory_limit`, or {advice}. The pool said: {}",
            consumer.name(),
            human_readable_size(bytes),
            refusal.message(),
        )))
    }

    /// Takes `bytes` more, if what `spare` asks for would then be free. It is told what this claim
    /// and the whole operator would hold.
    fn grow(&mut self, bytes: usize, spare: impl Fn(usize, usize) -> usize) -> Result<()> {
        if bytes == 0 {
            return Ok(());
        }
        let Account { terms, reservations, .. } = &*self.account;
        let mut all = lock(&terms.ledger.0);
        let each = bytes.div_ceil(reservations.len());
        let bytes = each * reservations.len();
        let spare = spare(self.account.reserved() + bytes, *all + bytes);
        let probe = match terms.pool.memory_limit() {
            MemoryLimit::Finite(limit)
                if spare > 0
                    && limit.saturating_sub(terms.pool.reserved())
                        < bytes + spare.max(limit / LAST_SHARE) =>
            {
                return Err(DataFusionError::ResourcesExhausted(String::new()));
            }
            MemoryLimit::Unknown => spare / reservations.len(),
            _ => 0,
        };
        let grown = reservations.iter().map(|reservation| reservation.try_grow(each + probe));
        if let Some((granted, Err(refusal))) = grown.enumerate().find(|(_, grown)| grown.is_err()) {
            reservations[..granted].iter().for_each(|reservation| reservation.shrink(each + probe));
            return Err(refusal);
        }
        reservations.iter().filter(|_| probe > 0).for_each(|reservation| reservation.shrink(probe));
        *all += bytes;
        terms.peak.set_max(terms.held.fetch_add(bytes, Ordering::Relaxed) + bytes);
        Ok(())
    }

    /// Gives back all but `bytes`.
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        self.account.release(self.size().saturating_sub(bytes.max(self.floor)));
    }

    /// From now on it may shrink to anything, as it will not have to grow again.
    pub(super) fn drop_floor(&mut self) {
        self.floor = 0;
    }

    /// Gives back what exceeds `needed` and a fair share, now that others may want it.
    pub(super) fn give_way(&mut self, needed: usize) {
        let Account { terms, .. } = &*self.account;
        let all = *lock(&terms.ledger.0);
        let free = match terms.pool.memory_limit() {
            MemoryLimit::Finite(limit) => limit.saturating_sub(terms.pool.reserved()),
            _ => all,
        };
        self.shrink_to(needed.max((all + free) / 2 / terms.partitions));
    }

    /// A claim to `bytes` of what this one holds. They come back when it is dropped.
    pub(super) fn lend(&mut self, bytes: usize) -> Self {
        let (bytes, Account { terms, reservations, lent, .. }) =
            (bytes.min(self.size()), &*self.account);
        lent.fetch_add(bytes, Ordering::Relaxed);
        Self::new(
            Arc::clone(terms),
            vec![reservations[0].new_empty()],
            Some((Arc::clone(&self.account), bytes)),
        )
    }

    /// As [`Self::try_hold`], but first waits for its loans to come back if that is what it takes.
    pub(super) async fn hold(&mut self, bytes: usize) -> bool {
        loop {
            let has_lent = self.account.lent.load(Ordering::Relaxed) > 0;
            match self.try_hold(bytes) {
                false if has_lent => self.account.returned.notified().await,
                held => return held,
            }
        }
    }

    /// Waits until it holds `bytes` for its own use, or until all its loans are back.
    pub(super) async fn reclaim(&self, bytes: usize) {
        while self.size() < bytes && self.account.lent.load(Ordering::Relaxed) > 0 {
            self.account.returned.notified().await;
        }
    }
}

impl Account {
    fn reserved(&self) -> usize {
        self.reservations.iter().map(MemoryReservation::size).sum()
    }

    fn release(&self, bytes: usize) {
        let bytes = bytes.min(self.reserved());
        if bytes == 0 {
            return;
        }
        let (mut all, mut rest) = (lock(&self.terms.ledger.0), bytes);
        for reservation in &self.reservations {
            let freed = rest.min(reservation.size());
            reservation.shrink(freed);
            rest -= freed;
        }
        *all -= bytes;
        self.terms.held.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.release(usize::MAX);
        if let Some((lender, bytes)) = &self.borrowed {
            lender.lent.fetch_sub(*bytes, Ordering::Relaxed);
            lender.returned.notify_one();
        }
    }
}
