//! Windows, first rows, lists and percentiles, against stock DataFusion.

use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::physical_plan::displayable;
use datafusion::prelude::SessionContext;

use crate::support::*;

const WINDOW: &str = "FractalWindowExec";
const FIRST_ROWS: &str = "FractalFirstRowsExec";
const AGGREGATE: &str = "FractalAggregateExec";

/// A session with the rule and one without, over one table. `at` is unique, and `day` has many ties.
struct Both {
    fractal: SessionContext,
    stock: SessionContext,
}

impl Both {
    async fn new(runtime: RuntimeEnvBuilder, rows: usize, batch_rows: usize) -> Self {
        let (fractal, stock) = (session(runtime), SessionContext::new());
        let table = format!(
            "SELECT value % 7 AS few, value * 7919 % ({rows} / 3) AS many, value * 2654435761 % 1000000007 AS at,
                value * 31 % 11 AS day, nullif(value * 13 % 50, 7) AS n, CAST(value % 900 / 7.0 AS DECIMAL(9, 2)) AS price,
                arrow_cast('a rather long name ' || nullif(value % 23, 3), 'Utf8View') AS name
            FROM range({rows})"
        );
        set(&stock, &format!("datafusion.execution.batch_size = {batch_rows}")).await;
        let (_, batches) = query(&stock, &table).await;
        let partitions = batches.chunks(batches.len().div_ceil(3)).map(Vec::from).collect();
        set(&fractal, &format!("datafusion.execution.batch_size = {batch_rows}")).await;
        set(&stock, "datafusion.execution.batch_size = 8192").await;
        [&fractal, &stock].into_iter().for_each(|ctx| register(ctx, "t", &partitions));
        Self { fractal, stock }
    }

    /// The plan of `sql`, whose rows and schema are stock's.
    async fn agree(&self, sql: &str) -> Plan {
        let ((plan, rows), (stock, expected)) =
            (query(&self.fractal, sql).await, query(&self.stock, sql).await);
        assert_eq!(plan.schema(), stock.schema(), "{sql}");
        assert!(!expected.is_empty() && sorted_rows(&rows) == sorted_rows(&expected), "{sql}");
        check_sanity(&plan);
        plan
    }

    /// As [`Self::agree`], and a `node` gave some rows. Returns one of its metrics.
    async fn check(&self, sql: &str, node: &str, metric: &str) -> usize {
        let plan = self.agree(sql).await;
        assert!(metric_of(&plan, node, "output_rows") > 0, "{sql}");
        let value = metric_of(&plan, node, metric);
        drop(plan);
        assert_released(&self.fractal).await;
        value
    }

