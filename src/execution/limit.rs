//! Holding about as many rows as a limit wants, and dropping the others as they come.

use std::sync::{Arc, Mutex};

use datafusion::common::Result;

use super::ingest::Ingest;
use super::segment::sizes;
use crate::keys::{Bound, Cut};
use crate::payload::{Batch, Copying, Rows};
use crate::sorter::{Output, Pile};
use crate::tasks::lock;

/// Rows past the limit are dropped once this many times the limit are held.
const PRUNE_MULTIPLE: usize = 2;

/// Up to this limit, the first cutoff is found as soon as there are enough rows, for the scans' sake.
const MAX_EARLY_ROWS: usize = 1 << 16;

/// Under a limit, held rows may pin this much that they do not use, however large the pool.
const MAX_UNUSED_BYTES: usize = 24 << 20;

/// Hears of the last row within the limit so far, and whether rows that tie with it are past it too.
/// At the end of the input it hears `None`.
pub(crate) type OnCutoff = Box<dyn Fn(Option<(&Batch, bool)>) -> Result<()> + Send + Sync>;

/// What the partitions of one output know of its limit.
pub(crate) struct Limit {
    pub rows: usize,
    on_cutoff: Option<OnCutoff>,
    progress: Mutex<Progress>,
}

struct Progress {
    /// The tightest that any partition has found.
    cutoff: Option<Arc<Cutoff>>,
    /// The partitions that are still being read, in ascending order.
    reading: Vec<usize>,
}

struct Cutoff {
    /// The key of the last row within the limit, and that row's partition. Rows that tie with it
    /// are within the limit only if their partition is lower.
    place: (Vec<u64>, usize),
    without_ties: Cut,
    with_ties: Cut,
}

impl Limit {
    pub fn new(
        rows: usize,
        partitions: std::ops::Range<usize>,
        on_cutoff: Option<OnCutoff>,
    ) -> Self {
        Self {
            rows,
            on_cutoff,
            progress: Mutex::new(Progress { cutoff: None, reading: partitions.collect() }),
        }
    }

    pub(super) fn finish(&self) -> Result<()> {
        self.on_cutoff.as_ref().map_or(Ok(()), |on_cutoff| on_cutoff(None))
    }
}

/// One partition's part in it.
#[derive(Default)]
pub(super) struct Pruner {
    /// What the last prune left, if there was one.
    kept_rows: Option<usize>,
    /// Where the last run that held a whole limit ended.
    after_runs: Option<Cut>,
}

impl Ingest {
    pub(super) fn within_limit(&self, mut batch: Batch) -> Result<Batch> {
        let (Some(limit), keys) = (&self.pass.limit, &self.pass.sort.shape.keys) else {
            return Ok(batch);
        };
        let cutoff = lock(&limit.progress).cutoff.clone();
        let shared = cutoff.as_deref().map(|cutoff| match self.partition < cutoff.place.1 {
            true => &cutoff.with_ties,
            false => &cutoff.without_ties,
        });
        for cut in shared.into_iter().chain(&self.pruner.after_runs) {
            if batch.rows > 0 {
                batch = cut.keep(keys, batch)?;
            }
        }
        Ok(batch)
    }

    /// The most that held rows may pin without using it, as far as the limit goes.
    pub(super) fn most_unused_for_limit(&self) -> usize {
        if self.pass.limit.is_some() && !self.source_keeps { MAX_UNUSED_BYTES } else { usize::MAX }
    }

    /// Keeps only the rows within the limit, once enough others have piled up.
    pub(super) async fn prune(&mut self) -> Result<()> {
        let Some(limit) = self.pass.limit.as_ref().map(|limit| limit.rows.max(1)) else {
            return Ok(());
        };
        let is_early = self.pruner.kept_rows.is_none() && limit <= MAX_EARLY_ROWS;
        if self.pile.rows() >= limit.saturating_mul(if is_early { 1 } else { PRUNE_MULTIPLE }) {
            self.try_prune().await?;
        }
        Ok(())
    }

