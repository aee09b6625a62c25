//! A histogram that takes keys at any time, and so must place its bins before it has seen them all.
//!
//! ```text
//! fold     chunk of keys ─► the cached node, or a new one if they no longer suit it
//! merge    the nodes of several histograms, side by side; no entry moves
//! leaves   overlapping bins ─► disjoint key ranges of about one cache each
//! refold   only if a leaf is crowded: every chunk again, under one layout
//! ```

use std::sync::Arc;

use super::bins;
use super::leaves::{CROWDED_LEAVES, CROWDED_SHARE, LEAF_ROWS};
use super::node::Node;
use crate::histogram::{Bins, Chunk, Counters, FoldBuffers, Layout, MAX_COUNTED_KEYS, Splitters};
use crate::kernels::{Scan, Word, scratch};

/// Rows per chunk: their keys, bins and entries together fit in L2.
pub(super) const CHUNK_ROWS: usize = 1 << 16;

/// Bins per node: few enough for their write positions to stay in L1.
const NODE_BINS: usize = 1024;

/// While the range drifts, a node sees a chunk or two, which need few bins. It is retired after
/// `DRIFT_CHUNKS`, in case the drift has stopped.
const DRIFT_BINS: usize = 256;
const DRIFT_CHUNKS: usize = 4;

/// The rows of a crowded leaf. From twice this on, each doubling of the rows is checked for one.
const CROWDED_ROWS: u64 = CROWDED_LEAVES * LEAF_ROWS as u64;

#[derive(Clone)]
pub(super) struct Growing<W> {
    /// Only the last takes new chunks.
    pub nodes: Vec<Node<W>>,
    pub counters: Vec<Counters<W>>,
    /// Whether every chunk goes to the last node, suited or not.
    pub pinned: bool,
    drifting: bool,
    /// The rows at which to look again at whether a refold is due.
    pub next_review: u64,
    node_bins: usize,
    pub rows: u64,
    pub bytes: usize,
}

impl<W: Word> Growing<W> {
    pub fn new() -> Self {
        Self {
            nodes: Vec::new(),
            counters: Vec::new(),
            pinned: false,
            drifting: false,
            next_review: 2 * CROWDED_ROWS,
            node_bins: NODE_BINS,
            rows: 0,
            bytes: 0,
        }
    }

    /// Gives each node `bins` bins. More of them make entries narrower, and want larger chunks.
    pub fn with_node_bins(self, bins: usize) -> Self {
        Self { node_bins: bins, ..self }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes
    }

    /// [`Self::heap_bytes`], less the chunks that a clone holds too.
    pub fn unshared_bytes(&self) -> usize {
        let chunks = self.nodes.iter().flat_map(|node| &node.chunks);
        self.bytes
            - chunks
                .filter(|chunk| Arc::strong_count(chunk) > 1)
                .map(|chunk| chunk.heap_bytes())
                .sum::<usize>()
    }

    /// Folds one chunk of keys, which must not be empty.
    pub fn fold(&mut self, keys: &[W], buffers: &mut FoldBuffers) {
        let scan = Scan::of(keys);
        if !self.count_scanned(keys, &scan) {
            let node = self.node_for(keys, &scan);
            node.layout.classify(keys, scratch(&mut buffers.bins, keys.len()));
            let (chunk, _) =
                Chunk::fold(&node.layout, keys.len(), Some((keys, &scan)), false, buffers);
            let bytes = chunk.heap_bytes();
            node.add(chunk, keys, &buffers.bins);
            self.bytes += bytes;
            self.rows += keys.len() as u64;
            self.count_if_dense();
        }
    }

    /// Folds `keys` if counters cover them, and says whether. Counters need no full chunk.
    pub fn count(&mut self, keys: &[W]) -> bool {
        !self.counters.is_empty() && !keys.is_empty() && self.count_scanned(keys, &Scan::of(keys))
    }

    fn count_scanned(&mut self, keys: &[W], scan: &Scan<W>) -> bool {
        // Looking no further back keeps a long drift linear.
        let mut recent = self.counters.iter_mut().rev().take(4);
        let Some(table) = recent.find(|table| table.low() <= scan.min && scan.max <= table.high())
        else {
            return false;
        };
        self.bytes -= table.heap_bytes();
        match scan.min == scan.max {
            true => table.add_repeated(scan.min, keys.len() as u64),
            false => table.add(keys),
        }
        self.bytes += table.heap_bytes();
        self.rows += keys.len() as u64;
        true
    }

