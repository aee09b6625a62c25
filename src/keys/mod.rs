//! Arrow key columns as unsigned words that sort the same way.
//!
//! A key is a sequence of words, and where one ties the next decides. Wide decimals, null flags,
//! several columns and trailing text are all that one mechanism.

mod codec;
mod order;
mod words;

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::downcast_primitive_array;
pub(crate) use codec::Codec;
pub(crate) use order::Orderer;
pub(crate) use words::{KeyColumn, SortKeys, Words, key_array, key_type};

/// Consecutive rows of some columns.
#[derive(Clone)]
pub(crate) struct Slice<'a> {
    pub columns: &'a [ArrayRef],
    pub rows: Range<usize>,
}

/// The bytes of the values at `rows`; none unless `array` is primitive.
pub(crate) fn value_bytes(array: &dyn Array, rows: Range<usize>) -> &[u8] {
    downcast_primitive_array!(
        array => arrow::datatypes::ToByteSlice::to_byte_slice(&array.values()[rows]),
        _ => &[]
    )
}