    /// False if there is no room for the kept rows beside the old ones. A spill then prunes instead.
    pub(super) async fn try_prune(&mut self) -> Result<bool> {
        let (pass, load) = (Arc::clone(&self.pass), self.pile.load());
        let Some(limit) = pass.limit.as_ref().filter(|limit| (1..=load.rows).contains(&limit.rows))
        else {
            return Ok(false);
        };
        let kept_bytes = load.bytes.div_ceil(load.rows) * limit.rows;
        if !self.claim.may_hold(self.needed(0, 0, kept_bytes)) {
            return Ok(false);
        }
        let sizes = sizes(load, self.threads, self.held() + kept_bytes, &mut self.claim);
        let (sort, sorted) = (&pass.sort, pass.sorted(self.take_pile(), sizes).await?);
        let output = Output {
            columns: sort.shape.types.len(),
            copying: Copying::NOTHING,
            ordered: true,
            batch_rows: Pile::MAX_BATCH_ROWS,
            first_rank: None,
        };
        let (mut kept, mut rank) = (Vec::new(), 0);
        while rank < limit.rows {
            let mut ranks = rank..sorted.job_end(rank).min(limit.rows);
            kept.extend(
                sort.reconstructing(|scratch| sorted.reconstruct(&mut ranks, output, scratch))?,
            );
            rank = ranks.start;
            tokio::task::consume_budget().await;
        }
        drop(sorted);
        if let Some(last) = kept.last() {
            self.cut_off_after(limit, &last.slice(last.rows - 1..last.rows))?;
        }
        self.pruner.kept_rows = Some(limit.rows);
        for batch in kept {
            self.keep(batch)?;
        }
        self.claim.shrink_to(self.needed(0, 0, kept_bytes).saturating_mul(PRUNE_MULTIPLE));
        Ok(true)
    }

    /// Piles up rows that were in the pile before, and so have room, even for a copy.
    fn keep(&mut self, mut batch: Batch) -> Result<()> {
        let mut price = self.price(&batch);
        if price.unused > self.most_unused() / 2 {
            batch = Rows::of([&batch]).to_batch(None, Copying::ALL)?;
            price = self.footprint.price(&batch, false);
        }
        self.footprint.add(price);
        self.pile.push_sorted(batch);
        Ok(())
    }

    fn cut_off_after(&self, limit: &Limit, last: &Batch) -> Result<()> {
        let keys = &self.pass.sort.shape.keys;
        let place = (keys.words_of(last, 0, usize::MAX), self.partition);
        let mut progress = lock(&limit.progress);
        if progress.cutoff.as_ref().is_some_and(|tightest| tightest.place <= place) {
            return Ok(());
        }
        let cut = |bound: fn(Vec<u64>) -> Bound| Cut::new(keys, &bound(place.0.clone()));
        let (without_ties, with_ties) = (cut(Bound::before), cut(Bound::after));
        progress.cutoff = Some(Arc::new(Cutoff { place, without_ties, with_ties }));
        let ties_lose = progress.reading.first().is_none_or(|&lowest| lowest >= self.partition);
        limit.on_cutoff.as_ref().map_or(Ok(()), |on_cutoff| on_cutoff(Some((last, ties_lose))))
    }

    /// From now on, drops the rows from `bound` on: a run on disk has a whole limit before it.
    pub(super) fn cut_off_at(&mut self, bound: &Bound) {
        self.pruner.after_runs = Some(Cut::new(&self.pass.sort.shape.keys, bound));
    }

    pub(super) fn end_of_input(&mut self) {
        if let Some(limit) = &self.pass.limit {
            lock(&limit.progress).reading.retain(|&partition| partition != self.partition);
        }
        self.claim.drop_floor();
        // The others may need it, and rows on disk need none until all are read.
        if !self.has_spilled() && !self.is_counting() {
            self.claim.shrink_to(self.needed(0, 0, 0));
        }
    }
}
