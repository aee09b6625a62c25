//! A checksum of rows that ignores their order, and how Arrow happens to lay them out.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use foldhash::quality::FixedState;

const HASHER: FixedState = FixedState::with_seed(0);
/// The hash of a null. Any number would do that a value is unlikely to have.
const NULL: u64 = 0x9e37_79b9_7f4a_7c15;

/// The sum of the rows' hashes.
#[derive(Default)]
pub struct Checksum(AtomicU64);

impl Checksum {
    pub fn add(&self, batch: &RecordBatch) {
        let sum = rows(batch.columns(), batch.num_rows()).into_iter().fold(0, u64::wrapping_add);
        self.0.fetch_add(sum, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

fn chained(before: u64, next: &u64) -> u64 {
    HASHER.hash_one((before, next))
}

fn rows(columns: &[ArrayRef], count: usize) -> Vec<u64> {
    let mut rows = vec![0; count];
    for column in columns {
        rows.iter_mut().zip(&hashes(column)).for_each(|(row, value)| *row = chained(*row, value));
    }
    rows
}

fn each<T: std::hash::Hash>(values: impl IntoIterator<Item = T>) -> Vec<u64> {
    values.into_iter().map(|value| HASHER.hash_one(value)).collect()
}

fn hashes(array: &ArrayRef) -> Vec<u64> {
    let mut hashes = match array.data_type() {
        DataType::Null => vec![NULL; array.len()],
        DataType::Boolean => each(array.as_boolean().values()),
        DataType::Utf8 => each(array.as_string::<i32>()),
        DataType::Utf8View => each(array.as_string_view()),
        DataType::Binary => each(array.as_binary::<i32>()),
        DataType::BinaryView => each(array.as_binary_view()),
        DataType::FixedSizeBinary(_) => each(array.as_fixed_size_binary()),
        DataType::Struct(_) => rows(array.as_struct().columns(), array.len()),
        DataType::List(_) => {
            let (offsets, values) =
                (array.as_list::<i32>().offsets(), array.as_list::<i32>().values());
            let first = offsets[0] as usize;
            let items = hashes(&values.slice(first, offsets[array.len()] as usize - first));
            let list = |ends: &[i32]| &items[ends[0] as usize - first..ends[1] as usize - first];
            offsets.windows(2).map(|ends| list(ends).iter().fold(1, chained)).collect()
        }
        DataType::Dictionary(..) => match hashes(array.as_any_dictionary().values()) {
            values if values.is_empty() => vec![NULL; array.len()],
            values => {
                array.as_any_dictionary().normalized_keys().iter().map(|&key| values[key]).collect()
            }
        },
        other => {
            let (data, width) = (array.to_data(), other.primitive_width().expect("a carried type"));
            each(data.buffers()[0][data.offset() * width..].chunks_exact(width).take(array.len()))
        }
    };
    if let Some(nulls) = array.nulls() {
        (!nulls.inner()).set_indices().for_each(|row| hashes[row] = NULL);
    }
    hashes
}
