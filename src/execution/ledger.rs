//! The one place that answers: may I hold this?
//!
//! **The rule.** Each partition first secures a floor. Beyond that, an operator may grow only while
//! it leaves free as much as it holds (some hold less: see `spare_multiple`), and leaves the end of the pool
//! for other floors: the operators around it may be unable to spill. A partition that holds less than
//! its siblings need only leave what they would all hold at its size. A pool that hides its limit is
//! asked for both parts at once, and is given the free part back. If the answer is no, the caller
//! spills or does with less. Where it cannot, it requires the memory, and fails if the pool refuses.
//!
//! **Why nothing waits in a circle.** No one waits for the pool, or for another partition. The only
//! wait is that of a claim for its own loans. A loan belongs to rows that are earlier in the output
//! than any that the lender still has, and it needs nothing from the lender to finish them. So it
//! comes back as soon as the reader takes those rows, and the reader wants those first.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use datafusion::common::{DataFusionError, Result, human_readable_size};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::physical_plan::metrics::Gauge;
use tokio::sync::Notify;

use crate::tasks::lock;

/// A floor with which a partition goes on at a useful pace, even if others take all the rest.
const FLOOR_BYTES: usize = 2 << 20;

/// The floors of an operator take at most this share of what is free, as most are never needed.
const FLOORS_SHARE: usize = 8;

/// The most in a pool that hides its limit, which must be asked for the free part too: enough to
/// write a run.
const BLIND_FLOOR_BYTES: usize = 256 << 10;

/// The end of a pool is left for the floors of sorts that have yet to start: this share of it, or
/// this much in a large one.
const END_SHARE: usize = 4;
const MAX_END_BYTES: usize = 16 * FLOOR_BYTES;

/// A claim grows by at least this share of its size, so that the pool is asked seldom.
const STEP_SHARE: usize = 8;

/// What a pool that hides its limit is taken to offer, until it has given more or refused.
const GUESSED_BYTES: usize = 32 << 20;

/// What memory is held for, which decides how much is left to others.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holder {
    Sort,
    SortWithoutDisk,
    /// It does not say that it can spill, or a fair pool would lower the aggregate's share for it.
    SortBesideAggregate,
    Merge,
    /// Work on groups, which goes on more slowly with less.
    Groups,
}

impl Holder {
    /// What must stay free for each byte that is held.
    fn spare_multiple(self) -> usize {
        match self {
            Self::Sort => 1,
            // It would fail if it were refused.
            Self::SortWithoutDisk => 0,
            // All beyond its floor is for rows that the reader may never want.
            Self::Merge => 8,
            // A sort may have to take over its rows while it still holds them.
            Self::Groups => 2,
            Self::SortBesideAggregate => 3,
        }
    }
}

/// What all partitions of one operator hold.
#[derive(Debug, Default)]
pub(crate) struct Ledger(Mutex<usize>);

/// What the claims of one output have in common.
struct Terms {
    ledger: Arc<Ledger>,
    pool: Arc<dyn MemoryPool>,
    /// Of the whole operator.
    partitions: usize,
    holder: Holder,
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
        context: &TaskContext,
        names: impl Iterator<Item = String>,
        partitions: usize,
        holder: Holder,
        peak: &Gauge,
    ) -> Vec<Claim> {
        let (ledger, partitions) = (Arc::clone(self), partitions.max(1));
        let (pool, held, peak) = (context.memory_pool(), AtomicUsize::new(0), peak.clone());
        let terms =
            Arc::new(Terms { ledger, pool: Arc::clone(pool), partitions, holder, held, peak });
        let can_spill = holder == Holder::Sort;
        let register = |name| MemoryConsumer::new(name).with_can_spill(can_spill).register(pool);
        let reservations: Vec<_> = names.map(register).collect();
        let has_floor = can_spill || holder == Holder::SortBesideAggregate;
        let floor = reservations.first().filter(|_| has_floor).map_or(0, |any| terms.floor(any));
        // No more than DataFusion's own sort sets aside.
        let options = context.session_config().options();
        let floor = floor.min(options.execution.sort_spill_reservation_bytes);
        let open = |reservation| {
            let claim = Claim::new(Arc::clone(&terms), vec![reservation], None);
            // A few rows can do with less, so a refusal is no fault yet.
            let _ = claim.account.grow(floor, 0);
            Claim { floor, ..claim }
        };
        reservations.into_iter().map(open).collect()
    }
}

impl Terms {
    fn is_bounded(&self) -> bool {
        !matches!(self.pool.memory_limit(), MemoryLimit::Infinite)
    }

