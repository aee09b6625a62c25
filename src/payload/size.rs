//! What some rows of an array take, whatever buffers they are a slice of.

use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType;

use super::nested::{child, run_of};
use super::{Offsets, text_parts, views};

/// [`moved_bytes`] or [`owned_bytes`].
#[cfg(operator)]
pub(crate) type Measure = fn(&dyn Array, Range<usize>) -> usize;

/// The bytes that moving `rows` copies: not the text of views, or the values of a dictionary.
pub(crate) fn moved_bytes(array: &dyn Array, rows: Range<usize>) -> usize {
    bytes(array, rows, false)
}

/// An estimate, close for every common type, of the bytes in a copy of `rows` that shares nothing.
pub(crate) fn owned_bytes(array: &dyn Array, rows: Range<usize>) -> usize {
    bytes(array, rows, true)
}

/// As [`owned_bytes`], with the unused room in buffers of text that no other array has. A filter
/// leaves up to a megabyte of it in each batch, however few its rows.
#[cfg(operator)]
pub(crate) fn held_bytes(array: &dyn Array, rows: Range<usize>) -> usize {
    let has_views = matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView);
    let buffers = if has_views { views::parts(array).1 } else { &[] };
    let own = buffers.iter().filter(|buffer| buffer.strong_count() == 1);
    owned_bytes(array, rows)
        + own.map(|buffer| buffer.capacity().saturating_sub(buffer.len())).sum::<usize>()
}

fn bytes(array: &dyn Array, rows: Range<usize>, referred: bool) -> usize {
    let len = rows.len();
    if len == 0 {
        return 0;
    }
    let of_child = |position: usize, rows| bytes(child(array, position), rows, referred);
    let between = |offsets: Offsets<'_>| {
        let width = if matches!(offsets, Offsets::Large(_)) { 8 } else { 4 };
        (len * width, offsets.of_row(rows.start).start..offsets.of_row(rows.end - 1).end)
    };
    use DataType::*;
    let values = match array.data_type() {
        Null | Boolean => len.div_ceil(8),
        FixedSizeBinary(width) => len * *width as usize,
        Utf8 | LargeUtf8 | Binary | LargeBinary => {
            let (offsets, text) = between(text_parts(array).0);
            offsets + text.len()
        }
        Utf8View | BinaryView => {
            let (views, buffers) = views::parts(array);
            let text =
                if referred && !buffers.is_empty() { views::long_bytes(&views[rows]) } else { 0 };
            // Views that refer to more than is stored share it.
            let stored = buffers.iter().scan(0, |stored, buffer| {
                (*stored < text).then(|| *stored += buffer.len()).map(|()| *stored)
            });
            16 * len + text.min(stored.last().unwrap_or(0))
        }
        Dictionary(..) => {
            let (keys, values) =
                (array.as_any_dictionary().keys(), array.as_any_dictionary().values());
            let all = if referred { bytes(values, 0..values.len(), true) } else { 0 };
            return bytes(keys, rows, referred) + share(all, len.min(values.len()), values.len());
        }
        Struct(fields) => (0..fields.len()).map(|field| of_child(field, rows.clone())).sum(),
        List(_) | LargeList(_) | FixedSizeList(..) | Map(..) => {
            let (offsets, elements) = between(Offsets::of_list(array));
            offsets + of_child(0, elements)
        }
        ListView(_) | LargeListView(_) => {
            let offsets = Offsets::of_list(array);
            rows.map(|row| 16 + of_child(0, offsets.of_row(row))).sum()
        }
        Union(fields, _) => {
            let union = array.as_union();
            let value = |row: usize| {
                let at = union.value_offset(row);
                let held =
                    fields.iter().filter(|&(id, _)| !union.is_dense() || id == union.type_id(row));
                5 + held.map(|(id, _)| bytes(union.child(id), at..at + 1, referred)).sum::<usize>()
            };
            rows.map(value).sum()
        }
        RunEndEncoded(..) => {
            let runs = run_of(array, rows.start)..run_of(array, rows.end - 1) + 1;
            // Out of order, every row may be a run of its own.
            len * 8 + share(of_child(0, runs.clone()), len, runs.len())
        }
        other => len * other.primitive_width().unwrap_or(0),
    };
    values + array.nulls().map_or(0, |_| len.div_ceil(8))
}

fn share(bytes: usize, part: usize, whole: usize) -> usize {
    (bytes as u128 * part as u128 / whole.max(1) as u128) as usize
}

/// Calls `visit` with every buffer that `data` keeps alive.
#[cfg(operator)]
pub(crate) fn for_each_buffer(
    data: &arrow::array::ArrayData,
    visit: &mut impl FnMut(&arrow::buffer::Buffer),
) {
    data.buffers().iter().chain(data.nulls().map(|nulls| nulls.buffer())).for_each(&mut *visit);
    data.child_data().iter().for_each(|child| for_each_buffer(child, visit));
}

/// Calls `visit` with the values of every dictionary in `data`.
#[cfg(operator)]
pub(crate) fn for_each_dictionary(
    data: &arrow::array::ArrayData,
    visit: &mut impl FnMut(&arrow::array::ArrayData),
) {
    match data.data_type() {
        DataType::Dictionary(..) => data.child_data().iter().for_each(visit),
        _ => data.child_data().iter().for_each(|child| for_each_dictionary(child, visit)),
    }
}
