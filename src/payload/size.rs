//! What some rows of an array would take on their own, whatever buffers they are a slice of.

use std::ops::Range;

use arrow::array::{Array, AsArray, GenericByteViewArray, downcast_run_array};
use arrow::datatypes::{ArrowNativeType, ByteViewType, DataType};

use super::nested::elements;
use super::views::{buffer_bytes, long_bytes};

/// An estimate, close for every common type, of the bytes in a compact copy of `rows`.
pub(crate) fn bytes_of(array: &dyn Array, rows: Range<usize>) -> usize {
    let len = rows.len();
    if len == 0 {
        return 0;
    }
    let values = match array.data_type() {
        DataType::Utf8 => with_offsets(array.as_string::<i32>().offsets(), rows),
        DataType::LargeUtf8 => with_offsets(array.as_string::<i64>().offsets(), rows),
        DataType::Binary => with_offsets(array.as_binary::<i32>().offsets(), rows),
        DataType::LargeBinary => with_offsets(array.as_binary::<i64>().offsets(), rows),
        DataType::Utf8View => with_views(array.as_string_view(), rows),
        DataType::BinaryView => with_views(array.as_binary_view(), rows),
        DataType::FixedSizeBinary(width) => len * *width as usize,
        DataType::Null | DataType::Boolean => len.div_ceil(8),
        DataType::Struct(_) => {
            array.as_struct().columns().iter().map(|field| bytes_of(field, rows.clone())).sum()
        }
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let values = dictionary.values();
            let used =
                share(bytes_of(values, 0..values.len()), len.min(values.len()), values.len());
            bytes_of(dictionary.keys(), rows) + used
        }
        DataType::ListView(_) | DataType::LargeListView(_) => rows
            .filter_map(|row| elements(array, row))
            .map(|(child, rows)| 16 + bytes_of(child, rows))
            .sum(),
        DataType::Union(..) => {
            let union = array.as_union();
            let value = |row| {
                bytes_of(
                    union.child(union.type_id(row)),
                    union.value_offset(row)..union.value_offset(row) + 1,
                )
            };
            rows.map(|row| 5 + value(row)).sum()
        }
        DataType::RunEndEncoded(..) => downcast_run_array!(
            array => {
                let runs = array.get_physical_index(rows.start)..array.get_physical_index(rows.end - 1) + 1;
                // Out of order, every row may be a run of its own.
                len * 8 + share(bytes_of(array.values(), runs.clone()), len, runs.len())
            },
            _ => 0
        ),
        other => match (
            other.primitive_width(),
            elements(array, rows.start),
            elements(array, rows.end - 1),
        ) {
            (Some(width), ..) => len * width,
            (_, Some((child, first)), Some((_, last))) => {
                len * 4 + bytes_of(child, first.start..last.end)
            }
            _ => share(array.get_buffer_memory_size(), len, array.len()),
        },
    };
    values + array.nulls().map_or(0, |_| len.div_ceil(8))
}

fn with_offsets<O: ArrowNativeType>(offsets: &[O], rows: Range<usize>) -> usize {
    rows.len() * size_of::<O>() + offsets[rows.end].as_usize() - offsets[rows.start].as_usize()
}

fn with_views<T: ByteViewType>(array: &GenericByteViewArray<T>, rows: Range<usize>) -> usize {
    let (views, stored) = (&array.views()[rows], buffer_bytes(array));
    size_of_val(views) + if stored == 0 { 0 } else { long_bytes(views).min(stored) }
}

fn share(bytes: usize, part: usize, whole: usize) -> usize {
    (bytes as u128 * part as u128 / whole.max(1) as u128) as usize
}
