//! Inputs that are not in the order that their plan claims.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::{SessionContext, col};

use crate::patterns::Pattern;
use crate::support::*;

const ROWS: usize = 60_000;
const BY_K_AND_B: Keys<'static> = &[("k", ASC), ("b", ASC)];

fn table(key: impl Fn(i64) -> Option<i64>) -> RecordBatch {
    let keys: ArrayRef = Arc::new((0..ROWS as i64).map(key).collect::<Int64Array>());
    numbered(vec![("k", keys), ("b", int64s(Pattern::Dense, ROWS))])
}

/// Registers `partitions` as `t`, declared to be in ascending order of `columns`, nulls last.
async fn declare(ctx: &SessionContext, partitions: &Partitions, columns: &[&str]) {
    set(ctx, &format!("datafusion.execution.target_partitions = {}", partitions.len())).await;
    let order = columns.iter().map(|&name| col(name).sort(true, false)).collect();
    let table = MemTable::try_new(partitions[0][0].schema(), partitions.clone()).unwrap();
    ctx.register_table("t", Arc::new(table.with_sort_order(vec![order]))).unwrap();
}

/// Runs `sql`, whose plan must show `part`, and which must end.
async fn run(ctx: &SessionContext, sql: &str, part: &str) -> (Plan, Result<Vec<RecordBatch>>) {
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let shown = displayable(plan.as_ref()).indent(true).to_string();
    assert!(shown.contains(part), "{shown}");
    let rows = collect(Arc::clone(&plan), ctx.task_ctx());
    let rows = tokio::time::timeout(Duration::from_secs(120), rows).await.expect("it hangs");
    assert_released(ctx).await;
    (plan, rows)
}

