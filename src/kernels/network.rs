//! Sorting evenly spread words without counting them first.
//!
//! Each word drops into a cell that has room for sixteen, and about nine come to each. A sorting
//! network then orders as many cells at once as a vector has lanes. The table is stored slot by
//! slot, so that the network only ever compares whole vectors:
//!
//! ```text
//!          cell 0  cell 1  cell 2  cell 3 …
//! slot 0     17      40      71      99
//! slot 1      3      52      66       ·
//! slot 2      9       ·      80       ·
//! ```
//!
//! Lanes are 32 bits wide. A wider word is stood in for by its place within its cell, above its
//! position. The few words that this does not tell apart are compared afterwards.

use std::arch::x86_64::__m256i;

use bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::x86::V3;

use super::counting::scatter_apart;
use super::exchange::insertion_sort;
use super::{Word, scratch, simd};

const LANES: usize = 8;
const SLOTS: usize = 16;

/// With this many words to a cell on average, one in four hundred finds its cell full.
const CELL_WORDS: usize = 9;

/// Words are not evenly spread if more than this share of them find their cell full.
const OVERFLOW_SHARE: usize = 32;

/// Nor are they if more than this share of them are moved when ties are settled.
const MOVED_SHARE: usize = 8;

/// Fewer words would leave most lanes empty, and more would outgrow the cache.
const WORDS: std::ops::RangeInclusive<usize> = 128..=u16::MAX as usize;

/// After words that were not evenly spread, the next few leaves are taken to be like them.
const SKIPPED_AFTER_FAILURE: u32 = 15;

/// Buffers, reused from leaf to leaf.
#[derive(Default)]
pub(super) struct Network {
    cells: Cells,
    /// Each word's cell.
    numbers: Vec<u16>,
    stand_ins: Vec<u32>,
    order: Vec<u32>,
}

#[derive(Default)]
struct Cells {
    table: Vec<[u32; LANES]>,
    /// For each cell, where its next word goes; and then where its words start in the output.
    places: Vec<u32>,
    skipped: u32,
}

impl Network {
    /// Writes `words`, which lie within `range`, to `out` in ascending order. Returns false, and
    /// leaves `out` in any state, if they or the processor do not suit this way of sorting.
    pub fn sort<W: Word>(&mut self, words: &[W], range: (W, W), out: &mut [W]) -> bool {
        if W::BITS != u32::BITS {
            let mut order = std::mem::take(&mut self.order);
            let rows = scratch(&mut order, words.len());
            let is_sorted = self.order(words, range, rows);
            if is_sorted {
                out.iter_mut().zip(rows).for_each(|(out, row)| *out = words[*row as usize]);
            }
            self.order = order;
            return is_sorted;
        }
        let Some((avx, cells, locate)) = self.cells.plan(words.len(), range) else { return false };
        let numbers = scratch(&mut self.numbers, words.len());
        simd::map_into(words, numbers, move |word| (locate(word) >> u32::BITS) as u16);
        self.cells.sort(avx, cells, cast_slice(words), numbers, cast_slice_mut(out))
    }

    /// As [`Self::sort`], but writes the position of each word. Equal words keep their order.
    pub fn order<W: Word>(&mut self, words: &[W], range: (W, W), out: &mut [u32]) -> bool {
        let Some((avx, cells, locate)) = self.cells.plan(words.len(), range) else { return false };
        let (len, row_mask) = (words.len(), u32::mask((words.len() as u32 - 1).bit_len()));
        let (numbers, stand_ins) =
            (scratch(&mut self.numbers, len), scratch(&mut self.stand_ins, len));
        avx.vectorize(
            #[inline(always)]
            || {
                for row in 0..len {
                    let place = locate(words[row]);
                    numbers[row] = (place >> u32::BITS) as u16;
                    stand_ins[row] = place as u32 & !row_mask | row as u32;
                }
            },
        );
        if !self.cells.sort(avx, cells, stand_ins, numbers, out) {
            return false;
        }
        let moves = avx.vectorize(
            #[inline(always)]
            || {
                let moves = settle_ties(words, out, row_mask);
                for row in out {
                    *row &= row_mask;
                }
                moves
            },
        );
        if moves > len / MOVED_SHARE {
            self.cells.skipped = SKIPPED_AFTER_FAILURE;
        }
        true
    }
}

