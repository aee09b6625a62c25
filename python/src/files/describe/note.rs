//! Uniting what Arrow's notes say of columns whose Parquet types are already known to agree.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, parquet_to_arrow_schema};
use parquet::schema::types::SchemaDescriptor;

use super::storage::Categories;
use super::unite::{paired, within};
use crate::errors::Attempt;
use crate::files::carried::children;

pub const EXTENSION: &str = "ARROW:extension:name";
/// Extension types that Parquet has logical types for, so that they hold without the note.
const PARQUETS_OWN: [&str; 3] = ["arrow.uuid", "arrow.json", "arrow.parquet.variant"];
/// How the keys start that are part of a column's type.
const TYPE_KEYS: [&str; 2] = ["ARROW:extension:", POLARS_ENUM];
const POLARS_ENUM: &str = "_PL_ENUM_VALUES";
const NAMES_OF_UTC: [&str; 5] = ["UTC", "utc", "Etc/UTC", "+00:00", "Z"];

/// What a reader takes the columns for when there is no note.
pub fn inferred(schema: &SchemaDescriptor) -> Attempt<Fields> {
    Ok(parquet_to_arrow_schema(schema, None)?.fields)
}

pub fn categories_of(field: &FieldRef) -> Option<Categories> {
    // Polars lists an enum's values in the metadata, and does not heed the dictionary's order.
    let is_listed = field.metadata().keys().any(|key| key.starts_with(POLARS_ENUM));
    field.dict_is_ordered().map(|is_ordered| Categories::new(is_ordered && !is_listed))
}

pub fn fields(
    path: &str,
    ours: &Fields,
    theirs: &Fields,
    notices: &mut BTreeSet<String>,
) -> Attempt<Fields> {
    let names =
        [ours, theirs].map(|fields| fields.iter().map(|field| field.name().as_str()).collect());
    let united = |(ours, position): (&FieldRef, usize)| {
        field(&within(path, ours.name()), ours, &theirs[position], notices)
    };
    ours.iter().zip(paired(path, names)?).map(united).collect()
}

fn field(
    path: &str,
    ours: &Field,
    theirs: &Field,
    notices: &mut BTreeSet<String>,
) -> Attempt<FieldRef> {
    if ours.data_type().is_null() || theirs.data_type().is_null() {
        let typed = if theirs.data_type().is_null() { ours } else { theirs };
        return Ok(Arc::new(typed.clone().with_name(ours.name()).with_nullable(true)));
    }
    let is_ordered = |field: &Field| field.dict_is_ordered() == Some(true);
    if is_ordered(ours) != is_ordered(theirs) {
        return Err(format!("the column {path} has ordered categories in only one of them").into());
    }
    let (a, b) = (ours.data_type(), theirs.data_type());
    let data_type = data_type(path, a, b, notices)?
        .ok_or_else(|| format!("its column {path} is {b}, and not {a}"))?;
    let united = ours
        .clone()
        .with_data_type(data_type)
        .with_nullable(ours.is_nullable() || theirs.is_nullable());
    Ok(Arc::new(united.with_metadata(metadata(path, ours, theirs, notices)?)))
}

/// `None` where they mean different things.
fn data_type(
    path: &str,
    ours: &DataType,
    theirs: &DataType,
    notices: &mut BTreeSet<String>,
) -> Attempt<Option<DataType>> {
    use DataType::*;
    let mut item = |a: &FieldRef, b: &FieldRef| field(&within(path, a.name()), a, b, notices);
    Ok(Some(match (ours, theirs) {
        (Struct(a), Struct(b)) => Struct(fields(path, a, b, notices)?),
        (Map(a, is_sorted), Map(b, also_sorted)) => {
            let parts = children(a.data_type()).iter().zip(children(b.data_type()));
            let pair = Struct(parts.map(|(a, b)| item(a, b)).collect::<Attempt<_>>()?);
            Map(Arc::new(Field::clone(a).with_data_type(pair)), *is_sorted && *also_sorted)
        }
        (FixedSizeList(a, length), FixedSizeList(b, other)) if length == other => {
            FixedSizeList(item(a, b)?, *length)
        }
        (LargeList(a), _) if theirs.is_list() => LargeList(item(a, &children(theirs)[0])?),
        _ if ours.is_list() && theirs.is_list() => {
            List(item(&children(ours)[0], &children(theirs)[0])?)
        }
        (Dictionary(a, values), Dictionary(b, others)) => {
            let key = Box::new(if a.primitive_width() >= b.primitive_width() {
                *a.clone()
            } else {
                *b.clone()
            });
            return Ok(data_type(path, values, others, notices)?
                .map(|values| Dictionary(key, Box::new(values))));
        }
        (Dictionary(_, values), plain) | (plain, Dictionary(_, values)) => {
            notices.insert(format!(
                "the column {path} is categorical in only some inputs, and so not in the output"
            ));
            return data_type(path, plain, values, notices);
        }
        (Null, typed) | (typed, Null) => typed.clone(),
        _ if ours == theirs => ours.clone(),
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View)
        | (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView) => ours.clone(),
        // Parquet has one unit for both, so one of the notes speaks of what was there before it was written.
        (Timestamp(unit, zone), Timestamp(other, other_zone)) if is_same_zone(zone, other_zone) => {
            Timestamp(*unit.max(other), zone.clone())
        }
        (Time32(unit), Time32(other)) => Time32(*unit.max(other)),
        (Date32 | Date64, Date32 | Date64) => Date32,
        _ if is_decimal(ours) && is_decimal(theirs) => ours.clone(),
        _ => return Ok(None),
    }))
}

fn is_decimal(data_type: &DataType) -> bool {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    matches!(data_type, Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..))
}

fn is_same_zone(ours: &Option<Arc<str>>, theirs: &Option<Arc<str>>) -> bool {
    let is_utc =
        |zone: &Option<Arc<str>>| zone.as_deref().is_some_and(|zone| NAMES_OF_UTC.contains(&zone));
    ours == theirs || is_utc(ours) && is_utc(theirs)
}

fn metadata(
    path: &str,
    ours: &Field,
    theirs: &Field,
    notices: &mut BTreeSet<String>,
) -> Attempt<HashMap<String, String>> {
    let (ours, theirs, mut united) = (ours.metadata(), theirs.metadata(), HashMap::new());
    let mut extensions = ours.get(EXTENSION).into_iter().chain(theirs.get(EXTENSION));
    let is_parquets = extensions.all(|name| PARQUETS_OWN.contains(&name.as_str()));
    for key in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
        let (a, b) = (ours.get(key), theirs.get(key));
        if a == b
            || key == PARQUET_FIELD_ID_META_KEY
            || is_parquets && key.starts_with(TYPE_KEYS[0])
        {
            united.extend(a.or(b).map(|value| (key.clone(), value.clone())));
        } else if TYPE_KEYS.iter().any(|start| key.starts_with(start)) {
            let [a, b] =
                [a, b].map(|value| value.map_or("none".into(), |value| format!("{value:.200}")));
            return Err(format!("the {key} of its column {path} is {b}, and not {a}").into());
        } else {
            notices.insert(format!(
                "the inputs disagree on the metadata {key} of the column {path}, so it is dropped"
            ));
        }
    }
    Ok(united)
}
