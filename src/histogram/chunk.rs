//! A cache-sized group of rows, stored in bin order.
//!
//! ```text
//! starts   [0,      3,   3,        7]     one per bin, and the end
//! entries  [a, b, c,     d, e, f, g]      only the low bits: the bin implies the rest
//! payload  the caller's rows, in the same order
//! ```

use std::ops::Range;

use super::layout::Layout;
use crate::kernels::{Scan, Word, count, scatter, scratch, simd};

/// The low bits of each key, in the narrowest word that tells the keys of one bin apart.
enum Entries {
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

pub(super) struct Chunk<W, P> {
    pub min: W,
    pub max: W,
    starts: Vec<u32>,
    entries: Entries,
    /// Where each bin's entries start, if the bins of a single key have none; otherwise empty.
    entry_starts: Vec<u32>,
    pub payload: P,
}

/// Buffers for grouping, reused from chunk to chunk.
#[derive(Default)]
pub(crate) struct FoldBuffers {
    /// Each key's bin, in arrival order.
    pub(super) bins: Vec<u16>,
    places: Vec<u32>,
    order: Vec<u32>,
}

impl FoldBuffers {
    pub fn heap_bytes(&self) -> usize {
        self.bins.capacity() * size_of::<u16>()
            + (self.places.capacity() + self.order.capacity()) * size_of::<u32>()
    }
}

/// What to produce besides the table of bins.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub entries: bool,
    pub order: bool,
}

impl<W: Word, P> Chunk<W, P> {
    /// Groups `keys` by bin, keeping arrival order within each. `arrange` is given the arrival
    /// position of each stored row, or `None` where no row moved or the order is not wanted.
    pub fn group<E>(
        layout: &Layout<W>,
        keys: &[W],
        scan: &Scan<W>,
        wanted: Wanted,
        buffers: &mut FoldBuffers,
        arrange: impl FnOnce(Option<&[u32]>) -> Result<P, E>,
    ) -> Result<Self, E> {
        assert!(u32::try_from(keys.len()).is_ok(), "positions within a chunk are 32 bits wide");
        let bins = scratch(&mut buffers.bins, keys.len());
        layout.classify(keys, bins);
        let starts = match scan.ascending {
            true => find_starts(bins, layout.bins()),
            false => count_starts(bins, layout.bins()),
        };

        let occupied = (0..layout.bins()).filter(|&bin| starts[bin] < starts[bin + 1]);
        let spans =
            occupied.map(|bin| layout.high(bin).min(scan.max) - layout.low(bin).max(scan.min));
        let bits = if wanted.entries { spans.max().map_or(0, W::bit_len) } else { 0 };

        buffers.places.clone_from(&starts);
        let moved = wanted.order && !scan.ascending;
        let order = scratch(&mut buffers.order, if moved { keys.len() } else { 0 });
        let scatter =
            Scatter { keys, bins, places: &mut buffers.places, order, in_place: scan.ascending };
        let mut entries = match bits {
            0 => scatter.order_only(),
            1..=8 => Entries::U8(scatter.entries()),
            9..=16 => Entries::U16(scatter.entries()),
            17..=32 => Entries::U32(scatter.entries()),
            33..=64 => Entries::U64(scatter.entries()),
            _ => Entries::U128(scatter.entries()),
        };
        let entry_starts = with_entries!(&mut entries, stored => drop_implied(stored, &starts, layout), Vec::new());
        let payload = arrange(moved.then_some(order))?;
        Ok(Self { min: scan.min, max: scan.max, starts, entries, entry_starts, payload })
    }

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

    /// The key stored at `row`.
    pub fn key(&self, layout: &Layout<W>, row: usize) -> W {
        let bin = self.starts.partition_point(|&start| start as usize <= row) - 1;
        let base = layout.low(bin).max(self.min);
        let (bins, offset) = (bin..bin + 1, row - self.starts[bin] as usize);
        with_entries!(&self.entries, stored => stored[self.stored(bins)].get(offset).map_or(base, |&entry| restore(base, entry)), base)
    }

    #[inline]
    pub fn prefetch(&self, bins: Range<usize>) {
        with_entries!(&self.entries, stored => simd::prefetch(&stored[self.stored(bins)]), ());
    }

    /// Appends the keys of `bins`, in stored order.
    pub fn read(&self, layout: &Layout<W>, bins: Range<usize>, out: &mut Vec<W>) {
        with_entries!(
            &self.entries,
            stored => self.restore_bins(stored, layout, bins, out),
            for bin in bins {
                out.resize(out.len() + self.rows(bin..bin + 1).len(), layout.low(bin).max(self.min));
            }
        );
    }

