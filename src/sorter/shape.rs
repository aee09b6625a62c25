//! What one sort does with its columns: which are keys, and which are wanted back.

use arrow::array::{ArrayRef, new_empty_array};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType;

use super::Result;
use crate::keys::{Codec, Keys, Part, key_columns};
use crate::payload::Batch;

#[derive(Debug)]
pub(crate) struct Shape {
    /// The input's columns, then each part of a key that is not one of them as it stands. Such a
    /// part is evaluated once, so even a volatile key sorts consistently.
    pub types: Vec<DataType>,
    /// How many of them are the input's.
    pub inputs: usize,
    pub keys: Keys,
    /// For each key, its options and how many parts it and the earlier keys have.
    ordering: Vec<(SortOptions, usize)>,
}

impl Shape {
    /// Each of `ordering` is a key's type, its options, and the input column that it is, if any.
    ///
    /// Fails if there is no key, or one has no order.
    pub fn try_new(
        mut types: Vec<DataType>,
        ordering: impl IntoIterator<Item = (DataType, SortOptions, Option<usize>)>,
    ) -> Result<Self> {
        let (inputs, mut parts, mut ends) = (types.len(), Vec::new(), Vec::new());
        for (data_type, key_options, input) in ordering {
            let key = new_empty_array(&data_type);
            for (array, options) in key_columns(&key, key_options)? {
                let column =
                    input.filter(|_| ArrayRef::ptr_eq(&array, &key)).unwrap_or_else(|| {
                        types.push(array.data_type().clone());
                        types.len() - 1
                    });
                let codec = Codec::new(array.data_type(), options.descending);
                parts.push(Part { column, codec, options });
            }
            ends.push((key_options, parts.len()));
        }
        Ok(Self { types, inputs, keys: Keys { parts }, ordering: ends })
    }

    /// A batch of the input's `columns`, and the parts of the values of `keys`.
    pub fn prepare(&self, mut columns: Vec<ArrayRef>, keys: &[ArrayRef]) -> Result<Batch> {
        let mut parts = self.keys.parts.iter();
        for (key, &(options, _)) in keys.iter().zip(&self.ordering) {
            let own = key_columns(key, options)?.into_iter().zip(parts.by_ref());
            columns.extend(
                own.filter(|(_, part)| part.column >= self.inputs).map(|((array, _), _)| array),
            );
        }
        Ok(Batch { rows: columns[0].len(), columns })
    }

    /// Only the first `keys` keys, of which there is at least one.
    #[cfg(operator)]
    pub fn first(&self, keys: usize) -> Keys {
        Keys { parts: self.keys.parts[..self.ordering[keys - 1].1].to_vec() }
    }

    /// The arrays that a batch has, those inside others included.
    #[cfg(operator)]
    pub fn arrays(&self) -> usize {
        fn count(data_type: &DataType) -> usize {
            1 + crate::payload::child_types(data_type).into_iter().map(count).sum::<usize>()
        }
        self.types.iter().map(count).sum()
    }

    /// A key of one word is held by the histogram's entries, and not as a column: which, and its codec.
    pub(super) fn entry_column(&self) -> Option<(usize, Codec)> {
        match self.keys.parts[..] {
            [Part { column, codec: Some(codec), .. }] if codec.words() == 1 => {
                Some((column, codec))
            }
            _ => None,
        }
    }

    /// Whether the entries hold everything, so that equal rows cannot be told apart.
    pub fn is_keys_alone(&self) -> bool {
        self.types.len() == 1 && self.entry_column().is_some()
    }
}
