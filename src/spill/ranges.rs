//! Cutting the runs into key ranges, and reading one range back.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::Spill;
use super::file::{File, could_not_read};
use super::run::{Piece, Run};
use crate::histogram::Bins;
use crate::keys::{Bound, Cursor, Cut, Reader};
use crate::payload::{Batch, Copying, Rows};
use crate::sorter::Tree;

/// A range too large for memory is spilled again, and cut into at least this many in its turn, so
/// that the recursion is shallow and ends.
const MIN_RANGES: usize = 4;

/// A piece that a cut goes through is read for both ranges. Ranges are this many times the size of
/// such pieces, where memory allows.
const OVERLAP_MULTIPLE: usize = 4;

/// One of the distinct bounds of all trees. Their positions stand for them.
#[derive(Clone, Copy, Default)]
struct Fence {
    /// Where to find its bound.
    tree: u32,
    bin: u32,
    /// The bytes of the pieces that start here, and of those that end here.
    starting: usize,
    ending: usize,
    /// Whether there is room for just one key before the next.
    one_key: bool,
}

/// The key ranges of some runs, in order.
pub(crate) struct Ranges {
    spill: Arc<Spill>,
    /// With the position of its tree.
    runs: Vec<(Run, usize)>,
    /// Each tree, and the fence before each of its bins and after the last.
    trees: Vec<(Arc<Tree>, Vec<u32>)>,
    fences: Vec<Fence>,
    next: usize,
    range_bytes: usize,
    /// The most bytes in the pieces that one bound goes through.
    overlap: usize,
    /// Parts of one repeated key, which need not come all at once.
    waiting: VecDeque<KeyRange>,
}

impl Ranges {
    /// `runs` are in arrival order. Ranges are of about `wanted_bytes`, and if the runs are fine
    /// enough for that, at most `fitting_bytes`.
    pub fn new(
        spill: Arc<Spill>,
        runs: Vec<Run>,
        wanted_bytes: usize,
        fitting_bytes: usize,
    ) -> Self {
        let mut trees: Vec<(Arc<Tree>, Vec<u32>)> = Vec::new();
        let with_tree = |run: Run| {
            let known = trees.iter().rposition(|(tree, _)| Arc::ptr_eq(tree, &run.tree));
            let tree = known.unwrap_or_else(|| {
                trees.push((Arc::clone(&run.tree), vec![0; run.tree.bins() + 1]));
                trees.len() - 1
            });
            (run, tree)
        };
        let runs: Vec<_> = runs.into_iter().map(with_tree).collect();
        let mut fences = fences(&spill, &mut trees);
        for (run, tree) in &runs {
            for piece in &run.pieces {
                let (bin, numbers) = (usize::from(piece.bin), &trees[*tree].1);
                let first = &mut fences[numbers[bin] as usize];
                first.starting += piece.bytes();
                first.one_key |= run.tree.cursor(&spill.shape.keys, bin) == Cursor::END;
                fences[numbers[bin + 1] as usize].ending += piece.bytes();
            }
        }

        let (mut open, mut overlap, mut total) = (0, 0, 0);
        for fence in &fences {
            overlap = overlap.max(open - fence.ending);
            (open, total) = (open - fence.ending + fence.starting, total + fence.starting);
        }
        let mut range_bytes = wanted_bytes.max(OVERLAP_MULTIPLE * overlap);
        // With more overlap than this no range would fit, and large ones are spilled again as well.
        if overlap <= fitting_bytes {
            range_bytes = range_bytes.min(fitting_bytes - overlap / 2);
        }
        range_bytes = range_bytes.min(total / MIN_RANGES);
        Self { spill, runs, trees, fences, next: 0, range_bytes, overlap, waiting: VecDeque::new() }
    }

    /// About the most that a range takes.
    pub fn largest(&self) -> usize {
        let undivided =
            self.fences.iter().filter(|fence| !fence.one_key).map(|fence| fence.starting);
        undivided.max().unwrap_or(0).max(self.range_bytes) + self.overlap
    }

    fn cut(&self, fence: usize) -> Arc<Cut> {
        let (Fence { tree, bin, .. }, keys) = (self.fences[fence], &self.spill.shape.keys);
        Arc::new(Cut::new(keys, &self.trees[tree as usize].0.bound(keys, bin as usize)))
    }

