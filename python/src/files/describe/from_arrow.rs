//! Describing an IPC file, with Parquet types that every reader understands.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, Schema, TimeUnit};
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{LogicalType, Type as Physical};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::description::Description;
use super::note::{EXTENSION, categories_of};
use super::storage::Storage;
use crate::errors::Attempt;
use crate::files::carried::{Shell, leaves, root_of};
use crate::files::format::{MOST_LEAVES, MOST_LEVELS, too_deep, too_wide};
use crate::files::read::cast;
use crate::files::read::ipc::Ipc;
use crate::files::read::slice::{as_pair, dictionary_id};

pub fn of_ipc(ipc: &Ipc) -> Attempt<Description> {
    let (note, schema) = converted(ipc.schema.fields())?;
    let mut description = Description::new(Arc::new(schema));
    for (storage, (_, leaf)) in description.storage.iter_mut().zip(leaves(&note)) {
        *storage = Storage {
            has_many_values: true,
            categories: categories_of(leaf),
            ..Storage::default()
        };
    }
    let ids: Vec<_> = leaves(&note).into_iter().map(|(_, leaf)| dictionary_id(leaf)).collect();
    ipc.visit_dictionaries(|id, values| {
        let users = description.storage.iter_mut().zip(&ids).filter(|(_, own)| **own == Some(id));
        for categories in users.filter_map(|(storage, _)| storage.categories.as_mut()) {
            for value in cast(values, &DataType::BinaryView)?.as_binary_view().iter().flatten() {
                categories.add(&[&(value.len() as u32).to_le_bytes(), value].concat());
            }
        }
        Ok(())
    })?;
    for field in ipc
        .schema
        .flattened_fields()
        .into_iter()
        .filter(|field| field.dict_is_ordered() == Some(true))
    {
        if matches!(field.data_type(), DataType::Dictionary(_, values) if !is_text(values)) {
            let name = field.name();
            description.notices.insert(format!(
                "the order of the categories of {name} is dropped: Parquet keeps only that of text"
            ));
        }
    }
    if ipc.has_other_metadata {
        description
            .notices
            .insert("the metadata of single batches and of the IPC footer is dropped".into());
    }
    description.note = Some(note);
    Ok(description)
}

/// The fields for the note, and the schema.
pub fn converted(fields: &Fields) -> Attempt<(Fields, SchemaDescriptor)> {
    let column = |field: &FieldRef| {
        storable(field).map_err(|kind| {
            format!("Parquet has no type for {kind}, as in its column {}", field.name())
        })
    };
    let fields: Fields = fields.iter().map(column).collect::<Result<_, _>>()?;
    let plain = ArrowSchemaConverter::new()
        .with_coerce_types(true)
        .convert(&Schema::new(fields.clone()))?;
    if plain.num_columns() > MOST_LEAVES {
        return Err(too_wide().into());
    }
    if plain.columns().iter().any(|leaf| leaf.path().parts().len() > MOST_LEVELS) {
        return Err(too_deep().into());
    }
    let mut leaves =
        leaves(&fields).into_iter().map(|(_, leaf)| leaf.metadata().get(EXTENSION).cloned());
    let columns =
        plain.root_schema().get_fields().iter().map(|column| annotated(column, &mut leaves));
    let root = root_of(plain.name(), columns.collect::<Attempt<_>>()?)?;
    drop(leaves);
    Ok((fields, SchemaDescriptor::new(root)))
}

fn is_text(data_type: &DataType) -> bool {
    use DataType::{Binary, BinaryView, LargeBinary, LargeUtf8, Utf8, Utf8View};
    matches!(data_type, Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView)
}

/// The error is the kind of value that cannot be stored.
fn storable(field: &FieldRef) -> Result<FieldRef, &'static str> {
    use DataType::*;
    let retyped = |data_type| Arc::new(Field::clone(field).with_data_type(data_type));
    Ok(retyped(match field.data_type() {
        Union(..) => return Err("a union"),
        Interval(IntervalUnit::MonthDayNano) => return Err("an interval with nanoseconds"),
        Struct(fields) if fields.is_empty() => return Err("a struct without fields"),
        Struct(fields) => Struct(fields.iter().map(storable).collect::<Result<_, _>>()?),
        List(item) | ListView(item) => List(storable(item)?),
        LargeList(item) | LargeListView(item) => LargeList(storable(item)?),
        FixedSizeList(item, length) => FixedSizeList(storable(item)?, *length),
        Map(entries, is_sorted) => Map(storable(&as_pair(entries))?, *is_sorted),
        Dictionary(key, values) if is_text(values) => {
            let values = match **values {
                Utf8View => Utf8,
                BinaryView => Binary,
                ref other => other.clone(),
            };
            Dictionary(key.clone(), Box::new(values))
        }
        Dictionary(_, values) => return storable(&retyped(*values.clone())),
        RunEndEncoded(_, values) => {
            let plain = Field::clone(field).with_data_type(values.data_type().clone());
            return storable(&Arc::new(plain.with_nullable(true)));
        }
        Timestamp(TimeUnit::Second, zone) => Timestamp(TimeUnit::Millisecond, zone.clone()),
        Time32(_) => Time32(TimeUnit::Millisecond),
        Date64 => Date32,
        other => other.clone(),
    }))
}

/// With the logical types of the `extensions`, of which there is one for each leaf.
fn annotated(
    field: &TypePtr,
    extensions: &mut impl Iterator<Item = Option<String>>,
) -> Attempt<TypePtr> {
    let shell = Shell::of(field);
    let &Type::PrimitiveType { physical_type, type_length, .. } = field.as_ref() else {
        let fields = field.get_fields().iter().map(|field| annotated(field, extensions));
        let logical = field.get_basic_info().logical_type_ref().cloned();
        return Ok(shell.group(logical, fields.collect::<Attempt<_>>()?)?);
    };
    let logical = match (extensions.next().flatten().as_deref(), physical_type, type_length) {
        (Some("arrow.uuid"), Physical::FIXED_LEN_BYTE_ARRAY, 16) => LogicalType::Uuid,
        (Some("arrow.json"), Physical::BYTE_ARRAY, _) => LogicalType::Json,
        _ => return Ok(Arc::clone(field)),
    };
    let leaf = Type::primitive_type_builder("", physical_type).with_length(type_length);
    Ok(shell.around(&leaf.with_logical_type(Some(logical)).build()?)?)
}
