//! Folding the chunks again, when nodes placed one at a time do not add up to small leaves.
//!
//! That happens when outliers tie the nodes of a drifting range together, or when partitions crowd
//! in different places. By now every key is known, so one layout from one sample suits them all.

use std::sync::Arc;

use super::growing::Growing;
use super::node::Node;
use crate::histogram::{Bins, Chunk, Layout, Picker, Splitters};
use crate::kernels::Word;

/// Sampled keys per bin: enough to keep every bin of a trie within twice its aim.
const SAMPLES_PER_BIN: usize = 16;

/// More bins than this make the table of each chunk outweigh the gain.
const MAX_REFOLD_BINS: usize = 2048;

/// A chunk taken out of its histogram.
pub(super) struct Taken<W> {
    layout: Arc<Layout<W>>,
    chunk: Arc<Chunk<W>>,
}

impl<W: Word> Taken<W> {
    /// Appends the chunk's keys.
    pub fn read(&self, out: &mut Vec<W>) {
        self.chunk.read(&*self.layout, 0..self.layout.bins(), W::ZERO, out);
    }
}

/// One task's part of a refold: fold `chunks` into `histogram`, dropping each when it is done.
pub(super) struct Share<W> {
    pub histogram: Growing<W>,
    pub chunks: Vec<Taken<W>>,
}

impl<W: Word> Growing<W> {
    /// Divides a refold into at most `tasks` shares, aiming at bins of `leaf_rows` rows.
    pub fn into_shares(self, tasks: usize, leaf_rows: usize) -> Vec<Share<W>> {
        let layout = self.layout_for_all(leaf_rows);
        let mut shares = self.into_unpinned_shares(tasks);
        for Share { histogram, .. } in &mut shares {
            // There is no second refold to wait for.
            histogram.next_review = u64::MAX;
            histogram.push_node(Node::new(layout.clone()));
            histogram.pinned = true;
        }
        shares
    }

    /// Even bins, which are faster to find, if the keys spread over them; or else a trie.
    fn layout_for_all(&self, leaf_rows: usize) -> Layout<W> {
        let bins = (2 * self.rows).div_ceil(leaf_rows as u64).min(MAX_REFOLD_BINS as u64) as usize;
        let mut sample = self.sample(bins * SAMPLES_PER_BIN);
        let nodes = self.nodes.iter().map(|node| (node.min, node.max));
        let ranges = nodes.chain(self.counters.iter().map(|table| (table.low(), table.high())));
        let (min, max) =
            ranges.fold((W::MAX, W::ZERO), |all, range| (all.0.min(range.0), all.1.max(range.1)));
        let even = Layout::even(min, max, (2 * bins).min(MAX_REFOLD_BINS), bins / 4);
        sample.sort_unstable();
        match even.spreads(&sample, 3 * SAMPLES_PER_BIN) {
            true => even,
            false => Layout::Split(Splitters::aligned(&sample, SAMPLES_PER_BIN)),
        }
    }

    /// Takes the chunks out, in at most `tasks` shares. The counters stay, with the first share.
    pub fn into_unpinned_shares(self, tasks: usize) -> Vec<Share<W>> {
        let mut chunks = Vec::new();
        for node in self.nodes {
            let layout = Arc::new(node.layout);
            chunks.extend(
                node.chunks.into_iter().map(|chunk| Taken { layout: Arc::clone(&layout), chunk }),
            );
        }
        let per_share = chunks.len().div_ceil(tasks).max(1);
        let share_count = chunks.len().div_ceil(per_share).max(1);
        let mut chunks = chunks.into_iter();
        let mut shares: Vec<_> = (0..share_count)
            .map(|_| Share {
                histogram: Self::new(),
                chunks: chunks.by_ref().take(per_share).collect(),
            })
            .collect();
        let first = &mut shares[0].histogram;
        first.rows = self.counters.iter().map(|table| table.rows).sum();
        first.bytes = self.counters.iter().map(|table| table.heap_bytes()).sum();
        first.counters = self.counters;
        shares
    }

    /// About `len` keys: one from each stretch of rows.
    fn sample(&self, len: usize) -> Vec<W> {
        let mut picker = Picker::new(self.rows, len);
        let mut sample = Vec::with_capacity(len);
        for node in &self.nodes {
            for chunk in &node.chunks {
                picker.pass(chunk.len() as u64, |row| sample.push(chunk.key(&node.layout, row)));
            }
        }
        for table in &self.counters {
            for slot in 0..table.len() {
                picker.pass(table.count(slot), |_| sample.push(table.key(slot)));
            }
        }
        sample
    }
}
