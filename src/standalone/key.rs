//! The integer types that a standalone histogram holds.

use crate::kernels::Word;

/// A key of a [`FractalHistogram`](crate::FractalHistogram): any primitive integer, up to 128 bits.
///
/// This trait is sealed.
pub trait FractalKey: Copy + Ord + Default + Send + Sync + 'static + Encode {}

/// Maps a key to an unsigned word that sorts the same way. Never exported, which seals
/// [`FractalKey`].
pub trait Encode {
    type Word: Word;
    fn encode(self) -> Self::Word;
    fn decode(word: Self::Word) -> Self;
}

macro_rules! keys {
    ($($unsigned:ty, $signed:ty => $word:ty;)*) => {$(
        keys!(@one $unsigned, $unsigned, $word);
        keys!(@one $signed, $unsigned, $word);
    )*};
    // The minimum is zero or the sign bit: just what must be flipped.
    (@one $key:ty, $unsigned:ty, $word:ty) => {
        impl FractalKey for $key {}

        impl Encode for $key {
            type Word = $word;

            #[inline(always)]
            fn encode(self) -> $word { (self ^ Self::MIN) as $unsigned as $word }
            #[inline(always)]
            fn decode(word: $word) -> Self { word as Self ^ Self::MIN }
        }
    };
}

keys! {
    u8, i8 => u32;
    u16, i16 => u32;
    u32, i32 => u32;
    u64, i64 => u64;
    usize, isize => u64;
    u128, i128 => u128;
}
