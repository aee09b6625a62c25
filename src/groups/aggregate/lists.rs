//! `array_agg` and `string_agg`: a sorted column, with the starts of its groups as offsets.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, LargeStringArray, ListArray, NullBufferBuilder};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, exec_datafusion_err};

#[derive(Debug)]
pub(crate) enum Listing {
    /// With the field of its elements.
    Array(FieldRef),
    /// Of the values that are not null, with this between them.
    Text(String),
}

impl Listing {
    /// A row for the `values` between each two of `offsets`.
    pub(super) fn of(&self, values: &ArrayRef, offsets: &[usize]) -> Result<ArrayRef> {
        match (self, values.data_type()) {
            (Self::Array(field), _) => {
                let offsets: Option<Vec<i32>> =
                    offsets.iter().map(|&offset| offset.try_into().ok()).collect();
                let offsets = offsets.ok_or_else(|| {
                    exec_datafusion_err!("array_agg cannot make a list of {} values", values.len())
                })?;
                let offsets = OffsetBuffer::new(offsets.into());
                Ok(Arc::new(ListArray::try_new(
                    Arc::clone(field),
                    offsets,
                    Arc::clone(values),
                    None,
                )?))
            }
            (Self::Text(between), DataType::Utf8) => {
                joined(values.as_string::<i32>().iter(), offsets, between)
            }
            (Self::Text(between), DataType::LargeUtf8) => {
                joined(values.as_string::<i64>().iter(), offsets, between)
            }
            (Self::Text(between), _) => joined(values.as_string_view().iter(), offsets, between),
        }
    }
}

fn joined<'a>(
    mut texts: impl Iterator<Item = Option<&'a str>> + Clone,
    offsets: &[usize],
    between: &str,
) -> Result<ArrayRef> {
    let bytes = texts.clone().flatten().map(|text| text.len() + between.len()).sum();
    let (mut all, mut ends, mut nulls) =
        (String::with_capacity(bytes), vec![0], NullBufferBuilder::new(offsets.len()));
    for group in offsets.windows(2) {
        let mut separator = None;
        for text in texts.by_ref().take(group[1] - group[0]).flatten() {
            all.extend([separator.replace(between).unwrap_or_default(), text]);
        }
        nulls.append(separator.is_some());
        ends.push(all.len() as i64);
    }
    let ends = OffsetBuffer::new(ends.into());
    Ok(Arc::new(LargeStringArray::try_new(ends, all.into_bytes().into(), nulls.finish())?))
}
