//! `LIMIT` and `OFFSET`.

use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::physical_plan::{collect, displayable};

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
    for (form, fetch) in [(Form::Fused, 1000), (Form::OneForOne, 1000), (Form::Fused, 50_000)] {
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
            SanityCheckPlan::new().optimize(Arc::clone(&plan), state.config_options()).unwrap();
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
}
