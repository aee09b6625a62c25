//! What the rule does to plans, and what it leaves alone.

use std::sync::{Arc, Mutex};

use arrow::util::pretty::pretty_format_batches;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_expr::expressions::{col as column, lit};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext, col};
use datafusion_fractal_sort::{FractalSortExec, FractalSortExt};

use crate::patterns::Pattern;
use crate::support::*;

fn table() -> Partitions {
    split(&pairs(Pattern::Dense, 30_000), 3, 10_000)
}

fn context() -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(3).with_information_schema(true);
    let ctx = SessionContext::new_with_config(config).with_fractal_sort();
    register(&ctx, "t", &table());
    ctx
}

fn text(plan: &Plan) -> String {
    displayable(plan.as_ref()).indent(true).to_string()
}

async fn plan_text(ctx: &SessionContext, sql: &str) -> String {
    text(&ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap())
}

async fn shown(ctx: &SessionContext, sql: &str) -> String {
    pretty_format_batches(&ctx.sql(sql).await.unwrap().collect().await.unwrap())
        .unwrap()
        .to_string()
}

#[tokio::test]
async fn snapshots() {
    let snapshots = [
        (
            "SELECT * FROM t ORDER BY k DESC, v LIMIT 5000 OFFSET 7",
            "GlobalLimitExec: skip=7, fetch=5000
  FractalSortExec: expr=[k@0 DESC, v@1 ASC NULLS LAST], fused_partitions=3, fetch=5007
    DataSourceExec: partitions=3, partition_sizes=[1, 1, 1]
",
        ),
        (
            "SELECT k, sum(v) AS total FROM t GROUP BY k ORDER BY total",
            "FractalSortExec: expr=[sum(t.v)@1 ASC NULLS LAST], fused_partitions=3, projection=[k@0 as k, sum(t.v)@1 as total]
  AggregateExec: mode=FinalPartitioned, gby=[k@0 as k], aggr=[sum(t.v)]
    RepartitionExec: partitioning=Hash([k@0], 3), input_partitions=3
      AggregateExec: mode=Partial, gby=[k@0 as k], aggr=[sum(t.v)]
        DataSourceExec: partitions=3, partition_sizes=[1, 1, 1]
",
        ),
        (
            "SELECT a.k, b.k FROM t a JOIN t b ON a.k = b.k",
            "SortMergeJoinExec: join_type=Inner, on=[(k@0, k@0)]
  FractalSortExec: expr=[k@0 ASC], preserve_partitioning=[true]
    RepartitionExec: partitioning=Hash([k@0], 3), input_partitions=3
      DataSourceExec: partitions=3, partition_sizes=[1, 1, 1]
  FractalSortExec: expr=[k@0 ASC], preserve_partitioning=[true]
    RepartitionExec: partitioning=Hash([k@0], 3), input_partitions=3
      DataSourceExec: partitions=3, partition_sizes=[1, 1, 1]
",
        ),
    ];
    let ctx = context();
    set(&ctx, "datafusion.optimizer.prefer_hash_join = false").await;
    for (sql, expected) in snapshots {
        assert_eq!(plan_text(&ctx, sql).await, expected);
    }
}

#[tokio::test]
async fn explain_shows_the_node_its_keys_and_its_metrics() {
    let ctx = context();
    let tree = shown(&ctx, "EXPLAIN FORMAT TREE SELECT * FROM t ORDER BY k DESC").await;
    assert!(tree.contains("FractalSortExec") && tree.contains("k@0 DESC"), "{tree}");
    let analyzed = shown(&ctx, "EXPLAIN ANALYZE SELECT * FROM t ORDER BY k").await;
    let line = analyzed.lines().find(|line| line.contains("FractalSortExec")).unwrap();
    for name in [
        "output_rows=30.00 K",
        "elapsed_compute=",
        "fold_time=",
        "reconstruct_time=",
        "bins=",
        "spill_count=0",
        "peak_mem_used=",
    ] {
        assert!(line.contains(name), "{name} in {line}");
    }
}

