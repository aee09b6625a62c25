//! Making room: fold what a partition holds, and write its bins as a run.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use datafusion::common::{Result, resources_err};

use super::held::Held;
use super::range::sizes;
use super::sort::Sort;
use crate::keys::Bound;
use crate::payload::Copying;
use crate::sorter::{Output, Sorted, Tree, Unsorted};
use crate::spill::{Run, RunWriter, Slices, Spill};
use crate::tasks::{self, lock};

/// Bounds on the bins of a run. The more there are, the more runs can be cut into ranges that fit
/// in memory; with too few, a range could not be divided at all.
const MIN_RUN_BINS: usize = 16;
const MAX_RUN_BINS: usize = 1024;

/// A slice has at least this many bytes, or else reading it would cost more than its rows do.
const MIN_SLICE_BYTES: usize = 12 << 10;

/// For the same reason it has the second of these for each of its arrays, until runs are so many
/// that it must do with less.
const SLICE_ARRAY_BYTES: (usize, usize) = (512, 8 << 10);

/// Runs that are spilled later try this many of the trees before theirs.
const CACHED_TREES: usize = 4;

/// Each level divides a range by four or more, so only rows that outgrow memory get this deep.
const MAX_DEPTH: usize = 32;

/// Sorting a range at full speed takes about this many times its size.
pub(super) const WORKING_MULTIPLE: usize = 3;

/// The index, and values that stay in memory for the rows on disk, may each take this share of it.
const INDEX_SHARE: usize = 4;

/// Where the partitions of one pass spill.
pub(super) struct Disk {
    pub spill: Arc<Spill>,
    /// How many times these rows have been spilled already.
    depth: usize,
    /// Those that runs were last spilled under, the latest last.
    trees: Mutex<Vec<Arc<Tree>>>,
}

impl Disk {
    pub fn new(spill: Spill, depth: usize) -> Self {
        Self { spill: Arc::new(spill), depth, trees: Mutex::default() }
    }
}

/// What one partition has on disk.
#[derive(Default)]
pub(super) struct Spilled {
    pub runs: Vec<Run>,
    /// The memory that they keep in use.
    pub index_bytes: usize,
    resident_bytes: usize,
}

impl Spilled {
    /// Folds the rows held, and writes the bins that have any of its first `limit` rows. If that leaves
    /// some out, it returns where they start.
    pub async fn write(
        &mut self,
        held: &mut Held,
        disk: &Disk,
        partition: usize,
        limit: Option<usize>,
    ) -> Result<Option<Bound>> {
        if disk.depth == MAX_DEPTH {
            return resources_err!(
                "FractalSortExec cannot fit its rows in memory. Raise `datafusion.runtime.memory_limit`"
            );
        }
        let sort = Arc::clone(&held.sort);
        let sizes = sizes(held.unsorted.load(), held.threads, held.in_use(), &mut held.claim);
        let tree = sort.metrics.folding(|| self.tree(held, disk));
        let mut sorted = sort.fold(held.unsorted.take(), Arc::clone(&tree), sizes, false).await?;
        sorted.keep_shared(|buffers| {
            let room = (held.claim.size() / INDEX_SHARE).saturating_sub(self.resident_bytes);
            let kept = disk.spill.format.residents.keep(buffers, room);
            self.resident_bytes += kept.unwrap_or(0);
            self.index_bytes += kept.unwrap_or(0);
            kept.is_some()
        });
        held.take_unsorted();

        let (mut rows, mut cutoff) = (sorted.rows(), None);
        if let Some(limit) = limit.map(|limit| limit.max(1)).filter(|&limit| limit <= rows) {
            let last = sorted.leaf(limit - 1);
            let (end, bin) = match last.is_one_key() {
                true => (limit, last.parts.start),
                false => (last.ranks.end, last.parts.end),
            };
            (rows, cutoff) = (end, Some(tree.bound(&sort.shape.keys, bin)));
        }
        let writer = Arc::new(RunWriter::new(Arc::clone(&disk.spill), disk.depth, partition));
        let run = writer.finish(tree, sort.write(sorted, rows, &writer).await?).await?;
        sort.metrics.spill.spill_file_count.add(1);
        sort.metrics.spill.spilled_rows.add(rows);
        sort.metrics.refolds.add(usize::from(disk.depth > 0 && self.runs.is_empty()));
        self.index_bytes += run.index_bytes();
        self.runs.push(run);
        Ok(cutoff)
    }

