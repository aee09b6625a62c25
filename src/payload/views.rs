//! String and binary views, with their bytes copied into one buffer in the new order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ByteView, GenericByteViewArray, MAX_INLINE_VIEW_LEN};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::ByteViewType;
use arrow::error::ArrowError;
use datafusion::common::HashMap;

use super::{ColumnBuffer, Cut, Gather, Pick};
use crate::kernels::simd;

/// Values this long on average are always looked up before they are copied: next to the copy, the
/// look-up is cheap.
const ALWAYS_SHARED_BYTES: usize = 128;

/// How many views ahead of the one being copied the bytes are prefetched.
const PREFETCH_VIEWS: usize = 16;

/// The view arrays that rows come from, with their buffers numbered as one list.
pub(super) struct ViewSources<'a, T: ByteViewType> {
    arrays: Vec<&'a GenericByteViewArray<T>>,
    buffers: Vec<&'a [u8]>,
    /// The number of each array's first buffer.
    firsts: Vec<u32>,
}

impl<'a, T: ByteViewType> ViewSources<'a, T> {
    pub fn new(sources: &[&'a dyn Array]) -> Self {
        let arrays: Vec<&GenericByteViewArray<T>> =
            sources.iter().map(|source| source.as_byte_view()).collect();
        let (mut buffers, mut firsts) = (Vec::new(), Vec::new());
        for array in &arrays {
            firsts.push(buffers.len() as u32);
            buffers.extend(array.data_buffers().iter().map(Buffer::as_slice));
        }
        Self { arrays, buffers, firsts }
    }

    pub fn interleave(
        &self,
        picks: &[Pick],
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef, ArrowError> {
        let view = |&(source, row): &Pick| {
            renumbered(self.arrays[source].views()[row], self.firsts[source])
        };
        self.array(picks.iter().map(view).collect(), nulls)
    }

    /// One array for each of `cuts`, through `buffer`, in which views are just wide numbers.
    pub fn gather(
        &self,
        gather: &Gather<'_>,
        cuts: &[Cut<'_>],
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>, ArrowError> {
        let slices = || self.arrays.iter().zip(gather.slices);
        let bytes: Vec<&[u8]> = slices()
            .map(|(array, slice)| bytemuck::cast_slice(&array.views()[slice.rows.clone()]))
            .collect();
        let mut loaded: &mut [u128] = bytemuck::cast_slice_mut(buffer.load(&bytes));
        for ((array, slice), &first) in slices().zip(&self.firsts) {
            let (views, later) = loaded.split_at_mut(slice.rows.len());
            if first > 0 && !array.data_buffers().is_empty() {
                views.iter_mut().for_each(|view| *view = renumbered(*view, first));
            }
            loaded = later;
        }
        cuts.iter().map(|cut| self.array(buffer.take::<u128, 1>(cut), cut.nulls.clone())).collect()
    }

    /// An array of `views`, which were renumbered from those of the sources, with its own bytes.
    fn array(
        &self,
        mut views: Vec<u128>,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef, ArrowError> {
        let referenced = if self.buffers.is_empty() { 0 } else { long_bytes(&views) };
        let buffers = if referenced == 0 {
            Vec::new()
        } else {
            vec![self.copy_bytes(&mut views, referenced)?]
        };
        // SAFETY: each view comes from a valid array of this type. It is either inline and unchanged,
        // or keeps its length and prefix and points at a copy of the same bytes in `buffers[0]`.
        Ok(Arc::new(unsafe {
            GenericByteViewArray::<T>::new_unchecked(views.into(), buffers, nulls)
        }))
    }

    /// Copies what `views` refer to, `referenced` bytes in all, and points them at the copy.
    fn copy_bytes(&self, views: &mut [u128], referenced: usize) -> Result<Buffer, ArrowError> {
        let mut copied = self.may_share(referenced / views.len()).then(HashMap::new);
        let mut bytes = Vec::with_capacity(if copied.is_some() { 0 } else { referenced });
        // Without a branch for each view: long and short ones come in no order.
        let (mut long, mut count) = (vec![0_u32; views.len()], 0);
        for (position, &view) in (0..).zip(&*views) {
            long[count] = position;
            count += usize::from(view as u32 > MAX_INLINE_VIEW_LEN);
        }
        let value = |view: ByteView| {
            &self.buffers[view.buffer_index as usize][view.offset as usize..]
                [..view.length as usize]
        };
        for (step, &position) in long[..count].iter().enumerate() {
            if let Some(&ahead) = long[..count].get(step + PREFETCH_VIEWS) {
                simd::prefetch_ends(value(views[ahead as usize].into()));
            }
            let (view, end) = (ByteView::from(views[position as usize]), bytes.len());
            let value = value(view);
            let offset = copied
                .as_mut()
                .map_or(end, |copied| *copied.entry((value.as_ptr(), value.len())).or_insert(end));
            if offset == end {
                if end + value.len() > i32::MAX as usize && end > 0 {
                    return Err(ArrowError::OffsetOverflowError(end + value.len()));
                }
                bytes.extend_from_slice(value);
            }
            views[position as usize] =
                view.with_buffer_index(0).with_offset(offset as u32).as_u128();
        }
        bytes.shrink_to_fit();
        Ok(Buffer::from_vec(bytes))
    }

    /// Whether many views may point at the same bytes, as after a dictionary-encoded Parquet page.
    /// Copying those once per row could multiply the data.
    fn may_share(&self, referenced_per_row: usize) -> bool {
        let rows: usize = self.arrays.iter().map(|array| array.len()).sum();
        let stored: usize = self.buffers.iter().map(|buffer| buffer.len()).sum();
        referenced_per_row >= ALWAYS_SHARED_BYTES || referenced_per_row * rows > 2 * stored
    }
}

/// `view`, with `first` added to the number of its buffer if it has one.
#[inline(always)]
fn renumbered(view: u128, first: u32) -> u128 {
    view + (u128::from(std::hint::select_unpredictable(
        view as u32 > MAX_INLINE_VIEW_LEN,
        first,
        0,
    )) << 64)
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

#[cfg(test)]
mod tests {
    use arrow::array::{StringViewArray, UInt32Array};
    use arrow::compute::{concat, take};

    use super::*;
    use crate::keys::Slice;

    #[test]
    fn matches_arrows_take() {
        let texts = |seed: usize| -> Vec<ArrayRef> {
            let text = |row: usize| (!row.is_multiple_of(7)).then(|| "é".repeat((row + seed) % 15));
            vec![Arc::new((0..200).map(text).collect::<StringViewArray>())]
        };
        let (first, second) = (texts(1), texts(2));
        let slices =
            [Slice { columns: &first, rows: 3..200 }, Slice { columns: &second, rows: 0..103 }];
        let order: Vec<u32> = (0..300).map(|row| row * 7 % 300).collect();
        let found =
            Gather::new(&slices, Some(&order)).columns(&mut ColumnBuffer::default()).unwrap();
        found[0].to_data().validate_full().unwrap();
        let both = concat(&[&first[0].slice(3, 197), &second[0].slice(0, 103)]).unwrap();
        assert_eq!(&found[0], &take(&both, &UInt32Array::from(order), None).unwrap());
    }
}
