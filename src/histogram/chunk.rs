//! A cache-sized group of rows, stored in bin order.
//!
//! ```text
//! starts   [0,      3,   3,        7]     one per bin, and the end
//! entries  [a, b, c,     d, e, f, g]      only the low bits: the bin implies the rest
//! ```

use std::ops::Range;

use super::layout::Bins;
use crate::kernels::{Word, simd};

/// The low bits of each key, in the narrowest word that tells the keys of one bin apart.
pub(super) enum Entries {
    /// Every bin holds a single key, or the caller keeps the keys itself.
    Implied,
    U8(Vec<u8>),
    U16(Vec<u16>),
    U32(Vec<u32>),
    U64(Vec<u64>),
    U128(Vec<u128>),
}

macro_rules! with_entries {
    ($entries:expr, $stored:ident => $some:expr, $implied:expr) => {
        match $entries {
            Entries::Implied => $implied,
            Entries::U8($stored) => $some,
            Entries::U16($stored) => $some,
            Entries::U32($stored) => $some,
            Entries::U64($stored) => $some,
            Entries::U128($stored) => $some,
        }
    };
}

pub(crate) struct Chunk<W> {
    pub min: W,
    pub max: W,
    pub(super) starts: Vec<u32>,
    pub(super) entries: Entries,
    /// Where each bin's entries start, if the bins of a single key have none; otherwise empty.
    pub(super) entry_starts: Vec<u32>,
}

impl<W: Word> Chunk<W> {
    /// The positions of the rows in `bins`.
    #[inline]
    pub fn rows(&self, bins: Range<usize>) -> Range<usize> {
        self.starts[bins.start] as usize..self.starts[bins.end] as usize
    }

    /// The positions of the entries of `bins`.
    #[inline]
    fn stored(&self, bins: Range<usize>) -> Range<usize> {
        let starts = if self.entry_starts.is_empty() { &self.starts } else { &self.entry_starts };
        starts[bins.start] as usize..starts[bins.end] as usize
    }

    pub fn len(&self) -> usize {
        self.starts[self.starts.len() - 1] as usize
    }

    #[inline]
    pub fn prefetch(&self, bins: Range<usize>) {
        with_entries!(&self.entries, stored => simd::prefetch(&stored[self.stored(bins)]), ());
    }

    /// Appends the keys of `bins` in stored order, each less `origin`, which `O` must then hold.
    pub fn read<O: Word>(
        &self,
        layout: &impl Bins<W>,
        bins: Range<usize>,
        origin: W,
        out: &mut Vec<O>,
    ) {
        with_entries!(
            &self.entries,
            stored => self.restore_bins(stored, layout, bins, origin, out),
            for bin in bins {
                let key = layout.interval(bin).0.max(self.min).wrapping_sub(origin);
                out.resize(out.len() + self.rows(bin..bin + 1).len(), key.cast());
            }
        );
    }

    fn restore_bins<E: Word, O: Word>(
        &self,
        stored: &[E],
        layout: &impl Bins<W>,
        bins: Range<usize>,
        origin: W,
        out: &mut Vec<O>,
    ) {
        let low = |bin: usize| layout.interval(bin).0.max(self.min);
        let span = layout.interval(bins.end - 1).1.min(self.max).saturating_sub(low(bins.start));
        let step =
            if span.bit_len() <= E::BITS && self.entry_starts.is_empty() { bins.len() } else { 1 };
        for bin in bins.step_by(step) {
            let (base, end) = (low(bin), out.len() + self.rows(bin..bin + step).len());
            let (first, above): (E, O) = (base.cast(), base.wrapping_sub(origin).cast());
            simd::map_append(&stored[self.stored(bin..bin + step)], out, move |entry| {
                above + entry.wrapping_sub(first).cast()
            });
            // A bin without entries holds one key.
            out.resize(end, above);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let entries = with_entries!(&self.entries, stored => size_of_val(stored.as_slice()), 0);
        size_of::<Self>()
            + (self.starts.len() + self.entry_starts.len()) * size_of::<u32>()
            + entries
    }
}