    async fn is_taken(&self, sql: &str, node: &str) -> bool {
        displayable(self.agree(sql).await.as_ref()).indent(false).to_string().contains(node)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_window_function_holds_across_batches() {
    let rankings = "rank() OVER w, dense_rank() OVER w, percent_rank() OVER w, cume_dist() OVER w, sum(n) OVER w, count(name) OVER w";
    let shifts = "row_number() OVER w, ntile(7) OVER w, lag(name) OVER w, lead(n, 40, -1) OVER w, lag(at, -2) OVER w";
    let framed = "sum(price) OVER w, avg(price) OVER w, avg(n) OVER w, min(name) OVER w, max(n) OVER w, count(*) OVER w,
        first_value(name) OVER w, last_value(n) OVER w";
    let both = Both::new(RuntimeEnvBuilder::new(), 600, 16).await;
    for partition in ["", "PARTITION BY few", "PARTITION BY name, many % 5"] {
        for (functions, window) in [
            (rankings, "ORDER BY day DESC"),
            (shifts, "ORDER BY at"),
            (framed, "ORDER BY at ROWS BETWEEN 20 PRECEDING AND 3 FOLLOWING"),
            (framed, "ORDER BY at ROWS BETWEEN UNBOUNDED PRECEDING AND 2 PRECEDING"),
            (framed, "ORDER BY at ROWS BETWEEN 2 FOLLOWING AND UNBOUNDED FOLLOWING"),
            (
                "sum(n) OVER w, min(name) OVER w",
                "ORDER BY day RANGE BETWEEN CURRENT ROW AND CURRENT ROW",
            ),
            ("sum(n) OVER w, max(name) OVER w", ""),
        ] {
            let sql = format!("SELECT at, {functions} FROM t WINDOW w AS ({partition} {window})");
            assert_eq!(both.check(&sql, WINDOW, "output_rows").await % 600, 0);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_with_one_frame_have_one_value() {
    let both = Both::new(RuntimeEnvBuilder::new(), 3000, 16).await;
    for window in ["PARTITION BY few", "PARTITION BY few ORDER BY day"] {
        let sql = format!(
            "SELECT count(*) FROM (SELECT DISTINCT few, day, sum(at / 7e0) OVER ({window}) FROM t)"
        );
        both.check(&sql, WINDOW, "output_rows").await;
    }
    assert!(!both.is_taken("SELECT lead(n, 0) OVER (ORDER BY at) FROM t", WINDOW).await);
    assert!(!both.is_taken("SELECT max(random()) OVER () < 2 FROM t", WINDOW).await);
    assert!(!both.is_taken("SELECT DISTINCT ON (few) random() < 2 FROM t", FIRST_ROWS).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_larger_than_the_pool_waits_on_disk_or_else_in_memory() {
    let sql = "SELECT name, at, sum(n) OVER () FROM t";
    assert!(
        Both::new(greedy(MB), 40_000, 500).await.check(sql, WINDOW, "spilled_rows").await > 20_000
    );
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let both = Both::new(greedy(MB).with_disk_manager_builder(no_disk), 40_000, 500).await;
    assert_eq!(both.check(sql, WINDOW, "spilled_rows").await, 0);

    let full_disk = DiskManagerBuilder::default().with_max_temp_directory_size(100_000);
    let both = Both::new(greedy(MB).with_disk_manager_builder(full_disk), 40_000, 500).await;
    let error = both.fractal.sql(sql).await.unwrap().collect().await.unwrap_err();
    assert!(
        error.to_string().contains("FractalWindowExec[0] could not write a spill file"),
        "{error}"
    );
    assert_released(&both.fractal).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn losers_are_dropped_before_the_sort() {
    let both = Both::new(RuntimeEnvBuilder::new(), 20_000, 500).await;
    for (rank, most) in [
        ("row_number() OVER (PARTITION BY few ORDER BY at DESC) = 1", 21),
        ("row_number() OVER (PARTITION BY name ORDER BY n, at) BETWEEN 2 AND 4", 300),
        ("rank() OVER (PARTITION BY few ORDER BY n NULLS FIRST) < 3", 500),
        ("dense_rank() OVER (ORDER BY name DESC) <= 2", 1800),
    ] {
        let passed =
            both.check(&format!("SELECT * FROM t QUALIFY {rank}"), FIRST_ROWS, "output_rows").await;
        assert!(passed <= most, "{rank}: {passed}");
    }
    let looks_ahead =
        "SELECT lead(at) OVER (ORDER BY at) FROM t QUALIFY row_number() OVER (ORDER BY at) = 1";
    assert!(!both.is_taken(looks_ahead, FIRST_ROWS).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_agree_in_any_pool() {
    for runtime in [RuntimeEnvBuilder::new(), fair(12 * MB)] {
        let both = Both::new(runtime, 1500, 40).await;
        for keys in ["few", "name, day", "many * 1000003"] {
            let sql = format!("SELECT DISTINCT ON ({keys}) * FROM t ORDER BY {keys}, n DESC, at");
            both.check(&sql, FIRST_ROWS, "output_rows").await;
        }
        let lists = "array_agg(n ORDER BY at), array_agg(name ORDER BY at DESC), string_agg(name, '; ' ORDER BY day, at)";
        let percentiles = "median(n), median(price), percentile_cont(n, 0.37), percentile_cont(0.9) WITHIN GROUP (ORDER BY price DESC)";
        let others =
            "count(DISTINCT n), sum(n) FILTER (WHERE day > 3), last_value(name ORDER BY at)";
        for tail in ["", "WHERE at < 0", "GROUP BY few", "GROUP BY name, many"] {
            for aggregates in [lists, percentiles].map(|ours| format!("{ours}, {others}")) {
                both.check(&format!("SELECT {aggregates} FROM t {tail}"), AGGREGATE, "output_rows")
                    .await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn percentiles_of_large_groups_finish_in_little_memory() {
    let percentiles =
        "SELECT median(at), percentile_cont(at, 0.99), percentile_cont(at, 0.001) FROM t";
    for (runtime, spills) in [(RuntimeEnvBuilder::new(), false), (greedy(2 * MB), true)] {
        let both = Both::new(runtime, 200_000, 4096).await;
        for tail in ["", "GROUP BY few < 7"] {
            let spilled =
                both.check(&format!("{percentiles} {tail}"), AGGREGATE, "spilled_rows").await;
            assert_eq!(spilled > 0, spills);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_larger_than_the_pool_is_a_clear_error() {
    let both = Both::new(greedy(2 * MB), 100_000, 1000).await;
    let frame = both.fractal.sql("SELECT array_agg(name ORDER BY at) FROM t").await.unwrap();
    let error = frame.collect().await.unwrap_err();
    assert!(
        matches!(error.find_root(), DataFusionError::ResourcesExhausted(text) if text.contains(AGGREGATE)),
        "{error}"
    );
    assert_released(&both.fractal).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_relies_on_a_partitioning_keeps_it() {
    let both = Both::new(RuntimeEnvBuilder::new(), 3000, 50).await;
    for setting in
        ["hash_join_single_partition_threshold", "hash_join_single_partition_threshold_rows"]
    {
        set(&both.fractal, &format!("datafusion.optimizer.{setting} = 0")).await;
    }
    let (ranked, medians) = (
        "(SELECT few, at, rank() OVER (PARTITION BY few ORDER BY day) AS r FROM t)",
        "(SELECT many, median(n) AS m FROM t GROUP BY many)",
    );
    both.check(&format!("SELECT few, sum(r) FROM {ranked} GROUP BY few"), WINDOW, "output_rows")
        .await;
    both.check(
        &format!("SELECT at, sum(r) OVER (PARTITION BY few ORDER BY at) FROM {ranked}"),
        WINDOW,
        "output_rows",
    )
    .await;
    both.check(
        &format!("SELECT at, m FROM t JOIN {medians} m ON t.many = m.many"),
        AGGREGATE,
        "output_rows",
    )
    .await;
}

#[tokio::test]
async fn no_repartition_is_added_above_a_narrow_dictionary() {
    let both = Both::new(RuntimeEnvBuilder::new(), 150, 50).await;
    let narrow =
        "(SELECT arrow_cast(CAST(few AS TEXT), 'Dictionary(UInt8, Utf8)') AS k, at FROM t)";
    for sql in [
        format!("SELECT k, median(at) FROM {narrow} GROUP BY k"),
        format!("SELECT k, rank() OVER (PARTITION BY k ORDER BY at) FROM {narrow}"),
    ] {
        assert!(!both.is_taken(&sql, "RoundRobinBatch").await, "{sql}");
    }
}

#[tokio::test]
async fn each_kind_has_a_setting() {
    let both = Both::new(RuntimeEnvBuilder::new(), 100, 50).await;
    for (setting, node, sql) in [
        ("windows", WINDOW, "SELECT rank() OVER (ORDER BY day) FROM t"),
        ("first_rows", FIRST_ROWS, "SELECT at FROM t QUALIFY rank() OVER (ORDER BY day) = 1"),
        ("first_rows", FIRST_ROWS, "SELECT DISTINCT ON (few) at FROM t ORDER BY few, at"),
        ("ordered_aggregates", AGGREGATE, "SELECT array_agg(n ORDER BY at) FROM t"),
        ("percentiles", AGGREGATE, "SELECT median(n) FROM t"),
    ] {
        for setting in [setting, "enabled"] {
            set(&both.fractal, &format!("fractal_sort.{setting} = false")).await;
            assert!(!both.is_taken(sql, node).await, "{setting}");
            set(&both.fractal, &format!("fractal_sort.{setting} = true")).await;
            assert!(both.is_taken(sql, node).await, "{setting}");
        }
    }
}

#[tokio::test]
async fn a_function_is_known_by_its_type_and_not_by_its_name() {
    let both = Both::new(RuntimeEnvBuilder::new(), 100, 50).await;
    for ctx in [&both.fractal, &both.stock] {
        ctx.register_udaf(Arc::unwrap_or_clone(max_udaf()).with_aliases(["median", "sum"]));
        ctx.register_udwf(Arc::unwrap_or_clone(row_number_udwf()).with_aliases(["rank"]));
    }
    assert!(!both.is_taken("SELECT median(n) FROM t", AGGREGATE).await);
    assert!(!both.is_taken("SELECT sum(n) OVER () FROM t", WINDOW).await);
    assert!(!both.is_taken("SELECT rank() OVER (ORDER BY day) FROM t", WINDOW).await);
}
