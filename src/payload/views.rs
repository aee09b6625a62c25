//! String and binary views, with their bytes copied into one buffer in the new order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ByteView, GenericByteViewArray, MAX_INLINE_VIEW_LEN};
use arrow::buffer::Buffer;
use arrow::datatypes::ByteViewType;
use arrow::error::ArrowError;
use datafusion::common::HashMap;

use super::{Pick, picked_nulls};

/// Values this long on average are always looked up before they are copied: next to the copy, the
/// look-up is cheap.
const ALWAYS_SHARED_BYTES: usize = 128;

pub(super) fn interleave<T: ByteViewType>(
    sources: &[&dyn Array],
    picks: &[Pick],
) -> Result<ArrayRef, ArrowError> {
    let arrays: Vec<&GenericByteViewArray<T>> =
        sources.iter().map(|source| source.as_byte_view()).collect();
    let source_views: Vec<&[u128]> = arrays.iter().map(|array| array.views().as_ref()).collect();
    let mut views: Vec<u128> =
        picks.iter().map(|&(source, row)| source_views[source][row]).collect();
    let referenced = long_bytes(&views);

    let mut bytes = Vec::new();
    if referenced > 0 {
        let buffers: Vec<&[Buffer]> = arrays.iter().map(|array| array.data_buffers()).collect();
        let mut copied = may_share(&arrays, referenced / picks.len()).then(HashMap::new);
        if copied.is_none() {
            bytes.reserve_exact(referenced);
        }
        for (view, &(source, _)) in
            views.iter_mut().zip(picks).filter(|(view, _)| **view as u32 > MAX_INLINE_VIEW_LEN)
        {
            let old = ByteView::from(*view);
            let value = &buffers[source][old.buffer_index as usize][old.offset as usize..]
                [..old.length as usize];
            let end = bytes.len();
            let offset = copied
                .as_mut()
                .map_or(end, |copied| *copied.entry((value.as_ptr(), value.len())).or_insert(end));
            if offset == end {
                if end + value.len() > i32::MAX as usize && end > 0 {
                    return Err(ArrowError::OffsetOverflowError(end + value.len()));
                }
                bytes.extend_from_slice(value);
            }
            *view = old.with_buffer_index(0).with_offset(offset as u32).as_u128();
        }
        bytes.shrink_to_fit();
    }

    let buffers: Vec<Buffer> =
        (!bytes.is_empty()).then(|| Buffer::from_vec(bytes)).into_iter().collect();
    // SAFETY: each view comes from a valid array of this type. It is either inline and unchanged, or
    // keeps its length and prefix and points at a copy of the same bytes in `buffers[0]`.
    let array = unsafe {
        GenericByteViewArray::<T>::new_unchecked(
            views.into(),
            buffers,
            picked_nulls(sources, picks),
        )
    };
    Ok(Arc::new(array))
}

/// The bytes that `views` refer to outside themselves, counting shared ones each time.
pub(super) fn long_bytes(views: &[u128]) -> usize {
    views
        .iter()
        .map(|&view| view as u32)
        .map(|len| if len > MAX_INLINE_VIEW_LEN { len as usize } else { 0 })
        .sum()
}

pub(super) fn buffer_bytes<T: ByteViewType>(array: &GenericByteViewArray<T>) -> usize {
    array.data_buffers().iter().map(Buffer::len).sum()
}

/// Whether many views may point at the same bytes, as after a dictionary-encoded Parquet page.
/// Copying those once per row could multiply the data.
fn may_share<T: ByteViewType>(
    arrays: &[&GenericByteViewArray<T>],
    referenced_per_row: usize,
) -> bool {
    let rows: usize = arrays.iter().map(|array| array.len()).sum();
    let stored: usize = arrays.iter().map(|array| buffer_bytes(array)).sum();
    referenced_per_row >= ALWAYS_SHARED_BYTES || referenced_per_row * rows > 2 * stored
}
