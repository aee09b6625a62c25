//! Moving rows of any Arrow type into a new order, a column at a time.
//!
//! The fold uses it to put a chunk in bin order, and the reconstruction to put a leaf in key order.
//! Either way the source is a few contiguous slices that fit in cache, so no row costs a random
//! read from DRAM. What comes out owns exactly what it refers to, and pins no source buffer.

mod dictionary;
mod fixed;
mod nested;
mod size;
mod views;

use std::cell::OnceCell;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute;
use arrow::datatypes::{BinaryViewType, DataType, StringViewType};
use arrow::error::ArrowError;
pub(crate) use fixed::{ColumnBuffer, primitive_array};
pub(crate) use size::bytes_of;
use views::ViewSources;

use crate::keys::{Slice, value_bytes};

/// A source array's position, and a row in it.
type Pick = (usize, usize);

/// The rows of one new array, among those in a [`ColumnBuffer`].
struct Cut<'a> {
    /// A range of the new order.
    rows: Range<usize>,
    /// That part of the order, unless the rows stay as they are.
    order: Option<&'a [u32]>,
    nulls: Option<NullBuffer>,
}

/// The rows of some slices, in a new order.
pub(crate) struct Gather<'a> {
    slices: &'a [Slice<'a>],
    /// Positions in the slices laid end to end; `None` for all of them as they are.
    order: Option<&'a [u32]>,
    picks: OnceCell<Vec<Pick>>,
}