#[tokio::test]
async fn installing_keeps_the_session_and_is_done_once() {
    let before = SessionContext::new_with_config(SessionConfig::new().with_batch_size(77));
    register(&before, "t", &table());
    let after = before.clone().with_fractal_sort().with_fractal_sort();
    assert_eq!((after.session_id(), after.copied_config().batch_size()), (before.session_id(), 77));
    assert!(Arc::ptr_eq(&after.runtime_env(), &before.runtime_env()));
    assert!(plan_text(&after, "SELECT * FROM t ORDER BY k").await.contains("FractalSortExec"));
    assert!(!plan_text(&before, "SELECT * FROM t ORDER BY k").await.contains("FractalSortExec"));

    let built = SessionStateBuilder::new()
        .with_fractal_sort()
        .with_default_features()
        .with_fractal_sort()
        .build();
    for state in [built, after.state()] {
        assert_eq!(
            state
                .physical_optimizers()
                .iter()
                .filter(|rule| rule.name() == "FractalSortRule")
                .count(),
            1
        );
    }
}

#[tokio::test]
async fn settings_can_be_set_and_shown() {
    let ctx = context();
    set(&ctx, "fractal_sort.enabled = false").await;
    assert!(!plan_text(&ctx, "SELECT * FROM t ORDER BY k").await.contains("FractalSortExec"));
    assert!(shown(&ctx, "SHOW fractal_sort.enabled").await.contains("false"));
    assert!(shown(&ctx, "SHOW ALL").await.contains("fractal_sort.min_limit"));
    for (setting, named) in [
        ("enabled = 'maybe'", "true or false"),
        ("min_limit = -1", "a number"),
        ("speed = 1", "no setting"),
    ] {
        let error = ctx.sql(&format!("SET fractal_sort.{setting}")).await.unwrap_err();
        assert!(error.to_string().contains(named), "{error}");
    }
}

struct Reasons(Mutex<Vec<String>>);

impl log::Log for Reasons {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with("datafusion_fractal_sort")
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0
            .lock()
            .unwrap()
            .extend(self.enabled(record.metadata()).then(|| record.args().to_string()));
    }

    fn flush(&self) {}
}

#[tokio::test]
async fn sorts_that_it_does_not_take_stay_as_they_were_and_say_why() {
    static REASONS: Reasons = Reasons(Mutex::new(Vec::new()));
    log::set_logger(&REASONS).unwrap();
    log::set_max_level(log::LevelFilter::Debug);
    let said = |reason: &str| REASONS.0.lock().unwrap().iter().any(|line| line.contains(reason));

    let (ctx, schema) = (context(), table()[0][0].schema());
    let ordered = MemTable::try_new(Arc::clone(&schema), table())
        .unwrap()
        .with_sort_order(vec![vec![col("v").sort(true, false)]]);
    ctx.register_table("ordered", Arc::new(ordered)).unwrap();
    set(&ctx, "fractal_sort.min_limit = 100").await;
    set(&ctx, "fractal_sort.first_rows = false").await;
    for (sql, reason) in [
        ("SELECT * FROM t ORDER BY k LIMIT 10", "below fractal_sort.min_limit"),
        ("SELECT * FROM t ORDER BY k LIMIT 500", "fractal_sort.first_rows is false"),
        ("SELECT sum(v) FILTER (WHERE k > 0) OVER () FROM t", "it has a FILTER"),
        ("SELECT first_value(k) IGNORE NULLS OVER () FROM t", "it ignores nulls"),
        ("SELECT median(k) FROM t GROUP BY ROLLUP (v)", "it has grouping sets"),
        ("SELECT * FROM ordered ORDER BY v, k LIMIT 5000", "TopK can stop early"),
    ] {
        set(&ctx, "fractal_sort.enabled = false").await;
        let stock = plan_text(&ctx, sql).await;
        set(&ctx, "fractal_sort.enabled = true").await;
        assert_eq!(plan_text(&ctx, sql).await, stock);
        assert!(said(reason), "{reason}");
    }

    let by_k = LexOrdering::from([PhysicalSortExpr::new(column("k", &schema).unwrap(), ASC)]);
    let partitions =
        source(&table()).downcast_ref::<StreamingTableExec>().unwrap().partitions().clone();
    for (orderings, unbounded, reason) in
        [(vec![by_k], false, "declared to be in order"), (vec![], true, "unbounded")]
    {
        let input = StreamingTableExec::try_new(
            Arc::clone(&schema),
            partitions.clone(),
            None,
            orderings,
            unbounded,
            None,
        )
        .unwrap();
        let stock = stock_sort(Arc::new(input), BY_K, Form::Fused, None);
        assert_eq!(text(&apply_rule(Arc::clone(&stock))), text(&stock));
        assert!(said(reason), "{reason}");
    }
    log::set_max_level(log::LevelFilter::Off);
}