    /// The cached node if it suits `keys`, or else a new one. Earlier chunks stay where they are.
    fn node_for(&mut self, keys: &[W], scan: &Scan<W>) -> &mut Node<W> {
        if self.rows >= self.next_review {
            self.review();
        }
        let cached = self.nodes.last();
        let takes_all = |node: &Node<W>| {
            self.pinned
                || matches!(&node.layout, Layout::Split(_) if node.layout.bins() == 1 && self.next_review == u64::MAX)
        };
        let usable = |node: &Node<W>| !(self.drifting && node.chunks.len() >= DRIFT_CHUNKS);
        if !cached.is_some_and(|node| takes_all(node) || usable(node) && node.suits(keys, scan)) {
            let middle = scan.min + ((scan.max - scan.min) >> 1);
            self.drifting = cached.is_some_and(|node| {
                node.chunks.len() < DRIFT_CHUNKS && !(node.min..=node.max).contains(&middle)
            });
            let bins = if self.drifting {
                DRIFT_BINS * keys.len().div_ceil(CHUNK_ROWS)
            } else {
                self.node_bins
            };
            self.push_node(Node::place(keys, scan, bins.min(self.node_bins)));
        }
        self.nodes.last_mut().expect("a node was just found or added")
    }

    /// Stops grouping chunks once a refold is due, which would only group them again.
    fn review(&mut self) {
        let ties = bins::ties(&self.occupied_bins(LEAF_ROWS as u64));
        let needs_sorting = |tie: &&bins::Tie| !tie.single_key;
        let largest = ties.iter().filter(needs_sorting).map(|tie| tie.rows).max().unwrap_or(0);
        // With a margin, since the rows to come may go elsewhere.
        if largest > CROWDED_ROWS.max(2 * self.rows / CROWDED_SHARE) {
            self.next_review = u64::MAX;
            self.push_node(Node::new(Layout::Split(Splitters::new(Vec::new()))));
        } else {
            self.next_review = self.rows.saturating_mul(2);
        }
    }

    pub fn push_node(&mut self, node: Node<W>) {
        self.bytes += node.table_bytes();
        self.nodes.push(node);
    }

    /// Trades the last node for counters once it holds two rows for each key of its range.
    fn count_if_dense(&mut self) {
        let countable = !self.pinned;
        let Some(node) = self.nodes.pop_if(|node| {
            let span = (node.max - node.min).widen();
            countable && span < MAX_COUNTED_KEYS as u128 && 2 * span < node.rows.into()
        }) else {
            return;
        };
        let spare = (node.max - node.min) >> 4;
        let mut counters =
            Counters::new(node.min.saturating_sub(spare), node.max.saturating_add(spare));
        let mut keys = Vec::new();
        for chunk in &node.chunks {
            keys.clear();
            chunk.read(&node.layout, 0..node.layout.bins(), W::ZERO, &mut keys);
            counters.add(&keys);
            self.bytes -= chunk.heap_bytes();
        }
        self.bytes = self.bytes - node.table_bytes() + counters.heap_bytes();
        self.counters.push(counters);
    }

    pub fn merge(&mut self, mut later: Self) {
        self.nodes.append(&mut later.nodes);
        self.counters.append(&mut later.counters);
        self.rows += later.rows;
        self.bytes += later.bytes;
        self.pinned |= later.pinned;
    }

    /// Adds up tables of counters that overlap, so that their keys come out in order.
    pub fn unite_counters(&mut self) {
        self.counters.sort_by_key(Counters::low);
        for table in std::mem::take(&mut self.counters) {
            let overlaps = |last: &mut Counters<W>| {
                // A long chain of tables would otherwise be copied once for each of its links.
                table.low() <= last.high() && last.len() <= 4 * table.len().max(1024)
                    || table.high() <= last.high()
            };
            let Some(mut united) = self.counters.pop_if(overlaps) else {
                self.counters.push(table);
                continue;
            };
            self.bytes -= united.heap_bytes() + table.heap_bytes();
            if table.high() > united.high() {
                let narrow = united;
                united = Counters::new(narrow.low(), table.high());
                united.absorb(&narrow);
            }
            united.absorb(&table);
            self.bytes += united.heap_bytes();
            self.counters.push(united);
        }
    }
}
