//! The sort as an Arrow kernel.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::compute::{self, SortColumn};
use arrow::datatypes::{DataType, UInt32Type};
use arrow::error::ArrowError;

use crate::keys::{Bound, Cut};
use crate::payload::{Batch, Copying, child_types};
use crate::sorter::{Fold, Output, Scratch, Shape, Sizes, Sorted, Unsorted};

/// With a limit under this share of the rows, it pays to drop the rest before sorting.
const PRUNED_SHARE: usize = 8;

/// The indices that sort `columns`, by the first, then the second, and so on; at most `limit`.
///
/// A replacement for [`arrow::compute::lexsort_to_indices`], with the same order and errors, except
/// that equal rows always keep their order. It takes keys of any type, and runs on the calling
/// thread.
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
    let describe =
        |key: &SortColumn| (key.values.data_type().clone(), key.options.unwrap_or_default(), None);
    let fit = |key: &SortColumn| key.values.len() == rows && !has_union(key.values.data_type());
    match Shape::try_new(vec![DataType::UInt32], columns.iter().map(describe)) {
        Ok(shape) if columns.iter().all(fit) => {
            first_rows(Arc::new(shape), columns, limit.unwrap_or(rows).min(rows))
                .map(UInt32Array::from)
        }
        // Arrow's sort is not stable, so the row number is its last key.
        _ => {
            let numbers = SortColumn { values: numbers(0..row_count), options: None };
            compute::lexsort_to_indices(&[columns, &[numbers]].concat(), limit)
        }
    }
}

/// Arrow's kernel and its row format order unions differently, and this must agree with the kernel.
fn has_union(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Union(..)) || child_types(data_type).into_iter().any(has_union)
}

fn numbers(rows: std::ops::Range<u32>) -> ArrayRef {
    Arc::new(UInt32Array::from_iter_values(rows))
}

/// Sorts the row numbers by `columns`, as the operator would.
fn first_rows(
    shape: Arc<Shape>,
    columns: &[SortColumn],
    limit: usize,
) -> Result<Vec<u32>, ArrowError> {
    let keys: Vec<ArrayRef> = columns.iter().map(|key| Arc::clone(&key.values)).collect();
    let all = shape.prepare(vec![numbers(0..keys[0].len() as u32)], &keys)?;
    let scratch = &mut Scratch::default();
    let mut unsorted = Unsorted::new(Arc::clone(&shape));
    // Under a small limit, rows after the last of those found so far are dropped as they come.
    let mut cut = None::<Cut>;
    for start in (0..all.rows).step_by(Unsorted::MAX_BATCH_ROWS).filter(|_| limit > 0) {
        let batch = all.slice(start..all.rows.min(start + Unsorted::MAX_BATCH_ROWS));
        unsorted.push(match &cut {
            Some(cut) => cut.keep(&shape.keys, batch)?,
            None => batch,
        });
        if limit < all.rows / PRUNED_SHARE && unsorted.rows() >= 2 * limit {
            let kept = first_batches(unsorted.take(), limit, shape.types.len(), scratch)?;
            let last = kept.last().map(|last| shape.keys.words_of(last, last.rows - 1));
            cut = last.map(|last| Cut::new(&shape.keys, &Bound::before(last)));
            kept.into_iter().for_each(|batch| unsorted.push_sorted(batch));
        }
    }
    let mut order = Vec::with_capacity(limit);
    for_each_batch(unsorted, limit, 1, scratch, |batch| {
        order.extend_from_slice(batch.columns[0].as_primitive::<UInt32Type>().values());
    })?;
    Ok(order)
}

fn first_batches(
    unsorted: Unsorted,
    limit: usize,
    columns: usize,
    scratch: &mut Scratch,
) -> Result<Vec<Batch>, ArrowError> {
    let mut batches = Vec::new();
    for_each_batch(unsorted, limit, columns, scratch, |batch| batches.push(batch))?;
    Ok(batches)
}

/// Calls `visit` with the first `columns` columns of the first `limit` rows of `unsorted`, in order.
fn for_each_batch(
    mut unsorted: Unsorted,
    limit: usize,
    columns: usize,
    scratch: &mut Scratch,
    mut visit: impl FnMut(Batch),
) -> Result<(), ArrowError> {
    let (sizes, in_order) = (Sizes::new(unsorted.load(), 1, usize::MAX), unsorted.arrange(scratch));
    let sorted = if in_order || sizes.one_leaf {
        Sorted::of_batches(unsorted, in_order, sizes)?
    } else {
        let tree = unsorted.place(sizes.bins);
        let (fold, unfolded) = Fold::new(unsorted, tree, sizes)?;
        let chunks = unfolded
            .into_iter()
            .map(|input| fold.fold(input, scratch))
            .collect::<Result<_, _>>()?;
        fold.finish(chunks, true)
    };
    let batch_rows = Unsorted::MAX_BATCH_ROWS;
    let output =
        Output { columns, copying: Copying::NOTHING, ordered: true, batch_rows, first_rank: None };
    let mut ranks = 0..limit.min(sorted.rows());
    while !ranks.is_empty() {
        sorted.reconstruct_leaf(&mut ranks, output, scratch)?.into_iter().for_each(&mut visit);
    }
    Ok(())
}
