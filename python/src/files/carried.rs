//! The Arrow types in which a Parquet schema's values travel unchanged: only structs, lists and leaves.
//!
//! Arrow would alter some values on their way through: INT96 times, decimals of no fixed length and
//! intervals. Those travel in disguise, as plain bytes, which Parquet encodes in the same way.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{ConvertedType, LogicalType, Repetition, Type as Physical};
use parquet::errors::Result;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, Type, TypePtr};

/// The key of a field's metadata that names its disguise.
pub const DISGUISE: &str = "disguise";
pub const INT96: &str = "INT96";
pub const DECIMAL: &str = "DECIMAL";
pub const INTERVAL: &str = "INTERVAL";

/// The widest that Arrow has.
const MOST_DECIMAL_BYTES: i32 = 32;

pub struct Carried {
    /// The schema by which the file is decoded. Its leaves have the same pages as the file's own.
    pub schema: SchemaDescPtr,
    pub fields: Fields,
}

impl Carried {
    /// The text of a top-level column that `has_few_values` travels as a dictionary.
    pub fn new(stored: &SchemaDescriptor, has_few_values: impl Fn(&str) -> bool) -> Result<Self> {
        let columns =
            stored.root_schema().get_fields().iter().map(carried).collect::<Result<_>>()?;
        let schema = Arc::new(SchemaDescriptor::new(root_of(stored.name(), columns)?));
        let mut leaves = stored.columns().iter();
        let mut narrowed = |field: &Field| {
            let Some(leaf) = leaves.next() else { return field.clone() };
            let is_small = || {
                leaf.path().parts().len() == 1
                    && leaf.max_rep_level() == 0
                    && has_few_values(leaf.name())
            };
            let data_type = match (field.data_type(), leaf.physical_type()) {
                (text @ (DataType::Utf8 | DataType::Binary), _) if is_small() => {
                    DataType::Dictionary(Box::new(DataType::Int32), Box::new(text.clone()))
                }
                // Views refer to a page where it lies, and to a dictionary's value without repeating it.
                (DataType::Utf8, _) => DataType::Utf8View,
                (DataType::Binary, _) => DataType::BinaryView,
                (&DataType::Decimal128(digits, scale), Physical::INT32) => {
                    DataType::Decimal32(digits, scale)
                }
                (&DataType::Decimal128(digits, scale), Physical::INT64) => {
                    DataType::Decimal64(digits, scale)
                }
                (other, _) => other.clone(),
            };
            let disguise = disguise(leaf.self_type()).map(|name| (DISGUISE.into(), name.into()));
            field.clone().with_data_type(data_type).with_metadata(HashMap::from_iter(disguise))
        };
        let plain = parquet_to_arrow_schema(&schema, None)?;
        let fields = plain.fields().iter().map(|field| with_leaves(field, &mut narrowed)).collect();
        Ok(Self { schema, fields })
    }
}

fn with_leaves(field: &Field, map: &mut impl FnMut(&Field) -> Field) -> Field {
    field.clone().with_data_type(match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| with_leaves(field, map)).collect())
        }
        DataType::List(item) => DataType::List(Arc::new(with_leaves(item, map))),
        _ => return map(field),
    })
}

/// The fields directly within one of any type.
pub fn children(data_type: &DataType) -> &[FieldRef] {
    match data_type {
        DataType::Struct(fields) => fields,
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    }
}

/// For each leaf in order, the positions that lead to it and its field.
pub fn leaves(fields: &[FieldRef]) -> Vec<(Vec<usize>, &FieldRef)> {
    let mut all = Vec::new();
    for (position, field) in fields.iter().enumerate() {
        let within = leaves(children(field.data_type()));
        let own = within.is_empty().then(|| (Vec::new(), field));
        for (mut way, leaf) in own.into_iter().chain(within) {
            way.insert(0, position);
            all.push((way, leaf));
        }
    }
    all
}

/// For each of `wanted`, its position in `found`. Equal names are paired in their order.
pub fn matched<'a>(
    wanted: impl Iterator<Item = &'a str> + Clone,
    found: impl DoubleEndedIterator<Item = &'a str> + ExactSizeIterator + Clone,
) -> Option<Vec<usize>> {
    let count = found.len();
    if wanted.clone().eq(found.clone()) {
        return Some((0..count).collect());
    }
    let mut positions = HashMap::<_, Vec<_>>::new();
    found.enumerate().rev().for_each(|(at, name)| positions.entry(name).or_default().push(at));
    let matched: Option<Vec<_>> = wanted.map(|name| positions.get_mut(name)?.pop()).collect();
    matched.filter(|matched| matched.len() == count)
}

pub fn disguise(leaf: &Type) -> Option<&'static str> {
    let &Type::PrimitiveType { physical_type, type_length, .. } = leaf else { return None };
    let is_beyond_arrow = physical_type == Physical::BYTE_ARRAY
        || physical_type == Physical::FIXED_LEN_BYTE_ARRAY && type_length > MOST_DECIMAL_BYTES;
    match leaf.get_basic_info().converted_type() {
        _ if physical_type == Physical::INT96 => Some(INT96),
        ConvertedType::DECIMAL if is_beyond_arrow => Some(DECIMAL),
        ConvertedType::INTERVAL => Some(INTERVAL),
        _ => None,
    }
}

/// The most decimal digits that `bytes` always hold.
pub fn digits_in(bytes: i32) -> i32 {
    (f64::from(8 * bytes - 1) * std::f64::consts::LOG10_2) as i32
}

