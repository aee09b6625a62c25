//! Answering one query from the counts as they stand, with no leaves to make first.
//!
//! The prefix sums of the nodes narrow it to a window of keys, and only the bins that overlap that
//! are read. So a query between two inserts costs no more than any other.

use std::ops::{Range, RangeInclusive};

use super::growing::Growing;
use super::leaves::{CROWDED_LEAVES, LEAF_ROWS};
use super::node::Node;
use crate::histogram::Bins;
use crate::kernels::{Word, simd};

/// A histogram, and keys that are not in it yet.
pub(super) struct Window<'a, W> {
    nodes: &'a [Node<W>],
    staged: &'a [W],
}

impl<'a, W: Word> Window<'a, W> {
    /// `None` if there are counters, which keep no prefix sums.
    pub fn new(histogram: &'a Growing<W>, staged: &'a [W]) -> Option<Self> {
        histogram.counters.is_empty().then_some(Self { nodes: &histogram.nodes, staged })
    }

    /// The keys less than `key`; `None` if that would mean reading a crowded bin.
    pub fn rank(&self, key: W) -> Option<u64> {
        Some(self.read(key..=key, false)?.0 + split(self.staged, key..=key).0)
    }

    /// The key at `rank`, which is less than the number of keys; `None` as for [`Self::rank`].
    pub fn select(&self, rank: u64) -> Option<W> {
        // The staged keys may all lie on either side. Once that is known of most, the window shrinks.
        let wide = self.around(rank, self.staged.len(), W::ZERO..=W::MAX);
        let (before, staged) = split(self.staged, wide.clone());
        let keys = self.around(rank - before, staged.len(), wide);
        if keys.start() == keys.end() {
            return Some(*keys.start());
        }
        let ((folded_before, mut within), (staged_before, staged)) =
            (self.read(keys.clone(), true)?, split(&staged, keys));
        within.extend(staged);
        Some(
            *within.select_nth_unstable((rank - before - folded_before - staged_before) as usize).1,
        )
    }

    /// The part of `keys` in which the key at `rank` must lie, wherever `unknown` more keys are.
    fn around(&self, rank: u64, unknown: usize, keys: RangeInclusive<W>) -> RangeInclusive<W> {
        // Bounds on the keys up to and including `key`.
        let through = |key: W| {
            let each = self.nodes.iter().map(|node| match node.bins(key..=key) {
                Some(bin) => (
                    node.rank(if node.layout.interval(bin.start).1 == key {
                        bin.end
                    } else {
                        bin.start
                    }),
                    node.rank(bin.end),
                ),
                None if key < node.min => (0, 0),
                None => (node.rows, node.rows),
            });
            each.fold((0, 0), |sum, node| (sum.0 + node.0, sum.1 + node.1))
        };
        let low = first(keys.clone(), |key| through(key).1 + unknown as u64 > rank);
        low..=first(low..=*keys.end(), |key| through(key).0 > rank)
    }

    /// How many folded keys are before `keys`, and if they are `wanted`, those within.
    fn read(&self, keys: RangeInclusive<W>, wanted: bool) -> Option<(u64, Vec<W>)> {
        let (mut before, mut overlapping) = (0, Vec::new());
        for node in self.nodes {
            let Some(bins) = node.bins(keys.clone()) else {
                before += if node.max < *keys.start() { node.rows } else { 0 };
                continue;
            };
            before += node.rank(bins.start);
            if wanted || node.layout.interval(bins.start).0 < *keys.start() {
                overlapping.push((node, bins));
            }
        }
        let rows =
            |(node, bins): &(&Node<W>, Range<usize>)| node.rank(bins.end) - node.rank(bins.start);
        if overlapping.iter().map(rows).sum::<u64>() > CROWDED_LEAVES * LEAF_ROWS as u64 {
            return None;
        }
        let mut words = Vec::new();
        for (node, bins) in overlapping {
            node.chunks
                .iter()
                .for_each(|chunk| chunk.read(&node.layout, bins.clone(), W::ZERO, &mut words));
        }
        let (earlier, within) = split(&words, keys);
        Some((before + earlier, within))
    }
}

/// How many of `words` are before `keys`, and those within.
fn split<W: Word>(words: &[W], keys: RangeInclusive<W>) -> (u64, Vec<W>) {
    const BLOCK: usize = 32;
    let (low, span) = (*keys.start(), *keys.end() - *keys.start());
    let is_within = move |word: &W| word.wrapping_sub(low) <= span;
    simd::run(
        #[inline(always)]
        || {
            let mut within = Vec::new();
            for block in words.chunks(BLOCK) {
                match block.iter().filter(|word| is_within(word)).count() {
                    0 => {}
                    BLOCK => within.extend_from_slice(block),
                    _ => within.extend(block.iter().copied().filter(is_within)),
                }
            }
            (words.iter().filter(|&&word| word < low).count() as u64, within)
        },
    )
}

/// The first of `keys` that `passes`, given that all after it do too; or else the last.
fn first<W: Word>(keys: RangeInclusive<W>, passes: impl Fn(W) -> bool) -> W {
    let (mut low, mut high) = keys.into_inner();
    while low < high {
        let middle = low + ((high - low) >> 1);
        (low, high) = if passes(middle) { (low, middle) } else { (middle + W::ONE, high) };
    }
    low
}
