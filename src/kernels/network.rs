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

use std::arch::x86_64::__m256i;

use bytemuck::cast;
use pulp::x86::V3;

use super::counting::scatter_apart;
use super::exchange::{FLOAT_BITS, insertion_sort};
use super::{Word, scratch, simd};

const SLOTS: usize = 16;

/// With this many words to a cell on average, one in four hundred finds its cell full.
const CELL_WORDS: usize = 9;

/// Words are not evenly spread if more than this share of them find their cell full.
const OVERFLOW_SHARE: usize = 16;

/// Fewer words would leave most lanes empty, and more would outgrow the cache.
const WORDS: std::ops::RangeInclusive<usize> = 128..=u16::MAX as usize;

/// After words that were not evenly spread, the next few leaves are taken to be like them.
const SKIPPED_AFTER_FAILURE: u32 = 15;

/// The table, reused from leaf to leaf.
#[derive(Default)]
pub(super) struct Cells {
    table: Vec<[u64; 4]>,
    /// For each cell, where its next word goes; and then where its words start in the output.
    places: Vec<u32>,
    skipped: u32,
}

impl Cells {
    /// Writes `words`, which lie within `min..=max`, to `out` in ascending order. Returns false, and
    /// leaves `out` in any state, if they or the processor do not suit this way of sorting.
    pub fn sort<W: Word>(
        &mut self,
        words: &[W],
        out: &mut [W],
        (min, max): (W, W),
        numbers: &mut Vec<u16>,
    ) -> bool {
        let (bits, lanes) = ((max - min).bit_len(), size_of::<__m256i>() / size_of::<W>());
        let fits = W::BITS == 32 || W::BITS == 64 && bits <= FLOAT_BITS;
        let Some(avx) = simd::avx2().filter(|_| fits && WORDS.contains(&words.len())) else {
            return false;
        };
        if self.skipped > 0 {
            self.skipped -= 1;
            return false;
        }
        // An odd number of cache lines to a slot keeps the slots of one cell in different sets.
        let cells = (words.len().div_ceil(CELL_WORDS * 2 * lanes) | 1) * 2 * lanes;
        let shift = bits.saturating_sub(16);
        let scale = ((cells << 16) / (((max - min) >> shift).index() + 1)) as u32;
        let cell_of = move |word: W| ((((word - min) >> shift).cast::<u32>() * scale) >> 16) as u16;
        let numbers = scratch(numbers, words.len());
        simd::map_into(words, numbers, cell_of);

        let table = scratch(&mut self.table, SLOTS * cells / lanes);
        let places = scratch(&mut self.places, cells);
        let Some(mut overflow) = fill(words, numbers, bytemuck::cast_slice_mut(table), places)
        else {
            self.skipped = SKIPPED_AFTER_FAILURE;
            return false;
        };
        avx.vectorize(
            #[inline(always)]
            || match lanes {
                8 => drain::<W, 8>(avx, table, places, min, out),
                _ => drain::<W, 4>(avx, table, places, min, out),
            },
        );
        overflow.sort_unstable();
        for late in overflow.chunk_by(|&a, &b| cell_of(a) == cell_of(b)) {
            let start = places[usize::from(cell_of(late[0]))] as usize;
            let cell = &mut out[start..start + SLOTS + late.len()];
            cell[SLOTS..].copy_from_slice(late);
            insertion_sort(cell, SLOTS..cell.len());
        }
        true
    }
}

/// Puts each word in the next slot of its cell, and returns those that found none, if they are few.
#[inline(never)]
fn fill<W: Word>(
    words: &[W],
    cells: &[u16],
    table: &mut [W],
    places: &mut [u32],
) -> Option<Vec<W>> {
    const BLOCK: usize = 256;
    let (mut overflow, mut late, step) = (Vec::new(), [W::ZERO; BLOCK], places.len() as u32);
    places.iter_mut().zip(0..).for_each(|(place, cell)| *place = cell);
    for (block, cells) in words.chunks(BLOCK).zip(cells.chunks(BLOCK)) {
        // A call within this loop, even a rare one, would cost it its registers.
        let mut len = 0;
        scatter_apart(block, cells, places, step, |_, word, at| match table.get_mut(at) {
            Some(slot) => *slot = word,
            None => (late[len % BLOCK], len) = (word, len + 1),
        });
        overflow.extend_from_slice(&late[..len]);
        if overflow.len() > words.len() / OVERFLOW_SHARE {
            return None;
        }
    }
    Some(overflow)
}

