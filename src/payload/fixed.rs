//! Values of one width: copied end to end into cache, then permuted there.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray, downcast_primitive,
    make_array,
};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use bytemuck::Pod;

use super::rows::narrow;
use super::{Result, Selection, Span};
use crate::kernels::{scratch, simd};

/// Values up to this long are copied as one block of this size, which takes no branch or call.
pub(super) const BLOCK_BYTES: usize = 64;

/// How many single values ahead of the one being copied are prefetched.
pub(super) const PREFETCH_VALUES: usize = 16;

/// The values of one column, in arrival order. Reused from column to column.
#[derive(Default)]
pub(crate) struct ColumnBuffer {
    /// Pairs of `i128` are aligned for, and a multiple of, every primitive width.
    values: Vec<[i128; 2]>,
}

impl ColumnBuffer {
    /// At least `len` bytes. Those that were last loaded stay, with a block's worth after them.
    pub(super) fn bytes(&mut self, len: usize) -> &mut [u8] {
        bytemuck::cast_slice_mut(scratch(&mut self.values, len.div_ceil(size_of::<[i128; 2]>())))
    }

    /// Copies the values of `spans` end to end, and returns the copy.
    pub(super) fn load(&mut self, sources: &[&[u8]], width: usize, spans: &[Span]) -> &mut [u8] {
        let len = width * spans.iter().map(|span| span.len).sum::<usize>();
        let (values, mut end) = (self.bytes(len + BLOCK_BYTES), 0);
        for_each_span(sources, width, spans, |onward, len| {
            match onward.first_chunk::<BLOCK_BYTES>().filter(|_| len <= BLOCK_BYTES) {
                Some(block) => values[end..end + BLOCK_BYTES].copy_from_slice(block),
                None => values[end..end + len].copy_from_slice(&onward[..len]),
            }
            end += len;
        });
        &mut values[..len]
    }

    /// The values of each cut of `selection`, which are `width` bytes each.
    pub(super) fn gather(
        &mut self,
        sources: &[&[u8]],
        width: usize,
        selection: Selection<'_>,
    ) -> Vec<Buffer> {
        // Rows that stay in order need not pass through here.
        let Some(order) = selection.order else {
            let cut =
                |cut: &Range<usize>| concat(sources, width, &narrow(selection.spans, cut.clone()));
            return selection.cuts.iter().map(cut).collect();
        };
        self.load(sources, width, selection.spans);
        selection.cuts.iter().map(|cut| self.take_bytes(width, &order[cut.clone()])).collect()
    }

    fn take_bytes(&self, width: usize, order: &[u32]) -> Buffer {
        match width {
            1 => self.take::<u8, 1>(order).into(),
            2 => self.take::<u16, 1>(order).into(),
            4 => self.take::<u32, 1>(order).into(),
            8 => self.take::<u64, 1>(order).into(),
            16 => self.take::<i128, 1>(order).into(),
            32 => self.take::<i128, 2>(order).into(),
            _ => {
                let values: &[u8] = bytemuck::cast_slice(&self.values);
                let mut out = Blocks::new(order.len() * width);
                order.iter().for_each(|&at| out.push(&values[at as usize * width..], width));
                out.finish()
            }
        }
    }

    /// The loaded values at `order`, each `N` of `T`.
    pub(super) fn take<T: Pod, const N: usize>(&self, order: &[u32]) -> Vec<T> {
        let values: &[[T; N]] = bytemuck::cast_slice(&self.values);
        order.iter().map(|&at| values[at as usize]).collect::<Vec<_>>().into_flattened()
    }
}

/// The values of `spans`, end to end.
pub(super) fn concat(sources: &[&[u8]], width: usize, spans: &[Span]) -> Buffer {
    let mut out = Blocks::new(width * spans.iter().map(|span| span.len).sum::<usize>());
    for_each_span(sources, width, spans, |onward, len| out.push(onward, len));
    out.finish()
}

/// A new buffer, aligned for every type, that short values are appended to as whole blocks.
pub(super) struct Blocks {
    words: Vec<i128>,
    /// The bytes that have been written, from the start of the capacity of `words`.
    len: usize,
}

