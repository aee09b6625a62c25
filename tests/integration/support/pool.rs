//! A memory pool to watch, and to make fail.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryLimit, MemoryPool, MemoryReservation,
};

/// A greedy pool that notes its peak, can refuse one request, and can hide its limit.
#[derive(Debug)]
pub struct Watched {
    inner: GreedyMemoryPool,
    pub requests: AtomicUsize,
    pub peak: AtomicUsize,
    refused: usize,
    tells_limit: bool,
}

impl Watched {
    pub fn new(limit: usize, refused: usize, tells_limit: bool) -> Arc<Self> {
        Arc::new(Self {
            inner: GreedyMemoryPool::new(limit),
            requests: 0.into(),
            peak: 0.into(),
            refused,
            tells_limit,
        })
    }
}

impl fmt::Display for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

impl MemoryPool for Watched {
    fn name(&self) -> &str {
        "watched"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.inner.grow(reservation, additional);
        self.peak.fetch_max(self.reserved(), Ordering::Relaxed);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.inner.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        if self.requests.fetch_add(1, Ordering::Relaxed) == self.refused {
            return resources_err!("refused on purpose");
        }
        self.inner.try_grow(reservation, additional)?;
        self.peak.fetch_max(self.reserved(), Ordering::Relaxed);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.inner.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        if self.tells_limit { self.inner.memory_limit() } else { MemoryLimit::Unknown }
    }
}