pub fn has_unknown_type(field: &Type) -> bool {
    matches!(field.get_basic_info().logical_type_ref(), Some(LogicalType::_Unknown { .. }))
}

pub fn is_always_null(field: &Type) -> bool {
    field.get_basic_info().logical_type_ref() == Some(&LogicalType::Unknown)
}

pub fn root_of(name: &str, columns: Vec<TypePtr>) -> Result<TypePtr> {
    Ok(Arc::new(Type::group_type_builder(name).with_fields(columns).build()?))
}

/// A leaf of no logical type that has the same pages as `leaf`, and that Arrow can fill.
pub fn bare(leaf: &Type) -> Result<Type> {
    let &Type::PrimitiveType { physical_type, type_length, .. } = leaf else {
        return Ok(leaf.clone());
    };
    let (physical, length) = match physical_type {
        _ if is_always_null(leaf) => (Physical::INT32, -1),
        Physical::INT96 => (Physical::FIXED_LEN_BYTE_ARRAY, 12),
        other => (other, type_length),
    };
    Type::primitive_type_builder(leaf.name(), physical)
        .with_repetition(leaf.get_basic_info().repetition())
        .with_logical_type(is_always_null(leaf).then_some(LogicalType::Unknown))
        .with_length(length)
        .build()
}

fn carried(field: &TypePtr) -> Result<TypePtr> {
    let info = field.get_basic_info();
    Ok(Arc::new(match field.as_ref() {
        // Arrow's maps cannot have null keys, which some files allow. Lists of pairs can.
        Type::GroupType { fields, .. } => {
            let mut fields = fields.iter().map(carried).collect::<Result<Vec<_>>>()?;
            if is_map(field) {
                let names = ["key", "value"].into_iter();
                let named =
                    |(field, name): (&TypePtr, _)| Shell { name, ..Shell::of(field) }.around(field);
                let pair =
                    fields[0].get_fields().iter().zip(names).map(named).collect::<Result<_>>()?;
                fields[0] = Shell::of(&fields[0]).group(None, pair)?;
            }
            let is_list = is_map(field) || info.converted_type() == ConvertedType::LIST;
            let shell = Shell { id: None, ..Shell::of(field) };
            return shell.group(is_list.then_some(LogicalType::List), fields);
        }
        _ if disguise(field).is_some() || has_unknown_type(field) || is_always_null(field) => {
            bare(field)?
        }
        // Arrow's reader calls it text, but decodes it as bytes.
        _ if info.converted_type() == ConvertedType::JSON => {
            Type::primitive_type_builder(info.name(), Physical::BYTE_ARRAY)
                .with_repetition(info.repetition())
                .with_logical_type(Some(LogicalType::String))
                .build()?
        }
        // Arrow's writer takes the width from the precision, so the precision must fill the width.
        &Type::PrimitiveType {
            physical_type: Physical::FIXED_LEN_BYTE_ARRAY,
            type_length,
            scale,
            ..
        } if info.converted_type() == ConvertedType::DECIMAL => {
            Type::primitive_type_builder(info.name(), Physical::FIXED_LEN_BYTE_ARRAY)
                .with_repetition(info.repetition())
                .with_converted_type(ConvertedType::DECIMAL)
                .with_length(type_length)
                .with_precision(digits_in(type_length))
                .with_scale(scale)
                .build()?
        }
        _ => return Ok(Arc::clone(field)),
    }))
}

/// Some writers mark the map, some its pairs, and some both.
pub fn is_map(field: &Type) -> bool {
    let info = field.get_basic_info();
    matches!(info.converted_type(), ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE)
        && info.repetition() != Repetition::REPEATED
        && matches!(field.get_fields(), [pair] if pair.is_group() && pair.get_fields().len() <= 2)
}

/// What a Parquet field has besides its type.
#[derive(Clone, Copy)]
pub struct Shell<'a> {
    pub name: &'a str,
    pub repetition: Repetition,
    pub id: Option<i32>,
}

impl<'a> Shell<'a> {
    pub fn of(field: &'a Type) -> Self {
        let info = field.get_basic_info();
        Self {
            name: info.name(),
            repetition: info.repetition(),
            id: info.has_id().then(|| info.id()),
        }
    }

    pub fn group(self, logical: Option<LogicalType>, fields: Vec<TypePtr>) -> Result<TypePtr> {
        let builder = Type::group_type_builder(self.name).with_repetition(self.repetition);
        Ok(Arc::new(
            builder.with_id(self.id).with_logical_type(logical).with_fields(fields).build()?,
        ))
    }

    /// A field with the type of `field`.
    pub fn around(self, field: &Type) -> Result<TypePtr> {
        let info = field.get_basic_info();
        let (converted, logical) = (info.converted_type(), info.logical_type_ref().cloned());
        Ok(Arc::new(match field {
            Type::GroupType { fields, .. } => Type::group_type_builder(self.name)
                .with_repetition(self.repetition)
                .with_id(self.id)
                .with_converted_type(converted)
                .with_logical_type(logical)
                .with_fields(fields.clone())
                .build()?,
            &Type::PrimitiveType { physical_type, type_length, scale, precision, .. } => {
                Type::primitive_type_builder(self.name, physical_type)
                    .with_repetition(self.repetition)
                    .with_id(self.id)
                    .with_converted_type(converted)
                    .with_logical_type(logical)
                    .with_length(type_length)
                    .with_precision(precision)
                    .with_scale(scale)
                    .build()?
            }
        }))
    }
}
