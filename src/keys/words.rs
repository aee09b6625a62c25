//! The whole key of some rows, word by word.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{SortOptions, cast, take};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::row::{RowConverter, Rows, SortField};

use super::codec::Codec;
use super::{Slice, value_bytes};
use crate::kernels::simd;

/// The null flag of a value that is not null. A null's flag is one less or one more.
const VALID: u64 = 1;

/// The type that a key is cast to before it is encoded; for most types, their own.
pub(crate) fn key_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Boolean => DataType::UInt8,
        DataType::Dictionary(_, values) => match values.as_ref() {
            // Views repeat a value without copying it.
            DataType::Utf8 => DataType::Utf8View,
            DataType::Binary => DataType::BinaryView,
            values => key_type(values),
        },
        _ => data_type.clone(),
    }
}

/// `array` as its [`key_type`].
pub(crate) fn key_array(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let data_type = key_type(array.data_type());
    match array.as_any_dictionary_opt() {
        // Arrow's own cast from a dictionary to views loses the nulls among its values.
        Some(dictionary) => {
            take(&cast(&key_array(dictionary.values())?, &data_type)?, dictionary.keys(), None)
        }
        None => cast(array, &data_type),
    }
}

#[derive(Clone, Debug)]
pub(crate) struct KeyColumn {
    /// Its position among the columns of a [`Slice`].
    pub column: usize,
    /// As given by [`key_type`].
    pub data_type: DataType,
    pub options: SortOptions,
}

impl KeyColumn {
    pub fn sort_field(&self) -> SortField {
        SortField::new_with_options(self.data_type.clone(), self.options)
    }
}

/// How to encode the keys of one sort.
#[derive(Debug)]
pub(crate) struct SortKeys {
    pub columns: Vec<KeyColumn>,
    /// One for each leading column that is a number: at least the first.
    pub codecs: Vec<Codec>,
    /// Encodes the remaining columns as bytes that compare in order.
    tail: Option<RowConverter>,
}

impl SortKeys {
    /// Fails with the reason if the histogram cannot sort by `columns`.
    pub fn try_new(columns: Vec<KeyColumn>) -> Result<Self, String> {
        let codecs: Vec<_> = columns
            .iter()
            .map_while(|key| Codec::new(&key.data_type, key.options.descending))
            .collect();
        if codecs.is_empty() {
            let first = columns.first().ok_or("there is no key")?;
            return Err(format!(
                "the first key is {}, which is not a number underneath",
                first.data_type
            ));
        }
        let fields: Vec<_> = columns[codecs.len()..].iter().map(KeyColumn::sort_field).collect();
        let tail = (!fields.is_empty()).then(|| RowConverter::new(fields)).transpose();
        Ok(Self {
            tail: tail.map_err(|error| format!("a later key cannot be compared: {error}"))?,
            columns,
            codecs,
        })
    }

