//! Reading one leaf out of the chunks and counters that hold its rows.

use std::ops::Range;

use super::leaves::{Leaf, Leaves, Span};
use crate::histogram::{Chunk, Layout};
use crate::kernels::{Finisher, Word, scratch, simd};

impl<W: Word> Leaves<W> {
    /// Each chunk's part of `leaf`.
    fn parts(&self, leaf: &Leaf<W>) -> Vec<Part<'_, W>> {
        let mut parts = Vec::new();
        for span in &leaf.spans {
            let Span::Bins { node, bins } = span else { continue };
            let node = &self.histogram().nodes[*node];
            parts.extend(node.chunks.iter().map(|chunk| Part {
                layout: &node.layout,
                chunk,
                bins: bins.clone(),
                rows: chunk.rows(bins.clone()),
            }));
        }
        parts.retain(|part| !part.rows.is_empty());
        parts
    }

    /// Replaces `out` with the keys of `leaf`, unsorted.
    pub fn read(&self, leaf: &Leaf<W>, out: &mut Vec<W>) {
        out.clear();
        // The slack is for the counters, which write in blocks.
        out.reserve_exact(leaf.rows as usize + 64);
        if leaf.spans.is_empty() {
            out.resize(leaf.rows as usize, leaf.low);
        }
        let parts = self.parts(leaf);
        for (position, part) in parts.iter().enumerate() {
            if let Some(ahead) = parts.get(position + simd::PREFETCH_SLICES) {
                ahead.chunk.prefetch(ahead.bins.clone());
            }
            part.chunk.read(part.layout, part.bins.clone(), W::ZERO, out);
        }
        for span in &leaf.spans {
            if let Span::Counted { table, slots } = span {
                self.histogram().counters[*table].read(slots.clone(), out);
            }
        }
    }
}

/// Reads and sorts the keys of leaves, in buffers that stay in cache from one to the next.
#[derive(Default)]
pub(super) struct KeySorter<W> {
    words: Vec<W>,
    sorted: Vec<W>,
    finisher: Finisher,
}

impl<W: Word> KeySorter<W> {
    pub fn sort(&mut self, leaves: &Leaves<W>, leaf: &Leaf<W>) -> &[W] {
        leaves.read(leaf, &mut self.words);
        if matches!(leaf.spans[..], [] | [Span::Counted { .. }]) {
            return &self.words;
        }
        let sorted = scratch(&mut self.sorted, self.words.len());
        self.finisher.sort(&mut self.words, sorted, 0);
        sorted
    }
}

struct Part<'a, W> {
    layout: &'a Layout<W>,
    chunk: &'a Chunk<W>,
    bins: Range<usize>,
    rows: Range<usize>,
}
