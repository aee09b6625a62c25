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
    put: impl FnMut(usize, T, usize),
) {
    scatter_apart(values, bins, places, C::ONE, put);
}

/// As [`scatter`], where the places of a bin are `step` apart.
#[inline(always)]
pub(super) fn scatter_apart<T: Copy, C: Word>(
    values: &[T],
    bins: &[u16],
    places: &mut [C],
    step: C,
    mut put: impl FnMut(usize, T, usize),
) {
    let mut next = |bin: u16| {
        let place = places[usize::from(bin)];
        places[usize::from(bin)] = place + step;
        place.index()
    };
    let blocks = values.as_chunks::<UNROLLED>().0.iter().zip(bins.as_chunks::<UNROLLED>().0);
    for (block, (values, bins)) in blocks.enumerate() {
        // Four places are found before any is written to. Otherwise the processor tends to wait for
        // the address of each write before it reads the next counter.
        macro_rules! lanes {
            ($($lane:literal)*) => {
                let mut found = [$(next(bins[$lane])),*].into_iter();
                $(put(block * UNROLLED + $lane, values[$lane], found.next().unwrap_or(0));)*
            };
        }
        lanes!(0 1 2 3);
        lanes!(4 5 6 7);
    }
    for position in values.len() / UNROLLED * UNROLLED..values.len() {
        put(position, values[position], next(bins[position]));
    }
}
