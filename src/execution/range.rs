//! Rows in memory that are ready to be reconstructed, and the fold that makes them so.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::ledger::Claim;
use super::sort::Sort;
use crate::payload::{Batch, Copying, Measure, moved_bytes, owned_bytes};
use crate::sorter::{Counted, Fold, Load, Output, Scratch, Sizes, Sorted, Tree, Unsorted};
use crate::tasks;

/// In a limited pool, text this short on average is copied to the output. The operators above are
/// charged for every buffer that a batch refers to, and stock's would be no larger than its rows'.
const SHORT_TEXT_BYTES: usize = 128;

/// Shorter batches are joined up to this size. Beyond it, a batch is worth passing on as it is.
const MAX_JOINED_BYTES: usize = 2 << 20;

/// A job of counted keys has this many batches.
const COUNTED_BATCHES: usize = 32;

/// Rows that sort after those of all earlier ranges, and the memory that they hold.
pub(super) struct SortedRange {
    rows: Content,
    claim: Claim,
}

enum Content {
    Sorted(Box<Sorted>, Copying),
    Counted(Counted),
}

pub(super) struct SortedRanges {
    pub stream: BoxStream<'static, Result<SortedRange>>,
    /// How many may reconstruct at once.
    pub tasks: usize,
}

impl SortedRanges {
    pub fn none() -> Self {
        Self { stream: stream::empty().boxed(), tasks: 1 }
    }

    /// Those of `sorts`, one sort after the other.
    pub fn chain(
        sorts: BoxStream<'static, Result<BoxFuture<'static, Result<Self>>>>,
        tasks: usize,
    ) -> Self {
        let streams = sorts.and_then(|sort| sort).map_ok(|ranges| ranges.stream);
        Self { stream: streams.try_flatten().boxed(), tasks }
    }

    fn one(range: SortedRange, tasks: usize) -> Self {
        Self { stream: stream::iter([Ok(range)]).boxed(), tasks }
    }
}

impl SortedRange {
    pub fn rows(&self) -> usize {
        match &self.rows {
            Content::Sorted(sorted, _) => sorted.rows(),
            Content::Counted(counted) => counted.rows(),
        }
    }

    /// The most to hold in order to make one batch of several, and how to measure a column for that.
    pub fn joining(&self) -> (usize, Measure) {
        match self.claim.is_bounded() {
            true => {
                ((self.claim.size() / 4).clamp(MAX_JOINED_BYTES / 2, MAX_JOINED_BYTES), owned_bytes)
            }
            false => (MAX_JOINED_BYTES, moved_bytes),
        }
    }

    /// Where the job that starts at `rank` ends.
    pub fn job_end(&self, rank: usize, batch_rows: usize) -> usize {
        match &self.rows {
            Content::Sorted(sorted, _) => sorted.job_end(rank),
            Content::Counted(counted) => counted.rows().min(rank + COUNTED_BATCHES * batch_rows),
        }
    }

    /// Takes rows from the front of `ranks`, as many as are safe to make at once. The output has
    /// `first_rank` rows before this range.
    pub fn reconstruct(
        &self,
        sort: &Sort,
        ranks: &mut Range<usize>,
        first_rank: usize,
        scratch: &mut Scratch,
    ) -> Result<Vec<Batch>> {
        let (columns, batch_rows) = (sort.shape.inputs, sort.batch_rows);
        match &self.rows {
            &Content::Sorted(ref sorted, copying) => {
                // Batches that are too large to be joined are better cut leaf by leaf.
                let is_joined =
                    sorted.sizes().row_bytes.saturating_mul(batch_rows) <= MAX_JOINED_BYTES;
                let first_rank = is_joined.then_some(first_rank);
                let output = Output { columns, copying, ordered: true, batch_rows, first_rank };
                Ok(sorted.reconstruct(ranks, output, scratch)?)
            }
            Content::Counted(counted) => {
                let mut batches = Vec::new();
                while !Range::is_empty(ranks) {
                    let room = batch_rows - (first_rank + ranks.start) % batch_rows;
                    let mut batch =
                        counted.batch(ranks.start..ranks.end.min(ranks.start + room))?;
                    batch.columns.truncate(columns);
                    ranks.start += batch.rows;
                    batches.push(batch);
                }
                Ok(batches)
            }
        }
    }
}

