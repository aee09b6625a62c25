//! A dense range of keys with no payload, held by counters alone.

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
    pub fn new(low: W, high: W) -> Self {
        let len = (high - low).index() + 1;
        Self {
            base: low,
            bytes: vec![0; len],
            carries: vec![None; len.div_ceil(PAGE_KEYS)],
            pages: 0,
            rows: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn key(&self, slot: usize) -> W {
        self.base + W::from_index(slot)
    }

    pub fn low(&self) -> W {
        self.base
    }

    pub fn high(&self) -> W {
        self.key(self.len() - 1)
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
        let slot = (key - self.base).index();
        let sum = u64::from(self.bytes[slot]) + times;
        self.bytes[slot] = sum as u8;
        if sum > 0xff {
            self.carry(slot, sum & !0xff);
        }
        self.rows += times;
    }

    /// Adds the counts of `other`, whose keys must lie within this table.
    pub fn absorb(&mut self, other: &Self) {
        for slot in (0..other.len()).filter(|&slot| other.count(slot) > 0) {
            self.add_repeated(other.key(slot), other.count(slot));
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
    pub fn count(&self, slot: usize) -> u64 {
        let carry =
            self.carries[slot / PAGE_KEYS].as_ref().map_or(0, |page| page[slot % PAGE_KEYS]);
        u64::from(self.bytes[slot]) + carry
    }

    pub fn sum(&self, slots: Range<usize>) -> u64 {
        let pages = &self.carries[slots.start / PAGE_KEYS..slots.end.div_ceil(PAGE_KEYS)];
        if pages.iter().any(Option::is_some) {
            return slots.map(|slot| self.count(slot)).sum();
        }
        self.bytes[slots].iter().map(|&count| u64::from(count)).sum()
    }

    /// Appends each key of `slots` as often as it was counted.
    pub fn read(&self, slots: Range<usize>, out: &mut Vec<W>) {
        // Writing a whole block for each key, whatever its count, spares a mispredicted branch.
        const BLOCK: usize = 16;
        let mut end = out.len();
        out.resize(end + self.sum(slots.clone()) as usize + BLOCK, W::ZERO);
        for slot in slots {
            let (key, count) = (self.key(slot), self.count(slot) as usize);
            out[end..end + BLOCK].fill(key);
            if count > BLOCK {
                out[end + BLOCK..end + count].fill(key);
            }
            end += count;
        }
        out.truncate(end);
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.len()
            + size_of_val(self.carries.as_slice())
            + self.pages * PAGE_KEYS * 8
    }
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
                assert_eq!((counters.count(290), counters.sum(0..591)), (expected, expected));
            }
            let mut wider = Counters::new(0, 1000);
            wider.absorb(&counters);
            wider.absorb(&counters);
            assert_eq!((wider.count(300), wider.rows), (2 * edge + 2, 2 * edge + 2));
        }
    }
}
