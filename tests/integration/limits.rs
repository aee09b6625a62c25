//! `LIMIT` and `OFFSET`.

use std::sync::Arc;

use arrow::array::{
    AsArray, Float64Array, Int64Array, RecordBatch, StringViewArray, TimestampSecondArray,
};
use arrow::datatypes::Int64Type;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::SessionContext;
use futures::FutureExt;

use crate::patterns::Pattern;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn pruning_keeps_the_first_rows_in_stable_order() {
    let rows = 150_000;
    let nullable = Pattern::Zipf
        .words::<i64>(rows, 1)
        .into_iter()
        .map(|key| (key != 2).then_some(key))
        .collect::<Int64Array>();
    let batch =
        numbered(vec![("k", Arc::new(nullable)), ("r", int64s(Pattern::ReversedTies, rows))]);
    let cases: [(Keys<'_>, usize); 6] = [
        (&[("k", ASC)], 5000),
        (&[("k", DESC)], 100),
        (&[("k", DESC)], 30_000),
        (&[("r", ASC)], 1),
        (&[("k", ASC), ("r", ASC)], 5000),
        (&[("k", DESC), ("r", ASC)], 5000),
    ];
    for (keys, fetch) in cases {
        try_check(&unlimited(), &split(&batch, 1, 8192), keys, Form::Fused, Some(fetch))
            .await
            .unwrap();
    }
    for form in FORMS {
        for fetch in [0, 10, 2999, 3000, usize::MAX] {
            try_check(&unlimited(), &split(&batch.slice(0, 3000), 3, 100), BY_K, form, Some(fetch))
                .await
                .unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_holds_while_spilling() {
    for (form, fetch) in [(Form::Fused, 9000), (Form::OneForOne, 9000), (Form::Fused, 50_000)] {
        let input = split(&pairs(Pattern::Zipf, 100_000), 2, 4000);
        let plan =
            try_check(&session(fair(MB)), &input, &[("k", DESC)], form, Some(fetch)).await.unwrap();
        assert!(metric(&plan, "spill_count") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_follows_the_limit_and_not_the_input() {
    let mut peaks = Vec::new();
    for rows in [200_000, 1_000_000] {
        let plan = fractal_sort(
            source(&split(&pairs(Pattern::Reversed, rows), 1, 8192)),
            BY_K,
            Form::Fused,
            Some(10_000),
        );
        collect(Arc::clone(&plan), unlimited().task_ctx()).await.unwrap();
        peaks.push(metric(&plan, "peak_mem_used"));
    }
    assert!(peaks[0] > 0 && peaks[1] < peaks[0] * 5 / 4, "{peaks:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn limit_and_offset_survive_optimizing_twice() {
    let ctx = unlimited();
    register(&ctx, "t", &split(&pairs(Pattern::Ids, 30_000), 3, 1000));
    for (tail, expected) in
        [("LIMIT 9000 OFFSET 123", 123..9123), ("OFFSET 29000", 29_000..30_000), ("", 0..30_000)]
    {
        let sql = format!("SELECT k + v - v FROM t ORDER BY k {tail}");
        let (state, once) =
            (ctx.state(), ctx.sql(&sql).await.unwrap().create_physical_plan().await.unwrap());
        let rule_twice = apply_rule(Arc::clone(&once));
        assert_eq!(
            displayable(rule_twice.as_ref()).indent(true).to_string(),
            displayable(once.as_ref()).indent(true).to_string()
        );
        let rules = state.physical_optimizers().iter();
        let all_twice =
            rules.fold(once, |plan, rule| rule.optimize(plan, state.config_options()).unwrap());
        for plan in [rule_twice, all_twice] {
            check_sanity(&plan);
            let rows = collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap();
            assert!(
                rows.iter()
                    .flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values().to_vec())
                    .eq(expected.clone()),
                "{sql}"
            );
            assert!(metric(&plan, "output_rows") > 0);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_limit_narrows_the_filter_in_the_scan() {
    let (ctx, folder) = (unlimited(), tempfile::tempdir().unwrap());
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    set(&ctx, "datafusion.execution.parquet.pushdown_filters = true").await;
    let path = folder.path().join("t.parquet").display().to_string();
    let keys = (0..200_000)
        .map(|row| (row % 50_000 != 49_999).then_some(row * 7919 % 200_000))
        .collect::<Int64Array>();
    let input = vec![numbered(vec![("k", Arc::new(keys))])];
    ctx.read_batches(input.clone())
        .unwrap()
        .write_parquet(&path, Default::default(), None)
        .await
        .unwrap();
    ctx.register_parquet("t", &path, Default::default()).await.unwrap();

    let (plan, rows) =
        query(&ctx, "SELECT k, v FROM t ORDER BY k DESC NULLS FIRST LIMIT 5000").await;
    assert_sorted(&input, &rows, &[("k", DESC)], Some(5000));
    let filter = plan.dynamic_expressions_produced().pop().unwrap();
    let current = || {
        filter.downcast_ref::<DynamicFilterPhysicalExpr>().unwrap().current().unwrap().to_string()
    };
    assert!(current().starts_with("k@0 IS NULL OR k@0 >= "), "{}", current());
    assert_eq!(metric(&plan, "output_rows"), 5000);
    Arc::clone(&plan).reset_state().unwrap();
    assert_eq!(current(), "true");
    // On DataFusion 56, scans stop watching a filter for as long as it is complete.
    #[cfg(not(feature = "datafusion"))]
    assert!(!filter.downcast_ref::<DynamicFilterPhysicalExpr>().unwrap().is_complete());
}

/// A session over one partition of the Parquet table `t`, in row groups of 5,000 rows.
async fn over_parquet(batch: &RecordBatch, folder: &tempfile::TempDir) -> SessionContext {
    let (ctx, path) = (unlimited(), folder.path().join("t.parquet").display().to_string());
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    set(&ctx, "datafusion.execution.parquet.max_row_group_size = 5000").await;
    set(&ctx, "datafusion.execution.parquet.pushdown_filters = true").await;
    set(&ctx, "datafusion.optimizer.enable_sort_pushdown = false").await;
    let frame = ctx.read_batch(batch.clone()).unwrap();
    frame.write_parquet(&path, Default::default(), None).await.unwrap();
    ctx.register_parquet("t", &path, Default::default()).await.unwrap();
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn the_whole_cutoff_reaches_the_scan_early_and_ends_complete() {
    let tenants = (0..100_000).map(|row| [None, Some("ash"), Some("birch")][row % 3]);
    let batch = numbered(vec![("k", Arc::new(tenants.collect::<StringViewArray>()))]);
    let folder = tempfile::tempdir().unwrap();
    let ctx = over_parquet(&batch, &folder).await;
    for options in ALL_OPTIONS {
        for keys in [&[("k", options)][..], &[("k", options), ("v", ASC)]] {
            let ordering: Vec<_> =
                keys.iter().map(|(name, options)| format!("{name} {options}")).collect();
            let (plan, rows) = query(
                &ctx,
                &format!("SELECT * FROM t ORDER BY {} LIMIT 1000", ordering.join(", ")),
            )
            .await;
            assert_sorted(std::slice::from_ref(&batch), &rows, keys, Some(1000));
            let scanned = plan.children()[0].metrics().unwrap().output_rows().unwrap();
            assert!(
                metric(&plan, "output_rows") == 1000 && scanned <= 15_000,
                "{ordering:?}: {scanned}"
            );
            let filter = plan.dynamic_expressions_produced().pop().unwrap();
            let filter = filter.downcast_ref::<DynamicFilterPhysicalExpr>().unwrap();
            assert!(filter.wait_complete().now_or_never().is_some());
            // Ties with the cutoff pass again, so that a second run would give the same rows.
            let passed = filter.evaluate(&rows[0]).unwrap().into_array(1000).unwrap();
            assert_eq!(passed.as_boolean().true_count(), 1000, "{ordering:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_nan_zero_or_null_is_pruned() {
    let late = [Some(f64::NAN), Some(-f64::NAN), Some(-0.0), None, Some(5.0)];
    let key = |row: usize| {
        if row >= 39_995 { late[row % 5] } else { Some([0.0, 9.0, 5.0][row.min(20_000) / 10_000]) }
    };
    let batch = numbered(vec![("k", Arc::new((0..40_000).map(key).collect::<Float64Array>()))]);
    let folder = tempfile::tempdir().unwrap();
    let ctx = over_parquet(&batch, &folder).await;
    for options in ALL_OPTIONS {
        let (plan, rows) =
            query(&ctx, &format!("SELECT * FROM t ORDER BY k {options} LIMIT 1000")).await;
        assert_sorted(std::slice::from_ref(&batch), &rows, &[("k", options)], Some(1000));
        assert_eq!(metric(&plan, "output_rows"), 1000);
    }
    // A limit this small is worth skipping row groups for, which only TopK does by a float.
    let (plan, _) = query(&ctx, "SELECT * FROM t ORDER BY k LIMIT 10").await;
    assert_eq!(plan.name(), "SortExec(TopK)");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_over_wide_rows_holds_about_the_limit() {
    let batch = |number: usize| {
        let keys = Int64Array::from(Pattern::Uniform.words::<i64>(100, number as u64));
        let text = StringViewArray::from_iter_values(std::iter::repeat_n("x".repeat(20_000), 100));
        numbered(vec![("k", Arc::new(keys)), ("text", Arc::new(text))])
    };
    let input = Source::plan(batch(0).schema(), 1, move |_, number| {
        (number < 150).then(|| Ok(batch(number)))
    });
    let plan = fractal_sort(input, BY_K, Form::Fused, Some(100));
    collect(Arc::clone(&plan), unlimited().task_ctx()).await.unwrap();
    assert!(
        (2 * MB..40 * MB).contains(&metric(&plan, "peak_mem_used")),
        "{}",
        metric(&plan, "peak_mem_used")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_row_group_is_skipped_by_the_time_of_day_of_its_ends() {
    // Each row group starts and ends in the evening, and only the last holds a midnight.
    let seconds = |row: i64| match (row / 5000, row % 5000) {
        (7, step) => 7 * 86_400 + 74_000 + step * 18,
        (day, step) => day * 86_400 + 70_000 + step,
    };
    let stamps = TimestampSecondArray::from_iter_values((0..40_000).map(seconds));
    let folder = tempfile::tempdir().unwrap();
    let ctx = over_parquet(&numbered(vec![("k", Arc::new(stamps))]), &folder).await;
    let select = "SELECT arrow_cast(k, 'Time32(Second)') AS k, v FROM t";
    let (plan, rows) = query(&ctx, &format!("{select} ORDER BY k LIMIT 1000")).await;
    assert_sorted(&query(&ctx, select).await.1, &rows, BY_K, Some(1000));
    assert_eq!(metric(&plan, "output_rows"), 1000);
    let filter = plan.dynamic_expressions_produced().pop().unwrap();
    let filter = filter.downcast_ref::<DynamicFilterPhysicalExpr>().unwrap();
    assert_eq!(filter.current().unwrap().to_string(), "true");
}
