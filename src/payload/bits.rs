//! Booleans and validity. Each bit is spread to a byte in cache, and packed again in the new order.

use std::ops::Range;

use arrow::array::Array;
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};

use super::{ColumnBuffer, Selection};
use crate::kernels::simd;

/// The lowest bit of each byte.
const LOW_BITS: u64 = 0x0101_0101_0101_0101;

/// The nulls of each cut, where it has any.
pub(super) fn gather_nulls(
    sources: &[&dyn Array],
    selection: Selection<'_>,
    buffer: &mut ColumnBuffer,
) -> Vec<Option<NullBuffer>> {
    if sources.iter().all(|source| source.null_count() == 0) {
        return vec![None; selection.cuts.len()];
    }
    let valid: Vec<_> =
        sources.iter().map(|source| source.nulls().map(NullBuffer::inner)).collect();
    let nulls = |valid| Some(NullBuffer::new(valid)).filter(|nulls| nulls.null_count() > 0);
    gather(&valid, selection, buffer).into_iter().map(nulls).collect()
}

/// The bits of each cut. A source without bits has them all set.
pub(super) fn gather(
    sources: &[Option<&BooleanBuffer>],
    selection: Selection<'_>,
    buffer: &mut ColumnBuffer,
) -> Vec<BooleanBuffer> {
    // Whole bytes are spread, so the last one may write past the end.
    let (bytes, mut end) = (buffer.bytes(selection.source_rows() + 8), 0);
    for (position, span) in selection.spans.iter().enumerate() {
        if let Some(ahead) = selection.spans.get(position + 2 * simd::PREFETCH_SLICES)
            && let Some(bits) = sources[ahead.source]
        {
            simd::prefetch_line(bits.values().as_ptr().wrapping_add(ahead.start / 8));
        }
        match sources[span.source] {
            Some(bits) => spread(bits, span.rows(), &mut bytes[end..]),
            None => bytes[end..end + span.len].fill(1),
        }
        end += span.len;
    }
    let bytes = &*bytes;
    let cut = |cut: &Range<usize>| match selection.order {
        Some(order) => pack(&order[cut.clone()], |at| bytes[at as usize]),
        None => pack(&bytes[cut.clone()], |byte| byte),
    };
    selection.cuts.iter().map(cut).collect()
}

fn spread(bits: &BooleanBuffer, rows: Range<usize>, out: &mut [u8]) {
    let first = bits.offset() + rows.start;
    let packed = &bits.values()[first / 8..];
    let eights = &mut out.as_chunks_mut::<8>().0[..rows.len().div_ceil(8)];
    for (at, eight) in eights.iter_mut().enumerate() {
        let pair = u16::from_le_bytes([packed[at], packed.get(at + 1).copied().unwrap_or(0)]);
        let own_bits = (u64::from((pair >> (first % 8)) as u8) * LOW_BITS) & 0x8040_2010_0804_0201;
        // Adding this carries any set bit of a byte into its highest.
        *eight = ((own_bits + 0x7f * LOW_BITS) >> 7 & LOW_BITS).to_le_bytes();
    }
}

/// One bit for each of `items`, from a byte that is zero or one.
#[inline(always)]
fn pack<T: Copy>(items: &[T], byte: impl Fn(T) -> u8) -> BooleanBuffer {
    let eight = |items: &[T]| items.iter().rev().fold(0, |bits, &item| 2 * bits + byte(item));
    let (eights, rest) = items.as_chunks::<8>();
    let mut packed = Vec::with_capacity(items.len().div_ceil(8));
    packed.extend(eights.iter().map(|items| eight(items)));
    packed.extend((!rest.is_empty()).then(|| eight(rest)));
    BooleanBuffer::new(Buffer::from_vec(packed), 0, items.len())
}
