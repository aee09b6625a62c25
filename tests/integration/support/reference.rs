//! The plain stable comparison sort.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::{LexicographicalComparator, SortColumn, cast, concat};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};

use super::Keys;

/// Each row as bytes that are equal just if the rows are, however they are encoded in their arrays.
pub fn encoded_rows(batches: &[RecordBatch]) -> Vec<Vec<u8>> {
    let encode = |batch: &RecordBatch| {
        let columns: Vec<_> = batch.columns().iter().map(plain).collect();
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
        let rows = RowConverter::new(fields.collect()).unwrap().convert_columns(&columns).unwrap();
        rows.iter().map(|row| row.data().to_vec()).collect::<Vec<_>>()
    };
    batches.iter().flat_map(encode).collect()
}

/// As [`encoded_rows`], for rows whose order is open.
pub fn sorted_rows(batches: &[RecordBatch]) -> Vec<Vec<u8>> {
    let mut rows = encoded_rows(batches);
    rows.sort();
    rows
}

pub fn assert_sorted(
    input: &[RecordBatch],
    output: &[RecordBatch],
    keys: Keys<'_>,
    fetch: Option<usize>,
) {
    for batch in output {
        assert_eq!(batch.schema(), input[0].schema());
        batch.columns().iter().for_each(|column| column.to_data().validate_full().unwrap());
    }
    let (rows, found) = (encoded_rows(input), encoded_rows(output));
    assert_eq!(found.len(), rows.len().min(fetch.unwrap_or(usize::MAX)));
    if rows.is_empty() {
        return;
    }
    let columns: Vec<_> = keys
        .iter()
        .map(|(name, options)| SortColumn {
            values: whole_column(input, name),
            options: Some(*options),
        })
        .collect();
    let comparator = LexicographicalComparator::try_new(&columns).unwrap();
    let mut order: Vec<usize> = (0..rows.len()).collect();
    order.sort_by(|&a, &b| comparator.compare(a, b));
    if let Some(rank) = found.iter().zip(&order).position(|(found, &row)| *found != rows[row]) {
        let types: Vec<_> = columns.iter().map(|column| column.values.data_type()).collect();
        let (row, expected) = (&found[rank], &rows[order[rank]]);
        panic!("by {keys:?} of {types:?}, output row {rank} is {row:?} and not {expected:?}");
    }
}

fn whole_column(batches: &[RecordBatch], name: &str) -> ArrayRef {
    let parts: Vec<ArrayRef> = batches.iter().map(|batch| plain(&batch[name])).collect();
    concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>()).unwrap()
}

fn plain(column: &ArrayRef) -> ArrayRef {
    match column.data_type() {
        DataType::Dictionary(_, values) => cast(column, values).unwrap(),
        _ => column.clone(),
    }
}
