//! A Parquet schema, kept exactly.
//!
//! Arrow would change some values on their way through: INT96 times, decimals of no fixed length and
//! intervals. Those travel as plain bytes, which Parquet encodes in the same way.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, Decimal128Array, Decimal256Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, i256};
use arrow::error::ArrowError;
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::ParquetError;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, Type, TypePtr};

use crate::errors::{Fault, Result};
use crate::keys::{Decode, Key};

const JULIAN_DAY_OF_1970: i64 = 2_440_588;

pub struct Stored {
    /// As it is written.
    pub schema: SchemaDescPtr,
    /// As it is decoded and encoded.
    pub carried: SchemaDescPtr,
}

impl Stored {
    pub fn new(schema: &SchemaDescriptor) -> std::result::Result<Self, ParquetError> {
        // A logical type from the future cannot be written, since only its number was read.
        let is_unknown = |leaf: &Type| {
            matches!(leaf.get_basic_info().logical_type_ref(), Some(LogicalType::_Unknown { .. }))
        };
        let known = bare_where(&schema.root_schema_ptr(), &is_unknown)?;
        let carried = bare_where(&known, &|leaf| decoder(leaf).is_some())?;
        Ok(Self {
            schema: Arc::new(SchemaDescriptor::new(known)),
            carried: Arc::new(SchemaDescriptor::new(carried)),
        })
    }

    pub fn is_disguised(&self, leaf: usize) -> bool {
        decoder(self.schema.column(leaf).self_type()).is_some()
    }

    /// The leaves of a top-level column.
    pub fn leaves(&self, column: usize) -> impl Iterator<Item = usize> {
        (0..self.schema.num_columns())
            .filter(move |&leaf| self.schema.get_column_root_idx(leaf) == column)
    }

    /// For those of `keys` that travel as bytes.
    pub fn decoders(&self, keys: &[Key]) -> Result<Vec<(usize, Decode)>> {
        let mut decoders = Vec::new();
        for &Key { column, .. } in
            keys.iter().filter(|key| self.leaves(key.column).any(|leaf| self.is_disguised(leaf)))
        {
            let field = &self.schema.root_schema().get_fields()[column];
            let plain =
                self.leaves(column).all(|leaf| self.schema.column(leaf).max_rep_level() == 0);
            let decode = decoder(field).filter(|_| plain).ok_or_else(|| {
                let name = field.name();
                Fault::value(format!(
                    "cannot sort by {name}: it has INT96 times, intervals or legacy decimals inside"
                ))
            })?;
            decoders.push((column, decode));
        }
        Ok(decoders)
    }
}

fn decoder(field: &Type) -> Option<Decode> {
    match (
        field.is_primitive().then(|| field.get_physical_type())?,
        field.get_basic_info().converted_type(),
    ) {
        (Physical::INT96, _) => Some(nanoseconds),
        (Physical::BYTE_ARRAY, ConvertedType::DECIMAL) => Some(unscaled),
        (_, ConvertedType::INTERVAL) => Some(big_endian_parts),
        _ => None,
    }
}

/// `field`, with the leaves that `is_chosen` as plain values of no logical type.
fn bare_where(
    field: &TypePtr,
    is_chosen: &dyn Fn(&Type) -> bool,
) -> std::result::Result<TypePtr, ParquetError> {
    Ok(Arc::new(match field.as_ref() {
        Type::GroupType { basic_info, fields } => {
            let fields = fields
                .iter()
                .map(|field| bare_where(field, is_chosen))
                .collect::<std::result::Result<_, _>>()?;
            Type::GroupType { basic_info: basic_info.clone(), fields }
        }
        Type::PrimitiveType { basic_info, physical_type, type_length, .. } if is_chosen(field) => {
            let (physical, length) = match physical_type {
                Physical::INT96 => (Physical::FIXED_LEN_BYTE_ARRAY, 12),
                other => (*other, *type_length),
            };
            Type::primitive_type_builder(basic_info.name(), physical)
                .with_repetition(basic_info.repetition())
                .with_id(basic_info.has_id().then(|| basic_info.id()))
                .with_length(length)
                .build()?
        }
        other => other.clone(),
    }))
}

/// Nanoseconds within a day, and then the day, both little-endian.
fn nanoseconds(times: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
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
fn unscaled(decimals: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
    let value = |bytes: &[u8]| {
        let mut wide = [if bytes.first().is_some_and(|&high| high >= 0x80) { 0xff } else { 0 }; 32];
        wide.iter_mut().rev().zip(bytes.iter().rev()).for_each(|(wide, &byte)| *wide = byte);
        i256::from_be_bytes(wide)
    };
    let decimals = cast(decimals, &DataType::BinaryView)?;
    Ok(Arc::new(
        decimals.as_binary_view().iter().map(|bytes| bytes.map(value)).collect::<Decimal256Array>(),
    ))
}

/// Months, days and milliseconds, each little-endian.
fn big_endian_parts(intervals: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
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
