//! Making a chunk: one counting pass that puts keys in bin order.

use super::chunk::{Chunk, Entries, with_entries};
use super::layout::Layout;
use crate::kernels::{Scan, Word, count, scatter, scratch, simd};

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
        let in_place = scan.ascending || layout.bins() == 1;
        let starts = match in_place {
            true => find_starts(bins, layout.bins()),
            false => count_starts(bins, layout.bins()),
        };

        let occupied = (0..layout.bins()).filter(|&bin| starts[bin] < starts[bin + 1]);
        let spans =
            occupied.map(|bin| layout.high(bin).min(scan.max) - layout.low(bin).max(scan.min));
        let bits = if wanted.entries { spans.max().map_or(0, W::bit_len) } else { 0 };

        buffers.places.clone_from(&starts);
        let moved = wanted.order && !in_place;
        let order = scratch(&mut buffers.order, if moved { keys.len() } else { 0 });
        let scatter = Scatter { keys, bins, places: &mut buffers.places, order, in_place };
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