    /// `None` unless the pool tells its limit.
    fn limit(&self) -> Option<usize> {
        match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) => Some(limit),
            _ => None,
        }
    }

    fn free(&self) -> Option<usize> {
        self.limit().map(|limit| limit.saturating_sub(self.pool.reserved()))
    }

    /// That of each partition. A pool that hides its limit is asked through `reservation`.
    fn floor(&self, reservation: &MemoryReservation) -> usize {
        let multiple = FLOORS_SHARE * self.partitions;
        let is_free = |&floor: &usize| {
            let _alone = lock(&self.ledger.0);
            reservation.try_grow(floor * multiple).is_ok() && reservation.free() > 0
        };
        match self.free() {
            _ if !self.is_bounded() => 0,
            Some(free) => (free / multiple).min(FLOOR_BYTES),
            None => [1, 4, 16]
                .map(|part| BLIND_FLOOR_BYTES / part)
                .into_iter()
                .find(is_free)
                .unwrap_or(0),
        }
    }

    /// What the rule gives one partition if all are alike, and they have `bytes` to themselves.
    fn share_of(&self, bytes: usize) -> usize {
        bytes / (1 + self.holder.spare_multiple()) / self.partitions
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
    pub fn is_bounded(&self) -> bool {
        self.account.terms.is_bounded()
    }

    /// About what it could grow to.
    pub fn expected(&self) -> usize {
        let Account { terms, borrowed, reservations, .. } = &*self.account;
        self.size().max(match terms.limit() {
            _ if !self.is_bounded() => usize::MAX,
            _ if borrowed.is_some() => 0,
            Some(limit) => terms.share_of(limit) * reservations.len(),
            None => self.ceiling.unwrap_or(GUESSED_BYTES),
        })
    }

    /// The question: grows to at least `bytes` if the rule allows, and says whether. A loan does
    /// not grow, or else rows that are far ahead could take what the next ones need.
    pub fn may_hold(&mut self, bytes: usize) -> bool {
        let (size, account) = (self.size(), &self.account);
        if bytes <= size {
            return true;
        }
        let spare_multiple = match self.is_bounded() {
            true if account.borrowed.is_some() => return false,
            true => account.terms.holder.spare_multiple(),
            false => 0,
        };
        let grow = |more: usize| account.grow(more, spare_multiple).is_ok();
        let held = grow(bytes - size + size / STEP_SHARE) || grow(bytes - size);
        if !held {
            self.ceiling = self.ceiling.max(Some(size));
        }
        held
    }

    /// Grows to `bytes` that it cannot go on without, however little that leaves; or fails with advice.
    pub fn require(&mut self, bytes: usize) -> Result<()> {
        let Err(refusal) = self.account.grow(bytes.saturating_sub(self.size()), 0) else {
            return Ok(());
        };
        let advice = match self.account.terms.holder {
            Holder::Sort | Holder::SortBesideAggregate => {
                "lower `datafusion.execution.target_partitions`"
            }
            Holder::SortWithoutDisk => "enable the disk manager, so that a sort can spill",
            Holder::Groups => "make smaller groups",
            Holder::Merge => "lower `datafusion.execution.batch_size`",
        };
        Err(DataFusionError::ResourcesExhausted(format!(
            "{} needs {} to go on. Raise `datafusion.runtime.memory_limit`, or {advice}. The pool said: {}",
            self.account.reservations[0].consumer().name(),
            human_readable_size(bytes),
            refusal.message(),
        )))
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.account.release(self.size().saturating_sub(bytes.max(self.floor)));
    }

    /// From now on it may shrink to anything, as it will not have to grow again.
    pub(super) fn drop_floor(&mut self) {
        self.floor = 0;
    }

    /// What each partition would hold now if all were alike.
    pub(super) fn fair_share(&self) -> usize {
        let terms = &self.account.terms;
        let all = *lock(&terms.ledger.0);
        // A pool that hides its limit had this much free when the operator last grew.
        terms.share_of(all.saturating_add(terms.free().unwrap_or(all)))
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

    /// As [`Self::may_hold`], but after a no it waits for its loans, and asks again.
    pub(super) async fn may_hold_after_loans(&mut self, bytes: usize) -> bool {
        self.may_hold(bytes) || {
            self.reclaim(bytes).await;
            self.may_hold(bytes)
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

    /// Takes `bytes` more, if `spare_multiple` times what is then held would still be free.
    fn grow(&self, bytes: usize, spare_multiple: usize) -> Result<()> {
        let Self { terms, reservations, .. } = self;
        if bytes == 0 {
            return Ok(());
        }
        let mut all = lock(&terms.ledger.0);
        let each = bytes.div_ceil(reservations.len());
        let bytes = each * reservations.len();
        let if_all_alike = (self.reserved() + bytes) / reservations.len() * terms.partitions;
        let spare = spare_multiple * if_all_alike.min(*all + bytes);
        let probe = match terms.limit().filter(|_| spare > 0) {
            Some(limit) => {
                let end = (limit / END_SHARE).min(MAX_END_BYTES);
                if terms.free() < Some(bytes + spare.max(end)) {
                    return Err(DataFusionError::ResourcesExhausted(String::new()));
                }
                0
            }
            None => spare / reservations.len(),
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
