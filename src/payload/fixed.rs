//! Fixed-width columns: copied end to end into cache, then permuted there.

use std::ops::Range;

use arrow::array::{ArrayData, ArrayRef, make_array};
use arrow::buffer::{Buffer, MutableBuffer, NullBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use bytemuck::Pod;

use super::Cut;
use crate::kernels::{scratch, simd};

/// The values of one column, in arrival order. Reused from column to column.
#[derive(Default)]
pub(crate) struct ColumnBuffer {
    /// Pairs of `i128` are aligned for, and a multiple of, every width.
    values: Vec<[i128; 2]>,
}

impl ColumnBuffer {
    /// Copies `slices` end to end, and returns the copy.
    pub(super) fn load(&mut self, slices: &[&[u8]]) -> &mut [u8] {
        let len: usize = slices.iter().map(|slice| slice.len()).sum();
        let values = scratch(&mut self.values, len.div_ceil(size_of::<[i128; 2]>()));
        let (values, mut end): (&mut [u8], usize) = (bytemuck::cast_slice_mut(values), 0);
        simd::for_each_prefetched(slices, |bytes| {
            values[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
        });
        &mut values[..len]
    }

    /// The values of each of `cuts`, which are `width` bytes each and laid end to end in `slices`.
    pub(super) fn gather(
        &mut self,
        slices: &[&[u8]],
        width: usize,
        cuts: &[Cut<'_>],
    ) -> Vec<Buffer> {
        // Rows that stay in order need not pass through here.
        if cuts.iter().all(|cut| cut.order.is_none()) {
            let bytes = |cut: &Cut<'_>| cut.rows.start * width..cut.rows.end * width;
            return cuts.iter().map(|cut| concat(slices, bytes(cut))).collect();
        }
        self.load(slices);
        cuts.iter().map(|cut| self.take_buffer(width, cut)).collect()
    }

    /// The loaded values of `cut`, each `width` bytes.
    fn take_buffer(&self, width: usize, cut: &Cut<'_>) -> Buffer {
        match width {
            1 => self.take::<u8, 1>(cut).into(),
            2 => self.take::<u16, 1>(cut).into(),
            4 => self.take::<u32, 1>(cut).into(),
            8 => self.take::<u64, 1>(cut).into(),
            16 => self.take::<i128, 1>(cut).into(),
            _ => self.take::<i128, 2>(cut).into(),
        }
    }

    /// The loaded values of `cut`, each `N` of `T`.
    pub(super) fn take<T: Pod, const N: usize>(&self, cut: &Cut<'_>) -> Vec<T> {
        let values: &[[T; N]] = bytemuck::cast_slice(&self.values);
        let taken: Vec<[T; N]> = match cut.order {
            Some(order) => order.iter().map(|&at| values[at as usize]).collect(),
            None => values[cut.rows.clone()].to_vec(),
        };
        taken.into_flattened()
    }
}

/// The bytes at `wanted`, counting through `slices` end to end.
fn concat(slices: &[&[u8]], wanted: Range<usize>) -> Buffer {
    let (mut out, mut passed) = (MutableBuffer::new(wanted.len()), 0);
    for slice in slices {
        let at = |position: usize| position.saturating_sub(passed).min(slice.len());
        out.extend_from_slice(&slice[at(wanted.start)..at(wanted.end)]);
        passed += slice.len();
    }
    out.into()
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
