//! Dictionaries, which may differ from source to source.

use std::sync::Arc;

use arrow::array::downcast_integer;
use arrow::array::{Array, ArrayRef, AsArray, DictionaryArray, PrimitiveArray};
use arrow::datatypes::{ArrowDictionaryKeyType, ArrowNativeType, DataType};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};
use datafusion::common::HashMap;

use super::{Pick, picked_nulls};

pub(super) fn interleave(sources: &[&dyn Array], picks: &[Pick]) -> Result<ArrayRef, ArrowError> {
    macro_rules! with_index {
        ($index:ty) => {
            interleave_typed::<$index>(sources, picks)
        };
    }
    match sources[0].data_type() {
        DataType::Dictionary(index, _) => downcast_integer! {
            index.as_ref() => (with_index),
            other => Err(ArrowError::InvalidArgumentError(format!("{other} cannot index a dictionary"))),
        },
        other => Err(ArrowError::InvalidArgumentError(format!("{other} is not a dictionary"))),
    }
}

fn interleave_typed<K: ArrowDictionaryKeyType>(
    sources: &[&dyn Array],
    picks: &[Pick],
) -> Result<ArrayRef, ArrowError> {
    let arrays: Vec<&DictionaryArray<K>> =
        sources.iter().map(|source| source.as_dictionary()).collect();
    let nulls = picked_nulls(sources, picks);
    let mut indices: Vec<K::Native> =
        picks.iter().map(|&(source, row)| arrays[source].keys().values()[row]).collect();

    // One small dictionary for all, the usual case, is kept as it is.
    let (first, first_data) = (arrays[0].values(), arrays[0].values().to_data());
    let same =
        |values: &ArrayRef| Arc::ptr_eq(values, first) || values.to_data().ptr_eq(&first_data);
    let values = if first.len() <= picks.len() && arrays.iter().all(|array| same(array.values())) {
        Arc::clone(first)
    } else {
        let valid =
            || (0..picks.len()).filter(|&at| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)));
        let (used, slots) =
            number_distinct(valid().map(|at| (picks[at].0, indices[at].as_usize())));
        let dictionaries: Vec<&dyn Array> =
            arrays.iter().map(|array| array.values().as_ref()).collect();
        let (values, renumbered) = distinct_values(super::interleave(&dictionaries, &used)?)?;
        indices.fill(K::Native::default());
        for (at, slot) in valid().zip(slots) {
            indices[at] = K::Native::from_usize(renumbered[slot])
                .ok_or(ArrowError::DictionaryKeyOverflowError)?;
        }
        values
    };
    Ok(Arc::new(DictionaryArray::try_new(PrimitiveArray::<K>::new(indices.into(), nulls), values)?))
}

/// `values` without repeats, and where each one went. Without this, equal values from different
/// dictionaries would soon exhaust a narrow index.
fn distinct_values(values: ArrayRef) -> Result<(ArrayRef, Vec<usize>), ArrowError> {
    let Ok(converter) = RowConverter::new(vec![SortField::new(values.data_type().clone())]) else {
        let unmoved = (0..values.len()).collect();
        return Ok((values, unmoved));
    };
    let rows = converter.convert_columns(std::slice::from_ref(&values))?;
    let (_, renumbered) = number_distinct(rows.iter());
    let mut firsts = Vec::new();
    for (row, &number) in renumbered.iter().enumerate() {
        if number == firsts.len() {
            firsts.push((0, row));
        }
    }
    Ok((super::interleave(&[values.as_ref()], &firsts)?, renumbered))
}

/// The distinct items in order of first appearance, and each item's position among them.
fn number_distinct<T: Copy + Eq + std::hash::Hash>(
    items: impl Iterator<Item = T>,
) -> (Vec<T>, Vec<usize>) {
    let (mut numbers, mut distinct) = (HashMap::new(), Vec::new());
    let mut number = |item| {
        *numbers.entry(item).or_insert_with(|| {
            distinct.push(item);
            distinct.len() - 1
        })
    };
    let numbered = items.map(&mut number).collect();
    (distinct, numbered)
}
