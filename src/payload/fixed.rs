//! Values of one width: copied end to end into cache, then permuted there.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray, downcast_primitive,
    make_array,
};
use arrow::buffer::{Buffer, MutableBuffer, NullBuffer, ScalarBuffer};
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
    /// At least `len` stale bytes.
    pub(super) fn bytes(&mut self, len: usize) -> &mut [u8] {
        bytemuck::cast_slice_mut(scratch(&mut self.values, len.div_ceil(size_of::<[i128; 2]>())))
    }

    /// Copies the values of `spans` end to end, and returns the copy.
    pub(super) fn load(&mut self, sources: &[&[u8]], width: usize, spans: &[Span]) -> &mut [u8] {
        let len = width * spans.iter().map(|span| span.len).sum::<usize>();
        let (values, mut end) = (self.bytes(len), 0);
        for_each_span(sources, width, spans, |bytes| {
            values[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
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
            let concat = |cut: &Range<usize>| {
                let mut out = MutableBuffer::new(cut.len() * width);
                let spans = narrow(selection.spans, cut.clone());
                for_each_span(sources, width, &spans, |bytes| out.extend_from_slice(bytes));
                out.into()
            };
            return selection.cuts.iter().map(concat).collect();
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
                let mut out = Vec::with_capacity(order.len() * width + BLOCK_BYTES);
                for &at in order {
                    append(&mut out, &values[at as usize * width..], width);
                }
                out.into()
            }
        }
    }

    /// The loaded values at `order`, each `N` of `T`.
    pub(super) fn take<T: Pod, const N: usize>(&self, order: &[u32]) -> Vec<T> {
        let values: &[[T; N]] = bytemuck::cast_slice(&self.values);
        order.iter().map(|&at| values[at as usize]).collect::<Vec<_>>().into_flattened()
    }
}

/// Appends the first `len` of `bytes`. It is fast if `out` has [`BLOCK_BYTES`] to spare.
#[inline(always)]
pub(super) fn append(out: &mut Vec<u8>, bytes: &[u8], len: usize) {
    match bytes.first_chunk::<BLOCK_BYTES>() {
        Some(block) if len <= block.len() && out.capacity() - out.len() >= block.len() => {
            let end = out.len() + len;
            out.extend_from_slice(block);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&bytes[..len]),
    }
}

/// Calls `visit` with the bytes of each of `spans`, which lie far apart, while the next ones load.
#[inline(always)]
pub(crate) fn for_each_span(
    sources: &[&[u8]],
    width: usize,
    spans: &[Span],
    mut visit: impl FnMut(&[u8]),
) {
    let bytes = |span: &Span| &sources[span.source][span.start * width..][..span.len * width];
    for (position, span) in spans.iter().enumerate() {
        if let Some(ahead) = spans.get(position + simd::PREFETCH_SLICES) {
            simd::prefetch(bytes(ahead));
        }
        visit(bytes(span));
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
