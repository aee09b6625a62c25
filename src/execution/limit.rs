//! Holding about as many rows as a limit wants, and dropping the others as they come.

use std::sync::{Arc, Mutex};

use arrow::array::{BooleanArray, Scalar};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use datafusion::common::Result;

use super::held::Held;
use super::range::sizes;
use crate::keys::{Bound, Cut, Keys, Part};
use crate::payload::{Batch, Copying, Rows};
use crate::sorter::{Output, Unsorted};
use crate::tasks::lock;

/// Rows past the limit are dropped once this many times the limit are held.
const PRUNE_MULTIPLE: usize = 2;

/// Up to this limit, the first cutoff is found as soon as there are enough rows, for the scans' sake.
const MAX_EARLY_ROWS: usize = 1 << 16;

/// Under a limit, held rows may pin this much that they do not use, however large the pool.
pub(super) const MAX_UNUSED_BYTES: usize = 24 << 20;

/// A comparison that keeps more than this share of a batch is not worth a copy of those rows.
const THINNED_SHARE: usize = 8;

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
    /// That row.
    row: Batch,
}

impl Cutoff {
    /// Drops the rows that are past it, if that is nearly all and the first key is text. One comparison
    /// of each text is faster than reading its words.
    fn thin_out(&self, keys: &Keys, batch: Batch) -> Result<Batch> {
        if keys.parts[0].codec.is_some() {
            return Ok(batch);
        }
        let (mut kept, mut tied) =
            (BooleanBuffer::new_set(batch.rows), BooleanBuffer::new_set(batch.rows));
        let has_value = |part: &&Part| self.row.columns[part.column].logical_null_count() == 0;
        for &Part { column, options, .. } in keys.parts.iter().take_while(has_value) {
            let (values, bound) = (&batch.columns[column], Scalar::new(&self.row.columns[column]));
            let compare = if options.descending { cmp::lt } else { cmp::gt };
            let is_past = flags(compare(values, &bound)?, !options.nulls_first);
            kept = &kept & &!&(&tied & &is_past);
            if kept.count_set_bits() <= batch.rows / THINNED_SHARE {
                return Ok(
                    batch.take(&kept.set_indices_u32().collect::<Vec<_>>(), Copying::NOTHING)?
                );
            }
            tied = &tied & &flags(cmp::eq(values, &bound)?, false);
            if tied.count_set_bits() <= batch.rows / THINNED_SHARE {
                break;
            }
        }
        Ok(batch)
    }
}

