//! The values of a percentile as words, and back. A decimal of 128 bits is taken while it fits in 64.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Decimal128Type, Int64Type};
use datafusion::common::Result;

use crate::keys::Codec;
use crate::payload::{fixed_array, value_bytes};

#[derive(Clone)]
pub(super) struct Words {
    data_type: DataType,
    codec: Codec,
}

impl Words {
    pub fn new(data_type: &DataType) -> Option<Self> {
        let narrow =
            if let DataType::Decimal128(..) = data_type { &DataType::Int64 } else { data_type };
        let codec = Codec::new(narrow, false).filter(|codec| codec.words() == 1)?;
        Some(Self { data_type: data_type.clone(), codec })
    }

    /// Replaces `words` with those of `values`, which must fit.
    pub fn encode(&self, values: &ArrayRef, words: &mut Vec<u64>) {
        words.clear();
        let decimals = values.as_primitive_opt::<Decimal128Type>();
        let narrow = decimals.map(|decimals| decimals.unary::<_, Int64Type>(|value| value as i64));
        let values = narrow.as_ref().map_or(values.as_ref(), |narrow| narrow);
        self.codec.encode(value_bytes(&[values])[0], 0, words);
    }

    /// Whether each of `values` has a word.
    pub fn fit(values: &ArrayRef) -> bool {
        let fits = |value: Option<i128>| value.is_none_or(|value| i64::try_from(value).is_ok());
        values.as_primitive_opt::<Decimal128Type>().is_none_or(|decimals| decimals.iter().all(fits))
    }

    /// Whether every valid value of its type has a word.
    pub fn always_fit(&self) -> bool {
        !matches!(self.data_type, DataType::Decimal128(19.., _))
    }

    /// Drops from the `words` of `values` those of its nulls.
    pub fn keep_valid(values: &ArrayRef, words: &mut Vec<u64>) {
        if let Some(nulls) = values.nulls() {
            nulls.valid_indices().enumerate().for_each(|(kept, row)| words[kept] = words[row]);
            words.truncate(nulls.len() - nulls.null_count());
        }
    }

    pub fn decode(&self, words: &[Option<u64>]) -> Result<ArrayRef> {
        let nulls: NullBuffer = words.iter().map(Option::is_some).collect();
        let nulls = Some(nulls).filter(|nulls| nulls.null_count() > 0);
        let values =
            self.codec.decode(&words.iter().map(|word| word.unwrap_or(0)).collect::<Vec<_>>(), 0);
        if let DataType::Decimal128(..) = self.data_type {
            let wide = values.typed_data::<i64>().iter().map(|&value| i128::from(value));
            return Ok(Arc::new(
                Decimal128Array::new(wide.collect(), nulls).with_data_type(self.data_type.clone()),
            ));
        }
        Ok(fixed_array(&self.data_type, values, nulls, words.len())?)
    }
}