impl<'a> Gather<'a> {
    /// `slices` must not be empty.
    pub fn new(slices: &'a [Slice<'a>], order: Option<&'a [u32]>) -> Self {
        Self { slices, order, picks: OnceCell::new() }
    }

    /// Every column, each as one array.
    pub fn columns(&self, buffer: &mut ColumnBuffer) -> Result<Vec<ArrayRef>, ArrowError> {
        let all = 0..self.order.map_or_else(|| self.source_rows(), <[u32]>::len);
        let column =
            |column| Ok(self.column(column, std::slice::from_ref(&all), buffer)?.swap_remove(0));
        (0..self.slices[0].columns.len()).map(column).collect()
    }

    /// One array of `column` for each of `cuts`, which are ranges of the new order.
    ///
    /// Fails if a cut holds more than the type can address: 32-bit offsets, narrow dictionary
    /// indices or run ends. Shorter cuts then succeed.
    pub fn column(
        &self,
        column: usize,
        cuts: &[Range<usize>],
        buffer: &mut ColumnBuffer,
    ) -> Result<Vec<ArrayRef>, ArrowError> {
        let sources: Vec<&dyn Array> =
            self.slices.iter().map(|slice| slice.columns[column].as_ref()).collect();
        let data_type = sources[0].data_type();
        let in_cache = || -> Vec<Cut<'_>> {
            let validity = self.validity(&sources);
            let cut = |rows: &Range<usize>| {
                let order = self.order.map(|order| &order[rows.clone()]);
                let row = |at| order.map_or(rows.start + at, |order| order[at] as usize);
                let valid = validity.as_ref().map(|valid| {
                    BooleanBuffer::collect_bool(rows.len(), |at| valid.value(row(at)))
                });
                Cut { rows: rows.clone(), order, nulls: valid.map(NullBuffer::new) }
            };
            cuts.iter().map(cut).collect()
        };
        match (data_type, data_type.primitive_width()) {
            (DataType::Utf8View, _) => {
                ViewSources::<StringViewType>::new(&sources).gather(self, &in_cache(), buffer)
            }
            (DataType::BinaryView, _) => {
                ViewSources::<BinaryViewType>::new(&sources).gather(self, &in_cache(), buffer)
            }
            (_, Some(width)) => {
                let bytes = sources
                    .iter()
                    .zip(self.slices)
                    .map(|(source, slice)| value_bytes(*source, slice.rows.clone()));
                let cuts = in_cache();
                let values = buffer.gather(&bytes.collect::<Vec<_>>(), width, &cuts);
                let array = |(values, cut): (Buffer, Cut<'_>)| {
                    primitive_array(data_type, values, cut.nulls, cut.rows.len())
                };
                values.into_iter().zip(cuts).map(array).collect()
            }
            (_, None) => {
                cuts.iter().map(|cut| interleave(&sources, &self.picks()[cut.clone()])).collect()
            }
        }
    }

    /// The first of `rows` in the new order that fit in `room` bytes, and at least one. Their size is
    /// taken from `room`, which is left at zero if some did not fit.
    pub fn fitting(&self, rows: Range<usize>, room: &mut usize) -> Range<usize> {
        let bytes = |columns: &[ArrayRef], rows: Range<usize>| -> usize {
            columns.iter().map(|column| bytes_of(column, rows.clone())).sum()
        };
        let all_bytes: usize =
            self.slices.iter().map(|slice| bytes(slice.columns, slice.rows.clone())).sum();
        if all_bytes < *room {
            *room -= all_bytes;
            return rows;
        }
        // Rows that share a value each seem to have it to themselves, so their sizes are scaled down.
        let size = |&(source, row): &Pick| bytes(self.slices[source].columns, row..row + 1);
        let sizes: Vec<usize> = self.picks().iter().map(size).collect();
        let sharing = (sizes.iter().sum::<usize>() / all_bytes.max(1)).max(1);
        let mut end = rows.start;
        while end < rows.end && *room > 0 {
            *room = room.saturating_sub(sizes[end].div_ceil(sharing));
            end += 1;
        }
        rows.start..end
    }

    fn source_rows(&self) -> usize {
        self.slices.iter().map(|slice| slice.rows.len()).sum()
    }

    /// The validity of the slices laid end to end, if any source has a null.
    fn validity(&self, sources: &[&dyn Array]) -> Option<BooleanBuffer> {
        if sources.iter().all(|source| source.null_count() == 0) {
            return None;
        }
        let mut valid = BooleanBufferBuilder::new(self.source_rows());
        for (source, Slice { rows, .. }) in sources.iter().zip(self.slices) {
            match source.nulls() {
                Some(nulls) => valid.append_packed_range(
                    nulls.offset() + rows.start..nulls.offset() + rows.end,
                    nulls.validity(),
                ),
                None => valid.append_n(rows.len(), true),
            }
        }
        Some(valid.finish())
    }

    fn picks(&self) -> &[Pick] {
        self.picks.get_or_init(|| {
            let mut arrived = Vec::with_capacity(self.source_rows());
            for (source, slice) in self.slices.iter().enumerate() {
                arrived.extend(slice.rows.clone().map(|row| (source, row)));
            }
            match self.order {
                Some(order) => order.iter().map(|&at| arrived[at as usize]).collect(),
                None => arrived,
            }
        })
    }
}

/// As Arrow's `interleave`, which serves every type that owns its values. For views and
/// dictionaries, at any depth, Arrow's result would keep whole source buffers alive.
fn interleave(sources: &[&dyn Array], picks: &[Pick]) -> Result<ArrayRef, ArrowError> {
    match sources[0].data_type() {
        DataType::Utf8View => ViewSources::<StringViewType>::new(sources)
            .interleave(picks, picked_nulls(sources, picks)),
        DataType::BinaryView => ViewSources::<BinaryViewType>::new(sources)
            .interleave(picks, picked_nulls(sources, picks)),
        DataType::Dictionary(..) => dictionary::interleave(sources, picks),
        data_type if nested::shares_values(data_type) => nested::interleave(sources, picks),
        _ => compute::interleave(sources, picks),
    }
}

/// The nulls of the picked rows, if any source has one.
fn picked_nulls(sources: &[&dyn Array], picks: &[Pick]) -> Option<NullBuffer> {
    sources.iter().any(|source| source.null_count() > 0).then(|| {
        let nulls: Vec<_> = sources.iter().map(|source| source.nulls()).collect();
        let valid = |(source, row): Pick| nulls[source].is_none_or(|nulls| nulls.is_valid(row));
        NullBuffer::new(BooleanBuffer::collect_bool(picks.len(), |at| valid(picks[at])))
    })
}
