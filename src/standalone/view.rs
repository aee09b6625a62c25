//! Reading the tree by rank, a node at a time, without changing it.

use std::ops::Range;
use std::sync::Arc;

use super::node::{CHUNK_ROWS, MAX_READ_ROWS, Node, fold};
use crate::histogram::{
    Bins, Counters, FoldBuffers, Histogram, Layout, Leaf, LeafKeys, LeafSorter, read_counted,
};
use crate::kernels::{Scan, Word};

/// Bins are joined into leaves of up to this many rows, which are sorted within L2.
pub(super) const LEAF_ROWS: u64 = CHUNK_ROWS as u64 / 4;

/// A node with all the keys of its range: its own, and those that the nodes above it still hold.
pub(super) struct View<W> {
    /// Its counts include the keys of counters and children.
    histogram: Histogram<W, Layout<W>>,
    counters: Vec<Arc<Counters<W>>>,
    /// The range, outside of which the counters' keys belong elsewhere.
    within: (W, W),
    node: Arc<Node<W>>,
}

/// What some bins hold.
pub(super) enum Content<W> {
    OneKey(W),
    /// Few enough keys to read.
    Keys,
    Below(View<W>),
}

impl<W: Word> View<W> {
    /// `keys`, and the keys of `root` if there is one.
    pub fn of(root: Option<Arc<Node<W>>>, keys: &[W]) -> Self {
        Self::new(root, keys, &[], (W::ZERO, W::MAX), keys.len() as u64)
    }

    /// Without a `node`, bins are placed for the `rows` that `keys` and `counters` have `within` a range.
    fn new(
        node: Option<Arc<Node<W>>>,
        keys: &[W],
        counters: &[Arc<Counters<W>>],
        within: (W, W),
        rows: u64,
    ) -> Self {
        let clipped = |table: &Counters<W>| (table.low().max(within.0), table.high().min(within.1));
        let mut counters = counters.to_vec();
        counters.retain(|table| matches!(clipped(table), (low, high) if low <= high));
        let node = node.unwrap_or_else(|| {
            let scan = (!keys.is_empty()).then(|| Scan::of(keys)).map(|scan| (scan.min, scan.max));
            let ranges = counters.iter().map(|table| clipped(table)).chain(scan);
            let range = ranges.reduce(|all, own| (all.0.min(own.0), all.1.max(own.1)));
            let bins = if rows <= MAX_READ_ROWS / 2 { 1 } else { 256 };
            Arc::new(Node::even(range.unwrap_or(within), bins))
        });
        counters.extend(node.counters.iter().cloned());

        let (mut histogram, layout) = (node.histogram.clone(), &node.histogram.bins);
        for keys in keys.chunks(16 * CHUNK_ROWS) {
            fold(&mut histogram, keys, &mut FoldBuffers::default());
        }
        for table in &counters {
            histogram.add_counts(clipped(table), |bin| {
                let (low, high) = layout.interval(bin);
                table.sum(low.max(within.0), high.min(within.1))
            });
        }
        histogram.add_counts(node.range, |bin| node.children.get(&bin).map_or(0, |own| own.rows));
        Self { histogram, counters, within, node }
    }

    pub fn leaves(&self) -> Vec<Leaf> {
        let has_child = |bin| self.node.children.contains_key(&bin);
        self.histogram.leaves(LEAF_ROWS, |leaf, bin| !has_child(leaf.bins.start) && !has_child(bin))
    }

    /// Bounds on the keys of `bins`, which have some.
    fn bounds(&self, bins: Range<usize>) -> (W, W) {
        let (low, high) = self.histogram.bounds(bins);
        (low.max(self.within.0), high.min(self.within.1))
    }

    /// `bins` are a leaf, or a single bin that has keys.
    pub fn content(&self, bins: Range<usize>) -> Content<W> {
        let ((low, high), rows) = (self.bounds(bins.clone()), self.histogram.rows(bins.clone()));
        let child = self.node.children.get(&bins.start).cloned();
        if low == high {
            Content::OneKey(low)
        } else if child.is_none() && rows <= MAX_READ_ROWS {
            Content::Keys
        } else {
            let mut keys = Vec::new();
            self.histogram.read(bins, W::ZERO, &mut keys);
            Content::Below(Self::new(child, &keys, &self.counters, (low, high), rows))
        }
    }

    /// Replaces `out` with the keys of `bins`. Returns whether they are sure to be in order.
    fn read(&self, bins: Range<usize>, out: &mut Vec<W>) -> bool {
        let stored = self.histogram.read(bins.clone(), W::ZERO, out).len();
        let counted = self.histogram.rows(bins.clone()) - stored as u64;
        read_counted(&self.counters, self.bounds(bins).0, 0..counted, out);
        stored == 0
    }

    /// The keys of a leaf whose content is [`Content::Keys`], in order.
    pub fn sort<'a>(&self, bins: Range<usize>, sorter: &'a mut LeafSorter<W>) -> LeafKeys<'a, W> {
        if self.counters.is_empty() {
            sorter.sort(&self.histogram, bins)
        } else if self.read(bins, &mut sorter.unsorted) {
            LeafKeys::Wide(&sorter.unsorted)
        } else {
            sorter.sort_unsorted()
        }
    }

    /// The key at `rank`, which is less than the number of keys.
    pub fn select(&self, rank: u64) -> W {
        let (bin, mut keys) = (self.histogram.bin_at(rank), Vec::new());
        let rank = rank - self.histogram.rows(0..bin);
        match self.content(bin..bin + 1) {
            Content::OneKey(key) => key,
            Content::Below(view) => view.select(rank),
            Content::Keys => {
                self.read(bin..bin + 1, &mut keys);
                *keys.select_nth_unstable(rank as usize).1
            }
        }
    }

    /// The number of keys less than `key`.
    pub fn rank(&self, key: W) -> u64 {
        let (bin, mut keys) = (self.histogram.bins.bin_of(key), Vec::new());
        let ranks = self.histogram.ranks(bin..bin + 1);
        if ranks.is_empty() {
            return ranks.start;
        }
        match self.content(bin..bin + 1) {
            Content::OneKey(own) if own < key => ranks.end,
            Content::OneKey(_) => ranks.start,
            Content::Below(view) => ranks.start + view.rank(key),
            Content::Keys => {
                self.read(bin..bin + 1, &mut keys);
                ranks.start + keys.iter().filter(|&&other| other < key).count() as u64
            }
        }
    }

    /// What it holds beside its node.
    pub fn heap_bytes(&self) -> usize {
        self.histogram.heap_bytes()
            - self.node.histogram.chunks().iter().map(|chunk| chunk.heap_bytes()).sum::<usize>()
    }
}
