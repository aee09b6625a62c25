//! The results of one chunk, on their way to the reader.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{Float64Type, SchemaRef};
use datafusion::common::Result;

use crate::groups::resources::named;
use crate::payload::fixed_array;

pub(super) struct Computed {
    pub batches: Vec<RecordBatch>,
    /// For each call, a value for each row of all the batches.
    pub results: Vec<ArrayRef>,
    /// For each call that adds floats, how many of the first rows have the frame of the row before them.
    pub continuing: Vec<usize>,
}

impl Computed {
    /// Each chunk adds the floats of a frame in another order, and so may round differently. But rows
    /// with one frame must have one value, so they take it from the results `before`.
    pub fn agree_with(&mut self, before: Option<Vec<ArrayRef>>) {
        let calls = self.results.iter_mut().zip(&self.continuing).zip(before.iter().flatten());
        for ((result, &rows), before) in calls.filter(|((_, rows), _)| **rows > 0) {
            let agreed = before.as_primitive::<Float64Type>().value(before.len() - 1);
            let own = result.as_primitive::<Float64Type>();
            if own.value(0).to_bits() != agreed.to_bits() {
                let values =
                    std::iter::repeat_n(agreed, rows).chain(own.values()[rows..].iter().copied());
                *result = Arc::new(Float64Array::new(values.collect(), own.nulls().cloned()));
            }
        }
    }

    /// The batches, each with its part of every result.
    pub fn into_batches(self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let mut start = 0;
        let extend = |batch: RecordBatch| {
            let (_, mut columns, rows) = batch.into_parts();
            columns.extend(self.results.iter().map(|result| result.slice(start, rows)));
            start += rows;
            named(schema, columns, rows)
        };
        self.batches.into_iter().map(extend).collect()
    }
}

/// Each value of `values` as many times as `repeats` says.
pub(super) fn repeated(values: &ArrayRef, repeats: &[usize]) -> Result<ArrayRef> {
    if values.data_type().primitive_width() == Some(size_of::<u64>()) && values.null_count() == 0 {
        let words = spread(values.to_data().buffer::<u64>(0).iter().copied(), repeats);
        let len = words.len();
        return Ok(fixed_array(values.data_type(), words.into(), None, len)?);
    }
    Ok(take(values, &UInt32Array::from(spread(0.., repeats)), None)?)
}

fn spread<T: Copy>(values: impl Iterator<Item = T>, repeats: &[usize]) -> Vec<T> {
    let mut all = Vec::with_capacity(repeats.iter().sum());
    repeats.iter().zip(values).for_each(|(&times, value)| all.resize(all.len() + times, value));
    all
}