    fn restore_bins<E: Word>(
        &self,
        stored: &[E],
        layout: &Layout<W>,
        bins: Range<usize>,
        out: &mut Vec<W>,
    ) {
        let span = layout
            .high(bins.end - 1)
            .min(self.max)
            .saturating_sub(layout.low(bins.start).max(self.min));
        let step =
            if span.bit_len() <= E::BITS && self.entry_starts.is_empty() { bins.len() } else { 1 };
        for bin in bins.step_by(step) {
            let (base, end) =
                (layout.low(bin).max(self.min), out.len() + self.rows(bin..bin + step).len());
            simd::map_append(&stored[self.stored(bin..bin + step)], out, move |entry| {
                restore(base, entry)
            });
            // A bin without entries holds one key.
            out.resize(end, base);
        }
    }

    /// Without the payload's.
    pub fn heap_bytes(&self) -> usize {
        let entries = with_entries!(&self.entries, stored => size_of_val(stored.as_slice()), 0);
        size_of::<Self>()
            + (self.starts.len() + self.entry_starts.len()) * size_of::<u32>()
            + entries
    }
}

/// The first key from `base` on whose low bits are `entry`.
#[inline(always)]
fn restore<W: Word, E: Word>(base: W, entry: E) -> W {
    base + entry.wrapping_sub(base.cast()).cast()
}

/// Drops the entries of bins that hold a single key, if they are a quarter of all or more, and then
/// returns where each bin's entries start. Hot keys thus cost no memory, and no page faults.
fn drop_implied<W: Word, E: Word>(
    entries: &mut Vec<E>,
    starts: &[u32],
    layout: &Layout<W>,
) -> Vec<u32> {
    if !matches!(layout, Layout::Trie(_)) {
        return Vec::new();
    }
    let needed = |bin: usize| match layout.low(bin) == layout.high(bin) {
        true => 0..0,
        false => starts[bin] as usize..starts[bin + 1] as usize,
    };
    let kept_len: usize = (0..layout.bins()).map(|bin| needed(bin).len()).sum();
    if kept_len > entries.len() / 4 * 3 {
        return Vec::new();
    }
    let (mut kept, mut kept_starts) =
        (Vec::with_capacity(kept_len), Vec::with_capacity(starts.len()));
    for bin in 0..layout.bins() {
        kept_starts.push(kept.len() as u32);
        kept.extend_from_slice(&entries[needed(bin)]);
    }
    kept_starts.push(kept.len() as u32);
    *entries = kept;
    kept_starts
}

fn count_starts(bins: &[u16], bin_count: usize) -> Vec<u32> {
    let mut starts = vec![0_u32; bin_count + 1];
    count(bins, &mut starts);
    let mut total = 0;
    for start in &mut starts {
        total += std::mem::replace(start, total);
    }
    starts
}

/// As [`count_starts`], for bins that ascend.
fn find_starts(bins: &[u16], bin_count: usize) -> Vec<u32> {
    let start = |bin| bins.partition_point(|&other| usize::from(other) < bin) as u32;
    (0..=bin_count).map(start).collect()
}

/// Moves each key to the next free place of its bin.
struct Scatter<'a, W> {
    keys: &'a [W],
    bins: &'a [u16],
    places: &'a mut [u32],
    /// Empty when it is not wanted.
    order: &'a mut [u32],
    in_place: bool,
}

impl<W: Word> Scatter<'_, W> {
    fn order_only(self) -> Entries {
        if !self.order.is_empty() {
            let order = self.order;
            scatter(self.bins, self.bins, self.places, |row, _, at| order[at] = row as u32);
        }
        Entries::Implied
    }

    fn entries<E: Word>(self) -> Vec<E> {
        let mut entries = Vec::with_capacity(self.keys.len());
        if self.in_place {
            simd::map_append(self.keys, &mut entries, W::cast);
            return entries;
        }
        // Filling in sequence draws the fresh memory into cache far faster than scattered writes
        // would. Zeros might be left to the allocator, which would touch nothing.
        entries.resize(self.keys.len(), E::MAX);
        let (out, order) = (entries.as_mut_slice(), self.order);
        if order.is_empty() {
            scatter(self.keys, self.bins, self.places, |_, key, at| out[at] = key.cast());
        } else {
            let order = &mut order[..out.len()];
            scatter(self.keys, self.bins, self.places, |row, key, at| {
                (out[at], order[at]) = (key.cast(), row as u32)
            });
        }
        entries
    }
}
