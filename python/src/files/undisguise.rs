//! Keys that travel as plain bytes, in a form that sorts as their values do.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, Decimal128Array, Decimal256Array, ListArray, StructArray,
};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, i256};
use arrow::error::ArrowError;

use super::carried::{DECIMAL, DISGUISE, INT96, children};
use crate::keys::Decode;

type Decoded = Result<ArrayRef, ArrowError>;

const JULIAN_DAY_OF_1970: i64 = 2_440_588;

/// `None` if nothing in `field` is disguised.
pub fn decoder(field: &Field) -> Option<Decode> {
    Some(match field.metadata().get(DISGUISE).map(String::as_str) {
        Some(INT96) => nanoseconds,
        Some(DECIMAL) => unscaled,
        Some(_) => big_endian_parts,
        None => {
            children(field.data_type()).iter().find_map(|child| decoder(child)).map(|_| nested)?
        }
    })
}

fn nested(array: &ArrayRef) -> Decoded {
    let decoded = |field: &FieldRef, array: &ArrayRef| -> Result<_, ArrowError> {
        let array = decoder(field).map_or(Ok(Arc::clone(array)), |decode| decode(array))?;
        Ok((Arc::new(Field::new(field.name(), array.data_type().clone(), true)), array))
    };
    let (fields, nulls) = (children(array.data_type()), array.nulls().cloned());
    if let Some(lists) = array.as_list_opt::<i32>() {
        let (item, values) = decoded(&fields[0], lists.values())?;
        return Ok(Arc::new(ListArray::try_new(item, lists.offsets().clone(), values, nulls)?));
    }
    let columns = fields.iter().zip(array.as_struct().columns());
    let (fields, columns): (Vec<_>, _) =
        columns.map(|(field, column)| decoded(field, column)).collect::<Result<_, _>>()?;
    Ok(Arc::new(StructArray::try_new(fields.into(), columns, nulls)?))
}

/// Nanoseconds within a day, and then the day, both little-endian.
fn nanoseconds(times: &ArrayRef) -> Decoded {
    let time = |bytes: &[u8]| {
        let (nanoseconds, day) = bytes.split_first_chunk()?;
        let (nanoseconds, day) =
            (i64::from_le_bytes(*nanoseconds), i32::from_le_bytes(*day.first_chunk()?));
        // Spark's most distant times wrap around as it writes them, and again as it reads them.
        let midnight = (i64::from(day) - JULIAN_DAY_OF_1970).wrapping_mul(86_400_000_000);
        Some(
            i128::from(midnight.wrapping_add(nanoseconds / 1000)) * 1000
                + i128::from(nanoseconds % 1000),
        )
    };
    Ok(Arc::new(
        times
            .as_fixed_size_binary()
            .iter()
            .map(|bytes| bytes.and_then(time))
            .collect::<Decimal128Array>(),
    ))
}

/// Two's complement, big-endian, in as few bytes as it takes.
fn unscaled(decimals: &ArrayRef) -> Decoded {
    let value = |bytes: &[u8]| {
        let mut wide = [if bytes.first().is_some_and(|&high| high >= 0x80) { 0xff } else { 0 }; 32];
        wide.iter_mut().rev().zip(bytes.iter().rev()).for_each(|(wide, &byte)| *wide = byte);
        i256::from_be_bytes(wide)
    };
    let decimals = cast(decimals, &DataType::LargeBinary)?;
    Ok(Arc::new(
        decimals
            .as_binary::<i64>()
            .iter()
            .map(|bytes| bytes.map(value))
            .collect::<Decimal256Array>(),
    ))
}

/// Months, days and milliseconds, each little-endian.
fn big_endian_parts(intervals: &ArrayRef) -> Decoded {
    let swapped = |bytes: &[u8]| {
        bytes.chunks(4).flat_map(|part| part.iter().rev().copied()).collect::<Vec<u8>>()
    };
    Ok(Arc::new(
        intervals
            .as_fixed_size_binary()
            .iter()
            .map(|bytes| bytes.map(swapped))
            .collect::<BinaryArray>(),
    ))
}
