//! The stable order of the rows of one leaf.
//!
//! As many key bits as fit are packed above each row's number, and those words are counted into
//! order. Bits that are the same in every row are left out:
//!
//! ```text
//! | word 0, less its minimum | the bits of word 1 that vary | high bits of word 2 | row |
//! ```
//!
//! Rows that still tie are packed again, from the first word that did not fit whole.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::UInt64Array;
use arrow::datatypes::DataType;

use super::{Codec, Cursor, Keys, Part, Probe, Reader, VALID, Words};
use crate::kernels::{FLOAT_BITS, Finisher, Scan, Word, scratch, simd};
use crate::payload::{Batch, Rows};

/// Up to this many tied rows are cheaper to order by comparing their words than by packing them.
const MAX_COMPARED: usize = 24;

/// Taking a word's bits in runs costs a pass for each, so the gaps must add up to this many bits.
const MIN_GAP_BITS: u32 = 8;

/// A round has stalled if it tells fewer than one in this many rows from the rest.
const STALLED_SHARE: usize = 4;

/// Buffers for ordering, reused from leaf to leaf.
#[derive(Default)]
pub(crate) struct Orderer {
    finisher: Finisher,
    words: Vec<u64>,
    packed: Vec<u64>,
    sorted: Vec<u64>,
    order: Vec<u32>,
    /// The words of a few tied rows, each above its row.
    few: Vec<u128>,
}

/// Rows that tie on every word before `at`, as positions in the order.
struct Ties {
    positions: Range<usize>,
    at: Cursor,
    /// Whether the last round told only a few rows from these.
    is_stalled: bool,
}

/// Where rows that tie on a packed word go on from.
enum Next {
    At(Cursor),
    /// After their answer: a word of text, which some rows may end with and others not, or a stem.
    After(Probe),
}

impl Orderer {
    /// The rows of `reader`, which agree before `at`, in ascending order and equal ones as they
    /// came; `None` if no row moves.
    pub fn order(&mut self, reader: &Reader<'_>, at: Cursor) -> Option<&[u32]> {
        assert!(u32::try_from(reader.len).is_ok(), "row numbers are 32 bits wide");
        scratch(&mut self.order, reader.len).iter_mut().zip(0..).for_each(|(row, at)| *row = at);
        let (mut pending, mut moved) =
            (vec![Ties { positions: 0..reader.len, at, is_stalled: false }], false);
        while let Some(ties) = pending.pop() {
            moved |= match ties.positions.len() {
                _ if ties.at == Cursor::END => false,
                0..=MAX_COMPARED => self.sort_few(reader, ties, &mut pending),
                _ => self.sort_ties(reader, ties, &mut pending),
            };
        }
        moved.then(|| &self.order[..reader.len])
    }

    /// As [`Self::order`] for keys of a single word, which seldom need packing.
    pub fn order_words(&mut self, keys: &[u64]) -> Option<&[u32]> {
        let (scan, order) = (Scan::of(keys), scratch(&mut self.order, keys.len()));
        if scan.ascending {
            return None;
        }
        if !scan.descending && self.finisher.order(keys, &scan, order) {
            return Some(&self.order[..keys.len()]);
        }
        let (codec, options) = (Codec::new(&DataType::UInt64, false), Default::default());
        let column = Keys { parts: vec![Part { column: 0, codec, options }] };
        let batch =
            Batch { columns: vec![Arc::new(UInt64Array::from(keys.to_vec()))], rows: keys.len() };
        self.order(&Reader::new(&column, &Rows::of([&batch])), Cursor::default())
    }