fn flags(comparison: BooleanArray, if_null: bool) -> BooleanBuffer {
    match comparison.into_parts() {
        (values, Some(nulls)) if if_null => &values | &!nulls.inner(),
        (values, Some(nulls)) => &values & nulls.inner(),
        (values, None) => values,
    }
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
pub(super) struct Pruner {
    limit: Arc<Limit>,
    partition: usize,
    has_pruned: bool,
    /// Where the last run that held a whole limit ended.
    after_runs: Option<Cut>,
}

impl Pruner {
    pub fn new(limit: &Arc<Limit>, partition: usize) -> Self {
        Self { limit: Arc::clone(limit), partition, has_pruned: false, after_runs: None }
    }

    pub fn within_limit(&self, keys: &Keys, mut batch: Batch) -> Result<Batch> {
        let cutoff = lock(&self.limit.progress).cutoff.clone();
        if let Some(cutoff) = &cutoff {
            batch = cutoff.thin_out(keys, batch)?;
        }
        let shared = cutoff.as_deref().map(|cutoff| match self.partition < cutoff.place.1 {
            true => &cutoff.with_ties,
            false => &cutoff.without_ties,
        });
        for cut in shared.into_iter().chain(&self.after_runs) {
            if batch.rows > 0 {
                batch = cut.keep(keys, batch)?;
            }
        }
        Ok(batch)
    }

    /// Whether enough rows are held to keep only those within the limit.
    pub fn is_due(&self, rows: usize) -> bool {
        let limit = self.limit.rows.max(1);
        let is_early = !self.has_pruned && limit <= MAX_EARLY_ROWS;
        rows >= limit.saturating_mul(if is_early { 1 } else { PRUNE_MULTIPLE })
    }

    /// Whether that would drop a third of `rows` or more, and so is a way to make room.
    pub fn frees_much(&self, rows: usize) -> bool {
        rows / 3 > self.limit.rows / 2
    }

    /// Keeps only the rows within the limit. False if there is no room for them beside the old ones;
    /// a spill then prunes instead.
    pub async fn prune(&mut self, held: &mut Held) -> Result<bool> {
        let (sort, load, limit) = (Arc::clone(&held.sort), held.unsorted.load(), self.limit.rows);
        if !(1..=load.rows).contains(&limit) {
            return Ok(false);
        }
        let kept_bytes = load.bytes.div_ceil(load.rows) * limit;
        if !held.claim.may_hold(held.needed(0, 0, kept_bytes)) {
            return Ok(false);
        }
        let sizes = sizes(load, held.threads, held.in_use() + kept_bytes, &mut held.claim);
        let sorted = sort.sorted(held.take_unsorted().0, sizes).await?;
        let output = Output {
            columns: sort.shape.types.len(),
            copying: Copying::NOTHING,
            ordered: true,
            batch_rows: Unsorted::MAX_BATCH_ROWS,
            first_rank: None,
        };
        let (mut kept, mut rank) = (Vec::new(), 0);
        while rank < limit {
            let mut ranks = rank..sorted.job_end(rank).min(limit);
            kept.extend(
                sort.reconstructing(|scratch| sorted.reconstruct(&mut ranks, output, scratch))?,
            );
            rank = ranks.start;
            tokio::task::consume_budget().await;
        }
        drop(sorted);
        if let Some(last) = kept.last() {
            self.cut_off_after(&sort.shape.keys, &last.slice(last.rows - 1..last.rows))?;
        }
        self.has_pruned = true;
        for batch in kept {
            keep(held, batch)?;
        }
        held.claim.shrink_to(held.needed(0, 0, kept_bytes).saturating_mul(PRUNE_MULTIPLE));
        Ok(true)
    }

    fn cut_off_after(&self, keys: &Keys, last: &Batch) -> Result<()> {
        let limit = &self.limit;
        let place = (keys.words_of(last, 0), self.partition);
        let mut progress = lock(&limit.progress);
        if progress.cutoff.as_ref().is_some_and(|tightest| tightest.place <= place) {
            return Ok(());
        }
        let cut = |bound: fn(Vec<u64>) -> Bound| Cut::new(keys, &bound(place.0.clone()));
        let (without_ties, with_ties) = (cut(Bound::before), cut(Bound::after));
        progress.cutoff =
            Some(Arc::new(Cutoff { place, without_ties, with_ties, row: last.clone() }));
        let ties_lose = progress.reading.first().is_none_or(|&lowest| lowest >= self.partition);
        limit.on_cutoff.as_ref().map_or(Ok(()), |on_cutoff| on_cutoff(Some((last, ties_lose))))
    }

    /// From now on, drops the rows from `bound` on: a run on disk has a whole limit before it.
    pub fn cut_off_at(&mut self, keys: &Keys, bound: &Bound) {
        self.after_runs = Some(Cut::new(keys, bound));
    }

    pub fn end_of_input(&self) {
        lock(&self.limit.progress).reading.retain(|&partition| partition != self.partition);
    }
}

/// Holds rows that were held before, and so have room, even for a copy.
fn keep(held: &mut Held, mut batch: Batch) -> Result<()> {
    let mut price = held.price(&batch);
    if price.unused > held.most_unused() / 2 {
        batch = Rows::of([&batch]).to_batch(None, Copying::ALL)?;
        price = held.footprint.price(&batch, false);
    }
    held.footprint.add(price);
    held.unsorted.push_sorted(batch);
    Ok(())
}
