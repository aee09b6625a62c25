//! Text and lists, whose rows are spans of a child.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, GenericByteArray, GenericListArray,
    GenericListViewArray, MapArray, OffsetSizeTrait,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    BinaryType, ByteArrayType, DataType, FieldRef, LargeBinaryType, LargeUtf8Type, Utf8Type,
};
use arrow::error::ArrowError;

use super::fixed::{BLOCK_BYTES, PREFETCH_VALUES, append};
use super::{ColumnBuffer, Copying, Mover, Result, Selection, Span, nested};
use crate::kernels::simd;

/// Where each row's values are in the child.
#[derive(Clone, Copy)]
pub(crate) enum Offsets<'a> {
    Small(&'a [i32]),
    Large(&'a [i64]),
    /// With the size of each.
    SmallViews(&'a [i32], &'a [i32]),
    LargeViews(&'a [i64], &'a [i64]),
    Even(usize),
}

impl<'a> Offsets<'a> {
    /// Those of any kind of list, or of a map.
    pub(super) fn of_list(array: &'a dyn Array) -> Self {
        match array.data_type() {
            DataType::List(_) => Self::Small(array.as_list::<i32>().offsets()),
            DataType::LargeList(_) => Self::Large(array.as_list::<i64>().offsets()),
            DataType::Map(..) => Self::Small(array.as_map().offsets()),
            DataType::ListView(_) => {
                Self::SmallViews(array.as_list_view().offsets(), array.as_list_view().sizes())
            }
            DataType::LargeListView(_) => {
                Self::LargeViews(array.as_list_view().offsets(), array.as_list_view().sizes())
            }
            _ => Self::Even(array.as_fixed_size_list().value_length() as usize),
        }
    }

    #[inline(always)]
    pub fn of_row(self, row: usize) -> Range<usize> {
        match self {
            Self::Small(offsets) => offsets[row] as usize..offsets[row + 1] as usize,
            Self::Large(offsets) => offsets[row] as usize..offsets[row + 1] as usize,
            Self::SmallViews(starts, sizes) => {
                starts[row] as usize..starts[row] as usize + sizes[row] as usize
            }
            Self::LargeViews(starts, sizes) => {
                starts[row] as usize..(starts[row] + sizes[row]) as usize
            }
            Self::Even(size) => row * size..(row + 1) * size,
        }
    }
}

/// The offsets and the bytes of text or binary values that are not views.
pub(crate) fn text_parts(array: &dyn Array) -> (Offsets<'_>, &[u8]) {
    match array.data_type() {
        DataType::Utf8 => {
            let array = array.as_string::<i32>();
            (Offsets::Small(array.offsets()), array.values())
        }
        DataType::LargeUtf8 => {
            let array = array.as_string::<i64>();
            (Offsets::Large(array.offsets()), array.values())
        }
        DataType::Binary => {
            let array = array.as_binary::<i32>();
            (Offsets::Small(array.offsets()), array.values())
        }
        DataType::LargeBinary => {
            let array = array.as_binary::<i64>();
            (Offsets::Large(array.offsets()), array.values())
        }
        _ => {
            let array = array.as_fixed_size_binary();
            (Offsets::Even(array.value_length() as usize), array.value_data())
        }
    }
}

/// Calls `make` with the span of the child that each row of each cut holds.
fn each_cut(
    offsets: &[Offsets<'_>],
    selection: Selection<'_>,
    nulls: Vec<Option<NullBuffer>>,
    mut make: impl FnMut(&[Span], Option<NullBuffer>) -> Result<ArrayRef>,
) -> Result<Vec<ArrayRef>> {
    let describe = |span: Span, out: &mut Vec<Span>| {
        let offsets = offsets[span.source];
        out.extend(span.rows().map(|row| Span::new(span.source, offsets.of_row(row))));
    };
    let mut nulls = nulls.into_iter();
    let arrays = selection.each_described(describe, |spans| make(spans, nulls.next().flatten()));
    arrays.into_iter().collect()
}

fn offsets_of<O: OffsetSizeTrait>(spans: &[Span]) -> Result<OffsetBuffer<O>> {
    let (mut offsets, mut end) = (Vec::with_capacity(spans.len() + 1), 0);
    offsets.push(O::default());
    offsets.extend(spans.iter().map(|span| {
        end += span.len;
        O::usize_as(end)
    }));
    O::from_usize(end).ok_or(ArrowError::OffsetOverflowError(end))?;
    Ok(OffsetBuffer::new(offsets.into()))
}

pub(super) fn gather_text(
    sources: &[&dyn Array],
    selection: Selection<'_>,
    nulls: Vec<Option<NullBuffer>>,
) -> Result<Vec<ArrayRef>> {
    let (offsets, bytes): (Vec<_>, Vec<_>) = sources.iter().map(|&array| text_parts(array)).unzip();
    let text = match sources[0].data_type() {
        DataType::Utf8 => text::<Utf8Type>,
        DataType::LargeUtf8 => text::<LargeUtf8Type>,
        DataType::Binary => text::<BinaryType>,
        _ => text::<LargeBinaryType>,
    };
    each_cut(&offsets, selection, nulls, |spans, nulls| text(&bytes, spans, nulls))
}

fn text<T: ByteArrayType>(
    sources: &[&[u8]],
    spans: &[Span],
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    use arrow::datatypes::ArrowNativeType;
    let offsets = offsets_of::<T::Offset>(spans)?;
    let mut bytes = Vec::with_capacity(offsets[spans.len()].as_usize() + BLOCK_BYTES);
    for (position, span) in spans.iter().enumerate() {
        if let Some(ahead) = spans.get(position + PREFETCH_VALUES) {
            let start = sources[ahead.source].as_ptr().wrapping_add(ahead.start);
            simd::prefetch_line(start);
            simd::prefetch_line(start.wrapping_add(BLOCK_BYTES - 1));
        }
        append(&mut bytes, &sources[span.source][span.start..], span.len);
    }
    // SAFETY: each value is a whole value of a valid array of this type, and the offsets are the
    // running sums of their lengths.
    Ok(Arc::new(unsafe { GenericByteArray::<T>::new_unchecked(offsets, bytes.into(), nulls) }))
}

pub(super) fn gather_lists(
    child: &Mover,
    sources: &[&dyn Array],
    selection: Selection<'_>,
    nulls: Vec<Option<NullBuffer>>,
    copying: Copying,
    buffer: &mut ColumnBuffer,
) -> Result<Vec<ArrayRef>> {
    let offsets: Vec<_> = sources.iter().map(|&source| Offsets::of_list(source)).collect();
    let children = nested::children(sources, 0);
    each_cut(&offsets, selection, nulls, |spans, nulls| {
        let mut values = || child.concat(&children, spans, copying, buffer);
        Ok(match sources[0].data_type() {
            DataType::List(item) => Arc::new(list::<i32>(item, spans, values, nulls)?),
            DataType::LargeList(item) => Arc::new(list::<i64>(item, spans, values, nulls)?),
            DataType::ListView(item) => {
                Arc::new(GenericListViewArray::from(list::<i32>(item, spans, values, nulls)?))
            }
            DataType::LargeListView(item) => {
                Arc::new(GenericListViewArray::from(list::<i64>(item, spans, values, nulls)?))
            }
            DataType::Map(entry, sorted) => {
                let (offsets, entries) = (offsets_of(spans)?, values()?.as_struct().clone());
                Arc::new(MapArray::try_new(Arc::clone(entry), offsets, entries, nulls, *sorted)?)
            }
            _ => {
                let (item, size, ..) = sources[0].as_fixed_size_list().clone().into_parts();
                let len = spans.len();
                Arc::new(FixedSizeListArray::try_new_with_length(
                    item,
                    size,
                    values()?,
                    nulls,
                    len,
                )?)
            }
        })
    })
}

/// The values are made only once the offsets are known to fit.
fn list<O: OffsetSizeTrait>(
    item: &FieldRef,
    spans: &[Span],
    values: impl FnOnce() -> Result<ArrayRef>,
    nulls: Option<NullBuffer>,
) -> Result<GenericListArray<O>> {
    GenericListArray::try_new(Arc::clone(item), offsets_of(spans)?, values()?, nulls)
}
