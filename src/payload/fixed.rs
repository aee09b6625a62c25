//! Fixed-width columns: copied end to end into cache, then permuted there.

use std::ops::Range;

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::error::ArrowError;
use bytemuck::Pod;

use crate::kernels::{scratch, simd};
use crate::keys::{Slice, value_bytes};

/// The values of one column, in arrival order. Reused from column to column.
#[derive(Default)]
pub(crate) struct ColumnBuffer {
    /// Pairs of `i128` are aligned for, and a multiple of, every width.
    values: Vec<[i128; 2]>,
}

impl ColumnBuffer {
    pub(super) fn load(&mut self, sources: &[&dyn Array], slices: &[Slice<'_>], width: usize) {
        let bytes: Vec<_> = sources
            .iter()
            .zip(slices)
            .map(|(source, slice)| value_bytes(*source, slice.rows.clone()))
            .collect();
        let rows: usize = slices.iter().map(|slice| slice.rows.len()).sum();
        let values = scratch(&mut self.values, (rows * width).div_ceil(size_of::<[i128; 2]>()));
        let (values, mut end): (&mut [u8], usize) = (bytemuck::cast_slice_mut(values), 0);
        simd::for_each_prefetched(&bytes, |bytes| {
            values[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
        });
    }

    /// The loaded values at `order`, or if there is none, at `rows`.
    pub(super) fn take(&self, width: usize, rows: Range<usize>, order: Option<&[u32]>) -> Buffer {
        match width {
            1 => self.take_as::<u8, 1>(rows, order),
            2 => self.take_as::<u16, 1>(rows, order),
            4 => self.take_as::<u32, 1>(rows, order),
            8 => self.take_as::<u64, 1>(rows, order),
            16 => self.take_as::<i128, 1>(rows, order),
            _ => self.take_as::<i128, 2>(rows, order),
        }
    }

    fn take_as<T: Pod + ArrowNativeType, const N: usize>(
        &self,
        rows: Range<usize>,
        order: Option<&[u32]>,
    ) -> Buffer {
        let values: &[[T; N]] = bytemuck::cast_slice(&self.values);
        let taken: Vec<[T; N]> = match order {
            Some(order) => order.iter().map(|&at| values[at as usize]).collect(),
            None => values[rows].to_vec(),
        };
        Buffer::from_vec(taken.into_flattened())
    }
}

pub(crate) fn primitive_array(
    data_type: &DataType,
    values: Buffer,
    nulls: Option<NullBuffer>,
    len: usize,
) -> Result<ArrayRef, ArrowError> {
    ArrayData::builder(data_type.clone())
        .len(len)
        .add_buffer(values)
        .nulls(nulls)
        .build()
        .map(make_array)
}
