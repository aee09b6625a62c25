//! Order and stability, over key patterns, nulls and the shapes of batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch};
use arrow::buffer::NullBuffer;
use datafusion::physical_plan::collect;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::patterns::Pattern;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_pattern_size_and_split() {
    let (ctx, rng) = (unlimited(), &mut SmallRng::seed_from_u64(1));
    for pattern in Pattern::ALL {
        for rows in [1, 40, 3000] {
            let batch =
                numbered(vec![("k", int64s(pattern, rows)), ("b", int64s(Pattern::FewKeys, rows))]);
            let (options, form) =
                (ALL_OPTIONS[rng.random_range(0..4)], FORMS[rng.random_range(0..2)]);
            for (columns, keys) in [(&[0][..], 1), (&[0, 2], 1), (&[0, 1, 2], 2)] {
                let input = split(
                    &batch.project(columns).unwrap(),
                    rng.random_range(1..5),
                    rng.random_range(1..=rows),
                );
                check(&ctx, &input, &[("k", options), ("b", DESC)][..keys], form).await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_chunks_and_leaves_give_batches_of_the_session_size() {
    use Pattern::*;
    let ctx = unlimited();
    for pattern in [Uniform, Zipf, Dense, Events, ReversedTies, Sawtooth, MinimumLast, HotKey] {
        for columns in [&[0][..], &[0, 1]] {
            let input = split(&pairs(pattern, 140_000).project(columns).unwrap(), 2, 8192);
            let plan = check(&ctx, &input, BY_K, Form::Fused).await;
            assert_eq!(
                metric(&plan, "output_batches"),
                140_000_usize.div_ceil(8192),
                "{pattern:?}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_key_that_decides_little_is_folded_once() {
    let rows = 200_000;
    let wide = Pattern::Ids.words::<i64>(rows, 1).into_iter().map(|id| i128::from(id - 9) << 20);
    let firsts: [ArrayRef; 3] = [
        Arc::new(Int32Array::from(vec![1; rows])),
        with_nulls(Pattern::HotKey, rows, |row| row % 5 == 0),
        Arc::new(arrow::array::Decimal128Array::from_iter_values(wide)),
    ];
    for first in firsts {
        let input =
            split(&numbered(vec![("a", first), ("k", int64s(Pattern::Zipf, rows))]), 1, 8192);
        let plan = check(&unlimited(), &input, &[("a", ASC), ("k", DESC)], Form::Fused).await;
        assert!(metric(&plan, "bins") > 8 && metric(&plan, "refolds") == 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_give_way_to_keys_that_are_far_apart() {
    let dense = with_nulls(Pattern::Dense, 60_000, |row| row % 7 == 0);
    let batch = |keys: ArrayRef| numbered(vec![("k", keys)]).project(&[0]).unwrap();
    let (dense, sparse) =
        (split(&batch(dense), 1, 5000).remove(0), batch(int64s(Pattern::Uniform, 10)));
    let drifting = split(&batch(int64s(Pattern::ReversedTies, 60_000)), 1, 5000).remove(0);
    let inputs = [
        vec![dense.clone(), drifting],
        vec![dense.clone(), vec![sparse.clone()]],
        vec![[dense.clone(), vec![sparse], dense].concat()],
    ];
    for (input, options) in inputs.iter().zip(ALL_OPTIONS) {
        check(&unlimited(), input, &[("k", options)], Form::Fused).await;
    }
}

fn with_nulls(pattern: Pattern, rows: usize, is_null: impl Fn(usize) -> bool) -> ArrayRef {
    let nulls: NullBuffer = (0..rows).map(|row| !is_null(row)).collect();
    Arc::new(Int64Array::new(pattern.words::<i64>(rows, 7).into(), Some(nulls)))
}

#[tokio::test]
async fn nulls_go_where_they_are_asked_to() {
    let ctx = unlimited();
    // Scattered; only the very last; all; sorted for the one placement, and for the other.
    let placements: [fn(usize) -> bool; 5] =
        [|row| row % 3 == 0, |row| row == 499, |_| true, |row| row < 50, |row| row >= 450];
    for is_null in placements {
        for pattern in [Pattern::FewKeys, Pattern::Sorted] {
            let second = with_nulls(Pattern::Sentinels, 500, |row| row % 4 == 0);
            let batch = numbered(vec![("k", with_nulls(pattern, 500, is_null)), ("b", second)]);
            for first in ALL_OPTIONS {
                check(
                    &ctx,
                    &split(&batch.project(&[0]).unwrap(), 2, 64),
                    &[("k", first)],
                    Form::Fused,
                )
                .await;
                check(&ctx, &split(&batch, 2, 64), &[("k", first)], Form::OneForOne).await;
                for second in ALL_OPTIONS {
                    check(&ctx, &split(&batch, 2, 64), &[("k", first), ("b", second)], Form::Fused)
                        .await;
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn extremes_may_arrive_last_and_miss_the_sample() {
    let mut keys: Vec<_> = Pattern::Dense.words::<i64>(70_000, 1).into_iter().map(Some).collect();
    keys.extend([Some(i64::MAX), None, Some(i64::MIN), Some(-1), Some(0)]);
    let batch = numbered(vec![("k", Arc::new(Int64Array::from(keys)))]);
    for (columns, options) in [(&[0][..], ASC), (&[0, 1], DESC)] {
        check(
            &unlimited(),
            &split(&batch.project(columns).unwrap(), 1, 10_000),
            &[("k", options)],
            Form::Fused,
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_key_decides_after_tie_runs_of_every_threshold() {
    // Compared ties, insertion, a byte counter, a batch, and a 16-bit counter.
    for threshold in [24, 31, 255, 1 << 15, (1 << 16) - 1] {
        let runs = [threshold - 1, threshold, threshold + 1, threshold + 2];
        // A first key of all 64 bits leaves no room to pack the second beside it.
        let keys = runs
            .iter()
            .zip([i64::MAX, 0, 1, i64::MIN])
            .flat_map(|(&len, key)| std::iter::repeat_n(key, len));
        let keys = Arc::new(Int64Array::from_iter_values(keys));
        let batch = numbered(vec![("b", int64s(Pattern::Sentinels, keys.len())), ("k", keys)]);
        check(&unlimited(), &split(&batch, 1, 8192), &[("k", ASC), ("b", ASC)], Form::Fused).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_of_any_shape() {
    let (ctx, batch) = (unlimited(), pairs(Pattern::Zipf, 70_001));
    let empty = batch.slice(0, 0);
    let inputs = [
        vec![vec![empty.clone()]],
        vec![vec![], vec![empty.clone(), batch.slice(1, 33), empty], vec![]],
        split(&batch.slice(7, 500), 3, 1),
        vec![vec![batch.clone()]],
    ];
    for form in FORMS {
        for input in &inputs {
            check(&ctx, input, BY_K, form).await;
        }
    }
    let nothing =
        fractal_sort(Source::plan(batch.schema(), 2, |_, _| None), BY_K, Form::Fused, None);
    assert!(collect(nothing, ctx.task_ctx()).await.unwrap().is_empty());
}

#[tokio::test]
async fn rows_without_columns_are_kept() {
    let ctx = unlimited();
    let rows = pairs(Pattern::Ids, 100).project(&[]).unwrap();
    let key = datafusion::physical_expr::PhysicalSortExpr::new_default(
        datafusion::physical_expr::expressions::lit(1_i32),
    );
    let sort = datafusion::physical_plan::sorts::sort::SortExec::new(
        [key].into(),
        source(&vec![vec![rows.clone(), rows]]),
    );
    let plan = Arc::new(datafusion_fractal_sort::FractalSortExec::try_new(sort).unwrap());
    let output = collect(plan, ctx.task_ctx()).await.unwrap();
    assert_eq!(
        (output.iter().map(RecordBatch::num_rows).sum::<usize>(), output[0].num_columns()),
        (200, 0)
    );
}
