//! A dense range of keys with no payload, held by counters alone.

use std::borrow::Borrow;
use std::ops::Range;

use crate::kernels::Word;

/// The widest range that counters hold: beyond it they leave the cache, and entries are faster.
pub(crate) const MAX_COUNTED_KEYS: usize = 1 << 22;

/// Keys per page of carries.
const PAGE_KEYS: usize = 256;

/// One counter per key, tapered: a byte that the fold touches, and a 64-bit carry that exists only
/// for the pages in which a byte has wrapped. The table stays in cache, and any skew stays exact.
#[derive(Clone)]
pub(crate) struct Counters<W> {
    base: W,
    bytes: Vec<u8>,
    carries: Vec<Option<Box<[u64; PAGE_KEYS]>>>,
    pages: usize,
    pub rows: u64,
}

impl<W: Word> Counters<W> {
    fn new(low: W, high: W) -> Self {
        let len = (high - low).index() + 1;
        let carries = vec![None; len.div_ceil(PAGE_KEYS)];
        Self { base: low, bytes: vec![0; len], carries, pages: 0, rows: 0 }
    }

    /// An empty table for `min..=max`, if `rows` are more than two for each key of that range.
    pub fn if_dense((min, max): (W, W), rows: u64) -> Option<Self> {
        let span = max.saturating_sub(min);
        (span.widen() < u128::from(rows / 2).min(MAX_COUNTED_KEYS as u128))
            .then(|| Self::new(min.saturating_sub(span >> 4), max.saturating_add(span >> 4)))
    }

    /// Makes the table cover `min..=max` as well, unless it would be too wide, or would no longer
    /// be dense with `rows` more. Returns whether it covers them now.
    pub fn cover(&mut self, (min, max): (W, W), rows: u64) -> bool {
        let (low, high) = (min.min(self.low()), max.max(self.high()));
        if (low, high) == (self.low(), self.high()) {
            return true;
        }
        if (high - low).widen()
            >= u128::from(self.rows.saturating_add(rows)).min(MAX_COUNTED_KEYS as u128)
        {
            return false;
        }
        // Growing by a share keeps a range that drifts linear.
        let spare = |grows: bool| if grows { (high - low) >> 2 } else { W::ZERO };
        let low = low.saturating_sub(spare(low < self.low()));
        let wider = Self::new(low, high.saturating_add(spare(high > self.high())));
        let narrow = std::mem::replace(self, wider);
        self.absorb(&narrow)
    }

    pub fn low(&self) -> W {
        self.base
    }

    pub fn high(&self) -> W {
        self.base + W::from_index(self.bytes.len() - 1)
    }

    /// Counts `keys`, which must lie within the table.
    pub fn add(&mut self, keys: &[W]) {
        let (base, mut bytes) = (self.base, std::mem::take(&mut self.bytes));
        for &key in keys {
            let slot = (key - base).index();
            let count = bytes[slot].wrapping_add(1);
            bytes[slot] = count;
            if count == 0 {
                self.carry(slot, 1 << 8);
            }
        }
        self.bytes = bytes;
        self.rows += keys.len() as u64;
    }

    /// Counts `key` `times` times.
    pub fn add_repeated(&mut self, key: W, times: u64) {
        self.add_at((key - self.base).index(), times);
        self.rows += times;
    }

    /// Adds the counts of `other` if this table can cover its keys, and says whether.
    pub fn absorb(&mut self, other: &Self) -> bool {
        if !self.cover((other.low(), other.high()), other.rows) {
            return false;
        }
        let first = (other.base - self.base).index();
        for slot in 0..other.bytes.len() {
            self.add_at(first + slot, other.count(slot));
        }
        self.rows += other.rows;
        true
    }

    #[inline]
    fn add_at(&mut self, slot: usize, times: u64) {
        let sum = u64::from(self.bytes[slot]) + times;
        self.bytes[slot] = sum as u8;
        if sum > 0xff {
            self.carry(slot, sum & !0xff);
        }
    }

