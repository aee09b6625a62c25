//! Cutting the runs into key ranges, and reading one range back.
//!
//! Rows are ordered by key, then run, then position in the run, which is the stable order. A cut is
//! the first row of some piece. It can therefore fall inside one repeated key, and a hot key comes
//! back in as many ranges as it needs.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::row::Row;
use datafusion::common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::Spill;
use super::run::{Run, decode};

/// A range too large for memory is spilled again, and cut into at least this many in its turn, so
/// that the recursion is shallow and ends.
const MIN_RANGES: u64 = 4;

/// Each cut makes one piece of every run be read twice. A range that will be spilled again anyway
/// is made this many times the size of those pieces.
const OVERLAP_MULTIPLE: u64 = 4;

/// The first row of a piece, or for the piece after the last, the last row of its run.
#[derive(Clone, Copy)]
struct Fence {
    run: u32,
    piece: u32,
}

struct Index {
    spill: Arc<Spill>,
    runs: Vec<Run>,
}

impl Index {
    fn key(&self, fence: Fence) -> Row<'_> {
        self.runs[fence.run as usize].fences.row(fence.piece as usize)
    }

    /// The size of the piece that `fence` starts; `None` at the end of a run.
    fn bytes(&self, fence: Fence) -> Option<u64> {
        self.runs[fence.run as usize]
            .pieces
            .get(fence.piece as usize)
            .map(|piece| piece.bytes as u64)
    }

    /// How many rows of `batch`, a piece of `run`, come before `cut`, which is in another run.
    fn rows_before(&self, batch: &RecordBatch, run: usize, cut: Fence) -> Result<usize> {
        let mut probe = self.spill.converter.empty_rows(1, 0);
        let (mut low, mut high) = (0, batch.num_rows());
        while low < high {
            let middle = low.midpoint(high);
            probe.clear();
            self.spill.append_key(batch, middle, &mut probe)?;
            if (probe.row(0), run) < (self.key(cut), cut.run as usize) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}

/// The key ranges of some runs, in order.
pub(crate) struct Ranges {
    index: Arc<Index>,
    /// Every fence, in order.
    fences: Vec<Fence>,
    next: usize,
    /// For each run, how many of its fences come before `next`.
    passed: Vec<usize>,
    total_bytes: u64,
}

impl Ranges {
    /// `runs` are in arrival order.
    pub fn new(spill: Arc<Spill>, runs: Vec<Run>) -> Self {
        let index = Index { spill, runs };
        let of_run = |(run, pieces): (u32, usize)| {
            (0..=pieces as u32).map(move |piece| Fence { run, piece })
        };
        let mut fences: Vec<_> =
            (0..).zip(index.runs.iter().map(|run| run.pieces.len())).flat_map(of_run).collect();
        fences.sort_by_key(|&fence| index.key(fence));
        let total_bytes = index.runs.iter().map(Run::row_bytes).sum();
        Self {
            passed: vec![0; index.runs.len()],
            index: Arc::new(index),
            fences,
            next: 0,
            total_bytes,
        }
    }

    /// Keeps the files on disk. The last holder to drop them deletes them.
    pub fn files(&self) -> impl Send + use<> {
        Arc::clone(&self.index)
    }

    /// The most bytes in the pieces that one cut goes through. The index cannot tell the size of a
    /// range more closely than this.
    pub fn overlap_bytes(&self) -> u64 {
        let (mut open, mut most) = (0, 0);
        for &fence in &self.fences {
            let previous = fence
                .piece
                .checked_sub(1)
                .and_then(|piece| self.index.bytes(Fence { piece, ..fence }));
            open = open + self.index.bytes(fence).unwrap_or(0) - previous.unwrap_or(0);
            most = most.max(open);
        }
        most
    }

    /// Each range as a stream of batches, equal keys in arrival order. A range is about `fitting_bytes`
    /// if the index is fine enough for that, and is read `read_bytes` at a time.
    pub fn into_streams(
        mut self,
        fitting_bytes: u64,
        read_bytes: usize,
    ) -> impl Iterator<Item = BoxStream<'static, Result<RecordBatch>>> {
        let overlap = self.overlap_bytes();
        let wanted =
            if overlap <= fitting_bytes { fitting_bytes } else { OVERLAP_MULTIPLE * overlap };
        let range_bytes = wanted.min(self.total_bytes / MIN_RANGES);
        std::iter::from_fn(move || {
            let reads = stream::iter(self.next_reads(range_bytes, read_bytes)?);
            let index = Arc::clone(&self.index);
            // One read runs ahead while the last is folded.
            let batches = reads.map(move |read| read.run(Arc::clone(&index))).buffered(2);
            Some(
                batches
                    .map_ok(|batches| stream::iter(batches.into_iter().map(Ok)))
                    .try_flatten()
                    .boxed(),
            )
        })
    }

    fn next_reads(&mut self, range_bytes: u64, read_bytes: usize) -> Option<Vec<Read>> {
        let (lower, passed_before) = (*self.fences.get(self.next)?, self.passed.clone());
        let mut taken: Option<u64> = None;
        while let Some(&fence) = self.fences.get(self.next) {
            if let Some(bytes) = self.index.bytes(fence) {
                if taken.is_some_and(|taken| taken + bytes > range_bytes) {
                    break;
                }
                taken = Some(taken.unwrap_or(0) + bytes);
            }
            self.passed[fence.run as usize] += 1;
            self.next += 1;
        }
        let upper = self.fences.get(self.next).copied();

        let mut reads: Vec<Read> = Vec::new();
        for (run, Run { pieces, .. }) in self.index.runs.iter().enumerate() {
            // A cut goes through the last piece that starts before it, except in its own run.
            let cut_piece = |cut: Fence, passed: usize| {
                passed.checked_sub(1).filter(|_| cut.run as usize != run).map(|piece| (piece, cut))
            };
            let lower = cut_piece(lower, passed_before[run]);
            let upper = upper.and_then(|upper| cut_piece(upper, self.passed[run]));
            let mut bytes = 0;
            for piece in lower.map_or(passed_before[run], |(piece, _)| piece)
                ..self.passed[run].min(pieces.len())
            {
                let follows = |read: &&mut Read| {
                    let (last, this) = (&pieces[piece.saturating_sub(1)], &pieces[piece]);
                    read.run == run
                        && Arc::ptr_eq(&last.file, &this.file)
                        && last.stored.end == this.stored.start
                };
                bytes += pieces[piece].bytes;
                match reads.last_mut().filter(follows).filter(|_| bytes <= read_bytes) {
                    Some(read) => read.pieces.end += 1,
                    None => {
                        reads.push(Read { run, pieces: piece..piece + 1, lower, upper });
                        bytes = pieces[piece].bytes;
                    }
                }
            }
        }
        Some(reads)
    }
}