impl Sort {
    /// Sorts `unsorted` on up to `threads` tasks. `claim` holds its `bytes`, and the least to work in.
    pub(super) async fn sort_range(
        self: &Arc<Self>,
        (unsorted, bytes): (Unsorted, usize),
        mut claim: Claim,
        threads: usize,
        is_from_disk: bool,
    ) -> Result<SortedRanges> {
        let sizes = sizes(unsorted.load(), threads, bytes, &mut claim);
        let mut sorted = self.sorted(unsorted, sizes).await?;
        sorted.share_dictionaries(&self.one_dictionary);
        self.metrics.bins.add(sorted.bins());
        claim.shrink_to(bytes + sizes.workspace);
        // A batch that referred to slices from disk would be charged for all of them.
        let text_below = match claim.is_bounded() {
            true if is_from_disk => usize::MAX,
            true => SHORT_TEXT_BYTES,
            false => 0,
        };
        let copying = Copying { text_below: Some(text_below), dictionaries_above: self.batch_rows };
        Ok(SortedRanges::one(
            SortedRange { rows: Content::Sorted(Box::new(sorted), copying), claim },
            sizes.tasks,
        ))
    }

    pub(super) fn counted(&self, counted: Counted, claim: Option<Claim>) -> SortedRanges {
        let Some(mut claim) = claim else { return SortedRanges::none() };
        self.metrics.bins.add(counted.bins());
        let job_bytes = COUNTED_BATCHES * self.batch_rows.min(counted.rows()) * size_of::<u64>();
        let has_room = claim.may_hold(claim.size() + Sizes::jobs_for(self.threads) * job_bytes);
        SortedRanges::one(
            SortedRange { rows: Content::Counted(counted), claim },
            if has_room { self.threads } else { 1 },
        )
    }

    /// The rows of `unsorted`, folded unless they are few or in order.
    pub(super) async fn sorted(
        self: &Arc<Self>,
        mut unsorted: Unsorted,
        sizes: Sizes,
    ) -> Result<Sorted> {
        let in_order = self.folding(|scratch| unsorted.arrange(scratch));
        if in_order || sizes.one_leaf {
            return Ok(self.metrics.folding(|| Sorted::of_batches(unsorted, in_order, sizes))?);
        }
        let tree = self.metrics.folding(|| unsorted.place(sizes.bins));
        self.fold(unsorted, tree, sizes, true).await
    }

    /// Folds `unsorted` into the bins of `tree`, on as many tasks as `sizes` allows.
    pub(super) async fn fold(
        self: &Arc<Self>,
        unsorted: Unsorted,
        tree: Arc<Tree>,
        sizes: Sizes,
        join_bins: bool,
    ) -> Result<Sorted> {
        let (fold, unfolded) = self.metrics.folding(|| Fold::new(unsorted, tree, sizes))?;
        let fold = Arc::new(fold);
        let (sort, shared) = (Arc::clone(self), Arc::clone(&fold));
        let work = move |input, _| {
            ready(sort.folding(|scratch| shared.fold(input, scratch)).map_err(Into::into))
        };
        let chunks = tasks::share(unfolded, sizes.tasks, work).await?;
        let fold = Arc::into_inner(fold)
            .ok_or_else(|| internal_datafusion_err!("a fold outlived its tasks"))?;
        Ok(self.metrics.folding(|| fold.finish(chunks, join_bins)))
    }
}

/// Sizes for `load` on up to `threads` tasks, in what `claim` can hold beyond `bytes`.
pub(super) fn sizes(load: Load, threads: usize, bytes: usize, claim: &mut Claim) -> Sizes {
    let mut workspace = Sizes::new(load, threads, usize::MAX).workspace;
    while !claim.may_hold(bytes + workspace)
        && bytes + workspace / 2 > claim.size()
        && workspace > 1
    {
        workspace /= 2;
    }
    // What rows cost is an estimate, which may have eaten into the room that was held for this.
    let room = claim.size().saturating_sub(bytes).max(load.least_workspace());
    Sizes::new(load, threads, if claim.is_bounded() { room } else { usize::MAX })
}
