//! A key of any type, as columns that are numbers or text.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, UInt8Array, UInt64Array,
    downcast_run_array, new_null_array,
};
use arrow::compute::{SortOptions, cast, nullif, take};
use arrow::datatypes::{
    DataType, Int32Type, Int64Type, IntervalDayTimeType, IntervalMonthDayNanoType, IntervalUnit,
};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};

use super::Codec;
use crate::payload::is_text;

type Columns = Vec<(ArrayRef, SortOptions)>;

/// Columns that sort as `key` does, the first deciding first. Most keys are their own.
///
/// The types of the result depend only on that of `key`. Fails if that has no order.
pub(crate) fn key_columns(key: &ArrayRef, options: SortOptions) -> Result<Columns, ArrowError> {
    let all =
        |columns: Vec<ArrayRef>| Ok(columns.into_iter().map(|column| (column, options)).collect());
    match key.data_type() {
        DataType::Null => all(vec![new_null_array(&DataType::UInt8, key.len())]),
        DataType::Boolean => all(vec![cast(key, &DataType::UInt8)?]),
        DataType::Interval(IntervalUnit::DayTime) => {
            let key = key.as_primitive::<IntervalDayTimeType>();
            all(vec![
                Arc::new(key.unary::<_, Int32Type>(|value| value.days)),
                Arc::new(key.unary::<_, Int32Type>(|value| value.milliseconds)),
            ])
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let key = key.as_primitive::<IntervalMonthDayNanoType>();
            all(vec![
                Arc::new(key.unary::<_, Int32Type>(|value| value.months)),
                Arc::new(key.unary::<_, Int32Type>(|value| value.days)),
                Arc::new(key.unary::<_, Int64Type>(|value| value.nanoseconds)),
            ])
        }
        DataType::Dictionary(_, values) if !is_text(values) => {
            let key = key.as_any_dictionary();
            key_columns(&take(key.values(), key.keys(), None)?, options)
        }
        DataType::Dictionary(..) => all(vec![Arc::clone(key)]),
        DataType::RunEndEncoded(..) => key_columns(&unrolled(key)?, options),
        DataType::Struct(_) => fields(key, options),
        plain if is_text(plain) || Codec::new(plain, false).is_some() => all(vec![Arc::clone(key)]),
        // The last resort, for lists and unions. The bytes have the direction and the nulls in them.
        other => {
            let field = SortField::new_with_options(other.clone(), options);
            let rows =
                RowConverter::new(vec![field])?.convert_columns(std::slice::from_ref(key))?;
            let bytes = LargeBinaryArray::from_iter_values(rows.iter().map(|row| row.data()));
            Ok(vec![(Arc::new(bytes), SortOptions::default())])
        }
    }
}

/// Whether a struct is null, and then its fields, which are all null where it is.
fn fields(key: &ArrayRef, options: SortOptions) -> Result<Columns, ArrowError> {
    let presence = UInt8Array::new(vec![0; key.len()].into(), key.nulls().cloned());
    let mut columns: Columns = vec![(Arc::new(presence), options)];
    let absent = key.nulls().map(|nulls| BooleanArray::new(!nulls.inner(), None));
    for field in key.as_struct().columns() {
        for (column, options) in key_columns(field, options)? {
            let masked = absent.as_ref().map(|absent| nullif(&column, absent)).transpose()?;
            columns.push((masked.unwrap_or(column), options));
        }
    }
    Ok(columns)
}

/// The value of each row of a run-end encoded array. Text is repeated by reference.
fn unrolled(key: &dyn Array) -> Result<ArrayRef, ArrowError> {
    let rows: Vec<u64> = (0..key.len() as u64).collect();
    let (values, runs) = downcast_run_array!(
        key => (key.values(), key.get_physical_indices(&rows)?),
        other => return Err(ArrowError::InvalidArgumentError(format!("{other} has no runs")))
    );
    let values = match values.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => cast(values, &DataType::Utf8View)?,
        DataType::Binary | DataType::LargeBinary => cast(values, &DataType::BinaryView)?,
        _ => Arc::clone(values),
    };
    take(&values, &UInt64Array::from_iter_values(runs.into_iter().map(|run| run as u64)), None)
}
