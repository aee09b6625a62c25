//! Uniting Parquet schemas. They may differ in the order of fields, in what may be null, in how lists
//! are laid out and decimals are stored, and where one has only nulls.

use std::sync::Arc;

use parquet::basic::{ConvertedType, LogicalType, Repetition, TimeUnit};
use parquet::schema::types::{Type, TypePtr};

use crate::errors::Attempt;
use crate::files::carried::{Shell, disguise, is_always_null, is_map, matched};

/// The fields within `path`, in our order.
pub fn fields(path: &str, ours: &[TypePtr], theirs: &[TypePtr]) -> Attempt<Vec<TypePtr>> {
    let united = |(ours, position): (&TypePtr, usize)| {
        field(&within(path, ours.name()), ours, &theirs[position])
    };
    let names = [ours, theirs].map(|fields| fields.iter().map(|field| field.name()).collect());
    ours.iter().zip(paired(path, names)?).map(united).collect()
}

pub fn within(path: &str, name: &str) -> String {
    if path.is_empty() { name.to_string() } else { format!("{path}.{name}") }
}

/// For each of our names, its position among theirs.
pub fn paired(path: &str, [ours, theirs]: [Vec<&str>; 2]) -> Attempt<Vec<usize>> {
    matched(ours.iter().copied(), theirs.iter().copied()).ok_or_else(|| {
        let beyond = |more: &[&str], fewer: &[&str]| {
            let mut counts = std::collections::HashMap::<&str, isize>::new();
            more.iter().for_each(|name| *counts.entry(name).or_default() += 1);
            fewer.iter().for_each(|name| *counts.entry(name).or_default() -= 1);
            more.iter().find(|name| counts[*name] > 0).map(|name| within(path, name))
        };
        match (beyond(&ours, &theirs), beyond(&theirs, &ours)) {
            (Some(ours), Some(theirs)) => format!("it has a column {theirs}, and no column {ours}"),
            (Some(ours), None) => format!("it has no column {ours}"),
            (None, theirs) => format!("it has a further column {}", theirs.unwrap_or_default()),
        }
        .into()
    })
}

fn field(path: &str, ours: &TypePtr, theirs: &TypePtr) -> Attempt<TypePtr> {
    if ours == theirs {
        return Ok(Arc::clone(ours));
    }
    let (ours, theirs) = (standard(ours)?, standard(theirs)?);
    let (mut shell, other) = (Shell::of(&ours), Shell::of(&theirs));
    if let Some((ours, theirs)) = shell.id.zip(other.id).filter(|(ours, theirs)| ours != theirs) {
        return Err(format!("its column {path} has the field id {theirs}, and not {ours}").into());
    }
    shell.id = shell.id.or(other.id);
    if other.repetition == Repetition::OPTIONAL {
        shell.repetition = Repetition::OPTIONAL;
    }
    if is_always_null(&ours) || is_always_null(&theirs) {
        let typed = if is_always_null(&theirs) { &ours } else { &theirs };
        return Ok(Shell { repetition: Repetition::OPTIONAL, ..shell }.around(typed)?);
    }
    let logical = meaning(&ours);
    if logical != meaning(&theirs) || !is_stored_alike(&ours, &theirs) {
        return Err(
            format!("its column {path} is {}, and not {}", shown(&theirs), shown(&ours)).into()
        );
    }
    if ours.is_primitive() {
        return Ok(shell.around(&ours)?);
    }
    let (ours, theirs) = (ours.get_fields(), theirs.get_fields());
    let united = if matches!(logical, Some(LogicalType::List | LogicalType::Map)) {
        let items = ours[0].get_fields().iter().zip(theirs[0].get_fields());
        let items = items.map(|(ours, theirs)| field(&within(path, ours.name()), ours, theirs));
        vec![Shell::of(&ours[0]).group(None, items.collect::<Attempt<_>>()?)?]
    } else {
        fields(path, ours, theirs)?
    };
    Ok(shell.group(logical, united)?)
}