    /// Sorts by the next word, and adds what still ties to `pending`. False if nothing moved.
    fn sort_few(
        &mut self,
        reader: &Reader<'_>,
        Ties { positions, at, .. }: Ties,
        pending: &mut Vec<Ties>,
    ) -> bool {
        let (keys, order) = (reader.keys, &mut self.order[positions.clone()]);
        if let [a, b] = order {
            let moves = reader.compare(*a as usize, *b as usize, at).is_gt();
            (*a, *b) = if moves { (*b, *a) } else { (*a, *b) };
            return moves;
        }
        let words = match reader.words(at, Some(order), &mut self.words) {
            Words::Each(words) if words.iter().any(|&word| word != words[0]) => words,
            Words::Each(&[word, _, ..]) | Words::Same(word) => {
                pending.push(Ties {
                    positions,
                    at: reader.past_stem(keys.after(at, word), Some(order)),
                    is_stalled: false,
                });
                return false;
            }
            Words::Each(_) => return false,
        };
        self.few.clear();
        self.few.extend(
            words
                .iter()
                .zip(&*order)
                .map(|(&word, &row)| u128::from(word) << u64::BITS | u128::from(row)),
        );
        // Each goes to its rank, which takes no branch to count.
        let mut sorted = [0; MAX_COMPARED];
        for &own in &self.few {
            sorted[self.few.iter().filter(|&&other| other < own).count()] = own;
        }
        let (sorted, mut start) = (&sorted[..order.len()], positions.start);
        order.iter_mut().zip(sorted).for_each(|(row, &both)| *row = both as u32);
        for run in sorted.chunk_by(|a, b| (a ^ b) >> u64::BITS == 0) {
            if run.len() > 1 {
                pending.push(Ties {
                    positions: start..start + run.len(),
                    at: keys.after(at, (run[0] >> u64::BITS) as u64),
                    is_stalled: false,
                });
            }
            start += run.len();
        }
        true
    }

    /// Sorts by one packed word, and adds what still ties to `pending`. False if nothing moved.
    fn sort_ties(&mut self, reader: &Reader<'_>, ties: Ties, pending: &mut Vec<Ties>) -> bool {
        let (len, keys) = (ties.positions.len(), reader.keys);
        let order = &mut self.order[ties.positions.clone()];
        // All rows tie only while they are in arrival order.
        let rows = (len < reader.len).then_some(&*order);
        let mut packer = Packer::new(scratch(&mut self.packed, len));
        let next = (ties.is_stalled && keys.is_text(ties.at))
            .then(|| packer.add_common_stem(reader, rows, ties.at, &mut self.words))
            .flatten()
            .unwrap_or_else(|| packer.add_keys(reader, rows, ties.at, &mut self.words));
        let (row_bits, row_mask) = (packer.row_bits, u64::mask(packer.row_bits));
        if packer.is_empty() {
            return false;
        }
        let (packed, sorted) = (&mut self.packed[..len], scratch(&mut self.sorted, len));
        let moved = self.finisher.sort(packed, sorted, row_bits);
        if len == reader.len {
            simd::map_into(sorted, order, move |word| (word & row_mask) as u32);
        } else {
            packed.iter_mut().zip(&*order).for_each(|(word, &row)| *word = row.into());
            for (row, &word) in order.iter_mut().zip(&*sorted) {
                *row = packed[(word & row_mask) as usize] as u32;
            }
        }

        if matches!(next, Next::At(Cursor::END)) || !any_tie(sorted, row_mask) {
            return moved;
        }
        let mut start = 0;
        for run in sorted.chunk_by(|a, b| a ^ b <= row_mask) {
            let positions = start..start + run.len();
            start = positions.end;
            let at = match &next {
                _ if run.len() == 1 => continue,
                Next::At(at) => *at,
                Next::After(probe) => probe.after(keys, self.words[(run[0] & row_mask) as usize]),
            };
            let offset = ties.positions.start;
            pending.push(Ties {
                positions: offset + positions.start..offset + positions.end,
                at,
                is_stalled: len - run.len() < len / STALLED_SHARE,
            });
        }
        true
    }
}

/// Fills words from the top, above their rows' numbers.
struct Packer<'a> {
    packed: &'a mut [u64],
    row_bits: u32,
    /// The bits below those that are filled.
    free: u32,
}

impl<'a> Packer<'a> {
    fn new(packed: &'a mut [u64]) -> Self {
        Self { row_bits: (packed.len() as u64 - 1).bit_len(), free: FLOAT_BITS, packed }
    }

    fn is_empty(&self) -> bool {
        self.free == FLOAT_BITS
    }

