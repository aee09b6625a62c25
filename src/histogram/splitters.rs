//! Bins for skewed words: any ascending list of first words, searched without a branch.
//!
//! A table skips most steps of the search. It is indexed by the word's distance from the median, on
//! a logarithmic scale, so it is fine near a hot key, within a cluster and along a heavy tail alike.

use crate::kernels::{Word, simd};

/// Cells of the table for each doubling of the distance, as a power of two.
const CELL_BITS: u32 = 6;

/// Up to this many bins are found by comparing each word with all of them, a vector at a time.
const MAX_COMPARED_BINS: usize = 8;

/// Up to this many bins are searched without the table, which would outweigh them.
const MAX_BINS_WITHOUT_TABLE: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Splitters<W> {
    /// The first word of each bin, from zero; then the highest word, for a search to run into.
    lows: Vec<W>,
    bins: usize,
    median: W,
    /// For each cell, a bin that is not after that of any of its words.
    firsts: Vec<u16>,
    /// A word's bin is fewer than this many, a power of two, after its cell's first.
    reach: usize,
}

impl<W: Word> Splitters<W> {
    /// Bins that start at zero and at each of `lows`, which must not descend.
    pub fn new(mut lows: Vec<W>) -> Self {
        lows.insert(0, W::ZERO);
        lows.dedup();
        let (bins, median) = (lows.len(), lows[lows.len() / 2]);
        assert!(bins <= 1 << 15, "bin numbers are 16 bits wide");

        let (mut firsts, mut reach) = (vec![0], bins);
        if bins > MAX_BINS_WITHOUT_TABLE {
            (firsts, reach) = (Vec::with_capacity(2 * cells_per_side::<W>()), 1);
            for bin in 0..bins {
                let high = lows.get(bin + 1).map_or(W::MAX, |&next| next - W::ONE);
                firsts.resize(usize::from(cell(high, median)) + 1, bin as u16);
                let first = firsts[usize::from(cell(lows[bin], median))];
                reach = reach.max(bin - usize::from(first) + 1);
            }
        }
        let reach = reach.next_power_of_two();
        lows.resize((bins + reach).next_power_of_two(), W::MAX);
        Self { lows, bins, median, firsts, reach }
    }

    pub fn bins(&self) -> usize {
        self.bins
    }

    #[inline]
    pub fn interval(&self, bin: usize) -> (W, W) {
        (self.lows[bin], if bin + 1 < self.bins { self.lows[bin + 1] - W::ONE } else { W::MAX })
    }

    pub fn classify(&self, keys: &[W], out: &mut [u16]) {
        // Several keys descend together, so that their loads overlap.
        const TOGETHER: usize = 8;
        let (median, last) = (self.median, self.bins as u16 - 1);
        if self.bins <= MAX_COMPARED_BINS {
            let lows: [W; MAX_COMPARED_BINS - 1] =
                std::array::from_fn(|bin| self.lows.get(bin + 1).copied().unwrap_or(W::MAX));
            let passed = move |key: W| lows.iter().map(|&low| u64::from(low <= key)).sum::<u64>();
            return simd::map_into(keys, out, move |key| (passed(key) as u16).min(last));
        }
        match self.firsts.len() {
            1 => out.fill(0),
            _ => simd::map_into(keys, out, move |key| cell(key, median)),
        }
        let (blocks, rest) = keys.as_chunks::<TOGETHER>();
        let (out_blocks, out_rest) = out.as_chunks_mut::<TOGETHER>();
        for (keys, cells) in blocks.iter().zip(out_blocks) {
            *cells = self.descend(keys, cells);
        }
        for (&key, cell) in rest.iter().zip(out_rest) {
            [*cell] = self.descend(&[key], &[*cell]);
        }
    }

    #[inline(always)]
    fn descend<const N: usize>(&self, keys: &[W; N], cells: &[u16; N]) -> [u16; N] {
        // The mask changes no index; it spares the bounds checks.
        let mask = self.lows.len() - 1;
        let lows = &self.lows[..=mask];
        let mut found = [0; N];
        for (found, &cell) in found.iter_mut().zip(cells) {
            *found = usize::from(self.firsts[usize::from(cell)]);
        }
        let mut step = self.reach / 2;
        while step > 0 {
            for (found, &key) in found.iter_mut().zip(keys) {
                let right = (*found + step) & mask;
                *found = std::hint::select_unpredictable(lows[right] <= key, right, *found);
            }
            step /= 2;
        }
        found.map(|bin| bin.min(self.bins - 1) as u16)
    }

    pub fn heap_bytes(&self) -> usize {
        self.lows.capacity() * size_of::<W>() + self.firsts.capacity() * size_of::<u16>()
    }
}

const fn cells_per_side<W: Word>() -> usize {
    ((W::BITS - CELL_BITS + 1) as usize) << CELL_BITS
}

/// The key's distance from `median` as a small floating-point number, which rises with the key.
#[inline(always)]
fn cell<W: Word>(key: W, median: W) -> u16 {
    let distance = key.max(median) - key.min(median);
    // Adding `FIRST` makes the nearest cells one key wide. AVX2 can convert, but not count zeros.
    const FIRST: f64 = (1 << CELL_BITS) as f64;
    let bits = (FIRST + distance.to_f64()).to_bits() - FIRST.to_bits();
    let magnitude = (bits >> (f64::MANTISSA_DIGITS - 1 - CELL_BITS)) as u16;
    let middle = cells_per_side::<W>() as u16;
    if key < median { middle - magnitude } else { middle + magnitude }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check<W: Word>() {
        let around = |key: W| [key.saturating_sub(W::ONE), key, key.saturating_add(W::ONE)];
        let mut keys: Vec<W> = (0..=W::BITS)
            .flat_map(|bits| [W::mask(bits), !W::mask(bits)])
            .flat_map(around)
            .collect();
        keys.sort();
        for &median in &keys {
            let cells: Vec<_> = keys.iter().map(|&key| usize::from(cell(key, median))).collect();
            assert!(cells.is_sorted(), "around {median:?}");
            assert!(cells[cells.len() - 1] < 2 * cells_per_side::<W>());
        }
    }

    #[test]
    fn cells_rise_with_the_key_where_its_distance_is_rounded() {
        check::<u8>();
        check::<u32>();
        check::<u64>();
        check::<u128>();
    }
}
