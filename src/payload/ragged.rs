//! Text and lists, whose rows are spans of a child.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, GenericByteArray, GenericListArray,
    GenericListViewArray, MapArray, OffsetSizeTrait,
};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowNativeType, BinaryType, ByteArrayType, DataType, FieldRef, LargeBinaryType, LargeUtf8Type,
    Utf8Type,
};
use arrow::error::ArrowError;

use super::fixed::{self, BLOCK_BYTES, Blocks};
use super::rows::narrow;
use super::{ColumnBuffer, Copying, Mover, Result, Selection, Span, nested};

/// Text and lists of more than this many bytes a row are copied only once, from the input to the
/// output. For shorter ones, copies in cache are cheaper than one read from anywhere in memory.
pub(crate) const MAX_MOVED_TWICE_BYTES: usize = 128;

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

fn offsets_of<O: OffsetSizeTrait>(
    lens: impl ExactSizeIterator<Item = usize>,
) -> Result<OffsetBuffer<O>> {
    let (mut offsets, mut end) = (vec![O::default(); lens.len() + 1], 0);
    for (offset, len) in offsets[1..].iter_mut().zip(lens) {
        end += len;
        *offset = O::usize_as(end);
    }
    checked(offsets, end)
}

/// `offsets`, unless the last of them, `end`, has wrapped around.
fn checked<O: OffsetSizeTrait>(offsets: Vec<O>, end: usize) -> Result<OffsetBuffer<O>> {
    O::from_usize(end).ok_or(ArrowError::OffsetOverflowError(end))?;
    Ok(OffsetBuffer::new(offsets.into()))
}

pub(super) fn gather_text(
    sources: &[&dyn Array],
    selection: Selection<'_>,
    nulls: Vec<Option<NullBuffer>>,
    buffer: &mut ColumnBuffer,
) -> Result<Vec<ArrayRef>> {
    let gather = match sources[0].data_type() {
        DataType::Utf8 => gather_typed_text::<Utf8Type>,
        DataType::LargeUtf8 => gather_typed_text::<LargeUtf8Type>,
        DataType::Binary => gather_typed_text::<BinaryType>,
        _ => gather_typed_text::<LargeBinaryType>,
    };
    gather(sources, selection, nulls, buffer)
}