/// Ways to be out of order from `row` on: within a batch, between two, and by the place of nulls.
fn breaches(row: i64) -> [RecordBatch; 3] {
    [
        table(|at| Some(if at == row + 7 { 0 } else { at / 3 })),
        table(|at| Some(if at < row { at / 3 } else { at / 3 - 1 })),
        table(|at| (at != row - 1).then_some(at / 3)),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_claim_changes_nothing_until_it_is_relied_on() {
    // The rows fit; or they do not, but the claim is seen to be false before memory runs out.
    for (pool, row, spills) in [(usize::MAX / 4, 50_000, false), (MB, 2000, true)] {
        for batch in breaches(row) {
            let (ctx, input) = (session(greedy(pool)), split(&batch, 1, 1000));
            declare(&ctx, &input, &["k"]).await;
            let (plan, rows) = run(&ctx, "SELECT * FROM t ORDER BY k, b", "ordered_keys=1").await;
            assert_sorted(&input[0], &rows.unwrap(), BY_K_AND_B, None);
            assert_eq!(metric(&plan, "spill_count") > 0, spills);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_that_was_relied_on_fails_by_the_name_of_its_column() {
    let late = breaches(50_000).map(|batch| (batch, &["k"][..], "`k`"));
    let mut columns = table(|row| Some(row / 3)).columns().to_vec();
    columns[1] = Arc::new(Int64Array::from_iter_values((0..ROWS as i64).map(|row| row % 50_002)));
    let second = RecordBatch::try_new(late[0].0.schema(), columns).unwrap();
    for (batch, declared, name) in late.into_iter().chain([(second, &["k", "b"][..], "`b`")]) {
        let ctx = session(greedy(MB));
        declare(&ctx, &split(&batch, 1, 1000), declared).await;
        let (_, rows) = run(&ctx, "SELECT * FROM t ORDER BY k, b, v DESC", "ordered_keys").await;
        let error = rows.unwrap_err().to_string();
        assert!(error.contains(&format!("{name} is not in its declared order")), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_is_not_relied_on_for_a_reader_that_may_stop_before_the_error() {
    let ctx = session(greedy(MB));
    declare(&ctx, &split(&table(|row| Some((row + 1) % ROWS as i64)), 1, 1000), &["k"]).await;
    let ranked = "SELECT v, row_number() OVER (ORDER BY k, b) AS n FROM t";
    let sql = format!("SELECT v FROM ({ranked}) WHERE n + v > 0 LIMIT 1");
    let (plan, rows) = run(&ctx, &sql, "FractalSortExec").await;
    assert_eq!(rows.unwrap()[0]["v"].as_ref(), &Int64Array::from(vec![ROWS as i64 - 1]));
    assert!(metric(&plan, "spill_count") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn files_with_nulls_are_not_taken_to_be_in_order_one_after_the_other() {
    let (folder, ctx) = (tempfile::tempdir().unwrap(), session(greedy(MB)));
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    set(&ctx, "datafusion.execution.batch_size = 1000").await;
    let path = folder.path().display();
    for month in 0..3 {
        let rows = format!(
            "SELECT CASE WHEN value < 39990 THEN {month} * 40000 + value END AS k,
            value * 7919 % 40009 AS b FROM range(40000) ORDER BY k"
        );
        query(&unlimited(), &format!("COPY ({rows}) TO '{path}/{month}.parquet'")).await;
    }
    let files = format!(
        "CREATE EXTERNAL TABLE f (k BIGINT, b BIGINT) STORED AS PARQUET
        WITH ORDER (k) LOCATION '{path}/'"
    );
    ctx.sql(&files).await.unwrap();
    let (_, output) = run(&ctx, "SELECT * FROM f ORDER BY k, b", "FractalSortExec").await;
    assert_sorted(&query(&ctx, "SELECT * FROM f").await.1, &output.unwrap(), BY_K_AND_B, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_true_claim_does_without_a_disk() {
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let ctx = session(greedy(MB).with_disk_manager_builder(no_disk));
    let input = split(&table(|row| Some(row / 2500)), 1, 1000);
    declare(&ctx, &input, &["k"]).await;
    let (_, rows) = run(&ctx, "SELECT * FROM t ORDER BY k, b", "ordered_keys=1").await;
    assert_sorted(&input[0], &rows.unwrap(), BY_K_AND_B, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_that_is_only_derived_is_never_relied_on() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("f.parquet").display().to_string();
    let ctx = session(greedy(MB));
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    set(&ctx, "datafusion.execution.batch_size = 1000").await;
    let rows = "SELECT to_timestamp_seconds(value * 7) AS ts, value * 7919 % 60013 AS b,
        CASE WHEN value >= 100 THEN value END AS bid FROM range(60000) ORDER BY ts";
    query(&unlimited(), &format!("COPY ({rows}) TO '{path}'")).await;
    let file = format!(
        "CREATE EXTERNAL TABLE f (ts TIMESTAMP, b BIGINT, bid BIGINT) STORED AS PARQUET
        WITH ORDER (ts) LOCATION '{path}'"
    );
    ctx.sql(&file).await.unwrap();
    for key in ["ts::time", "max(bid) OVER (ORDER BY ts)"] {
        let select = format!("SELECT {key} AS k, b FROM f");
        let (plan, output) = run(&ctx, &format!("{select} ORDER BY k, b"), "FractalSortExec").await;
        assert_sorted(&query(&ctx, &select).await.1, &output.unwrap(), BY_K_AND_B, None);
        assert!(metric(&plan, "spill_count") > 0, "{key}");
    }
    let renamed = "SELECT ts AS k, b FROM f WHERE bid > 5 ORDER BY k, b";
    assert_eq!(metric(&run(&ctx, renamed, "ordered_keys=1").await.0, "spill_count"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limit_of_a_fused_merge_holds_over_groups() {
    let (ctx, input) = (session(greedy(MB)), split(&table(|row| Some(row / 3)), 1, 1000));
    declare(&ctx, &input, &["k"]).await;
    let scan = ctx.table("t").await.unwrap().create_physical_plan().await.unwrap();
    let merge = stock_sort(scan, BY_K_AND_B, Form::Fused, None).with_fetch(Some(1500));
    let plan = apply_rule(merge.unwrap());
    let output = collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap();
    assert_sorted(&input[0], &output, BY_K_AND_B, Some(1500));
    assert_eq!(metric(&plan, "output_rows"), 1500);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_text_that_a_spilled_group_shares_is_freed_with_it() {
    let (groups, group_rows) = (4, 30_000);
    let texts: Vec<StringViewArray> = (0..groups)
        .map(|group| (0..50).map(|text| Some(format!("{group}{text:>300}"))).collect())
        .collect();
    let buffers: Vec<_> = texts.iter().map(|texts| texts.data_buffers()[0].clone()).collect();
    let batch = move |number: usize| {
        let (group, picks) = (number * 1000 / group_rows, (0..1000).map(|row| row % 50));
        let text = take(texts.get(group)?, &UInt32Array::from_iter_values(picks), None).unwrap();
        let keys = Arc::new(Int64Array::from(vec![group as i64; 1000]));
        Some(numbered(vec![("k", keys), ("b", int64s(Pattern::Uniform, 1000)), ("text", text)]))
    };
    let (ctx, schema) = (session(greedy(MB)), batch(0).unwrap().schema());
    let input = Source::ordered(schema, 1, BY_K, move |_, number| batch(number).map(Ok));
    let unshared = buffers[0].strong_count();
    let plan = fractal_sort(input, BY_K_AND_B, Form::OneForOne, None);
    let (mut output, mut rows) = (plan.execute(0, ctx.task_ctx()).unwrap(), 0);
    while rows < 2 * group_rows + 10_000 {
        rows += futures::StreamExt::next(&mut output).await.unwrap().unwrap().num_rows();
    }
    assert!(metric(&plan, "spill_count") > 2);
    eventually(|| buffers[0].strong_count() <= unshared).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_out_of_order_merge_to_all_their_rows_in_little_memory() {
    let tables = [
        table(|row| (row % 20_000 >= 1500).then_some(row % 20_000)),
        table(|row| Some(-row)),
        table(|row| Some(row * 7919 % 60_013)),
        table(|row| Some(if row % 1000 == 0 { i64::MAX } else { row % 20_000 })),
    ];
    for batch in tables {
        let (ctx, input) = (session(greedy(400 * KB)), split(&batch, 3, 1000));
        declare(&ctx, &input, &["k"]).await;
        let (_, rows) = run(&ctx, "SELECT * FROM t ORDER BY k", "FractalMergeExec").await;
        let [mut found, mut wanted] = [rows.unwrap(), vec![batch]].map(|rows| encoded_rows(&rows));
        found.sort();
        wanted.sort();
        assert!(found == wanted);
        let (_, rows) = run(&ctx, "SELECT * FROM t ORDER BY k LIMIT 25000", "FractalMerge").await;
        assert_eq!(rows.unwrap().iter().map(RecordBatch::num_rows).sum::<usize>(), 25_000);
    }
}