/// Pieces of one run that are neighbours on disk.
struct Read {
    run: usize,
    pieces: Range<usize>,
    /// The pieces of this run that the range's cuts go through, with those cuts.
    lower: Option<(usize, Fence)>,
    upper: Option<(usize, Fence)>,
}

impl Read {
    async fn run(self, index: Arc<Index>) -> Result<Vec<RecordBatch>> {
        let pieces = &index.runs[self.run].pieces[self.pieces.clone()];
        let start = pieces[0].stored.start;
        let stored =
            Arc::clone(&pieces[0].file).read(start..pieces[pieces.len() - 1].stored.end).await?;
        let mut batches = Vec::new();
        for (number, piece) in self.pieces.zip(pieces) {
            let (offset, len) = (piece.stored.start - start, piece.stored.end - piece.stored.start);
            let batch = decode(stored.slice_with_length(offset as usize, len as usize))?;
            let rows_before = |cut: Option<(usize, Fence)>| {
                let cut = cut.filter(|&(piece, _)| piece == number);
                cut.map(|(_, cut)| index.rows_before(&batch, self.run, cut)).transpose()
            };
            let (first, end) = (
                rows_before(self.lower)?.unwrap_or(0),
                rows_before(self.upper)?.unwrap_or(batch.num_rows()),
            );
            batches.push(batch.slice(first, end - first));
        }
        Ok(batches)
    }
}