/// Sorts the cells, and writes them end to end with room for the words that overflowed.
#[inline(always)]
fn drain<W: Word, const LANES: usize>(
    avx: V3,
    table: &[[u64; 4]],
    places: &mut [u32],
    min: W,
    out: &mut [W],
) {
    let (v, groups) = (avx.avx2, places.len() / LANES);
    // Multiplying by this divides a place by the number of cells, which gives its slot.
    let reciprocal = (1 << 48) / places.len() as u64 + 1;
    // With this added, the bits of a 64-bit word are those of a positive double that is not tiny.
    let bias = cast([(1_u64 << FLOAT_BITS).wrapping_sub(min.cast()); 4]);
    let (empty, mut end): (__m256i, _) = (cast([f64::MAX; 4]), 0);
    for (group, places) in places.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let mut counts = [W::ZERO; LANES];
        for lane in 0..LANES {
            counts[lane] = ((u64::from(places[lane]) * reciprocal) >> 48).cast();
        }
        let filled: __m256i = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&counts));
        let mut slots = [empty; SLOTS];
        for (slot, vector) in slots.iter_mut().enumerate() {
            let words = cast(table[slot * groups + group]);
            *vector = match LANES {
                8 => v._mm256_or_si256(
                    words,
                    v._mm256_cmpgt_epi32(cast([slot as u32 + 1; 8]), filled),
                ),
                _ => {
                    let is_filled = v._mm256_cmpgt_epi64(filled, cast([slot as u64; 4]));
                    v._mm256_blendv_epi8(empty, v._mm256_add_epi64(words, bias), is_filled)
                }
            };
        }
        network::<LANES>(avx, &mut slots);
        for square in slots.as_chunks_mut::<LANES>().0 {
            transpose(avx, square);
        }
        for lane in 0..LANES {
            let mut cell = [W::ZERO; SLOTS];
            for (part, words) in cell.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                let vector = slots[part * LANES + lane];
                let vector = if LANES == 8 { vector } else { v._mm256_sub_epi64(vector, bias) };
                *words = bytemuck::pod_read_unaligned(bytemuck::bytes_of(&vector));
            }
            // The empty slots are written too, and the next cell overwrites them.
            match out[end..].first_chunk_mut() {
                Some(out) => *out = cell,
                None => write_last(cell, &mut out[end..]),
            }
            (places[lane], end) = (end as u32, end + counts[lane].index());
        }
    }
}

#[cold]
fn write_last<W: Word>(cell: [W; SLOTS], out: &mut [W]) {
    out.copy_from_slice(&cell[..out.len()]);
}

/// Batcher's odd-even merge sort, in each lane.
#[inline(always)]
fn network<const LANES: usize>(avx: V3, slots: &mut [__m256i; SLOTS]) {
    macro_rules! exchange {
        ($($low:literal-$high:literal)*) => {$(
            let (a, b) = (slots[$low], slots[$high]);
            (slots[$low], slots[$high]) = match LANES {
                8 => (avx.avx2._mm256_min_epu32(a, b), avx.avx2._mm256_max_epu32(a, b)),
                _ => (
                    cast(avx.avx._mm256_min_pd(cast(a), cast(b))),
                    cast(avx.avx._mm256_max_pd(cast(a), cast(b))),
                ),
            };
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
fn transpose<const LANES: usize>(avx: V3, square: &mut [__m256i; LANES]) {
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
    if LANES == 8 {
        swap_blocks!(1, |a, b| (
            v._mm256_blend_epi32::<0xaa>(a, v._mm256_slli_epi64::<32>(b)),
            v._mm256_blend_epi32::<0xaa>(v._mm256_srli_epi64::<32>(a), b)
        ));
    }
    swap_blocks!(LANES / 4, |a, b| (v._mm256_unpacklo_epi64(a, b), v._mm256_unpackhi_epi64(a, b)));
    swap_blocks!(LANES / 2, |a, b| (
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
        let (mut expected, mut out) = (words.to_vec(), vec![W::ZERO; words.len()]);
        expected.sort();
        let range = (expected[0], expected[words.len() - 1]);
        let taken = Cells::default().sort(words, &mut out, range, &mut Vec::new());
        assert!(!taken || out == expected, "{} words of {} bits", words.len(), W::BITS);
        taken
    }

    #[test]
    fn matches_a_plain_sort_where_cells_overflow() {
        for len in [*WORDS.start(), 1001, *WORDS.end()] {
            let mut words = Pattern::Uniform.words::<u64>(len, 1);
            words[..len / 40].fill(u64::MAX);
            let narrow: Vec<u32> = words.iter().map(|&word| word as u32).collect();
            let wide: Vec<u64> = words.iter().map(|word| !(word >> 3)).collect();
            assert_eq!([sorts(&narrow), sorts(&wide)], [simd::avx2().is_some(); 2]);
            assert!(!sorts(&words) && !sorts(&Pattern::HotKey.words::<u32>(len, 1)));
            for pattern in Pattern::ALL {
                sorts(&pattern.words::<u32>(len, 2));
                sorts(&pattern.words::<u64>(len, 2));
            }
        }
    }
}