    /// The pieces with rows between two fences, in arrival order.
    fn reads(&self, lower: usize, upper: usize) -> Vec<Read> {
        let (mut reads, mut cuts) = (Vec::new(), [None, None]);
        for (Run { files, pieces, .. }, tree) in &self.runs {
            let fence = |bin: usize| self.trees[*tree].1[bin] as usize;
            let first = pieces.partition_point(|piece| fence(usize::from(piece.bin) + 1) <= lower);
            for &piece in pieces[first..].iter().take_while(|piece| fence(piece.bin.into()) < upper)
            {
                let [from, to] = &mut cuts;
                reads.push(Read {
                    file: Arc::clone(&files[usize::from(piece.file)]),
                    piece,
                    from: (fence(piece.bin.into()) < lower)
                        .then(|| Arc::clone(from.get_or_insert_with(|| self.cut(lower)))),
                    to: (fence(usize::from(piece.bin) + 1) > upper)
                        .then(|| Arc::clone(to.get_or_insert_with(|| self.cut(upper)))),
                });
            }
        }
        reads
    }
}

/// The distinct bounds of `trees` in order. Each tree is told where its own are.
fn fences(spill: &Spill, trees: &mut [(Arc<Tree>, Vec<u32>)]) -> Vec<Fence> {
    // Keys may be long, so only one bound of each tree exists at a time.
    let bound = |tree: &Tree, bin: usize| tree.bound(&spill.shape.keys, bin);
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
                    !divisible || range.bytes + read.piece.bytes() <= self.range_bytes
                };
                if self.waiting.back_mut().filter(has_room).is_none() {
                    let spill = Arc::clone(&self.spill);
                    self.waiting.push_back(KeyRange {
                        spill,
                        reads: Vec::new(),
                        bytes: 0,
                        rows: 0,
                    });
                }
                let range = self.waiting.back_mut()?;
                range.bytes += read.piece.bytes();
                range.rows += read.piece.rows as usize;
                range.reads.push(read);
            }
        }
        self.waiting.pop_front()
    }
}

/// Rows that sort after those of all earlier ranges.
pub(crate) struct KeyRange {
    spill: Arc<Spill>,
    reads: Vec<Read>,
    /// At most: pieces that a bound goes through count whole.
    pub bytes: usize,
    pub rows: usize,
}

impl KeyRange {
    pub fn pieces(&self) -> usize {
        self.reads.len()
    }

    /// Its rows, equal keys in arrival order. About `read_bytes` are read at a time.
    pub fn into_batches(self, read_bytes: usize) -> BoxStream<'static, Result<Batch>> {
        let (spill, mut reads) = (self.spill, self.reads.into_iter().peekable());
        let groups = std::iter::from_fn(move || {
            let mut group = vec![reads.next()?];
            let mut bytes = group[0].piece.bytes();
            while let Some(read) = reads.next_if(|read| bytes + read.piece.bytes() <= read_bytes) {
                bytes += read.piece.bytes();
                group.push(read);
            }
            Some(group)
        });
        let batches = stream::iter(groups).then(move |group| read_all(Arc::clone(&spill), group));
        batches.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten().boxed()
    }
}

async fn read_all(spill: Arc<Spill>, reads: Vec<Read>) -> Result<Vec<Batch>> {
    if reads.iter().all(|read| read.file.can_seek()) {
        let read = move |read: Read| read.rows(&spill, read.file.read_at(read.piece.stored())?);
        let task = SpawnedTask::spawn_blocking(move || reads.into_iter().map(read).collect());
        return task
            .join_unwind()
            .await
            .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?;
    }
    let mut batches = Vec::new();
    for read in reads {
        batches.push(read.rows(&spill, read.file.read_streamed(read.piece.stored()).await?)?);
    }
    Ok(batches)
}

/// One piece, and the bounds of the range that go through it.
struct Read {
    file: Arc<File>,
    piece: Piece,
    from: Option<Arc<Cut>>,
    to: Option<Arc<Cut>>,
}

impl Read {
    fn rows(&self, spill: &Spill, stored: arrow::buffer::Buffer) -> Result<Batch> {
        let batch = spill.decode(stored).map_err(could_not_read)?;
        if self.from.is_none() && self.to.is_none() {
            return Ok(batch);
        }
        let rows = Rows::of([&batch]);
        let reader = Reader::new(&spill.shape.keys, &rows);
        let all = || (0..batch.rows as u32).collect();
        let mut within: Vec<u32> = self.to.as_ref().map_or_else(all, |to| to.rows_before(&reader));
        let mut early = self.from.iter().flat_map(|from| from.rows_before(&reader)).peekable();
        within.retain(|row| early.next_if_eq(row).is_none());
        // Nothing may refer to the piece, or all of it would stay in memory.
        Ok(batch.take(&within, Copying::ALL)?)
    }
}