/// Puts neighbours whose stand-ins differ only in their positions in the order of their `words`.
/// Returns how many moves that took.
#[inline(always)]
fn settle_ties<W: Word>(words: &[W], stand_ins: &mut [u32], row_mask: u32) -> usize {
    const BLOCK: usize = 64;
    let mut moves = 0;
    let word = |stand_in: u32| words[(stand_in & row_mask) as usize];
    for start in (1..stand_ins.len()).step_by(BLOCK) {
        let (end, mut any_tie) = (stand_ins.len().min(start + BLOCK), false);
        for (before, own) in stand_ins[start - 1..end].iter().zip(&stand_ins[start..end]) {
            any_tie |= before ^ own <= row_mask;
        }
        for mut at in (start..end).take_while(|_| any_tie) {
            while at > 0 && word(stand_ins[at - 1]) > word(stand_ins[at]) {
                stand_ins.swap(at - 1, at);
                (at, moves) = (at - 1, moves + 1);
            }
        }
    }
    moves
}

impl Cells {
    /// The number of cells for `len` words, and a function that gives a word's cell in its high
    /// half and the word's place within that cell in its low half.
    fn plan<W: Word>(
        &mut self,
        len: usize,
        (min, max): (W, W),
    ) -> Option<(V3, usize, impl Fn(W) -> u64 + Copy + use<W>)> {
        let avx = simd::avx2().filter(|_| WORDS.contains(&len))?;
        if self.skipped > 0 {
            self.skipped -= 1;
            return None;
        }
        // An odd number of cache lines to a slot keeps the slots of one cell in different sets.
        let cells = (len.div_ceil(CELL_WORDS * 2 * LANES) | 1) * 2 * LANES;
        let shift = (max - min).bit_len().saturating_sub(u32::BITS - 2);
        let span = ((max - min) >> shift).cast::<u64>() + 1;
        let scale = u32::try_from(((cells as u64) << u32::BITS) / span).ok()?;
        let locate =
            move |word: W| u64::from(((word - min) >> shift).cast::<u32>()) * u64::from(scale);
        Some((avx, cells, locate))
    }

    /// Writes `words` to `out` in the order of their cells' `numbers`, and within a cell ascending.
    fn sort(
        &mut self,
        avx: V3,
        cells: usize,
        words: &[u32],
        numbers: &[u16],
        out: &mut [u32],
    ) -> bool {
        let (table, places) =
            (scratch(&mut self.table, SLOTS * cells / LANES), scratch(&mut self.places, cells));
        let Some(mut overflow) = fill(words, numbers, table.as_flattened_mut(), places) else {
            self.skipped = SKIPPED_AFTER_FAILURE;
            return false;
        };
        avx.vectorize(
            #[inline(always)]
            || drain(avx, table, places, out),
        );
        overflow.sort_unstable();
        for late in overflow.chunk_by(|a, b| a.0 == b.0) {
            let cell = &mut out[places[usize::from(late[0].0)] as usize..][..SLOTS + late.len()];
            cell[SLOTS..].iter_mut().zip(late).for_each(|(slot, late)| *slot = late.1);
            insertion_sort(cell, SLOTS..cell.len());
        }
        true
    }
}

/// Puts each word in the next slot of its cell. Returns those that found none, with their cells,
/// unless they are many.
#[inline(never)]
fn fill(
    words: &[u32],
    numbers: &[u16],
    table: &mut [u32],
    places: &mut [u32],
) -> Option<Vec<(u16, u32)>> {
    const BLOCK: usize = 256;
    let (mut overflow, mut late, step) = (Vec::new(), [0_u8; BLOCK], places.len() as u32);
    places.iter_mut().zip(0..).for_each(|(place, cell)| *place = cell);
    for (block, numbers) in words.chunks(BLOCK).zip(numbers.chunks(BLOCK)) {
        // A call within this loop, even a rare one, would cost it its registers.
        let mut len = 0;
        scatter_apart(block, numbers, places, step, |row, word, at| match table.get_mut(at) {
            Some(slot) => *slot = word,
            None => (late[len % BLOCK], len) = (row as u8, len + 1),
        });
        overflow
            .extend(late[..len].iter().map(|&row| (numbers[row as usize], block[row as usize])));
        if overflow.len() > words.len() / OVERFLOW_SHARE {
            return None;
        }
    }
    Some(overflow)
}

/// Sorts the cells, and writes them end to end with room for the words that overflowed.
#[inline(always)]
fn drain(avx: V3, table: &[[u32; LANES]], places: &mut [u32], out: &mut [u32]) {
    let (v, cells, mut end) = (avx.avx2, places.len(), 0);
    // Multiplying by this divides a place by the number of cells, which gives its slot.
    let reciprocal = (1 << 48) / cells as u64 + 1;
    for (group, places) in places.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let mut slots = [cast([0_u32; LANES]); SLOTS];
        for (slot, vector) in slots.iter_mut().enumerate() {
            // A slot that was not filled gets the highest word.
            let is_empty =
                v._mm256_cmpgt_epi32(cast([((slot + 1) * cells) as u32; LANES]), cast(*places));
            *vector = v._mm256_or_si256(cast(table[slot * (cells / LANES) + group]), is_empty);
        }
        network(avx, &mut slots);
        for square in slots.as_chunks_mut().0 {
            transpose(avx, square);
        }
        for (lane, place) in places.iter_mut().enumerate() {
            // The empty slots are written too, and the next cell overwrites them.
            let cell: [u32; SLOTS] = cast([slots[lane], slots[LANES + lane]]);
            match out[end..].first_chunk_mut() {
                Some(out) => *out = cell,
                None => out[end..].iter_mut().zip(cell).for_each(|(out, word)| *out = word),
            }
            (*place, end) = (end as u32, end + ((u64::from(*place) * reciprocal) >> 48) as usize);
        }
    }
}