fn gather_typed_text<T: ByteArrayType>(
    sources: &[&dyn Array],
    selection: Selection<'_>,
    nulls: Vec<Option<NullBuffer>>,
    buffer: &mut ColumnBuffer,
) -> Result<Vec<ArrayRef>> {
    let arrays = sources.iter().map(|source| source.as_bytes::<T>());
    let (offsets, bytes): (Vec<&[T::Offset]>, Vec<&[u8]>) =
        arrays.map(|array| (array.value_offsets(), array.value_data())).unzip();
    let text_of = |span: &Span| {
        let offsets = offsets[span.source];
        Span::new(
            span.source,
            offsets[span.start].as_usize()..offsets[span.start + span.len].as_usize(),
        )
    };
    let array = |offsets, bytes: Buffer, nulls| {
        // SAFETY: each value is a whole value of a valid array of this type, and the offsets are
        // the running sums of their lengths.
        Ok(Arc::new(unsafe { GenericByteArray::<T>::new_unchecked(offsets, bytes, nulls) })
            as ArrayRef)
    };
    let each_end = |span: &Span, end: usize| {
        let offsets = &offsets[span.source][span.start..=span.start + span.len];
        offsets[1..].iter().map(move |offset| end + offset.as_usize() - offsets[0].as_usize())
    };
    let Some(order) = selection.order else {
        let concat = |(cut, nulls): (&Range<usize>, _)| {
            let spans = narrow(selection.spans, cut.clone());
            let (texts, mut ends, mut end) = (
                spans.iter().map(text_of).collect::<Vec<_>>(),
                Vec::with_capacity(cut.len() + 1),
                0,
            );
            ends.push(T::Offset::default());
            for (span, text) in spans.iter().zip(&texts) {
                ends.extend(each_end(span, end).map(T::Offset::usize_as));
                end += text.len;
            }
            let offsets = checked(ends, end)?;
            array(offsets, fixed::concat(&bytes, 1, &texts), nulls)
        };
        return selection.cuts.iter().zip(nulls).map(concat).collect();
    };

    let (texts, rows) =
        (selection.spans.iter().map(text_of).collect::<Vec<_>>(), selection.source_rows());
    let total: usize = texts.iter().map(|text| text.len).sum();
    if total > (MAX_MOVED_TWICE_BYTES * rows).min(u32::MAX as usize) {
        let describe = |span: Span, out: &mut Vec<Span>| {
            out.extend(span.rows().map(|row| text_of(&Span::new(span.source, row..row + 1))));
        };
        let mut nulls = nulls.into_iter();
        let copy = |texts: &[Span]| {
            array(
                offsets_of(texts.iter().map(|text| text.len))?,
                fixed::concat(&bytes, 1, texts),
                nulls.next().flatten(),
            )
        };
        return selection.each_described(describe, copy).into_iter().collect();
    }

    // Short values are loaded end to end like fixed ones, and each is then copied as one block.
    let mut ends = Vec::with_capacity(rows + 1);
    ends.push(0_u32);
    for span in selection.spans {
        ends.extend(each_end(span, ends[ends.len() - 1] as usize).map(|end| end as u32));
    }
    buffer.load(&bytes, 1, &texts);
    let loaded = buffer.bytes(total + BLOCK_BYTES);
    let take = |(cut, nulls): (&Range<usize>, _)| {
        let texts: Vec<[u32; 2]> = order[cut.clone()]
            .iter()
            .map(|&at| [ends[at as usize], ends[at as usize + 1]])
            .collect();
        let offsets =
            offsets_of::<T::Offset>(texts.iter().map(|[start, end]| (end - start) as usize))?;
        let mut out = Blocks::new(offsets[texts.len()].as_usize());
        texts
            .iter()
            .for_each(|&[start, end]| out.push(&loaded[start as usize..], (end - start) as usize));
        array(offsets, out.finish(), nulls)
    };
    selection.cuts.iter().zip(nulls).map(take).collect()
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
    let describe = |span: Span, out: &mut Vec<Span>| {
        let offsets = offsets[span.source];
        out.extend(span.rows().map(|row| Span::new(span.source, offsets.of_row(row))));
    };
    let mut nulls = nulls.into_iter();
    let arrays = selection.each_described(describe, |spans| -> Result<ArrayRef> {
        let (nulls, joined) = (nulls.next().flatten(), joined(spans));
        let mut values = || child.concat(&children, &joined, copying, buffer);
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
                let (offsets, entries) =
                    (offsets_of(spans.iter().map(|span| span.len))?, values()?.as_struct().clone());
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
    });
    arrays.into_iter().collect()
}

/// The same rows, in as few spans as will do.
fn joined(spans: &[Span]) -> Vec<Span> {
    let mut joined: Vec<Span> = Vec::with_capacity(spans.len());
    for span in spans.iter().filter(|span| span.len > 0) {
        match joined.last_mut() {
            Some(last) if (last.source, last.rows().end) == (span.source, span.start) => {
                last.len += span.len
            }
            _ => joined.push(*span),
        }
    }
    joined
}

/// The values are made only once the offsets are known to fit.
fn list<O: OffsetSizeTrait>(
    item: &FieldRef,
    spans: &[Span],
    values: impl FnOnce() -> Result<ArrayRef>,
    nulls: Option<NullBuffer>,
) -> Result<GenericListArray<O>> {
    GenericListArray::try_new(
        Arc::clone(item),
        offsets_of(spans.iter().map(|span| span.len))?,
        values()?,
        nulls,
    )
}
