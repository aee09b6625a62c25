//! Installing the sort changes nothing else about a session.

use std::sync::Arc;

use arrow::datatypes::DataType;
use arrow::util::pretty::pretty_format_batches;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_plan::collect_partitioned;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_fractal_sort::{FractalSortExt, FractalSortRule};

use crate::patterns::Pattern;
use crate::support::*;

async fn shown(ctx: &SessionContext, sql: &str) -> String {
    pretty_format_batches(&query(ctx, sql).await.1).unwrap().to_string()
}

#[tokio::test]
async fn a_function_keeps_the_alias_that_it_took_from_a_built_in() {
    let own = |name: &str| {
        let first = Arc::new(|arguments: &[ColumnarValue]| Ok(arguments[0].clone()));
        create_udf(
            name,
            vec![DataType::Float64; 2],
            DataType::Float64,
            Volatility::Immutable,
            first,
        )
    };
    // The order in which they would be registered again differs from session to session.
    for _ in 0..12 {
        let before = SessionContext::new();
        before.register_udf(own("pow"));
        before.register_udf(own("char_length"));
        before.deregister_udf("char_length");
        let (old, new) = (before.state(), before.with_fractal_sort().state());
        assert_eq!(new.scalar_functions()["pow"].name(), "pow");
        assert!(old.scalar_functions() == new.scalar_functions());
        assert!(old.aggregate_functions() == new.aggregate_functions());
        assert!(old.window_functions() == new.window_functions());
    }
}

#[tokio::test]
async fn url_tables_still_open() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.csv");
    std::fs::write(&path, "k\n2\n1\n").unwrap();
    let sql = format!("SELECT k FROM '{}' ORDER BY k", path.display());
    let alone = SessionContext::new().enable_url_table().with_fractal_sort();
    let shared = SessionContext::new().enable_url_table();
    let outliving = shared.clone().with_fractal_sort().with_fractal_sort();
    drop(shared);
    for ctx in [alone, outliving] {
        assert_eq!(metric(&query(&ctx, &sql).await.0, "output_rows"), 2);
    }
}

#[tokio::test]
async fn prepared_statements_still_run_and_now_sort_through_it() {
    let before = SessionContext::new();
    register(&before, "t", &split(&pairs(Pattern::Ids, 2000), 2, 100));
    let statements = [
        ("plain AS SELECT k FROM t ORDER BY k", "plain"),
        ("typed(INT, TEXT) AS SELECT k, $2 FROM t WHERE k < $1 ORDER BY k", "typed('5', 7)"),
        (
            "\"an \"\"odd\"\" ná\\me\" AS SELECT $1 AS a, k FROM t ORDER BY k",
            "\"an \"\"odd\"\" ná\\me\"(1.5)",
        ),
        ("limited AS SELECT k FROM t ORDER BY k DESC LIMIT $1", "limited(1500)"),
    ];
    for (statement, _) in statements {
        query(&before, &format!("PREPARE {statement}")).await;
    }
    let after = before.clone().with_fractal_sort().with_fractal_sort();
    for (_, call) in statements {
        let sql = format!("EXECUTE {call}");
        assert_eq!(shown(&after, &sql).await, shown(&before, &sql).await);
        assert!(metric(&query(&after, &sql).await.0, "output_rows") > 0, "{sql}");
    }
    assert!(after.sql("EXECUTE typed(1)").await.is_err());
    query(&after, "DEALLOCATE plain").await;
    assert!(after.sql("EXECUTE plain").await.is_err() && before.sql("EXECUTE plain").await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_rule_alone_a_second_pass_keeps_the_order() {
    let twice = async |ctx: &SessionContext, sql: &str| {
        let (state, once) =
            (ctx.state(), ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap());
        let rules = state.physical_optimizers().iter();
        let plan =
            rules.fold(once, |plan, rule| rule.optimize(plan, state.config_options()).unwrap());
        let partitions = collect_partitioned(Arc::clone(&plan), ctx.task_ctx()).await.unwrap();
        (plan, partitions.iter().map(|batches| encoded_rows(batches)).collect::<Vec<_>>())
    };
    for (partitions, spreads) in [(1, true), (3, true), (3, false)] {
        let config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(500);
        let builder = || {
            let config = config.clone().with_round_robin_repartition(spreads);
            SessionStateBuilder::new().with_default_features().with_config(config)
        };
        let with_rule = builder().with_physical_optimizer_rule(Arc::new(FractalSortRule::new()));
        let in_one_partition =
            builder().with_config(SessionConfig::new().with_target_partitions(1));
        let [stock, fractal] =
            [in_one_partition, with_rule].map(|builder| SessionContext::from(builder.build()));
        for ctx in [&stock, &fractal] {
            register(ctx, "t", &split(&pairs(Pattern::Ids, 30_000), 3, 500));
        }
        for sql in [
            "SELECT k + 1 FROM (SELECT * FROM t ORDER BY k LIMIT 20000)",
            "SELECT k + 1 FROM (SELECT * FROM t ORDER BY k LIMIT 200000)",
            "SELECT k + 1 FROM (SELECT * FROM t ORDER BY k LIMIT 20000) WHERE v % 3 > 0",
            "SELECT k + v - v FROM t ORDER BY k",
            "SELECT v + 1 FROM t ORDER BY k LIMIT 20000 OFFSET 500",
        ] {
            let ((_, expected), (plan, found)) =
                (twice(&stock, sql).await, twice(&fractal, sql).await);
            assert!(found == expected && metric(&plan, "output_rows") > 0, "{partitions} {sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_rule_alone_a_window_keeps_the_constant_that_it_partitions_by() {
    let config = SessionConfig::new().with_target_partitions(3).with_batch_size(500);
    let builder = SessionStateBuilder::new().with_default_features().with_config(config);
    let rule = Arc::new(FractalSortRule::new());
    let ctx = SessionContext::from(builder.with_physical_optimizer_rule(rule).build());
    register(&ctx, "t", &split(&pairs(Pattern::Ids, 3000), 2, 500));
    let whole = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING";
    let totals = format!("SELECT *, sum(v) OVER (ORDER BY k {whole}) AS total FROM t");
    let sql = format!("SELECT *, max(k) OVER (PARTITION BY total ORDER BY v) FROM ({totals})");
    let (plan, rows) = query(&ctx, &sql).await;
    assert_eq!((encoded_rows(&rows).len(), metric(&plan, "output_rows")), (3000, 6000));
    check_sanity(&plan);
}
