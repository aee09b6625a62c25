//! Finding equal values in different dictionaries.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, Rows, SortField};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{ColumnBuffer, Copying, Mover, Result, Span, is_text, text_parts, value_bytes};

/// The table starts with room for this many values, which stay in cache.
const FEW_VALUES: usize = 1 << 17;

/// The most that the table and the numbers take for each value of a source.
#[cfg(operator)]
pub(crate) const UNITING_BYTES: usize = 16;

/// Several dictionaries as one.
pub(super) struct United {
    /// The distinct values in order of first appearance; `None` if there are none.
    pub values: Option<ArrayRef>,
    /// For each dictionary, where its values are among those.
    pub numbers: Vec<ScalarBuffer<u32>>,
}

/// Whether two arrays are the same rows of the same buffers.
pub(super) fn same_array(a: &ArrayRef, b: &ArrayRef) -> bool {
    Arc::ptr_eq(a, b) || a.len() == b.len() && ArrayData::ptr_eq(&a.to_data(), &b.to_data())
}

/// `wanted` has a bit for each value, dictionary after dictionary. Values whose bit is clear are left
/// out, and their numbers mean nothing. There must be fewer than 2^32 values.
pub(super) fn unite(dictionaries: &[&ArrayRef], wanted: Option<BooleanBuffer>) -> Result<United> {
    let starts = starts(dictionaries);
    let wanted = wanted.unwrap_or_else(|| BooleanBuffer::new_set(starts[dictionaries.len()]));
    let (numbers, mut firsts) = number(dictionaries, &starts, &wanted)?;
    let numbers = ScalarBuffer::from(numbers);
    let numbers = starts.windows(2).map(|at| numbers.slice(at[0], at[1] - at[0])).collect();
    let values = match firsts[..] {
        [] => None,
        [all] if all.len == dictionaries[all.source].len() => {
            Some(Arc::clone(dictionaries[all.source]))
        }
        _ => {
            // Only those that gave a value, so that no other's buffers are kept alive.
            let mut sources: Vec<&dyn Array> = Vec::new();
            for spans in firsts.chunk_by_mut(|a, b| a.source == b.source) {
                sources.push(dictionaries[spans[0].source]);
                spans.iter_mut().for_each(|span| span.source = sources.len() - 1);
            }
            let buffer = &mut ColumnBuffer::default();
            Some(Mover::new(&sources)?.concat(&sources, &firsts, Copying::NOTHING, buffer)?)
        }
    };
    Ok(United { values, numbers })
}

/// How many values come before each of `dictionaries`, and how many there are.
pub(super) fn starts(dictionaries: &[&ArrayRef]) -> Vec<usize> {
    let mut starts = vec![0];
    for dictionary in dictionaries {
        starts.push(starts[starts.len() - 1] + dictionary.len());
    }
    starts
}

/// The number of every value, dictionary after dictionary, and where each number first appears.
/// The table holds positions in that sequence, so no value is copied.
fn number(
    dictionaries: &[&ArrayRef],
    starts: &[usize],
    wanted: &BooleanBuffer,
) -> Result<(Vec<u32>, Vec<Span>)> {
    let values: Vec<_> = dictionaries.iter().copied().map(Values::new).collect::<Result<_>>()?;
    let at = |&position: &u32| {
        let source = starts.partition_point(|&start| start <= position as usize) - 1;
        values[source].get(position as usize - starts[source])
    };
    let (hasher, total, mut seen) = (RandomState::default(), wanted.count_set_bits(), 0);
    let rehash = |position: &u32| hasher.hash_one(at(position));
    let mut table = HashTable::with_capacity(total.min(FEW_VALUES));
    let (mut numbers, mut firsts, mut distinct) = (vec![0; wanted.len()], Vec::<Span>::new(), 0);
    for (source, own) in values.iter().enumerate() {
        for row in wanted.slice(starts[source], dictionaries[source].len()).set_indices() {
            let position = starts[source] + row;
            seen += 1;
            if !matches!(own, Values::Incomparable) {
                let value = own.get(row);
                let hash = hasher.hash_one(value);
                if let Some(&first) = table.find(hash, |position| at(position) == value) {
                    numbers[position] = numbers[first as usize];
                    continue;
                }
                if table.len() == table.capacity() {
                    // Growing reads every value again, in no order, so make room for all that are
                    // likely. The first dictionary says nothing of how often values come back.
                    let to_come = if source == 0 { starts[1] - row } else { total - seen };
                    table.reserve(to_come / (seen / table.len()), rehash);
                }
                table.insert_unique(hash, position as u32, rehash);
            }
            numbers[position] = distinct;
            distinct += 1;
            match firsts.last_mut().filter(|last| (last.source, last.rows().end) == (source, row)) {
                Some(last) => last.len += 1,
                None => firsts.push(Span::new(source, row..row + 1)),
            }
        }
    }
    Ok((numbers, firsts))
}