/// Batcher's odd-even merge sort, in each lane.
#[inline(always)]
fn network(avx: V3, slots: &mut [__m256i; SLOTS]) {
    macro_rules! exchange {
        ($($low:literal-$high:literal)*) => {$(
            let (a, b) = (slots[$low], slots[$high]);
            (slots[$low], slots[$high]) = (avx.avx2._mm256_min_epu32(a, b), avx.avx2._mm256_max_epu32(a, b));
        )*};
    }
    // Each line merges sorted pairs, fours or eights, one half of the slots at a time.
    exchange!(0-1 2-3 4-5 6-7);
    exchange!(0-2 1-3 4-6 5-7 1-2 5-6);
    exchange!(0-4 1-5 2-6 3-7 2-4 3-5 1-2 3-4 5-6);
    exchange!(8-9 10-11 12-13 14-15);
    exchange!(8-10 9-11 12-14 13-15 9-10 13-14);
    exchange!(8-12 9-13 10-14 11-15 10-12 11-13 9-10 11-12 13-14);
    exchange!(0-8 1-9 2-10 3-11 4-12 5-13 6-14 7-15 4-8 5-9 6-10 7-11);
    exchange!(2-4 3-5 6-8 7-9 10-12 11-13 1-2 3-4 5-6 7-8 9-10 11-12 13-14);
}

/// Turns `LANES` slots of as many cells into a vector for each cell, by swapping ever larger blocks.
#[inline(always)]
fn transpose(avx: V3, square: &mut [__m256i; LANES]) {
    let v = avx.avx2;
    macro_rules! swap_blocks {
        ($apart:expr, |$a:ident, $b:ident| $both:expr) => {
            for row in 0..LANES {
                if row & $apart == 0 {
                    let ($a, $b) = (square[row], square[row + $apart]);
                    (square[row], square[row + $apart]) = $both;
                }
            }
        };
    }
    swap_blocks!(1, |a, b| (
        v._mm256_blend_epi32::<0xaa>(a, v._mm256_slli_epi64::<32>(b)),
        v._mm256_blend_epi32::<0xaa>(v._mm256_srli_epi64::<32>(a), b)
    ));
    swap_blocks!(2, |a, b| (v._mm256_unpacklo_epi64(a, b), v._mm256_unpackhi_epi64(a, b)));
    swap_blocks!(4, |a, b| (
        v._mm256_permute2x128_si256::<0x20>(a, b),
        v._mm256_permute2x128_si256::<0x31>(a, b)
    ));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::Pattern;

    /// Whether the network took `words`. If it did, it must agree with a plain sort.
    fn sorts<W: Word>(words: &[W]) -> bool {
        let mut expected: Vec<u32> = (0..words.len() as u32).collect();
        expected.sort_by_key(|&row| words[row as usize]);
        let sorted: Vec<W> = expected.iter().map(|&row| words[row as usize]).collect();
        let (range, mut out) = ((sorted[0], sorted[words.len() - 1]), words.to_vec());
        let (taken, mut order) =
            (Network::default().sort(words, range, &mut out), vec![0; words.len()]);
        assert_eq!(Network::default().order(words, range, &mut order), taken);
        assert!(
            !taken || out == sorted && order == expected,
            "{} of {} bits",
            words.len(),
            W::BITS
        );
        taken
    }

    #[test]
    fn matches_a_plain_sort_where_cells_overflow_and_stand_ins_tie() {
        for len in [*WORDS.start(), 1001, *WORDS.end()] {
            let mut words = Pattern::Uniform.words::<u64>(len, 1);
            words[..len / 100].iter_mut().for_each(|word| *word = u64::MAX - *word % 50);
            let narrow: Vec<u32> = words.iter().map(|&word| (word >> 32) as u32).collect();
            assert_eq!([sorts(&narrow), sorts(&words)], [simd::avx2().is_some(); 2]);
            assert!(!sorts(&Pattern::HotKey.words::<u32>(len, 1)));
            for pattern in Pattern::ALL {
                sorts(&pattern.words::<u32>(len, 2));
                sorts(&pattern.words::<u64>(len, 2));
                sorts(&pattern.words::<u128>(len, 2));
            }
        }
    }
}