impl Blocks {
    /// With room for `bytes`, and no more.
    pub fn new(bytes: usize) -> Self {
        Self { words: Vec::with_capacity(bytes / size_of::<i128>() + 1), len: 0 }
    }

    #[inline(always)]
    fn spare(&mut self) -> &mut [MaybeUninit<u8>] {
        let words = self.words.spare_capacity_mut();
        // SAFETY: the same memory, as bytes that need not be initialised either.
        let bytes = unsafe {
            std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), size_of_val(words))
        };
        &mut bytes[self.len..]
    }

    /// Appends the first `len` of `onward`.
    #[inline(always)]
    pub fn push(&mut self, onward: &[u8], len: usize) {
        let spare = self.spare();
        match (spare.first_chunk_mut::<BLOCK_BYTES>(), onward.first_chunk::<BLOCK_BYTES>()) {
            (Some(out), Some(block)) if len <= BLOCK_BYTES => out.write_copy_of_slice(block),
            _ => spare[..len].write_copy_of_slice(&onward[..len]),
        };
        self.len += len;
    }

    pub fn finish(mut self) -> Buffer {
        let (len, padding) = (self.len, self.len.next_multiple_of(size_of::<i128>()) - self.len);
        self.spare()[..padding].fill(MaybeUninit::new(0));
        // SAFETY: `push` has written every byte before `len`, and the rest of that word is padded.
        unsafe { self.words.set_len(len.div_ceil(size_of::<i128>())) };
        Buffer::from_vec(self.words).slice_with_length(0, len)
    }
}

/// Calls `visit` with the bytes from each of `spans` on, and the length of the span. They lie far
/// apart, so the next ones are loaded meanwhile.
#[inline(always)]
pub(crate) fn for_each_span(
    sources: &[&[u8]],
    width: usize,
    spans: &[Span],
    mut visit: impl FnMut(&[u8], usize),
) {
    let onward = |span: &Span| &sources[span.source][span.start * width..];
    let is_short = spans.first().is_some_and(|span| span.len * width < 4 * BLOCK_BYTES);
    let notice = if is_short { PREFETCH_VALUES } else { simd::PREFETCH_SLICES };
    for (position, span) in spans.iter().enumerate() {
        if let Some(ahead) = spans.get(position + notice) {
            simd::prefetch(&onward(ahead)[..ahead.len * width]);
        }
        visit(onward(span), span.len * width);
    }
}

/// The bytes of the values of each of `sources`, which are primitive or fixed-size binary.
pub(crate) fn value_bytes<'a>(sources: &[&'a dyn Array]) -> Vec<&'a [u8]> {
    fn primitive<T: ArrowPrimitiveType>(array: &dyn Array) -> &[u8] {
        array.as_primitive::<T>().values().inner()
    }
    fn binary(array: &dyn Array) -> &[u8] {
        array.as_fixed_size_binary().value_data()
    }
    macro_rules! reader {
        ($type:ty) => {
            primitive::<$type>
        };
    }
    let Some(first) = sources.first() else { return Vec::new() };
    let bytes: fn(&dyn Array) -> &[u8] = downcast_primitive! {
        first.data_type() => (reader),
        _ => binary,
    };
    sources.iter().map(|&source| bytes(source)).collect()
}

/// A primitive or fixed-size binary array.
pub(crate) fn fixed_array(
    data_type: &DataType,
    values: Buffer,
    nulls: Option<NullBuffer>,
    len: usize,
) -> Result<ArrayRef> {
    macro_rules! primitive {
        ($type:ty) => {{
            let array = PrimitiveArray::<$type>::try_new(ScalarBuffer::new(values, 0, len), nulls)?;
            Ok(Arc::new(array.with_data_type(data_type.clone())))
        }};
    }
    downcast_primitive! {
        data_type => (primitive),
        _ => {
            let data = ArrayData::builder(data_type.clone()).len(len).add_buffer(values);
            data.nulls(nulls).build().map(make_array)
        }
    }
}
