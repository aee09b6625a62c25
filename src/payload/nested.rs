//! The children of nested types, and the two whose rows must be looked up one by one: unions and runs.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, Int64Array, UnionArray, downcast_run_array, make_array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

use super::{ColumnBuffer, Copying, Mover, Result, Span};

/// Child number `child` of a nested array: a field, or the only one.
pub(super) fn child(array: &dyn Array, child: usize) -> &dyn Array {
    match array.data_type() {
        DataType::Struct(_) => array.as_struct().column(child),
        DataType::List(_) => array.as_list::<i32>().values(),
        DataType::LargeList(_) => array.as_list::<i64>().values(),
        DataType::ListView(_) => array.as_list_view::<i32>().values(),
        DataType::LargeListView(_) => array.as_list_view::<i64>().values(),
        DataType::FixedSizeList(..) => array.as_fixed_size_list().values(),
        DataType::Map(..) => array.as_map().entries(),
        DataType::Union(fields, _) => array.as_union().child(fields[child].0),
        _ => downcast_run_array!(array => array.values(), _ => array),
    }
}

pub(super) fn children<'a>(sources: &[&'a dyn Array], position: usize) -> Vec<&'a dyn Array> {
    sources.iter().map(|&source| child(source, position)).collect()
}

/// The run that `row` of a run-end encoded array is in.
pub(super) fn run_of(array: &dyn Array, row: usize) -> usize {
    downcast_run_array!(array => array.get_physical_index(row), _ => row)
}

pub(super) fn gather_union(
    movers: &[Mover],
    sources: &[&dyn Array],
    picks: &[(usize, usize)],
    copying: Copying,
    buffer: &mut ColumnBuffer,
) -> Result<ArrayRef> {
    let unions: Vec<&UnionArray> = sources.iter().map(|source| source.as_union()).collect();
    let (fields, dense) = (unions[0].fields(), unions[0].is_dense());
    let type_ids: Vec<i8> =
        picks.iter().map(|&(source, row)| unions[source].type_id(row)).collect();
    let (mut offsets, mut arrays) = (vec![0_i32; picks.len()], Vec::new());
    for (position, ((type_id, _), mover)) in fields.iter().zip(movers).enumerate() {
        let mut spans = Vec::new();
        for (at, &(source, row)) in picks.iter().enumerate() {
            if !dense || type_ids[at] == type_id {
                offsets[at] =
                    i32::try_from(spans.len()).map_err(|_| ArrowError::OffsetOverflowError(at))?;
                spans.push(Span { source, start: unions[source].value_offset(row), len: 1 });
            }
        }
        arrays.push(mover.concat(&children(sources, position), &spans, copying, buffer)?);
    }
    let offsets = dense.then(|| offsets.into());
    Ok(Arc::new(UnionArray::try_new(fields.clone(), type_ids.into(), offsets, arrays)?))
}

pub(super) fn gather_runs(
    mover: &Mover,
    sources: &[&dyn Array],
    picks: &[(usize, usize)],
    copying: Copying,
    buffer: &mut ColumnBuffer,
) -> Result<ArrayRef> {
    let data_type = sources[0].data_type();
    let DataType::RunEndEncoded(ends_field, _) = data_type else {
        return Err(ArrowError::InvalidArgumentError(format!("{data_type} has no runs")));
    };
    let runs: Vec<_> =
        picks.iter().map(|&(source, row)| (source, run_of(sources[source], row))).collect();
    let (mut ends, mut spans) = (Vec::new(), Vec::new());
    for run in runs.chunk_by(PartialEq::eq) {
        ends.push(ends.last().unwrap_or(&0) + run.len() as i64);
        spans.push(Span { source: run[0].0, start: run[0].1, len: 1 });
    }
    let exact = CastOptions { safe: false, ..CastOptions::default() };
    let ends = cast_with_options(&Int64Array::from(ends), ends_field.data_type(), &exact)?;
    let values = mover.concat(&children(sources, 0), &spans, copying, buffer)?;
    let data = ArrayData::builder(data_type.clone()).len(picks.len());
    data.child_data(vec![ends.into_data(), values.into_data()]).build().map(make_array)
}

/// The types of the arrays inside one of `data_type`, as Arrow lists them.
pub(crate) fn child_types(data_type: &DataType) -> Vec<&DataType> {
    use DataType::*;
    match data_type {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _)
        | Map(item, _) => vec![item.data_type()],
        Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        Union(fields, _) => fields.iter().map(|(_, field)| field.data_type()).collect(),
        RunEndEncoded(ends, values) => vec![ends.data_type(), values.data_type()],
        Dictionary(_, values) => vec![values],
        _ => Vec::new(),
    }
}
