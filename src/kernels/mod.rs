//! Loops over plain words: what the histogram and the key sort spend their time in.

#[cfg(arrow)]
mod cache;
mod counting;
mod exchange;
mod finish;
#[cfg(target_arch = "x86_64")]
mod network;
mod positions;
mod scan;
pub(crate) mod simd;
mod word;

#[cfg(arrow)]
pub(crate) use cache::cache_bytes;
pub(crate) use counting::{count, scatter};
#[cfg(arrow)]
pub(crate) use exchange::FLOAT_BITS;
pub(crate) use finish::Finisher;
pub(crate) use positions::positions;
pub(crate) use scan::{Scan, is_ascending};
pub use word::Word;

/// Makes `buffer` at least `len` long and returns that much of it, with stale contents.
pub(crate) fn scratch<T: Default + Clone>(buffer: &mut Vec<T>, len: usize) -> &mut [T] {
    if buffer.len() < len {
        buffer.clear();
        buffer.reserve_exact(len + len / 16);
        buffer.resize(len + len / 16, T::default());
    }
    &mut buffer[..len]
}
