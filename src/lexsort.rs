//! The sort as an Arrow kernel.

use std::convert::Infallible;
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{self, SortColumn};
use arrow::error::ArrowError;

use crate::histogram::{CHUNK_ROWS, Content, FoldBuffers, Histogram, LEAF_ROWS, Leaves};
use crate::keys::{KeyColumn, Orderer, Slice, SortKeys, Words, key_array, key_type};

/// With a limit under this share of the rows, it pays to drop the rest before sorting.
const SELECT_SHARE: usize = 8;

/// The indices that sort `columns`, by the first, then the second, and so on; at most `limit`.
///
/// A replacement for [`arrow::compute::lexsort_to_indices`], with the same order and errors, except
/// that equal rows always keep their order. The histogram sorts if the first column is a number
/// underneath; anything else is handed to Arrow.
///
/// ```
/// use std::sync::Arc;
/// use arrow::array::{Int64Array, StringArray};
/// use arrow::compute::SortColumn;
///
/// let columns = [
///     SortColumn { values: Arc::new(Int64Array::from(vec![7, -1, 7])), options: None },
///     SortColumn { values: Arc::new(StringArray::from(vec!["b", "z", "a"])), options: None },
/// ];
/// let indices = datafusion_fractal_sort::lexsort_to_indices(&columns, None)?;
/// assert_eq!(indices.values(), &[1, 2, 0]);
/// # Ok::<(), arrow::error::ArrowError>(())
/// ```
pub fn lexsort_to_indices(
    columns: &[SortColumn],
    limit: Option<usize>,
) -> Result<UInt32Array, ArrowError> {
    let Some(rows) = columns.first().map(|column| column.values.len()) else {
        return compute::lexsort_to_indices(columns, limit);
    };
    let Ok(row_count) = u32::try_from(rows) else {
        return Err(ArrowError::InvalidArgumentError(format!(
            "{rows} rows are too many for 32-bit indices"
        )));
    };
    let describe = |(column, key): (usize, &SortColumn)| KeyColumn {
        column,
        data_type: key_type(key.values.data_type()),
        options: key.options.unwrap_or_default(),
    };
    let keys = SortKeys::try_new(columns.iter().enumerate().map(describe).collect());
    let Some(keys) = keys.ok().filter(|_| columns.iter().all(|column| column.values.len() == rows))
    else {
        // Arrow's sort is not stable, so the row number is its last key.
        let numbers = SortColumn {
            values: Arc::new(UInt32Array::from_iter_values(0..row_count)),
            options: None,
        };
        return compute::lexsort_to_indices(&[columns, &[numbers]].concat(), limit);
    };
    let arrays =
        columns.iter().map(|column| key_array(&column.values)).collect::<Result<Vec<_>, _>>()?;
    first_rows(&keys, &arrays, limit.unwrap_or(rows).min(rows)).map(UInt32Array::from)
}

fn first_rows(keys: &SortKeys, arrays: &[ArrayRef], limit: usize) -> Result<Vec<u32>, ArrowError> {
    let rows = arrays[0].len();
    if limit == 0 {
        return Ok(Vec::new());
    }
    let mut words = Words::default();
    keys.encode(&[Slice { columns: arrays, rows: 0..rows }], &mut words)?;
    if limit < rows / SELECT_SHARE {
        let lead =
            words.fixed.iter().find(|words| !words.is_empty()).expect("the first key has a word");
        let last = *lead.clone().select_nth_unstable(limit - 1).1;
        let kept: UInt32Array =
            (0..rows as u32).filter(|&row| lead[row as usize] <= last).collect();
        if kept.len() < rows / 2 {
            let order = first_rows(keys, &compute::take_arrays(arrays, &kept, None)?, limit)?;
            return Ok(order.into_iter().map(|row| kept.value(row as usize)).collect());
        }
    }
    if let Some(keys) = words.single_word().filter(|keys| keys.len() > CHUNK_ROWS) {
        return Ok(order_by_folding(keys, limit));
    }
    let mut orderer = Orderer::default();
    orderer.order(&words);
    Ok(orderer.last_order()[..limit].to_vec())
}

/// The first `limit` rows in the order of `keys`, with their numbers as the payload of a histogram.
fn order_by_folding(keys: &[u64], limit: usize) -> Vec<u32> {
    let (mut histogram, mut buffers) = (Histogram::new(Content::KeyedRows), FoldBuffers::default());
    for (chunk, keys) in keys.chunks(CHUNK_ROWS).enumerate() {
        let first = (chunk * CHUNK_ROWS) as u32;
        let numbers = |order: Option<&[u32]>| -> Result<Vec<u32>, Infallible> {
            Ok(order.map_or_else(
                || (first..first + keys.len() as u32).collect(),
                |order| order.iter().map(|row| first + row).collect(),
            ))
        };
        let Ok(()) = histogram.fold(keys, &mut buffers, numbers);
    }
    let leaves = Leaves::new(histogram, LEAF_ROWS);
    let (mut words, mut orderer, mut numbers) = (Words::default(), Orderer::default(), Vec::new());
    let mut sorted = Vec::with_capacity(limit);
    for leaf in leaves.leaves().iter().take_while(|leaf| leaf.rank < limit as u64) {
        numbers.clear();
        leaves
            .slices(leaf)
            .into_iter()
            .for_each(|(chunk, rows)| numbers.extend_from_slice(&chunk[rows]));
        words.read_single(|keys| leaves.read(leaf, keys));
        match orderer.order(&words) {
            Some(order) => sorted.extend(order.iter().map(|&row| numbers[row as usize])),
            None => sorted.extend_from_slice(&numbers),
        }
    }
    sorted.truncate(limit);
    sorted
}