    /// Replaces `words` with the keys of `slices`, one after another.
    pub fn encode(&self, slices: &[Slice<'_>], words: &mut Words) -> Result<(), ArrowError> {
        words.rows = slices.iter().map(|slice| slice.rows.len()).sum();
        words.fixed.resize_with(self.codecs.iter().map(|codec| 1 + codec.words()).sum(), Vec::new);
        words.fixed.iter_mut().for_each(Vec::clear);
        let mut rest = words.fixed.as_mut_slice();
        for (key, codec) in self.columns.iter().zip(&self.codecs) {
            let (column, after) = rest.split_at_mut(1 + codec.words());
            encode_column(key, *codec, slices, words.rows, column);
            rest = after;
        }
        if let Some(converter) = &self.tail {
            let tail = words.tail.get_or_insert_with(|| converter.empty_rows(words.rows, 0));
            tail.clear();
            for Slice { columns, rows } in slices {
                let keys = self.columns[self.codecs.len()..].iter();
                let arrays: Vec<_> =
                    keys.map(|key| columns[key.column].slice(rows.start, rows.len())).collect();
                converter.append(tail, &arrays)?;
            }
        }
        Ok(())
    }
}

/// Fills `out` with one column's null flags and then its value words.
fn encode_column(
    key: &KeyColumn,
    codec: Codec,
    slices: &[Slice<'_>],
    rows: usize,
    out: &mut [Vec<u64>],
) {
    let [flags, values @ ..] = out else { return };
    let bytes: Vec<_> = slices
        .iter()
        .map(|slice| value_bytes(&slice.columns[key.column], slice.rows.clone()))
        .collect();
    for (word, out) in values.iter_mut().enumerate() {
        out.reserve_exact(rows);
        simd::for_each_prefetched(&bytes, |bytes| codec.encode(bytes, word, out));
    }
    // Whatever lies under a null is replaced by zero, which seldom widens the column's range much.
    let mut filler = Vec::new();
    (0..codec.words()).for_each(|word| codec.encode(codec.zero(), word, &mut filler));
    let mut start = 0;
    for slice in slices {
        if let Some(nulls) =
            slice.columns[key.column].nulls().filter(|nulls| nulls.null_count() > 0)
        {
            let nulls = !&nulls.inner().slice(slice.rows.start, slice.rows.len());
            for row in nulls.set_indices().map(|row| start + row) {
                flags.resize(rows, VALID);
                flags[row] = if key.options.nulls_first { VALID - 1 } else { VALID + 1 };
                values.iter_mut().zip(&filler).for_each(|(words, &filler)| words[row] = filler);
            }
        }
        start += slice.rows.len();
    }
}

/// The keys of some rows. Word `depth` of a row is in `fixed[depth]`, or past those, in its tail.
#[derive(Default)]
pub(crate) struct Words {
    pub rows: usize,
    /// For each numeric column its null flags, then its value. The flags are left empty where no
    /// value is null.
    pub fixed: Vec<Vec<u64>>,
    tail: Option<Rows>,
}

impl Words {
    /// Becomes keys of a single word, which `read` writes.
    pub fn read_single(&mut self, read: impl FnOnce(&mut Vec<u64>)) {
        self.fixed.resize_with(1, Vec::new);
        read(&mut self.fixed[0]);
        self.rows = self.fixed[0].len();
    }

    /// The one word of each key, if that is all there is to them.
    pub fn single_word(&self) -> Option<&[u64]> {
        match &self.fixed[..] {
            [flags, words] if flags.is_empty() && self.tail.is_none() => Some(words),
            _ => None,
        }
    }

    pub(super) fn has_tail(&self) -> bool {
        self.tail.is_some()
    }

    /// Replaces `out` with word `depth` of each of `rows`; false if no key is that long.
    pub(super) fn gather(&self, depth: usize, rows: &[u32], out: &mut Vec<u64>) -> bool {
        out.clear();
        if let Some(words) = self.fixed.get(depth) {
            out.extend(rows.iter().map(|&row| words[row as usize]));
            return true;
        }
        let Some(tail) = &self.tail else { return false };
        let (offset, mut any) = ((depth - self.fixed.len()) * 8, false);
        out.extend(rows.iter().map(|&row| {
            let bytes = tail.row(row as usize).data().get(offset..).unwrap_or_default();
            any |= !bytes.is_empty();
            // No encoded key is the start of another, so padding cannot make two keys tie.
            u64::from_be_bytes(bytes.first_chunk().copied().unwrap_or_else(|| {
                std::array::from_fn(|byte| bytes.get(byte).copied().unwrap_or(0))
            }))
        }));
        any
    }

    /// Compares the key of `row` with that of `other_row` in `other`, from word `depth` on.
    pub fn compare(&self, row: usize, other: &Self, other_row: usize, depth: usize) -> Ordering {
        for (ours, theirs) in self.fixed.iter().zip(&other.fixed).skip(depth) {
            let word = |words: &[u64], row| words.get(row).copied().unwrap_or(VALID);
            match word(ours, row).cmp(&word(theirs, other_row)) {
                Ordering::Equal => {}
                decided => return decided,
            }
        }
        match (&self.tail, &other.tail) {
            (Some(ours), Some(theirs)) => ours.row(row).cmp(&theirs.row(other_row)),
            _ => Ordering::Equal,
        }
    }
}