/// The values of one dictionary as bytes that are equal where they are.
enum Values<'a> {
    InPlace(Box<dyn Fn(usize) -> Option<&'a [u8]> + 'a>),
    Encoded(Rows),
    /// They are all taken to differ.
    Incomparable,
}

impl<'a> Values<'a> {
    fn new(array: &'a ArrayRef) -> Result<Self> {
        Ok(match (array.data_type(), array.data_type().primitive_width()) {
            (DataType::Utf8View, _) => {
                let views = array.as_string_view();
                Self::in_place(array, |row| views.value(row).as_bytes())
            }
            (DataType::BinaryView, _) => {
                let views = array.as_binary_view();
                Self::in_place(array, |row| views.value(row))
            }
            (text, _) if is_text(text) => {
                let (offsets, bytes) = text_parts(array);
                Self::in_place(array, move |row| &bytes[offsets.of_row(row)])
            }
            (_, Some(width)) => {
                let bytes = value_bytes(&[array.as_ref()])[0];
                Self::in_place(array, move |row| &bytes[row * width..][..width])
            }
            (other, None) => match RowConverter::new(vec![SortField::new(other.clone())]) {
                Ok(converter) => Self::Encoded(converter.convert_columns(&[Arc::clone(array)])?),
                Err(_) => Self::Incomparable,
            },
        })
    }

    fn in_place(array: &'a ArrayRef, value: impl Fn(usize) -> &'a [u8] + 'a) -> Self {
        let nulls = array.nulls();
        Self::InPlace(Box::new(move |row| {
            nulls.is_none_or(|nulls| nulls.is_valid(row)).then(|| value(row))
        }))
    }

    fn get(&self, row: usize) -> Option<&[u8]> {
        match self {
            Self::InPlace(value) => value(row),
            Self::Encoded(rows) => Some(rows.row(row).data()),
            Self::Incomparable => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, StructArray, UInt32Array};
    use arrow::compute::{cast, take};
    use arrow::datatypes::Field;

    use super::*;

    #[test]
    fn each_value_is_kept_once_however_many_there_are() {
        use DataType::*;
        let kinds: [fn(ArrayRef) -> ArrayRef; 4] = [
            |numbers| numbers,
            |numbers| cast(&numbers, &Utf8).unwrap(),
            |numbers| cast(&numbers, &Utf8View).unwrap(),
            |numbers| {
                let field = Arc::new(Field::new("n", Int64, true));
                Arc::new(StructArray::from(vec![(field, numbers)]))
            },
        ];
        for (kind, many) in kinds.map(|kind| (kind, 50)).into_iter().chain([(kinds[0], FEW_VALUES)])
        {
            // Halves overlap, one is empty, and each of the others has a null.
            let dictionaries = [0..many, 0..0, many / 2..2 * many, many..3 * many].map(|values| {
                let null = (!values.is_empty()).then_some(None);
                let values = values.map(|value| Some((value as i64) << 40)).chain(null);
                kind(Arc::new(values.collect::<Int64Array>()))
            });
            let United { values, numbers } = unite(&dictionaries.each_ref(), None).unwrap();
            let values = values.unwrap();
            assert_eq!(values.len(), 3 * many + 1);
            for (dictionary, numbers) in dictionaries.iter().zip(numbers) {
                let found = take(&values, &UInt32Array::new(numbers, None), None).unwrap();
                assert!(*found == **dictionary);
            }
        }
    }
}
