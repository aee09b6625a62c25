//! Merges with no sort below them, and input that is in order of the first keys.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::{SortColumn, concat_batches, take_record_batch};
use datafusion::datasource::MemTable;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{binary, col as column, lit};
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::{SessionContext, col};
use futures::StreamExt;

use crate::patterns::Pattern;
use crate::support::*;
use crate::text::{KINDS, values};

/// Registers `partitions` as `t`, each sorted by `k` and declared so.
fn register_sorted(ctx: &SessionContext, partitions: &Partitions, batch_rows: usize) -> Partitions {
    let sort = |batches: &Vec<RecordBatch>| {
        let all = concat_batches(&batches[0].schema(), batches).unwrap();
        let key = |name: &str| SortColumn { values: Arc::clone(&all[name]), options: Some(DESC) };
        let order = arrow::compute::lexsort_to_indices(&[key("k"), key("v")], None).unwrap();
        let own =
            |at: usize| take_record_batch(&all, &order.slice(at, batch_rows.min(order.len() - at)));
        (0..order.len().max(1)).step_by(batch_rows).map(|at| own(at).unwrap()).collect()
    };
    let sorted: Partitions = partitions.iter().map(sort).collect();
    let table = MemTable::try_new(sorted[0][0].schema(), sorted.clone()).unwrap();
    ctx.deregister_table("t").unwrap();
    ctx.register_table(
        "t",
        Arc::new(table.with_sort_order(vec![vec![col("k").sort(false, true)]])),
    )
    .unwrap();
    sorted
}

