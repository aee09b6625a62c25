//! Text and binary values of any encoding, read in place.

use std::ops::Range;

use arrow::array::{Array, ByteView, MAX_INLINE_VIEW_LEN};
use arrow::buffer::Buffer;
use arrow::datatypes::DataType;

use super::ragged::text_parts;
use super::views;

/// One value, with whatever follows it in its buffer: a whole word can then be read at its end.
#[derive(Clone, Copy)]
pub(crate) struct Text<'a> {
    pub onward: &'a [u8],
    /// [`usize::MAX`] for a null.
    pub len: usize,
}

impl<'a> Text<'a> {
    pub const NULL: Self = Self { onward: &[0; 8], len: usize::MAX };

    #[inline(always)]
    pub fn get(self) -> Option<&'a [u8]> {
        self.onward.get(..self.len)
    }
}

pub(crate) fn is_text(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(
        data_type,
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_)
    )
}

/// Starts loading the views that [`read_texts`] would read, if `array` has any.
pub(crate) fn prefetch_texts(array: &dyn Array, rows: Range<usize>) {
    if matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView) {
        crate::kernels::simd::prefetch(&views::parts(array).0[rows]);
    }
}

/// Appends the values at `rows` of `array`, which is text or a dictionary of it.
pub(crate) fn read_texts<'a>(array: &'a dyn Array, rows: Range<usize>, out: &mut Vec<Text<'a>>) {
    use arrow::array::downcast_dictionary_array;
    use arrow::datatypes::ArrowNativeType;
    let start = out.len();
    downcast_dictionary_array!(
        array => match array.values().len().checked_sub(1) {
            // An index under a null may be anything.
            Some(last) => {
                let indices = array.keys().values()[rows.clone()].iter();
                read_values(array.values(), indices.map(|index| index.as_usize().min(last)), out);
                mark_nulls(array.keys(), rows, &mut out[start..]);
            }
            None => out.resize(start + rows.len(), Text::NULL),
        },
        _ => read_values(array, rows, out)
    );
}

fn read_values<'a>(
    array: &'a dyn Array,
    rows: impl Iterator<Item = usize> + Clone,
    out: &mut Vec<Text<'a>>,
) {
    let start = out.len();
    if matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView) {
        let (views, buffers) = views::parts(array);
        let inline: &[u8] = bytemuck::cast_slice(views);
        out.extend(rows.clone().map(|row| {
            // Without a branch: long and short values come in no order.
            let view = ByteView::from(views[row]);
            let last = buffers.len().saturating_sub(1);
            let buffer =
                buffers.get(last.min(view.buffer_index as usize)).map_or(inline, Buffer::as_slice);
            let is_long = view.length > MAX_INLINE_VIEW_LEN;
            let bytes = std::hint::select_unpredictable(is_long, buffer, inline);
            let first =
                std::hint::select_unpredictable(is_long, view.offset as usize, 16 * row + 4);
            Text { onward: &bytes[first..], len: view.length as usize }
        }));
    } else {
        let (offsets, bytes) = text_parts(array);
        let text = |at: Range<usize>| Text { onward: &bytes[at.start..], len: at.end - at.start };
        out.extend(rows.clone().map(|row| text(offsets.of_row(row))));
    }
    mark_nulls(array, rows, &mut out[start..]);
}

fn mark_nulls(array: &dyn Array, rows: impl Iterator<Item = usize>, texts: &mut [Text<'_>]) {
    if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
        for (text, row) in texts.iter_mut().zip(rows) {
            *text = std::hint::select_unpredictable(nulls.is_null(row), Text::NULL, *text);
        }
    }
}
