//! The stable order of some rows, from their words.
//!
//! As many key bits as fit are packed above each row's number, and those words are sorted:
//!
//! ```text
//! | word 0, less its minimum | word 1, less its minimum | high bits of word 2 | row |
//! ```
//!
//! Rows that still tie are packed again, from the first word that did not fit whole.

use std::ops::Range;

use super::words::Words;
use crate::kernels::{Finisher, Scan, Word, scratch, simd};

/// Up to this many tied rows are cheaper to compare than to pack.
const MAX_COMPARED: usize = 12;

/// Buffers for [`Orderer::order`], reused from leaf to leaf.
#[derive(Default)]
pub(crate) struct Orderer {
    finisher: Finisher,
    gathered: Vec<u64>,
    packed: Vec<u64>,
    sorted: Vec<u64>,
    order: Vec<u32>,
    rows: usize,
}

/// Rows that tie on every word before `depth`, as positions in the order.
struct Ties {
    positions: Range<usize>,
    depth: usize,
}

impl Orderer {
    /// The rows of `words` in ascending order, equal ones as they came; `None` if no row moves.
    pub fn order(&mut self, words: &Words) -> Option<&[u32]> {
        assert!(u32::try_from(words.rows).is_ok(), "row numbers are 32 bits wide");
        self.rows = words.rows;
        scratch(&mut self.order, words.rows);
        let mut moved = false;
        let mut pending = vec![Ties { positions: 0..words.rows, depth: 0 }];
        while let Some(ties) = pending.pop() {
            moved |= self.sort_ties(words, ties, &mut pending);
        }
        if !moved {
            self.order[..self.rows].iter_mut().zip(0..).for_each(|(row, number)| *row = number);
        }
        moved.then(|| self.last_order())
    }

    /// As [`Self::order`] for keys of a single word, which come back sorted as well.
    pub fn order_with_keys<'a>(&'a mut self, words: &'a Words) -> (Option<&'a [u32]>, &'a [u64]) {
        let keys = &words.fixed[0];
        if self.order(words).is_none() {
            return (None, keys);
        }
        // Into a buffer that is in cache already.
        let (order, sorted) = (&self.order[..self.rows], &mut self.packed[..self.rows]);
        sorted.iter_mut().zip(order).for_each(|(key, &row)| *key = keys[row as usize]);
        (Some(order), sorted)
    }

    /// The last order found, also if no row moved.
    pub fn last_order(&self) -> &[u32] {
        &self.order[..self.rows]
    }

    /// Sorts by one packed word, and adds what still ties to `pending`. False if nothing moved.
    fn sort_ties(&mut self, words: &Words, ties: Ties, pending: &mut Vec<Ties>) -> bool {
        let len = ties.positions.len();
        if len < 2 {
            return false;
        }
        let row_bits = (len as u64 - 1).bit_len();
        if len == words.rows && words.has_tail() {
            // Only the words of a tail are looked up through the order before there is one.
            self.order.iter_mut().zip(0..).for_each(|(row, number)| *row = number);
        }
        let Packed { any, next_depth } = self.pack(words, &ties, row_bits);
        if !any {
            return false;
        }
        let (packed, sorted) = (&mut self.packed[..len], scratch(&mut self.sorted, len));
        let moved = self.finisher.sort(packed, sorted, row_bits);

        let (order, row_mask) = (&mut self.order[ties.positions.clone()], u64::mask(row_bits));
        if len == words.rows {
            simd::map_into(sorted, order, move |word| (word & row_mask) as u32);
        } else {
            simd::map_into(order, packed, u64::from);
            for (row, &word) in order.iter_mut().zip(&*sorted) {
                *row = packed[(word & row_mask) as usize] as u32;
            }
        }

        let Some(depth) = next_depth.filter(|_| any_tie(sorted, row_mask)) else { return moved };
        let mut start = 0;
        for run in sorted.chunk_by(|a, b| a ^ b <= row_mask) {
            let positions = start..start + run.len();
            start = positions.end;
            if run.len() > MAX_COMPARED {
                let offset = ties.positions.start;
                pending.push(Ties {
                    positions: offset + positions.start..offset + positions.end,
                    depth,
                });
            } else if run.len() > 1 {
                order[positions]
                    .sort_by(|&a, &b| words.compare(a as usize, words, b as usize, depth));
            }
        }
        true
    }

    fn pack(&mut self, words: &Words, ties: &Ties, row_bits: u32) -> Packed {
        let rows = &self.order[ties.positions.clone()];
        let packed = scratch(&mut self.packed, rows.len());
        let (mut free, mut any) = (u64::BITS, false);
        for depth in ties.depth.. {
            let values = match words.fixed.get(depth) {
                Some(values) if values.is_empty() => continue,
                // All rows tie only while they are in arrival order.
                Some(values) if rows.len() == words.rows => values,
                _ if words.gather(depth, rows, &mut self.gathered) => &self.gathered,
                _ => break,
            };
            let Scan { min, max, varying, .. } = Scan::of(values);
            if varying == 0 {
                continue;
            }
            let high = (max - min).bit_len();
            let bits = high - varying.trailing_zeros();
            let taken = bits.min(free - row_bits);
            if taken > 0 {
                free -= taken;
                let (down, up, first) = (high - taken, free, !any);
                simd::run(
                    #[inline(always)]
                    || {
                        for (row, (word, &value)) in packed.iter_mut().zip(values).enumerate() {
                            *word = (value - min) >> down << up
                                | if first { row as u64 } else { *word };
                        }
                    },
                );
                any = true;
            }
            if taken < bits {
                return Packed { any, next_depth: Some(depth) };
            }
        }
        Packed { any, next_depth: None }
    }
}

struct Packed {
    /// Whether any bit tells the rows apart.
    any: bool,
    /// The first word that did not fit whole.
    next_depth: Option<usize>,
}

/// Whether two neighbours differ in their row numbers alone.
fn any_tie(sorted: &[u64], row_mask: u64) -> bool {
    simd::run(
        #[inline(always)]
        || {
            sorted.iter().zip(&sorted[1..]).fold(u64::MAX, |least, (a, b)| least.min(a ^ b))
                <= row_mask
        },
    )
}
