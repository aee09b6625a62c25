//! The two loops of a counting sort. They are unrolled: each step is only a few instructions.

use super::Word;

const UNROLLED: usize = 8;

/// Adds one to the counter of each of `bins`.
#[inline]
pub(crate) fn count<C: Word>(bins: &[u16], counters: &mut [C]) {
    let mut add = |bin: u16| counters[usize::from(bin)] = counters[usize::from(bin)] + C::ONE;
    let (blocks, rest) = bins.as_chunks::<UNROLLED>();
    for block in blocks {
        block.iter().copied().for_each(&mut add);
    }
    rest.iter().copied().for_each(add);
}

/// Calls `put` with the position of each of `values`, the value, and the next place of its bin.
#[inline(always)]
pub(crate) fn scatter<T: Copy, C: Word>(
    values: &[T],
    bins: &[u16],
    places: &mut [C],
    mut put: impl FnMut(usize, T, usize),
) {
    let mut step = |position: usize, value: T, bin: u16| {
        let place = places[usize::from(bin)];
        places[usize::from(bin)] = place + C::ONE;
        put(position, value, place.index());
    };
    let blocks = values.as_chunks::<UNROLLED>().0.iter().zip(bins.as_chunks::<UNROLLED>().0);
    for (block, (values, bins)) in blocks.enumerate() {
        for lane in 0..UNROLLED {
            step(block * UNROLLED + lane, values[lane], bins[lane]);
        }
    }
    for position in values.len() / UNROLLED * UNROLLED..values.len() {
        step(position, values[position], bins[position]);
    }
}
