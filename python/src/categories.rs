//! Ordered dictionaries, as of a pandas categorical. Their order is that of their values' places, so
//! only the indices go through the sort, and the dictionary is put back afterwards.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, UInt64Array, make_array, new_empty_array,
};
use arrow::compute::{CastOptions, cast_with_options, concat, take};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};

type Result<T> = std::result::Result<T, ArrowError>;

pub struct Categories {
    outer: SchemaRef,
    /// The same, with indices for each ordered dictionary.
    pub inner: SchemaRef,
    /// The position of each such column, and its values. Those of later batches come after.
    columns: Vec<(usize, ArrayRef)>,
}

impl Categories {
    pub fn new(outer: &SchemaRef) -> Self {
        let mut columns = Vec::new();
        let inner = |(column, field): (usize, &FieldRef)| match field.data_type() {
            DataType::Dictionary(index, values) if field.dict_is_ordered() == Some(true) => {
                columns.push((column, new_empty_array(values)));
                Arc::new(field.as_ref().clone().with_data_type(*index.clone()).with_nullable(true))
            }
            _ => Arc::clone(field),
        };
        let fields: Vec<_> = outer.fields().iter().enumerate().map(inner).collect();
        let inner = Arc::new(Schema::new_with_metadata(fields, outer.metadata().clone()));
        Self { outer: Arc::clone(outer), inner, columns }
    }

    pub fn strip(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let mut arrays = batch.into_parts().1;
        for (column, known) in &mut self.columns {
            let array = arrays[*column].as_any_dictionary();
            if known.is_empty() {
                *known = Arc::clone(array.values());
            }
            arrays[*column] = if known == array.values() {
                array.keys().slice(0, array.len())
            } else {
                let exact = CastOptions { safe: false, ..CastOptions::default() };
                let places = take(&places(known, array.values())?, array.keys(), None)?;
                cast_with_options(&places, array.keys().data_type(), &exact)?
            };
        }
        RecordBatch::try_new(Arc::clone(&self.inner), arrays)
    }

    pub fn restore(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let mut arrays = batch.into_parts().1;
        for (column, values) in &self.columns {
            let indices = arrays[*column].to_data().into_builder();
            let data = indices.data_type(self.outer.field(*column).data_type().clone());
            arrays[*column] = make_array(data.child_data(vec![values.to_data()]).build()?);
        }
        RecordBatch::try_new(Arc::clone(&self.outer), arrays)
    }
}

/// Where each of `values` is in `known`, to which those that are new are added.
fn places(known: &mut ArrayRef, values: &ArrayRef) -> Result<UInt64Array> {
    let converter = RowConverter::new(vec![SortField::new(known.data_type().clone())])?;
    let old = converter.convert_columns(std::slice::from_ref(known))?;
    let new = converter.convert_columns(std::slice::from_ref(values))?;
    let (mut seen, mut added): (HashMap<_, _>, _) = (old.iter().zip(0..).collect(), Vec::new());
    let place = |(value, row)| {
        *seen.entry(value).or_insert_with(|| {
            added.push(row);
            (known.len() + added.len() - 1) as u64
        })
    };
    let places = UInt64Array::from_iter_values(new.iter().zip(0_u64..).map(place));
    *known = concat(&[known, &take(values, &UInt64Array::from(added), None)?])?;
    Ok(places)
}
