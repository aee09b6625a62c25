//! The sorts that are compared, each of which sorts a `Vec` in place.

use std::time::Instant;

use datafusion_fractal_sort::{FractalHistogram, FractalKey};
use rayon::prelude::*;

use crate::allocator;
use crate::patterns::Integer;

/// Keys to a batch in the parallel mode.
pub const BATCH_KEYS: usize = 1 << 18;

pub struct Sort<K> {
    pub name: &'static str,
    pub threads: usize,
    pub run: fn(&mut Vec<K>),
}

pub trait Key: FractalKey + Integer + Into<u64> {
    /// The fractal sort first, then the standard library's, then the radix sorts.
    fn sorts() -> Vec<Sort<Self>>;
}

macro_rules! keys {
    ($($key:ty),*) => {$(
        impl Key for $key {
            fn sorts() -> Vec<Sort<Self>> {
                let threads = rayon::current_num_threads();
                vec![
                    Sort { name: "fractal", threads, run: fractal },
                    Sort { name: "`sort_unstable`", threads: 1, run: |keys| keys.sort_unstable() },
                    Sort { name: "`sort`", threads: 1, run: |keys| keys.sort() },
                    Sort { name: "radsort", threads: 1, run: |keys| radsort::sort(keys) },
                    Sort { name: "rdst", threads, run: |keys| rdst::RadixSort::radix_sort_unstable(keys) },
                    Sort {
                        name: "voracious",
                        threads,
                        run: |keys| match rayon::current_num_threads() {
                            1 => voracious_radix_sort::RadixSort::voracious_sort(keys),
                            threads => voracious_radix_sort::RadixSort::voracious_mt_sort(keys, threads),
                        },
                    },
                ]
            }
        }
    )*};
}
keys!(u16, u32, u64);

pub fn fractal<K: FractalKey>(keys: &mut Vec<K>) {
    let mut histogram = FractalHistogram::new();
    // Waking the other threads costs more than sorting one batch.
    match keys.len() > BATCH_KEYS {
        true => histogram.par_insert(keys.par_chunks(BATCH_KEYS)),
        false => histogram.insert(keys),
    }
    histogram.write_sorted(keys);
}

pub struct Measured {
    pub seconds: f64,
    /// The peak heap, the keys included.
    pub bytes_per_key: f64,
}

/// The best of a few runs of `sort` on a copy of `keys`: more for short inputs, and two for the longest.
pub fn measure<K: Key>(keys: &[K], sort: impl Fn(&mut Vec<K>)) -> Measured {
    let (mut copy, mut seconds, mut extra_bytes) = (keys.to_vec(), f64::MAX, 0);
    for run in 0..((1 << 25) / keys.len()).clamp(2, 200) {
        copy.copy_from_slice(keys);
        if run == 0 {
            allocator::start_counting();
        }
        let start = Instant::now();
        sort(&mut copy);
        seconds = seconds.min(start.elapsed().as_secs_f64());
        if run == 0 {
            extra_bytes = allocator::peak_bytes();
            assert!(copy.is_sorted() && checksum(&copy) == checksum(keys), "a sort is wrong");
        }
        // A run this long varies little, and is not worth repeating.
        if seconds > 8.0 {
            break;
        }
    }
    Measured {
        seconds,
        bytes_per_key: (size_of_val(keys) + extra_bytes) as f64 / keys.len() as f64,
    }
}

/// The same for the same keys in any order.
fn checksum<K: Key>(keys: &[K]) -> u64 {
    let mixed =
        |key: &K| ((*key).into() ^ 0x5555).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    keys.par_iter().map(mixed).reduce(|| 0, u64::wrapping_add)
}
