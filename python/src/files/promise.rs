//! `sorting_columns`, as far as every reader will find it true. Engines believe it, and then do not sort.

use std::sync::atomic::{AtomicU8, Ordering};

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Fields, Float64Type};
use arrow::error::ArrowError;
use parquet::file::metadata::SortingColumn;

use super::carried::{DECIMAL, disguise, has_unknown_type};
use super::describe::Description;
use super::write::layout::Layout;
use crate::keys::Key;

// Here NaN lies beside the nulls and the zeros are equal. Readers disagree with that, and with each other.
const NAN: u8 = 1;
const ZERO: u8 = 2;
const NEGATIVE_ZERO: u8 = 4;

pub struct Promise(Vec<Claim>);

struct Claim {
    column: usize,
    sorting: SortingColumn,
    /// Which of the awkward floats have been read.
    seen: AtomicU8,
}

impl Promise {
    pub fn new(keys: &[Key], description: &Description, carried: &Fields, layout: &Layout) -> Self {
        let mut claims = Vec::<Claim>::new();
        for &Key { column, descending, nulls_first, .. } in keys {
            // A partition's column is not in the file, and has one value there.
            let Some(leaf) = layout.leaves.iter().position(|leaf| leaf.way[0] == column) else {
                continue;
            };
            let stored = &description.columns()[column];
            let has_own_order = description
                .note
                .as_ref()
                .is_some_and(|note| note[column].dict_is_ordered() == Some(true));
            let has_no_order =
                disguise(stored).is_some_and(|name| name != DECIMAL) || has_unknown_type(stored);
            // Parquet can speak only of leaves, and readers mistake a nested one for a column.
            if carried[column].data_type().is_nested() || has_own_order || has_no_order {
                break;
            }
            if claims.iter().all(|claim| claim.column != column) {
                let sorting = SortingColumn { column_idx: leaf as i32, descending, nulls_first };
                claims.push(Claim { column, sorting, seen: AtomicU8::new(0) });
            }
        }
        Self(claims)
    }

    pub fn observe(&self, batch: &RecordBatch) -> Result<(), ArrowError> {
        for claim in
            self.0.iter().filter(|claim| batch.column(claim.column).data_type().is_floating())
        {
            let kind = |value: f64| {
                let zero = if value.is_sign_negative() { NEGATIVE_ZERO } else { ZERO };
                (u8::from(value.is_nan()) * NAN) | (u8::from(value == 0.0) * zero)
            };
            let values = cast(batch.column(claim.column), &DataType::Float64)?;
            let seen = values
                .as_primitive::<Float64Type>()
                .iter()
                .flatten()
                .fold(0, |seen, value| seen | kind(value));
            claim.seen.fetch_or(seen, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Once all rows have been observed.
    pub fn sorting_columns(&self) -> Vec<SortingColumn> {
        let holds =
            |claim: &&Claim| matches!(claim.seen.load(Ordering::Relaxed), 0 | ZERO | NEGATIVE_ZERO);
        self.0.iter().take_while(holds).map(|claim| claim.sorting.clone()).collect()
    }
}
