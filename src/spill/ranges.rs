//! Cutting the runs into key ranges.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::common::Result;

use super::join::join_files;
use super::read::{KeyRange, Read, Source};
use super::run::Run;
use super::store::Spill;
use super::stream::{STREAM_BYTES, Then};
use crate::histogram::Bins;
use crate::keys::{Bound, Cursor, Cut};
use crate::sorter::Tree;

/// A range too large for memory is spilled again, and cut into at least this many in its turn, so
/// that the recursion is shallow and ends.
const MIN_RANGES: usize = 4;

/// A slice that a cut goes through is read for both ranges. Ranges are this many times the size of
/// such slices, where memory allows.
const OVERLAP_MULTIPLE: usize = 4;

/// Streams that start anew for each range are brought to their place this many reads ahead.
const WOUND_AHEAD: usize = 32;

/// Open streams may take this share of the memory.
const STREAM_SHARE: usize = 3;

/// One of the distinct bounds of all trees. Their positions stand for them.
#[derive(Clone, Copy, Default)]
struct Fence {
    /// Where to find its bound.
    tree: u32,
    bin: u32,
    /// The bytes of the slices that start here, and of those that end here.
    starting: usize,
    ending: usize,
    /// Whether there is room for just one key before the next.
    one_key: bool,
}

/// The key ranges of some runs, in order.
pub(crate) struct Ranges {
    source: Arc<Source>,
    runs: Vec<Run>,
    /// For each run, the position of its tree.
    run_trees: Vec<usize>,
    /// Each tree, and the fence before each of its bins and after the last.
    trees: Vec<(Arc<Tree>, Vec<u32>)>,
    fences: Vec<Fence>,
    next: usize,
    range_bytes: usize,
    /// The most bytes in the slices that one bound goes through.
    overlap: usize,
    /// What the streams take that are open at one time.
    stream_bytes: usize,
    /// Parts of one repeated key, which need not come all at once.
    waiting: VecDeque<KeyRange>,
}

impl Ranges {
    /// `runs` are those of `partitions`, in arrival order. Ranges are of about `wanted_bytes`,
    /// and if the runs are fine enough for that, at most `fitting_bytes`.
    pub fn new(
        spill: Arc<Spill>,
        runs: Vec<Run>,
        partitions: usize,
        wanted_bytes: usize,
        fitting_bytes: usize,
    ) -> Self {
        let mut trees: Vec<(Arc<Tree>, Vec<u32>)> = Vec::new();
        let tree_of = |run: &Run| {
            let known = trees.iter().rposition(|(tree, _)| Arc::ptr_eq(tree, &run.tree));
            known.unwrap_or_else(|| {
                trees.push((Arc::clone(&run.tree), vec![0; run.tree.bins() + 1]));
                trees.len() - 1
            })
        };
        let run_trees: Vec<_> = runs.iter().map(tree_of).collect();
        let mut fences = fences(&spill, &mut trees);
        for (run, tree) in runs.iter().zip(&run_trees) {
            for slice in &run.slices {
                let (bin, numbers) = (usize::from(slice.bin), &trees[*tree].1);
                let first = &mut fences[numbers[bin] as usize];
                first.starting += slice.bytes();
                first.one_key |= run.tree.cursor(&spill.format.shape.keys, bin) == Cursor::END;
                fences[numbers[bin + 1] as usize].ending += slice.bytes();
            }
        }

        let (mut open, mut overlap, mut total) = (0, 0, 0);
        for fence in &fences {
            overlap = overlap.max(open - fence.ending);
            (open, total) = (open - fence.ending + fence.starting, total + fence.starting);
        }

        let streamed =
            runs.iter().flat_map(|run| &run.files).filter(|file| !file.can_seek()).count();
        let streams = spill.most_streams(partitions, fitting_bytes / STREAM_SHARE);
        let fitting_bytes = fitting_bytes.saturating_sub(streamed.min(streams) * STREAM_BYTES);
        // Open streams keep the slices that two ranges share, which only a range that fits pays for.
        let restarts = streamed > 0 && overlap > fitting_bytes;
        let range_bytes = match restarts {
            false => range_bytes(wanted_bytes, fitting_bytes, overlap).min(total / MIN_RANGES),
            // As few as may be, with some slack lest a last small one stream everything again.
            true => total / (2 * MIN_RANGES - 1) * 2,
        };
        let streams = streams.min(if restarts { WOUND_AHEAD } else { usize::MAX });
        let stream_bytes = streamed.min(streams) * STREAM_BYTES;
        let turn = (streamed > 0).then(Arc::default);
        let (source, waiting) =
            (Arc::new(Source { spill, streams, restarts, turn }), VecDeque::new());
        Self {
            source,
            runs,
            run_trees,
            trees,
            fences,
            next: 0,
            range_bytes,
            overlap,
            stream_bytes,
            waiting,
        }
    }