    /// Adds the words of `rows` from `at` on, as far as they fit. The last word of text is left in
    /// `buffer`.
    fn add_keys(
        &mut self,
        reader: &Reader<'_>,
        rows: Option<&[u32]>,
        mut at: Cursor,
        buffer: &mut Vec<u64>,
    ) -> Next {
        let keys = reader.keys;
        while at != Cursor::END && self.free > self.row_bits {
            let Words::Each(words) = reader.words(at, rows, buffer) else {
                at = keys.after(at, VALID);
                continue;
            };
            let scan = Scan::of(words);
            let whole = match keys.is_flag(at) {
                // Flags differ in their highest or their lowest bit alone, as far as order goes.
                true if scan.max == u64::MAX => self.add_bits(words, 0, scan.varying & 1 << 63),
                _ => self.add(words, &scan),
            };
            if !whole {
                break;
            }
            if !keys.is_text(at) {
                // The value words of nulls are all the same, so they can go along.
                at = keys.after(at, VALID);
            } else if scan.varying & 0xff != 0 {
                return Next::After(Probe { at, stem: None });
            } else {
                at = keys.after(at, words[0]);
                if scan.varying == 0 {
                    at = reader.past_stem(at, rows);
                }
            }
        }
        Next::At(at)
    }

    /// Adds how far `rows` follow a long stem that many of them have, and leaves that in `buffer`.
    /// `None` if there is no such stem, or it tells none apart.
    fn add_common_stem(
        &mut self,
        reader: &Reader<'_>,
        rows: Option<&[u32]>,
        at: Cursor,
        buffer: &mut Vec<u64>,
    ) -> Option<Next> {
        let probe = Probe { at, stem: Some(reader.common_stem(at, rows)?) };
        let Words::Each(answers) = reader.answers(&probe, rows, buffer) else { return None };
        let whole = self.add(answers, &Scan::of(answers));
        debug_assert!(whole, "answers are shorter than what any row number leaves");
        (!self.is_empty()).then_some(Next::After(probe))
    }

    /// Adds the bits that tell `words` apart, or the highest of them. True if all fitted.
    fn add(&mut self, words: &[u64], scan: &Scan<u64>) -> bool {
        let range_bits =
            (scan.max - scan.min).bit_len().saturating_sub(scan.varying.trailing_zeros());
        if range_bits < scan.varying.count_ones() + MIN_GAP_BITS {
            return self.add_range(words, scan);
        }
        let mut rest = scan.varying;
        while rest != 0 {
            let len = (rest << rest.leading_zeros()).leading_ones();
            let run = rest & !u64::mask(rest.bit_len() - len);
            if !self.add_bits(words, 0, run) {
                return false;
            }
            rest ^= run;
        }
        true
    }

    fn add_range(&mut self, words: &[u64], scan: &Scan<u64>) -> bool {
        let low = scan.varying.trailing_zeros();
        self.add_bits(words, scan.min, u64::mask((scan.max - scan.min).bit_len()) & !u64::mask(low))
    }

    /// Adds `bits`, which are neighbours, of each of `words` less `min`.
    fn add_bits(&mut self, words: &[u64], min: u64, bits: u64) -> bool {
        let (first, taken) = (self.is_empty(), bits.count_ones().min(self.free - self.row_bits));
        if taken > 0 {
            self.free -= taken;
            let (down, mask, up) = (bits.bit_len() - taken, u64::mask(taken), self.free);
            let packed = &mut *self.packed;
            simd::run(
                #[inline(always)]
                || {
                    for (row, (packed, &word)) in packed.iter_mut().zip(words).enumerate() {
                        *packed = ((word - min) >> down & mask) << up
                            | if first { row as u64 } else { *packed };
                    }
                },
            );
        }
        taken == bits.count_ones()
    }
}

/// Whether two neighbours differ in their row numbers alone.
fn any_tie(sorted: &[u64], row_mask: u64) -> bool {
    simd::run(
        #[inline(always)]
        || {
            sorted
                .iter()
                .zip(&sorted[1..])
                .fold(false, |any, (a, b)| any | ((a ^ b) & !row_mask == 0))
        },
    )
}
