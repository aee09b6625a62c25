//! `lexsort_to_indices`, against Arrow's.

use std::sync::Arc;

use arrow::array::{Int8Array, Int64Array, UInt32Array};
use arrow::compute::{self, SortColumn};
use datafusion_fractal_sort::lexsort_to_indices;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::patterns::Pattern;
use crate::support::ALL_OPTIONS;
use crate::support::arrays::*;

#[test]
fn gives_arrows_order_with_stable_ties() {
    let rng = &mut SmallRng::seed_from_u64(1);
    let types = all_types();
    for first in &types {
        for rows in [0, 1, 50, 2000] {
            let later: Vec<_> =
                (0..rng.random_range(0..3)).map(|_| types.choose(rng).unwrap()).collect();
            let column = |data_type| SortColumn {
                values: random(data_type, rows, rng),
                options: ALL_OPTIONS.get(rng.random_range(0..5)).copied(),
            };
            let columns: Vec<_> = [first].into_iter().chain(later).map(column).collect();
            let numbers = SortColumn {
                values: Arc::new(UInt32Array::from_iter_values(0..rows as u32)),
                options: None,
            };
            let stable =
                compute::lexsort_to_indices(&[&columns[..], &[numbers]].concat(), None).unwrap();
            for limit in [None, Some(0), Some(7), Some(rows / 2), Some(rows + 1)] {
                let expected = stable.slice(0, limit.unwrap_or(rows).min(rows));
                assert_eq!(
                    lexsort_to_indices(&columns, limit).unwrap(),
                    expected,
                    "{first}, {rows} rows, {limit:?}"
                );
            }
        }
    }
}

#[test]
fn long_arrays_of_every_pattern() {
    for pattern in Pattern::ALL {
        let keys = pattern.words::<i64>(70_000, 1);
        let mut stable: Vec<u32> = (0..70_000).collect();
        stable.sort_by_key(|&row| keys[row as usize]);
        let columns = [SortColumn { values: Arc::new(Int64Array::from(keys)), options: None }];
        for limit in [70_000, 30_000] {
            assert!(
                lexsort_to_indices(&columns, Some(limit)).unwrap().values() == &stable[..limit],
                "{pattern:?}"
            );
        }
    }
}

#[test]
fn long_arrays_of_every_kind_of_text() {
    for ((name, generate), options) in
        crate::text::KINDS.into_iter().zip(ALL_OPTIONS.into_iter().cycle())
    {
        let key =
            SortColumn { values: crate::text::values(generate, 40_000), options: Some(options) };
        let numbers = SortColumn {
            values: Arc::new(UInt32Array::from_iter_values(0..40_000)),
            options: None,
        };
        let stable = compute::lexsort_to_indices(&[key.clone(), numbers], None).unwrap();
        for limit in [40_000, 900] {
            let found = lexsort_to_indices(std::slice::from_ref(&key), Some(limit)).unwrap();
            assert!(found == stable.slice(0, limit), "{name}");
        }
    }
}

#[test]
fn gives_arrows_errors() {
    let column =
        |len| SortColumn { values: Arc::new(Int8Array::from(vec![1; len])), options: None };
    for columns in [vec![], vec![column(2), column(3)]] {
        let expected = compute::lexsort_to_indices(&columns, None).unwrap_err();
        assert_eq!(
            lexsort_to_indices(&columns, None).unwrap_err().to_string(),
            expected.to_string()
        );
    }
}
