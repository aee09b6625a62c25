//! The names of Hive's folders, `column=value`.

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, new_empty_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field};
use arrow::error::ArrowError;
use arrow::util::display::FormatOptions;
use parquet::basic::LogicalType;
use parquet::schema::types::Type;

use crate::errors::Attempt;
use crate::files::carried::disguise;

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// Besides control characters. The last three are escaped by Hive only on Windows.
const ESCAPED: &str = "\"#%'*/:=?\\{[]^<>|";
/// Of one folder's name, on most file systems.
const MOST_NAME_BYTES: usize = 255;

/// The column's values are to name folders. `stored` is its Parquet type, and `noted` what Arrow's note
/// says of it.
pub fn check(field: &Field, stored: &Type, noted: Option<&Field>) -> Attempt<()> {
    let (name, data_type) = (field.name(), field.data_type());
    if name.is_empty() || name.starts_with(['_', '.']) {
        return Err(format!(
            "cannot partition by {name:?}: readers skip a folder whose name starts so"
        )
        .into());
    }
    let is_uuid = stored.get_basic_info().logical_type_ref() == Some(&LogicalType::Uuid);
    let is_opaque =
        disguise(stored).is_some() || matches!(data_type, DataType::FixedSizeBinary(_)) && !is_uuid;
    // A duration or one of pandas' periods is stored as a count, whose unit a name would lose.
    let is_count = noted.is_some_and(|noted| {
        let is_extension = noted.extension_type_name().is_some();
        matches!(noted.data_type(), DataType::Duration(_))
            || is_extension && data_type == &DataType::Int64
    });
    if data_type.is_nested() || is_opaque || is_count || text(&new_empty_array(data_type)).is_err()
    {
        return Err(format!(
            "cannot partition by {name}: its values have no text that could name a folder"
        )
        .into());
    }
    Ok(())
}

/// Values as the names of folders have them. Floats sort by this too, which parts their two zeros.
pub fn text(values: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    if let Some(uuids) = values.as_fixed_size_binary_opt() {
        let uuid = |bytes: &[u8]| {
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-")
        };
        return Ok(Arc::new(
            uuids.iter().map(|bytes| bytes.map(uuid)).collect::<arrow::array::StringArray>(),
        ));
    }
    let format_options = FormatOptions::new()
        .with_display_error(false)
        .with_timestamp_format(Some("%F %T%.f"))
        .with_timestamp_tz_format(Some("%F %T%.fZ"));
    cast_with_options(values, &DataType::Utf8, &CastOptions { safe: false, format_options })
}

/// The folders for these columns, each with one value.
pub fn folders(values: &[(String, ArrayRef)]) -> Attempt<PathBuf> {
    let folder = |(name, value): &(String, ArrayRef)| {
        let value = text(value)
            .map_err(|error| format!("a value of {name} cannot name a folder: {error}"))?;
        let value = match value.as_string::<i32>().iter().next().flatten() {
            None => NULL.into(),
            Some(NULL) => {
                return Err(format!(
                    "{name} has the value {NULL}, which readers would take for a null"
                )
                .into());
            }
            // DuckDB takes this word for a null, unless it is escaped.
            Some(text) if text.eq_ignore_ascii_case("null") => {
                format!("%{:02X}{}", text.as_bytes()[0], &text[1..])
            }
            Some(text) => escaped(text),
        };
        let folder = format!("{}={value}", escaped(name));
        if folder.len() > MOST_NAME_BYTES {
            return Err(
                format!("a value of {name} is too long to name a folder: {value:.40}...").into()
            );
        }
        Ok(folder)
    };
    values.iter().map(folder).collect()
}

fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        let _ = if character.is_ascii_control() || ESCAPED.contains(character) {
            write!(escaped, "%{:02X}", character as u8)
        } else {
            escaped.write_char(character)
        };
    }
    escaped
}