    #[cold]
    fn carry(&mut self, slot: usize, amount: u64) {
        let page = self.carries[slot / PAGE_KEYS].get_or_insert_with(|| {
            self.pages += 1;
            Box::new([0; PAGE_KEYS])
        });
        page[slot % PAGE_KEYS] += amount;
    }

    #[inline]
    fn count(&self, slot: usize) -> u64 {
        let carry =
            self.carries[slot / PAGE_KEYS].as_ref().map_or(0, |page| page[slot % PAGE_KEYS]);
        u64::from(self.bytes[slot]) + carry
    }

    /// The slots that the table has for the keys `low..=high`.
    fn slots(&self, low: W, high: W) -> Range<usize> {
        let (low, high) = (low.max(self.low()), high.min(self.high()));
        if low > high { 0..0 } else { (low - self.base).index()..(high - self.base).index() + 1 }
    }

    /// How many keys within `low..=high` were counted.
    pub fn sum(&self, low: W, high: W) -> u64 {
        let slots = self.slots(low, high);
        if slots.len() == self.bytes.len() {
            return self.rows;
        }
        let pages = &self.carries[slots.start / PAGE_KEYS..slots.end.div_ceil(PAGE_KEYS)];
        if pages.iter().any(Option::is_some) {
            return slots.map(|slot| self.count(slot)).sum();
        }
        let page = |page: &[u8]| page.iter().map(|&count| u16::from(count)).sum::<u16>();
        self.bytes[slots].chunks(PAGE_KEYS).map(|bytes| u64::from(page(bytes))).sum()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.bytes.len()
            + size_of_val(self.carries.as_slice())
            + self.pages * PAGE_KEYS * 8
    }
}

/// Appends the keys at `ranks` among those that `tables` have from `low` on, in order. `O` must hold them.
pub(crate) fn read_counted<W: Word, O: Word>(
    tables: &[impl Borrow<Counters<W>>],
    mut low: W,
    ranks: Range<u64>,
    out: &mut Vec<O>,
) {
    const BLOCK_KEYS: usize = 64;
    // Writing this many copies of each key, whatever its count, spares a mispredicted branch.
    const COPIES: usize = 16;
    let (mut skipped, mut at) = (ranks.start, out.len());
    let end = at + (ranks.end - ranks.start) as usize;
    out.resize(end + COPIES, O::ZERO);
    while at < end {
        let later = tables.iter().map(Borrow::borrow).filter(move |table| table.high() >= low);
        low = low.max(later.clone().map(Counters::low).min().expect("the ranks were counted"));
        let (high, mut counts) =
            (low.saturating_add(W::from_index(BLOCK_KEYS - 1)), [0; BLOCK_KEYS]);
        for table in later {
            let counts = counts
                .iter_mut()
                .skip(table.base.saturating_sub(low).min(W::from_index(BLOCK_KEYS)).index());
            counts.zip(table.slots(low, high)).for_each(|(sum, slot)| *sum += table.count(slot));
        }
        for (offset, &count) in counts[..=(high - low).index()].iter().enumerate() {
            let key = (low + W::from_index(offset)).cast();
            let copies = count.saturating_sub(skipped).min((end - at) as u64) as usize;
            out[at..at + COPIES].fill(key);
            if copies > COPIES {
                out[at..at + copies].fill(key);
            }
            (skipped, at) = (skipped.saturating_sub(count), at + copies);
        }
        low = high.saturating_add(W::ONE);
    }
    out.truncate(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_exact_at_every_width() {
        for edge in [1_u64 << 8, 1 << 16, 1 << 32] {
            let mut counters = Counters::new(10_u64, 600);
            counters.add_repeated(300, edge - 2);
            for expected in edge - 1..=edge + 1 {
                counters.add(&[300]);
                assert_eq!((counters.count(290), counters.sum(0, 599)), (expected, expected));
            }
            let mut wider = Counters::new(0, 1000);
            assert!(wider.absorb(&counters) && wider.absorb(&counters));
            assert_eq!((wider.count(300), wider.rows), (2 * edge + 2, 2 * edge + 2));
        }
    }
}