    /// The tree of an earlier run if it suits this one: their slices then end at the same keys.
    pub fn tree(&mut self, held: &Held, disk: &Disk) -> Arc<Tree> {
        let (arrays, (least, best)) = (held.sort.shape.arrays(), SLICE_ARRAY_BYTES);
        // One slice of each run makes a range, which must fit.
        let fitting =
            held.claim.size() / (2 * WORKING_MULTIPLE) / (self.runs.len() + 1).next_power_of_two();
        let slices = held.footprint.bytes
            / fitting.clamp(least * arrays, best * arrays).max(MIN_SLICE_BYTES);
        // An index that has outgrown its share goes on with the fewest slices.
        let is_full = self.index_bytes - self.resident_bytes > held.claim.size() / INDEX_SHARE;
        let bins = slices.min(held.unsorted.rows() / 4).clamp(MIN_RUN_BINS, MAX_RUN_BINS);
        let bins = if is_full { MIN_RUN_BINS } else { 1 << bins.ilog2() };
        let mut trees = lock(&disk.trees);
        let tree = held.unsorted.place_again(bins, trees.iter().rev());
        if !trees.iter().any(|cached| Arc::ptr_eq(cached, &tree)) {
            self.index_bytes += 2 * tree.heap_bytes();
            trees.push(Arc::clone(&tree));
            if trees.len() > CACHED_TREES {
                trees.remove(0);
            }
        }
        tree
    }
}

impl Sort {
    /// Writes the first `rows` of `sorted`, grouped by bin as they are.
    async fn write(
        self: &Arc<Self>,
        sorted: Sorted,
        rows: usize,
        writer: &Arc<RunWriter>,
    ) -> Result<Vec<Slices>> {
        let ends = std::iter::successors(Some(0), |&rank| {
            (rank < rows).then(|| sorted.job_end(rank).min(rows))
        });
        let jobs: Vec<_> = ends.clone().zip(ends.skip(1)).map(|(start, end)| start..end).collect();
        let (threads, sorted) = (writer.tasks(sorted.sizes().tasks)?, Arc::new(sorted));
        let (sort, writer) = (Arc::clone(self), Arc::clone(writer));
        let write = move |ranks, task| {
            let (sort, sorted, writer) =
                (Arc::clone(&sort), Arc::clone(&sorted), Arc::clone(&writer));
            async move { sort.write_job(&sorted, ranks, &writer, task).await }
        };
        tasks::share(jobs, threads, write).await
    }

    /// Writes `ranks` of `sorted`, a leaf at a time.
    async fn write_job(
        &self,
        sorted: &Sorted,
        mut ranks: Range<usize>,
        writer: &RunWriter,
        task: usize,
    ) -> Result<Slices> {
        let output = Output {
            columns: self.shape.types.len(),
            copying: Copying::ALL,
            ordered: false,
            batch_rows: Unsorted::MAX_BATCH_ROWS,
            first_rank: None,
        };
        let mut slices = writer.start(task);
        while !ranks.is_empty() {
            let bin = sorted.leaf(ranks.start).parts.start;
            let batches = self
                .reconstructing(|scratch| sorted.reconstruct_leaf(&mut ranks, output, scratch))?;
            for batch in batches {
                let bytes =
                    self.metrics.reconstructing(|| writer.push(&mut slices, &batch, bin))?;
                self.metrics.spill.spilled_bytes.add(bytes);
                if slices.are_due() {
                    writer.flush(&mut slices).await?;
                }
            }
        }
        writer.flush(&mut slices).await?;
        Ok(slices.written())
    }
}
