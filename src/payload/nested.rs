//! Nested types that have views or dictionaries somewhere inside: their children are picked through
//! this crate's `interleave`, and the parent is rebuilt around them.

use std::ops::Range;

use arrow::array::{
    Array, ArrayData, ArrayDataBuilder, ArrayRef, AsArray, OffsetSizeTrait, make_array,
};
use arrow::buffer::Buffer;
use arrow::datatypes::{
    ArrowNativeType, DataType, Int16Type, Int32Type, Int64Type, RunEndIndexType, UnionFields,
    UnionMode,
};
use arrow::error::ArrowError;

use super::{Pick, picked_nulls};

type Built = Result<ArrayDataBuilder, ArrowError>;

/// Whether rows of this type can refer to values that other rows refer to as well.
pub(super) fn shares_values(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Utf8View | BinaryView | Dictionary(..) => true,
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _)
        | Map(item, _)
        | RunEndEncoded(_, item) => shares_values(item.data_type()),
        Struct(fields) => fields.iter().any(|field| shares_values(field.data_type())),
        Union(fields, _) => fields.iter().any(|(_, field)| shares_values(field.data_type())),
        _ => false,
    }
}

/// The child of any kind of list or map, and the part of it that `row` holds.
pub(super) fn elements(array: &dyn Array, row: usize) -> Option<(&dyn Array, Range<usize>)> {
    fn between<O: ArrowNativeType>(offsets: &[O], row: usize) -> Range<usize> {
        offsets[row].as_usize()..offsets[row + 1].as_usize()
    }
    fn viewed<O: OffsetSizeTrait>(array: &dyn Array, row: usize) -> (&dyn Array, Range<usize>) {
        let list = array.as_list_view::<O>();
        let start = list.offsets()[row].as_usize();
        (list.values(), start..start + list.sizes()[row].as_usize())
    }
    Some(match array.data_type() {
        DataType::List(_) => {
            (array.as_list::<i32>().values(), between(array.as_list::<i32>().offsets(), row))
        }
        DataType::LargeList(_) => {
            (array.as_list::<i64>().values(), between(array.as_list::<i64>().offsets(), row))
        }
        DataType::Map(..) => (array.as_map().entries(), between(array.as_map().offsets(), row)),
        DataType::ListView(_) => viewed::<i32>(array, row),
        DataType::LargeListView(_) => viewed::<i64>(array, row),
        DataType::FixedSizeList(_, size) => {
            (array.as_fixed_size_list().values(), row * *size as usize..(row + 1) * *size as usize)
        }
        _ => return None,
    })
}

pub(super) fn interleave(sources: &[&dyn Array], picks: &[Pick]) -> Result<ArrayRef, ArrowError> {
    let data_type = sources[0].data_type();
    if picks.is_empty() {
        return Ok(arrow::array::new_empty_array(data_type));
    }
    let parent =
        ArrayData::builder(data_type.clone()).len(picks.len()).nulls(picked_nulls(sources, picks));
    let built = match data_type {
        DataType::Struct(fields) => (0..fields.len()).try_fold(parent, |parent, field| {
            Ok(parent
                .add_child_data(child(sources, picks, |source| source.as_struct().column(field))?))
        }),
        DataType::Union(fields, mode) => union(parent, sources, picks, fields, *mode),
        DataType::RunEndEncoded(ends, _) => match ends.data_type() {
            DataType::Int16 => runs::<Int16Type>(parent, sources, picks),
            DataType::Int32 => runs::<Int32Type>(parent, sources, picks),
            _ => runs::<Int64Type>(parent, sources, picks),
        },
        DataType::LargeList(_) | DataType::LargeListView(_) => list::<i64>(parent, sources, picks),
        _ => list::<i32>(parent, sources, picks),
    };
    built?.build().map(make_array)
}

