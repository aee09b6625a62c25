//! The bytes that rows stand for. A view counts with its value, which a copy of it would hold.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;

/// Takes from the start of `batch` at least one row and at most `rows`, within `bytes` if it can.
/// Returns them and their weight.
pub fn leading(batch: &RecordBatch, mut rows: usize, bytes: usize) -> (RecordBatch, usize) {
    loop {
        let slice = batch.slice(0, rows);
        let weight = slice.columns().iter().map(weight).sum();
        if weight <= bytes || rows <= 1 {
            return (slice, weight);
        }
        rows = (rows / weight.div_ceil(bytes.max(1))).max(1);
    }
}

fn weight(array: &ArrayRef) -> usize {
    let viewed = |views: &[u128]| views.iter().map(|&view| 16 + view as u32 as usize).sum();
    match array.data_type() {
        DataType::Utf8View => viewed(array.as_string_view().views()),
        DataType::BinaryView => viewed(array.as_binary_view().views()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(weight).sum(),
        DataType::List(_) => {
            let (lists, rows) = (array.as_list::<i32>(), array.len());
            let (start, end) = (lists.offsets()[0] as usize, lists.offsets()[rows] as usize);
            4 * rows + weight(&lists.values().slice(start, end - start))
        }
        &DataType::FixedSizeBinary(width) => array.len() * width as usize,
        DataType::Dictionary(..) => 4 * array.len(),
        other => array.len() * other.primitive_width().unwrap_or(1),
    }
}