/// A list in the layout of three levels, from any of the older ones. Other fields stay as they are.
fn standard(field: &TypePtr) -> Attempt<TypePtr> {
    let mut shell = Shell::of(field);
    let (repeated, id) = match field.as_ref() {
        _ if shell.repetition == Repetition::REPEATED => {
            shell.repetition = Repetition::REQUIRED;
            (field, None)
        }
        Type::GroupType { basic_info, fields }
            if basic_info.converted_type() == ConvertedType::LIST
                && is_its_own_item(field, &fields[0]) =>
        {
            (&fields[0], Shell::of(&fields[0]).id)
        }
        _ => return Ok(Arc::clone(field)),
    };
    let item = Shell { name: "element", repetition: Repetition::REQUIRED, id }.around(repeated)?;
    let list = Shell { name: "list", repetition: Repetition::REPEATED, id: None }
        .group(None, vec![item])?;
    Ok(shell.group(Some(LogicalType::List), vec![list])?)
}

/// By Parquet's rules for old files, whether the `repeated` level of a list is its item.
fn is_its_own_item(list: &Type, repeated: &Type) -> bool {
    match repeated {
        Type::GroupType { fields, .. } if fields.len() == 1 => {
            let has_old_name =
                ["array", &format!("{}_tuple", list.name())].contains(&repeated.name());
            has_old_name || repeated.get_basic_info().converted_type() == ConvertedType::LIST
        }
        _ => true,
    }
}

/// The logical type, also where only its legacy form is given, and `None` where it adds nothing.
fn meaning(field: &Type) -> Option<LogicalType> {
    use ConvertedType as Legacy;
    let info = field.get_basic_info();
    Some(match (info.logical_type_ref(), info.converted_type()) {
        _ if is_map(field) && field.get_fields()[0].get_fields().len() == 2 => LogicalType::Map,
        (_, Legacy::LIST | Legacy::MAP | Legacy::MAP_KEY_VALUE) => LogicalType::List,
        (_, Legacy::INT_32 | Legacy::INT_64) => return None,
        (Some(LogicalType::Variant(_)), _) => LogicalType::variant(Some(1)),
        (Some(logical), _) => logical.clone(),
        (_, Legacy::UTF8) => LogicalType::String,
        (_, Legacy::ENUM) => LogicalType::Enum,
        (_, Legacy::JSON) => LogicalType::Json,
        (_, Legacy::BSON) => LogicalType::Bson,
        (_, Legacy::DATE) => LogicalType::Date,
        (_, Legacy::DECIMAL) => LogicalType::decimal(field.get_scale(), field.get_precision()),
        (_, Legacy::TIME_MILLIS) => LogicalType::time(true, TimeUnit::MILLIS),
        (_, Legacy::TIME_MICROS) => LogicalType::time(true, TimeUnit::MICROS),
        (_, Legacy::TIMESTAMP_MILLIS) => LogicalType::timestamp(true, TimeUnit::MILLIS),
        (_, Legacy::TIMESTAMP_MICROS) => LogicalType::timestamp(true, TimeUnit::MICROS),
        (_, Legacy::INT_8) => LogicalType::integer(8, true),
        (_, Legacy::INT_16) => LogicalType::integer(16, true),
        (_, Legacy::UINT_8) => LogicalType::integer(8, false),
        (_, Legacy::UINT_16) => LogicalType::integer(16, false),
        (_, Legacy::UINT_32) => LogicalType::integer(32, false),
        (_, Legacy::UINT_64) => LogicalType::integer(64, false),
        (_, Legacy::INTERVAL | Legacy::NONE) => return None,
    })
}

/// Of two fields with the same meaning, whether the values of one can be stored as the other's are.
fn is_stored_alike(ours: &Type, theirs: &Type) -> bool {
    let storage = |field: &Type| match *field {
        Type::GroupType { .. } => None,
        // Arrow converts between the widths of a decimal.
        _ if field.get_basic_info().converted_type() == ConvertedType::DECIMAL
            && disguise(field).is_none() =>
        {
            Some((None, 0, None))
        }
        Type::PrimitiveType { physical_type, type_length, .. } => {
            let is_fixed = physical_type == parquet::basic::Type::FIXED_LEN_BYTE_ARRAY;
            Some((Some(physical_type), if is_fixed { type_length } else { 0 }, disguise(field)))
        }
    };
    storage(ours) == storage(theirs)
}

fn shown(field: &Type) -> String {
    let mut text = Vec::new();
    parquet::schema::printer::print_schema(&mut text, field);
    let text = String::from_utf8_lossy(&text).split_whitespace().collect::<Vec<_>>().join(" ");
    format!("`{}`", text.trim_end_matches(';'))
}