fn child<'a>(
    sources: &[&'a dyn Array],
    picks: &[Pick],
    of: impl Fn(&'a dyn Array) -> &'a dyn Array,
) -> Result<ArrayData, ArrowError> {
    let children: Vec<&dyn Array> = sources.iter().map(|&source| of(source)).collect();
    Ok(super::interleave(&children, picks)?.into_data())
}

fn list<O: OffsetSizeTrait>(
    parent: ArrayDataBuilder,
    sources: &[&dyn Array],
    picks: &[Pick],
) -> Built {
    let not_a_list =
        || ArrowError::InvalidArgumentError(format!("{} is not a list", sources[0].data_type()));
    // A source that no pick names may be empty, so it borrows the child of the first that one does.
    let (first, _) = elements(sources[picks[0].0], picks[0].1).ok_or_else(not_a_list)?;
    let (mut children, mut child_picks, mut offsets) =
        (vec![first; sources.len()], Vec::new(), vec![O::default()]);
    for &(source, row) in picks {
        let (child, rows) = elements(sources[source], row).ok_or_else(not_a_list)?;
        let end = child_picks.len() + rows.len();
        offsets.push(O::from_usize(end).ok_or(ArrowError::OffsetOverflowError(end))?);
        children[source] = child;
        child_picks.extend(rows.map(|row| (source, row)));
    }
    let parent = parent.add_child_data(super::interleave(&children, &child_picks)?.into_data());
    Ok(match sources[0].data_type() {
        DataType::FixedSizeList(..) => parent,
        DataType::ListView(_) | DataType::LargeListView(_) => {
            let sizes: Vec<O> = offsets.windows(2).map(|pair| pair[1] - pair[0]).collect();
            offsets.pop();
            parent.add_buffer(Buffer::from_vec(offsets)).add_buffer(Buffer::from_vec(sizes))
        }
        _ => parent.add_buffer(Buffer::from_vec(offsets)),
    })
}

fn union(
    parent: ArrayDataBuilder,
    sources: &[&dyn Array],
    picks: &[Pick],
    fields: &UnionFields,
    mode: UnionMode,
) -> Built {
    let type_ids: Vec<i8> =
        picks.iter().map(|&(source, row)| sources[source].as_union().type_id(row)).collect();
    let mut parent = parent.add_buffer(Buffer::from_slice_ref(&type_ids));
    let mut offsets = vec![0_i32; picks.len()];
    for (type_id, _) in fields.iter() {
        let mut child_picks = Vec::new();
        for (at, &(source, row)) in picks.iter().enumerate() {
            if mode == UnionMode::Sparse || type_ids[at] == type_id {
                offsets[at] = i32::try_from(child_picks.len())
                    .map_err(|_| ArrowError::OffsetOverflowError(at))?;
                child_picks.push((source, sources[source].as_union().value_offset(row)));
            }
        }
        parent = parent.add_child_data(child(sources, &child_picks, |source| {
            source.as_union().child(type_id)
        })?);
    }
    Ok(if mode == UnionMode::Dense { parent.add_buffer(Buffer::from_vec(offsets)) } else { parent })
}

fn runs<R: RunEndIndexType>(
    parent: ArrayDataBuilder,
    sources: &[&dyn Array],
    picks: &[Pick],
) -> Built {
    let physical: Vec<Pick> = picks
        .iter()
        .map(|&(source, row)| (source, sources[source].as_run::<R>().get_physical_index(row)))
        .collect();
    let (mut ends, mut value_picks, mut end) = (Vec::new(), Vec::new(), 0);
    for run in physical.chunk_by(PartialEq::eq) {
        end += run.len();
        ends.push(R::Native::from_usize(end).ok_or(ArrowError::RunEndIndexOverflowError)?);
        value_picks.push(run[0]);
    }
    let ends = arrow::array::PrimitiveArray::<R>::from_iter_values(ends).into_data();
    Ok(parent
        .add_child_data(ends)
        .add_child_data(child(sources, &value_picks, |source| source.as_run::<R>().values())?))
}
