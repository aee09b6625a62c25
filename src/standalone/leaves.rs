//! The merged histogram as leaves: disjoint key ranges, in order, that are each finished alone.

use std::ops::Range;
use std::sync::Arc;

use super::bins::{Bin, ties};
use super::growing::Growing;
use crate::kernels::Word;

/// Rows per leaf: their words, the sorted copy and the counters together fit in L2.
pub(super) const LEAF_ROWS: usize = 1 << 15;

/// A leaf is crowded if it has more than this many times the rows wanted, and also more than
/// `1 / CROWDED_SHARE` of all rows. Below that, refolding costs more than a large leaf does.
pub(super) const CROWDED_LEAVES: u64 = 8;
pub(super) const CROWDED_SHARE: u64 = 32;

/// Some consecutive bins of one node, or slots of one table of counters.
#[derive(Clone, Debug)]
pub(super) enum Span {
    Bins { node: usize, bins: Range<usize> },
    Counted { table: usize, slots: Range<usize> },
}

/// Consecutive rows of the sorted output.
#[derive(Clone, Debug)]
pub(super) struct Leaf<W> {
    /// The number of rows before this leaf: the prefix sum of the counts.
    pub rank: u64,
    pub rows: u64,
    pub low: W,
    pub high: W,
    /// Empty for one repeated key.
    pub(super) spans: Vec<Span>,
}

impl<W: Word> Leaf<W> {
    /// The leaf itself, or for one repeated key, which may be of any length, pieces of `rows`.
    pub fn pieces(&self, rows: usize) -> impl Iterator<Item = Self> + use<W> {
        let leaf = self.clone();
        let step = if leaf.spans.is_empty() { rows as u64 } else { leaf.rows };
        (0..leaf.rows.div_ceil(step)).map(move |piece| Self {
            rank: leaf.rank + piece * step,
            rows: step.min(leaf.rows - piece * step),
            ..leaf.clone()
        })
    }
}

/// A histogram that takes no more rows, and its leaves.
pub(super) struct Leaves<W> {
    histogram: Growing<W>,
    leaves: Vec<Leaf<W>>,
    leaf_rows: u64,
}

impl<W: Word> Leaves<W> {
    /// Joins overlapping bins, then neighbours up to `leaf_rows` rows.
    pub fn new(mut histogram: Growing<W>, leaf_rows: usize) -> Self {
        histogram.unite_counters();
        let leaf_rows = leaf_rows as u64;
        let mut bins = histogram.occupied_bins(leaf_rows);
        let mut this = Self { histogram, leaves: Vec::new(), leaf_rows };
        let (mut start, mut leaf_total) = (0, 0);
        for tie in ties(&bins) {
            if leaf_total + tie.rows > leaf_rows {
                this.push_leaf(&mut bins[start..tie.first]);
                (start, leaf_total) = (tie.first, 0);
            }
            leaf_total += tie.rows;
        }
        this.push_leaf(&mut bins[start..]);
        this
    }

    fn push_leaf(&mut self, bins: &mut [Bin<W>]) {
        let Some(low) = bins.first().map(|bin| bin.low) else { return };
        let high = bins.iter().fold(low, |high, bin| high.max(bin.high));
        let rows = bins.iter().map(|bin| bin.rows).sum();
        bins.sort_by_key(|bin| bin.source);
        let nodes = &self.histogram.nodes;
        let spans = bins.chunk_by(|a, b| a.source == b.source).map(|bins| {
            let (first, last) = (bins[0], bins[bins.len() - 1]);
            let (source, start, last_start) =
                (first.source as usize, first.first as usize, last.first as usize);
            match nodes.get(source) {
                Some(_) => Span::Bins { node: source, bins: start..last_start + 1 },
                None => Span::Counted {
                    table: source - nodes.len(),
                    slots: start..last_start + (last.high - last.low).index() + 1,
                },
            }
        });
        let spans = if low == high { Vec::new() } else { spans.collect() };
        let rank = self.leaves.last().map_or(0, |leaf| leaf.rank + leaf.rows);
        self.leaves.push(Leaf { rank, rows, low, high, spans });
    }

    pub fn leaves(&self) -> &[Leaf<W>] {
        &self.leaves
    }

    /// Every leaf in order, with one repeated key cut into pieces of `rows`.
    pub fn into_pieces(self: Arc<Self>, rows: usize) -> impl Iterator<Item = Leaf<W>> {
        (0..self.leaves.len()).flat_map(move |leaf| self.leaves[leaf].pieces(rows))
    }

    pub fn histogram(&self) -> &Growing<W> {
        &self.histogram
    }

    pub fn into_histogram(self) -> Growing<W> {
        self.histogram
    }

    /// The most rows that must be held at once to finish a leaf.
    pub fn largest(&self) -> u64 {
        let held = |leaf: &Leaf<W>| {
            if leaf.spans.is_empty() { leaf.rows.min(self.leaf_rows) } else { leaf.rows }
        };
        self.leaves.iter().map(held).max().unwrap_or(0)
    }

    /// Whether some leaf is so large that a refold pays for itself.
    pub fn is_crowded(&self) -> bool {
        self.largest() > (CROWDED_LEAVES * self.leaf_rows).max(self.histogram.rows / CROWDED_SHARE)
    }

    /// The leaves' own, without the histogram's.
    pub fn heap_bytes(&self) -> usize {
        let spans: usize = self.leaves.iter().map(|leaf| leaf.spans.capacity()).sum();
        self.leaves.capacity() * size_of::<Leaf<W>>() + spans * size_of::<Span>()
    }
}