fn shown(plan: &Plan) -> String {
    displayable(plan.as_ref()).indent(true).to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn sorted_streams_merge_stably_in_little_memory() {
    use Pattern::*;
    let rows = 90_000;
    let numbers = [Uniform, Sorted, HotKey, AllEqual].map(|pattern| int64s(pattern, rows));
    let keys: Vec<ArrayRef> = numbers.into_iter().chain([values(KINDS[0].1, rows)]).collect();
    for (position, key) in keys.into_iter().enumerate() {
        let ctx = if position % 2 == 0 { session(greedy(MB)) } else { unlimited() };
        let mut partitions = split(&numbered(vec![("k", key)]), 3, rows);
        partitions.insert(1, vec![partitions[0][0].slice(0, 0)]);
        let input = register_sorted(&ctx, &partitions, 1000).concat();
        for (tail, fetch) in [("", None), ("LIMIT 40000", Some(40_000))] {
            let (plan, output) =
                query(&ctx, &format!("SELECT * FROM t ORDER BY k DESC {tail}")).await;
            assert!(shown(&plan).starts_with("FractalMergeExec: [k@0 DESC]"), "{}", shown(&plan));
            assert_eq!(plan.metrics().unwrap().output_rows(), Some(fetch.unwrap_or(rows)));
            assert_sorted(&input, &output, &[("k", DESC)], fetch);
            assert_released(&ctx).await;
        }
    }
}

#[tokio::test]
async fn a_small_limit_and_its_own_setting_leave_a_merge_alone() {
    let ctx = unlimited();
    register_sorted(&ctx, &split(&pairs(Pattern::Ids, 100), 3, 100), 10);
    for (setting, tail) in [("min_limit = 1000", "LIMIT 5"), ("merge = false", "")] {
        set(&ctx, &format!("fractal_sort.{setting}")).await;
        let (plan, _) = query(&ctx, &format!("SELECT * FROM t ORDER BY k DESC {tail}")).await;
        assert!(shown(&plan).starts_with("SortPreservingMergeExec"), "{}", shown(&plan));
    }
}

/// A merge of two streams of 200 batches of 1,000 ascending rows. The second fails at `broken`.
fn merge_of_two(broken: usize) -> Plan {
    let batch = |number: usize| {
        let keys = Int64Array::from_iter_values((0..1000).map(|row| number as i64 * 1000 + row));
        numbered(vec![("k", Arc::new(keys))])
    };
    let input = Source::plan(batch(0).schema(), 2, move |partition, number| match partition {
        1 if number == broken => Some(datafusion::common::exec_err!("the input broke")),
        _ => (number < 200).then(|| Ok(batch(number))),
    });
    let merge = stock_sort(Arc::clone(&input), BY_K, Form::Fused, None);
    let plan = apply_rule(
        datafusion::physical_plan::replace_children_if_necessary(merge, vec![input]).unwrap(),
    );
    assert_eq!(plan.name(), "FractalMergeExec");
    plan
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_stream_fails_the_merge_after_the_rows_before_it() {
    for broken in [0, 1, 20, 70] {
        let ctx = unlimited();
        let mut output: Vec<_> =
            merge_of_two(broken).execute(0, ctx.task_ctx()).unwrap().collect().await;
        assert!(output.pop().unwrap().unwrap_err().to_string().contains("the input broke"));
        let rows: usize = output.into_iter().map(|batch| batch.unwrap().num_rows()).sum();
        assert_eq!(rows, 2000 * broken);
        assert_released(&ctx).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fused_projection_fails_only_at_the_batch_with_the_bad_row() {
    let ctx = unlimited();
    set(&ctx, "datafusion.execution.batch_size = 100").await;
    let input = source(&split(&pairs(Pattern::Ids, 5000), 2, 100));
    let merge = stock_sort(input, BY_K, Form::Fused, None);
    let (sort, schema) = (Arc::clone(merge.children()[0]), merge.schema());
    let key = column("k", &schema).unwrap();
    let distance = binary(Arc::clone(&key), Operator::Minus, lit(3050_i64), &schema).unwrap();
    let ratio = binary(lit(1_i64), Operator::Divide, distance, &schema).unwrap();
    let columns = vec![(key, "k".to_string()), (ratio, "ratio".to_string())];
    let projection = Arc::new(ProjectionExec::try_new(columns, sort).unwrap());
    let plan = apply_rule(
        datafusion::physical_plan::replace_children_if_necessary(merge, vec![projection]).unwrap(),
    );
    assert_eq!(plan.name(), "FractalSortExec");
    let output: Vec<_> = plan.execute(0, ctx.task_ctx()).unwrap().collect().await;
    assert_eq!((output.len(), output.iter().position(Result::is_err)), (31, Some(30)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_that_is_read_slowly_leaves_the_pool_to_its_reader() {
    for tells_limit in [true, false] {
        let ctx = session(with_pool(Watched::new(8 * MB, usize::MAX, tells_limit)));
        let plan = merge_of_two(usize::MAX);
        let (mut output, mut rows) = (plan.execute(0, ctx.task_ctx()).unwrap(), 0);
        while let Some(batch) = output.next().await {
            rows += batch.unwrap().num_rows();
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        let peak = plan.metrics().unwrap().sum_by_name("peak_mem_used").unwrap().as_usize();
        assert!(rows == 400_000 && (1..=MB).contains(&peak), "{peak}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn input_in_order_of_the_first_key_is_sorted_group_by_group() {
    let rows = 120_000;
    for (group_rows, partitions, spills) in [(40, 1, false), (1000, 3, false), (60_000, 1, true)] {
        let ctx = session(greedy(partitions * 2 * MB));
        set(&ctx, &format!("datafusion.execution.target_partitions = {partitions}")).await;
        let groups =
            Arc::new(Int64Array::from_iter_values((0..rows).map(|row| (row / group_rows) as i64)));
        let batch = numbered(vec![("k", groups), ("b", int64s(Pattern::Dense, rows))]);
        let input = register_sorted(&ctx, &split(&batch, partitions, rows), 1000).concat();
        let (plan, output) = query(&ctx, "SELECT * FROM t ORDER BY k DESC, b").await;
        assert!(shown(&plan).contains("ordered_keys=1"), "{}", shown(&plan));
        assert_sorted(&input, &output, &[("k", DESC), ("b", ASC)], None);
        assert_eq!(metric(&plan, "spill_count") > 0, spills, "groups of {group_rows}");
        assert_released(&ctx).await;
    }
}

// DataFusion 56 plans no merge here.
#[cfg(feature = "datafusion")]
#[tokio::test]
async fn a_merge_of_grouping_sets_is_left_alone() {
    let ctx = unlimited();
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    register(&ctx, "t", &split(&pairs(crate::patterns::Pattern::Ids, 100), 2, 10));
    let sql = "SELECT array_agg(v ORDER BY k) FROM t GROUP BY ROLLUP (CAST(k AS DOUBLE))";
    // The merge appears when the plan is optimized again.
    let (state, mut plan) =
        (ctx.state(), ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap());
    for rule in state.physical_optimizers() {
        plan = rule.optimize(plan, state.config_options()).unwrap();
    }
    let shown = datafusion::physical_plan::displayable(plan.as_ref()).indent(true).to_string();
    assert!(
        shown.contains("SortPreservingMergeExec") && shown.contains("FractalSortExec"),
        "{shown}"
    );
}
