//! The plain reference: a comparison sort of the rows, and a check that allows ties in any order.

use std::hash::BuildHasher;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, Rows, SortField};
use foldhash::quality::FixedState;

use crate::query::Query;

/// A hash for each row, whatever the encoding of its arrays.
pub fn hashes(columns: &[ArrayRef]) -> Vec<u64> {
    let rows = encode(columns, &vec![SortOptions::default(); columns.len()]);
    rows.iter().map(|row| FixedState::default().hash_one(row.data())).collect()
}

fn encode(columns: &[ArrayRef], options: &[SortOptions]) -> Rows {
    // The converter would encode a whole dictionary for each batch.
    let unpacked = |column: &ArrayRef| match column.data_type() {
        DataType::Dictionary(_, values) => cast(column, values).unwrap(),
        _ => column.clone(),
    };
    let columns: Vec<_> = columns.iter().map(unpacked).collect();
    let field = |(column, options): (&ArrayRef, &SortOptions)| {
        SortField::new_with_options(column.data_type().clone(), *options)
    };
    let converter = RowConverter::new(columns.iter().zip(options).map(field).collect()).unwrap();
    converter.convert_columns(&columns).unwrap()
}

pub struct Answer {
    /// For each row before the limit, in order: the rank of the first that ties with it, and its hash.
    rows: Vec<(usize, u64)>,
    skip: usize,
    count: usize,
}

impl Answer {
    /// From the rows of the query's `unsorted_sql`.
    pub fn new(query: &Query, unsorted: &[RecordBatch]) -> Self {
        let mut keyed: Vec<(Vec<u8>, u64)> = Vec::new();
        for batch in unsorted {
            let (shown, keys) = batch.columns().split_at(batch.num_columns() - query.keys.len());
            let keys = (!keys.is_empty()).then(|| encode(keys, &query.keys));
            let key = |row| keys.as_ref().map_or(Vec::new(), |keys| keys.row(row).data().to_vec());
            keyed.extend(hashes(shown).into_iter().enumerate().map(|(row, hash)| (key(row), hash)));
        }
        keyed.sort_by(|a, b| a.0.cmp(&b.0));
        let mut rows = Vec::new();
        for ties in keyed.chunk_by(|a, b| a.0 == b.0) {
            let rank = rows.len();
            rows.extend(ties.iter().map(|&(_, hash)| (rank, hash)));
        }
        let count = rows.len().saturating_sub(query.skip).min(query.fetch);
        Self { rows, skip: query.skip, count }
    }

    /// Whether `found` has as many rows as it should, and each is one of those before the limit.
    /// Unless `is_whole`, the reader stopped early.
    pub fn check_rows(&self, found: &[u64], is_whole: bool) -> Result<(), String> {
        if found.len() > self.count || (is_whole && found.len() < self.count) {
            return Err(format!("{} rows in place of {}", found.len(), self.count));
        }
        match first_extra(found.to_vec(), self.rows.iter().map(|row| row.1).collect()) {
            Some(_) => Err("a row is wrong, or comes too often".into()),
            None => Ok(()),
        }
    }

    /// Whether each row of `found` is among those that tie for its place.
    pub fn check_order(&self, found: &[u64]) -> Result<(), String> {
        let places = self.rows.iter().skip(self.skip);
        let placed = places.zip(found).map(|(&(rank, _), &hash)| (rank, hash)).collect();
        match first_extra(placed, self.rows.clone()) {
            Some((rank, _)) => Err(format!("wrong from rank {rank} of {}", self.rows.len())),
            None => Ok(()),
        }
    }
}

/// The least item that is more often in `some` than in `all`.
fn first_extra<T: Ord + Copy>(mut some: Vec<T>, mut all: Vec<T>) -> Option<T> {
    some.sort_unstable();
    all.sort_unstable();
    let mut all = all.into_iter();
    some.into_iter().find(|&item| all.find(|&other| other >= item) != Some(item))
}
