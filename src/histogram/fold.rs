//! The fold: one counting pass that puts a chunk's rows in bin order.

use super::chunk::{Chunk, Entries};
use super::layout::{Bins, Layout};
use crate::kernels::{Scan, Word, count, is_ascending, scatter, scratch, simd};

/// Reused from chunk to chunk.
#[derive(Default)]
pub(crate) struct FoldBuffers {
    /// Each row's bin, in arrival order. The caller fills it.
    pub bins: Vec<u16>,
    places: Vec<u32>,
    order: Vec<u32>,
}

impl FoldBuffers {
    pub fn heap_bytes(&self) -> usize {
        self.bins.capacity() * size_of::<u16>()
            + (self.places.capacity() + self.order.capacity()) * size_of::<u32>()
    }
}

impl<W: Word> Chunk<W> {
    /// Folds keys that have no payload.
    pub fn of_keys(
        layout: &Layout<W>,
        keys: &[W],
        scan: &Scan<W>,
        buffers: &mut FoldBuffers,
    ) -> Self {
        layout.classify(keys, scratch(&mut buffers.bins, keys.len()));
        Self::fold(layout, keys.len(), Some((keys, scan)), false, buffers).0
    }

    /// Groups the first `rows` rows of `buffers.bins` by bin, keeping arrival order within each.
    ///
    /// `keys`, if given, are stored as entries. With `want_order`, the second result is the arrival
    /// position of each stored row, unless no row moved.
    pub fn fold<'a>(
        layout: &impl Bins<W>,
        rows: usize,
        keys: Option<(&[W], &Scan<W>)>,
        want_order: bool,
        buffers: &'a mut FoldBuffers,
    ) -> (Self, Option<&'a [u32]>) {
        assert!(u32::try_from(rows).is_ok(), "positions within a chunk are 32 bits wide");
        let bins = &buffers.bins[..rows];
        let in_place = is_ascending(bins);
        let starts = match in_place {
            true => find_starts(bins, layout.bins()),
            false => count_starts(bins, layout.bins()),
        };
        let moved = want_order && !in_place;
        let order = scratch(&mut buffers.order, if moved { rows } else { 0 });
        let places = &mut buffers.places;
        places.clone_from(&starts);

        let (min, max) = keys.map_or((W::ZERO, W::ZERO), |(_, scan)| (scan.min, scan.max));
        let (mut widest, mut implied) = (W::ZERO, 0);
        for bin in (0..layout.bins()).filter(|&bin| keys.is_some() && starts[bin] < starts[bin + 1])
        {
            let (low, high) = layout.interval(bin);
            widest = widest.max(high.min(max).saturating_sub(low.max(min)));
            implied += if low == high { starts[bin + 1] - starts[bin] } else { 0 } as usize;
        }
        // A bin of a single key needs no entries. Where such bins hold many rows, leaving theirs
        // out is worth a second table.
        let entry_starts = match widest > W::ZERO && implied >= rows.div_ceil(4) {
            true => starts_without_implied(layout, &starts),
            false => Vec::new(),
        };

        let keys = keys.map_or(&[][..], |(keys, _)| keys);
        let scatter = Scatter {
            keys,
            bins,
            places,
            order: &mut *order,
            in_place,
            starts: &starts,
            entry_starts: &entry_starts,
        };
        let entries = match widest.bit_len() {
            0 => scatter.order_only(),
            1..=8 => Entries::U8(scatter.entries()),
            9..=16 => Entries::U16(scatter.entries()),
            17..=32 => Entries::U32(scatter.entries()),
            33..=64 => Entries::U64(scatter.entries()),
            _ => Entries::U128(scatter.entries()),
        };
        (Self { min, max, starts, entries, entry_starts }, moved.then_some(&*order))
    }
}

fn starts_without_implied<W: Word>(layout: &impl Bins<W>, starts: &[u32]) -> Vec<u32> {
    let mut kept = Vec::with_capacity(starts.len());
    let mut total = 0;
    for bin in 0..layout.bins() {
        kept.push(total);
        let (low, high) = layout.interval(bin);
        total += if low == high { 0 } else { starts[bin + 1] - starts[bin] };
    }
    kept.push(total);
    kept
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
    starts: &'a [u32],
    entry_starts: &'a [u32],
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
        let (starts, kept_starts) = (self.starts, self.entry_starts);
        let all = self.all_entries();
        let Some(&kept_len) = kept_starts.last() else { return all };
        let mut kept = Vec::with_capacity(kept_len as usize);
        for (&start, bin) in starts.iter().zip(kept_starts.windows(2)) {
            kept.extend_from_slice(&all[start as usize..][..(bin[1] - bin[0]) as usize]);
        }
        kept
    }

    fn all_entries<E: Word>(self) -> Vec<E> {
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
