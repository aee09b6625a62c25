//! The occupied bins of all nodes and counters, in key order, and which of them overlap.

use std::ops::Range;

use super::growing::Growing;
use crate::histogram::{Bins, Counters, Layout};
use crate::kernels::Word;

/// One occupied bin of a node, or block of counters.
#[derive(Clone, Copy)]
pub(super) struct Bin<W> {
    pub low: W,
    pub high: W,
    pub rows: u64,
    /// A node's position, or the number of nodes plus a table's.
    pub source: u32,
    /// The bin's number, or the block's first slot.
    pub first: u32,
}

/// Consecutive bins that overlap, so that no leaf can end among them.
pub(super) struct Tie {
    /// The position of the first of them.
    pub first: usize,
    pub rows: u64,
    pub single_key: bool,
}

/// The ties among `bins`, which ascend. A bin that overlaps no other is a tie of its own.
pub(super) fn ties<W: Word>(bins: &[Bin<W>]) -> Vec<Tie> {
    let (mut ties, mut next) = (Vec::new(), 0);
    while let Some(&Bin { low, mut high, .. }) = bins.get(next) {
        let (first, mut rows) = (next, 0);
        while let Some(bin) = bins.get(next).filter(|bin| bin.low <= high) {
            (next, high, rows) = (next + 1, high.max(bin.high), rows + bin.rows);
        }
        ties.push(Tie { first, rows, single_key: low == high });
    }
    ties
}

impl<W: Word> Growing<W> {
    /// In ascending order of their first keys. Counters come in blocks well below `leaf_rows`.
    pub(super) fn occupied_bins(&self, leaf_rows: u64) -> Vec<Bin<W>> {
        let mut bins = Vec::new();
        for (source, node) in (0..).zip(&self.nodes) {
            let counts = (0..node.layout.bins()).map(|bin| node.rank(bin + 1) - node.rank(bin));
            for (first, rows) in (0..).zip(counts).filter(|&(_, rows)| rows > 0) {
                let (low, high) = node.interval(first as usize);
                bins.push(Bin { low, high, rows, source, first });
            }
        }
        // After a refold, a block that spanned several bins of the one layout would tie them together.
        let layout = self.nodes.first().filter(|_| self.pinned).map(|node| &node.layout);
        for (source, table) in (self.nodes.len() as u32..).zip(&self.counters) {
            for_each_block(table, layout, leaf_rows, |slots, rows| {
                if rows > 0 {
                    let (low, high) = (table.key(slots.start), table.key(slots.end - 1));
                    bins.push(Bin { low, high, rows, source, first: slots.start as u32 });
                }
            });
        }
        // Each node's bins already ascend, and this sort merges such runs.
        bins.sort_by_key(|bin| bin.low);
        bins
    }
}

/// Calls `visit` with aligned blocks of slots and their rows. No block spans two bins of `layout`, and
/// one with more than `leaf_rows` rows comes a slot at a time.
fn for_each_block<W: Word>(
    table: &Counters<W>,
    layout: Option<&Layout<W>>,
    leaf_rows: u64,
    mut visit: impl FnMut(Range<usize>, u64),
) {
    let keys_per_block = (leaf_rows / 8).saturating_mul(table.len() as u64) / table.rows;
    let block = W::mask(keys_per_block.clamp(1, 4096).ilog2());
    let mut start = 0;
    while start < table.len() {
        let low = table.key(start);
        let bin_end = layout.map_or(W::MAX, |layout| layout.interval(layout.bin_of(low)).1);
        let slots = start..start + ((low | block).min(table.high()).min(bin_end) - low).index() + 1;
        start = slots.end;
        match table.sum(slots.clone()) {
            rows if rows <= leaf_rows => visit(slots, rows),
            _ => slots.for_each(|slot| visit(slot..slot + 1, table.count(slot))),
        }
    }
}