#[tokio::test]
async fn a_merge_stays_where_one_sort_would_give_other_rows() {
    let key = |name, plan: &Plan| PhysicalSortExpr::new(column(name, &plan.schema()).unwrap(), ASC);
    let tagged = |tag: i32| {
        let input = source(&split(&pairs(Pattern::Ids, 100), 1, 100));
        let columns = vec![
            (lit(tag), "tag".to_string()),
            (column("k", &input.schema()).unwrap(), "k".to_string()),
        ];
        Arc::new(ProjectionExec::try_new(columns, input).unwrap()) as Plan
    };
    let union = UnionExec::try_new(vec![tagged(2), tagged(1)]).unwrap();
    let sort = |fetch| {
        Arc::new(
            SortExec::new([key("k", &union)].into(), Arc::clone(&union))
                .with_preserve_partitioning(true)
                .with_fetch(fetch),
        )
    };
    let merges = [
        // `tag` is constant in each partition, so the sort need not know of it.
        SortPreservingMergeExec::new([key("tag", &union), key("k", &union)].into(), sort(None)),
        // The limit is for each partition.
        SortPreservingMergeExec::new([key("k", &union)].into(), sort(Some(5))),
    ];
    for merge in merges {
        let plan = apply_rule(Arc::new(merge));
        assert!(
            plan.is::<SortPreservingMergeExec>() && plan.children()[0].is::<FractalSortExec>(),
            "{}",
            text(&plan)
        );
    }
}

#[tokio::test]
async fn one_plan_runs_again() {
    let (ctx, input) = (unlimited(), table());
    let plan = fractal_sort(source(&input), BY_K, Form::Fused, Some(5000));
    for _ in 0..2 {
        assert_sorted(
            &input.concat(),
            &collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap(),
            BY_K,
            Some(5000),
        );
    }
    assert_eq!(metric(&plan, "output_rows"), 10_000);
    assert_eq!(metric(&plan.reset_state().unwrap(), "output_rows"), 0);

    let sql = "WITH RECURSIVE r AS (SELECT value AS n FROM range(4) UNION ALL
        (SELECT n + 4 FROM (SELECT n FROM r WHERE n < 12 ORDER BY n DESC LIMIT 2))) SELECT sum(n) AS total FROM r";
    assert!(plan_text(&ctx, sql).await.contains("FractalSortExec"));
    assert!(shown(&ctx, sql).await.contains(&format!(" {} ", 6 + 13 + 21 + 29)));
}

#[tokio::test]
async fn the_dataframe_api_and_copy_sort_through_it() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let plan = ctx
        .table("t")
        .await
        .unwrap()
        .sort(vec![col("k").sort(false, true)])
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    assert_sorted(
        &table().concat(),
        &collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap(),
        &[("k", DESC)],
        None,
    );
    assert_eq!(metric(&plan, "output_rows"), 30_000);

    let path = folder.path().join("sorted.parquet").display().to_string();
    let (plan, _) = query(&ctx, &format!("COPY (SELECT * FROM t ORDER BY k) TO '{path}'")).await;
    assert_eq!(metric(&plan, "output_rows"), 30_000);
    let written =
        ctx.read_parquet(path, Default::default()).await.unwrap().collect().await.unwrap();
    assert_sorted(&table().concat(), &written, BY_K, None);
}

#[tokio::test]
async fn misuse_is_an_error() {
    let unknown = Arc::new(datafusion::physical_expr::expressions::Column::new("absent", 7));
    let sort = SortExec::new(
        [
            PhysicalSortExpr::new(column("k", &table()[0][0].schema()).unwrap(), ASC),
            PhysicalSortExpr::new(unknown, ASC),
        ]
        .into(),
        source(&table()),
    );
    assert!(FractalSortExec::try_new(sort).unwrap_err().to_string().contains("absent"));
    assert!(
        fractal_sort(source(&table()), BY_K, Form::Fused, None)
            .execute(1, unlimited().task_ctx())
            .is_err()
    );
}
