//! The unsigned integers that keys are encoded to.

use std::fmt::Debug;
use std::ops::{Add, BitAnd, BitOr, BitXor, Not, Shl, Shr, Sub};

/// An unsigned machine word. Nominally public because a sealed trait names it; never exported.
pub trait Word:
    bytemuck::Pod
    + Ord
    + Default
    + Debug
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Not<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    const BITS: u32;
    const ZERO: Self;
    const ONE: Self;
    const MAX: Self;

    fn widen(self) -> u128;
    fn truncate(wide: u128) -> Self;
    /// The nearest, so that a larger word never gives a smaller number.
    fn to_f64(self) -> f64;
    /// The position of the highest set bit, plus one.
    fn bit_len(self) -> u32;
    fn trailing_zeros(self) -> u32;
    fn wrapping_sub(self, other: Self) -> Self;
    fn saturating_sub(self, other: Self) -> Self;
    fn saturating_add(self, other: Self) -> Self;

    /// Truncates or zero-extends.
    #[inline(always)]
    fn cast<U: Word>(self) -> U {
        U::truncate(self.widen())
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.widen() as usize
    }

    #[inline(always)]
    fn from_index(index: usize) -> Self {
        Self::truncate(index as u128)
    }

    /// The word whose lowest `bits` bits are set.
    #[inline(always)]
    fn mask(bits: u32) -> Self {
        if bits == 0 { Self::ZERO } else { Self::MAX >> (Self::BITS - bits) }
    }
}

macro_rules! words {
    ($($word:ty),*) => {$(
        impl Word for $word {
            const BITS: u32 = <$word>::BITS;
            const ZERO: Self = 0;
            const ONE: Self = 1;
            const MAX: Self = <$word>::MAX;

            #[inline(always)]
            fn widen(self) -> u128 { self as u128 }
            #[inline(always)]
            fn truncate(wide: u128) -> Self { wide as Self }
            #[inline(always)]
            fn to_f64(self) -> f64 { self as f64 }
            #[inline(always)]
            fn bit_len(self) -> u32 { Self::BITS - self.leading_zeros() }
            #[inline(always)]
            fn trailing_zeros(self) -> u32 { self.trailing_zeros() }
            #[inline(always)]
            fn wrapping_sub(self, other: Self) -> Self { self.wrapping_sub(other) }
            #[inline(always)]
            fn saturating_sub(self, other: Self) -> Self { self.saturating_sub(other) }
            #[inline(always)]
            fn saturating_add(self, other: Self) -> Self { self.saturating_add(other) }
        }
    )*};
}
words!(u8, u16, u32, u64, u128);
