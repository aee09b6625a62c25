//! Casting one input's columns to the types that all inputs share.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeBinaryArray, ListArray, StructArray, new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    DataType, Date64Type, FieldRef, IntervalDayTimeType, IntervalUnit, IntervalYearMonthType,
};

use crate::errors::Attempt;
use crate::files::carried::matched;

const MILLISECONDS_IN_A_DAY: i64 = 86_400_000;

/// `columns`, which have these `names`, in the order and the types of `fields`.
pub fn conformed(
    names: &[&str],
    columns: &[ArrayRef],
    fields: &[FieldRef],
) -> Attempt<Vec<ArrayRef>> {
    let wanted = fields.iter().map(|field| field.name().as_str());
    let positions = matched(wanted, names.iter().copied()).ok_or("its columns have changed")?;
    let column = |(field, position): (&FieldRef, usize)| {
        cast(&columns[position], field.data_type())
            .map_err(|error| format!("its column {}: {error}", field.name()).into())
    };
    fields.iter().zip(positions).map(column).collect()
}

pub fn cast(array: &ArrayRef, to: &DataType) -> Attempt<ArrayRef> {
    let nulls = array.nulls().cloned();
    Ok(match (array.data_type(), to) {
        (from, _) if from == to => Arc::clone(array),
        (DataType::Null, _) => new_null_array(to, array.len()),
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let rows = array.as_struct();
            let columns = conformed(&rows.column_names(), rows.columns(), fields)?;
            Arc::new(StructArray::try_new(fields.clone(), columns, nulls)?)
        }
        (DataType::List(_), DataType::List(item)) => {
            let lists = array.as_list::<i32>();
            let values = cast(lists.values(), item.data_type())?;
            Arc::new(ListArray::try_new(Arc::clone(item), lists.offsets().clone(), values, nulls)?)
        }
        (DataType::Interval(IntervalUnit::YearMonth), _) => {
            let months = array.as_primitive::<IntervalYearMonthType>().iter();
            intervals(months.map(|months| months.map(|months| [months, 0, 0])))?
        }
        (DataType::Interval(IntervalUnit::DayTime), _) => {
            let spans = array.as_primitive::<IntervalDayTimeType>().iter();
            intervals(spans.map(|span| span.map(|span| [0, span.days, span.milliseconds])))?
        }
        (from, _) => {
            let mut dates = array.as_primitive_opt::<Date64Type>().into_iter().flatten().flatten();
            if dates.any(|date| date % MILLISECONDS_IN_A_DAY != 0) {
                return Err(
                    format!("a {from} has a time of day, which Parquet's dates lack").into()
                );
            }
            cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?
        }
    })
}

/// From months, days and milliseconds, as Parquet stores them.
fn intervals(parts: impl Iterator<Item = Option<[i32; 3]>>) -> Attempt<ArrayRef> {
    let bytes = parts.map(|parts| parts.map(|parts| parts.map(i32::to_le_bytes).concat()));
    Ok(Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(bytes, 12)?))
}
