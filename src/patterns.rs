//! Key patterns, shared by the unit tests, the integration tests and the benchmarks.

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, StandardNormal, Zeta};

/// A kind of input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Over every bit.
    Uniform,
    /// 0 to n, shuffled.
    Ids,
    /// Exponent 1.2.
    Zipf,
    Normal,
    /// A hundred narrow clusters, far apart.
    Clustered,
    Sorted,
    Reversed,
    /// Descending, each key three times.
    ReversedTies,
    /// Sorted, then one key in a hundred swapped with any other.
    NearlySorted,
    /// Sorted runs that all cover the same range.
    Sawtooth,
    /// Sorted, but the last key is the minimum.
    MinimumLast,
    /// Timestamps 1,000 apart, each up to 5,000,000 late.
    Events,
    /// Events, with one key in a thousand from anywhere.
    EventsWithOutliers,
    /// A range that doubles again and again.
    Widening,
    /// A narrow range, with the extremes of the type, -1 and 0 among it.
    Sentinels,
    /// Nine keys in ten are the same.
    HotKey,
    /// Ten distinct keys, far apart.
    FewKeys,
    /// Below 1,000.
    Dense,
    /// Dense in the first half, Zipf in the second.
    DenseThenZipf,
    AllEqual,
    /// Only the middle bits vary.
    MiddleBits,
    /// Every magnitude equally often.
    LogUniform,
}

/// An integer type that patterns come in.
pub trait Integer: Copy + Ord {
    const BITS: u32;
    fn truncate(bits: u128) -> Self;
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Integer for $integer {
            const BITS: u32 = <$integer>::BITS;
            fn truncate(bits: u128) -> Self { bits as Self }
        }
    )*};
}
integers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

impl Pattern {
    pub const ALL: [Self; 22] = [
        Self::Uniform,
        Self::Ids,
        Self::Zipf,
        Self::Normal,
        Self::Clustered,
        Self::Sorted,
        Self::Reversed,
        Self::ReversedTies,
        Self::NearlySorted,
        Self::Sawtooth,
        Self::MinimumLast,
        Self::Events,
        Self::EventsWithOutliers,
        Self::Widening,
        Self::Sentinels,
        Self::HotKey,
        Self::FewKeys,
        Self::Dense,
        Self::DenseThenZipf,
        Self::AllEqual,
        Self::MiddleBits,
        Self::LogUniform,
    ];

    /// `len` keys, the same for the same `seed`. A pattern too wide for `T` wraps around.
    pub fn words<T: Integer>(self, len: usize, seed: u64) -> Vec<T> {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let (n, bits) = (len as u128, T::BITS);
        let top = 1_u128 << (bits - 1);
        let anchors: Vec<u128> = (0..100).map(|_| rng.random()).collect();
        let zeta = Zeta::new(1.2).expect("a valid exponent");
        let zipf =
            |rng: &mut SmallRng| (Distribution::<f64>::sample(&zeta, rng) as u128).min(top - 1);
        let event = |row: u128, rng: &mut SmallRng| {
            1_700_000_000_000_000 + row * 1000 - rng.random_range(0..5_000_000_u64) as u128
        };
        let key = |row: u128| match self {
            Self::Uniform => rng.random(),
            Self::Ids => row,
            Self::Zipf => zipf(rng),
            Self::Normal => {
                (top as f64 * (0.5 + rng.sample::<f64, _>(StandardNormal) / 16.0)) as u128
            }
            Self::Clustered => anchors[rng.random_range(0..100)]
                .wrapping_add(rng.random::<u128>() >> (128 - bits / 3)),
            Self::Sorted | Self::NearlySorted => row * 3,
            Self::Reversed => (n - row) * 3,
            Self::ReversedTies => (n - row) / 3,
            Self::Sawtooth => row % 10_007 * 100_003 + row / 10_007,
            Self::MinimumLast => (row + 1) % n,
            Self::EventsWithOutliers if rng.random_ratio(1, 1000) => {
                event(rng.random_range(0..n), rng)
            }
            Self::Events | Self::EventsWithOutliers => event(row, rng),
            Self::Widening => {
                rng.random::<u128>() >> (127 - (row * u128::from(bits - 1) / n) as u32)
            }
            Self::Sentinels if rng.random_ratio(1, 100) => {
                [0, top - 1, top, u128::MAX][rng.random_range(0..4)]
            }
            Self::Sentinels => top / 8 + (rng.random::<u128>() >> (128 - bits / 2)),
            Self::HotKey if rng.random_ratio(1, 10) => rng.random(),
            Self::HotKey | Self::AllEqual => anchors[0],
            Self::FewKeys => anchors[rng.random_range(0..10)],
            Self::DenseThenZipf if row >= n / 2 => zipf(rng),
            Self::Dense | Self::DenseThenZipf => rng.random_range(0..1000_u32).into(),
            Self::MiddleBits => {
                (top / 2) | ((rng.random::<u128>() >> (128 - bits / 2)) << (bits / 4))
            }
            Self::LogUniform => rng.random::<u128>() >> (128 - rng.random_range(1..bits)),
        };
        let mut keys: Vec<T> = (0..n).map(key).map(T::truncate).collect();
        match self {
            Self::Ids => keys.shuffle(rng),
            Self::NearlySorted => (0..len / 200)
                .for_each(|_| keys.swap(rng.random_range(0..len), rng.random_range(0..len))),
            _ => {}
        }
        keys
    }
}