    /// Joins streamed files until all can stay open, and returns the bytes that it wrote.
    pub async fn join_files(&mut self, threads: usize) -> Result<usize> {
        let Self { source, runs, run_trees, trees, .. } = self;
        if source.restarts {
            return Ok(0);
        }
        let fence = |run: usize, bin: u16| trees[run_trees[run]].1[usize::from(bin)];
        join_files(&source.spill, runs, fence, source.streams, threads).await
    }

    /// The memory that stays in use beside the ranges and the runs' index.
    pub fn stream_bytes(&self) -> usize {
        self.stream_bytes
    }

    /// About the most that a range takes.
    pub fn largest(&self) -> usize {
        let undivided =
            self.fences.iter().filter(|fence| !fence.one_key).map(|fence| fence.starting);
        undivided.max().unwrap_or(0).max(self.range_bytes) + self.overlap
    }

    fn cut(&self, fence: usize) -> Arc<Cut> {
        let (Fence { tree, bin, .. }, keys) =
            (self.fences[fence], &self.source.spill.format.shape.keys);
        Arc::new(Cut::new(keys, &self.trees[tree as usize].0.bound(keys, bin as usize)))
    }

    /// The slices with rows between two fences, in arrival order.
    fn reads(&self, lower: usize, upper: usize) -> Vec<Read> {
        let (mut reads, mut cuts) = (Vec::new(), [None, None]);
        for (Run { files, slices, .. }, tree) in self.runs.iter().zip(&self.run_trees) {
            let fence = |bin: usize| self.trees[*tree].1[bin] as usize;
            let first = slices.partition_point(|slice| fence(usize::from(slice.bin) + 1) <= lower);
            let end = slices.partition_point(|slice| fence(slice.bin.into()) < upper);
            for (&slice, count) in slices[first..end].iter().zip(first + 1..) {
                let ([from, to], goes_on) = (&mut cuts, fence(usize::from(slice.bin) + 1) > upper);
                reads.push(Read {
                    file: Arc::clone(&files[usize::from(slice.file)]),
                    slice,
                    from: (fence(slice.bin.into()) < lower)
                        .then(|| Arc::clone(from.get_or_insert_with(|| self.cut(lower)))),
                    to: goes_on.then(|| Arc::clone(to.get_or_insert_with(|| self.cut(upper)))),
                    then: Then {
                        keep_slice: goes_on && !self.source.restarts,
                        close_stream: count == end && self.source.restarts,
                    },
                });
            }
        }
        reads
    }
}

/// About `wanted`, but enough to be worth reading `overlap` twice, and no more than is `fitting`.
fn range_bytes(wanted: usize, fitting: usize, overlap: usize) -> usize {
    let bytes = wanted.max(OVERLAP_MULTIPLE * overlap);
    // With more overlap than this no range would fit, and large ones are spilled again as well.
    if overlap <= fitting { bytes.min(fitting - overlap / 2) } else { bytes }
}

/// The distinct bounds of `trees` in order. Each tree is told where its own are.
fn fences(spill: &Spill, trees: &mut [(Arc<Tree>, Vec<u32>)]) -> Vec<Fence> {
    // Keys may be long, so only one bound of each tree exists at a time.
    let bound = |tree: &Tree, bin: usize| tree.bound(&spill.format.shape.keys, bin);
    let first = |(number, (tree, _)): (usize, &(Arc<Tree>, _))| {
        std::cmp::Reverse((bound(tree, 0), number, 0))
    };
    let mut heads: std::collections::BinaryHeap<_> = trees.iter().enumerate().map(first).collect();
    let (mut fences, mut last) = (Vec::new(), None::<Bound>);
    while let Some(std::cmp::Reverse((place, number, bin))) = heads.pop() {
        if last.as_ref() != Some(&place) {
            fences.push(Fence { tree: number as u32, bin: bin as u32, ..Fence::default() });
            last = Some(place);
        }
        let (tree, numbers) = &mut trees[number];
        numbers[bin] = fences.len() as u32 - 1;
        if bin < tree.bins() {
            heads.push(std::cmp::Reverse((bound(tree, bin + 1), number, bin + 1)));
        }
    }
    fences
}

impl Iterator for Ranges {
    type Item = KeyRange;

    fn next(&mut self) -> Option<KeyRange> {
        while self.waiting.is_empty() && self.next + 1 < self.fences.len() {
            let (lower, mut bytes) = (self.next, self.fences[self.next].starting);
            self.next += 1;
            while self.next + 1 < self.fences.len()
                && bytes + self.fences[self.next].starting <= self.range_bytes
            {
                bytes += self.fences[self.next].starting;
                self.next += 1;
            }
            let divisible = self.next == lower + 1 && self.fences[lower].one_key;
            for read in self.reads(lower, self.next) {
                let has_room = |range: &&mut KeyRange| {
                    !divisible || range.bytes + read.slice.bytes() <= self.range_bytes
                };
                if self.waiting.back_mut().filter(has_room).is_none() {
                    self.waiting.push_back(KeyRange::new(&self.source));
                }
                self.waiting.back_mut()?.push(read);
            }
        }
        self.waiting.pop_front()
    }
}
