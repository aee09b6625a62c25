//! Long and shared values: what is copied, what is held, and what is written to disk.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::*;
use arrow::compute::take;
use arrow::datatypes::{Field, Int8Type, Int32Type};
use datafusion::physical_plan::collect;

use crate::patterns::Pattern;
use crate::support::*;

fn long_views(rows: usize, width: usize) -> ArrayRef {
    Arc::new(StringViewArray::from_iter_values((0..rows).map(|row| format!("{row:>width$}"))))
}

fn buffers(array: &ArrayData) -> HashSet<usize> {
    let own = array.buffers().iter().map(|buffer| buffer.data_ptr().as_ptr() as usize);
    own.chain(array.child_data().iter().flat_map(buffers)).collect()
}

/// The bytes in buffers of `output` that `input` does not have.
fn new_bytes(input: &RecordBatch, output: &[RecordBatch]) -> usize {
    fn add(array: &ArrayData, seen: &mut HashSet<usize>) -> usize {
        let new = array
            .buffers()
            .iter()
            .filter(|buffer| seen.insert(buffer.data_ptr().as_ptr() as usize));
        let own: usize = new.map(|buffer| buffer.len()).sum();
        own + array.child_data().iter().map(|child| add(child, seen)).sum::<usize>()
    }
    let mut seen = input.columns().iter().flat_map(|column| buffers(&column.to_data())).collect();
    output
        .iter()
        .flat_map(RecordBatch::columns)
        .map(|column| add(&column.to_data(), &mut seen))
        .sum()
}

async fn sorted(ctx: &datafusion::prelude::SessionContext, input: &Partitions) -> Vec<RecordBatch> {
    let plan = fractal_sort(source(input), BY_K, Form::Fused, None);
    collect(plan, ctx.task_ctx()).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_text_of_views_is_never_copied_at_any_depth() {
    let (rows, views) = (60_000, long_views(60_000, 300));
    let indices = Int32Array::from_iter_values((0..rows as i32).rev());
    let field = Arc::new(Field::new("text", views.data_type().clone(), true));
    let columns: [ArrayRef; 3] = [
        Arc::clone(&views),
        Arc::new(DictionaryArray::new(indices, Arc::clone(&views))),
        Arc::new(StructArray::from(vec![(field, views)])),
    ];
    for column in columns {
        let batch = numbered(vec![("k", int64s(Pattern::Ids, rows)), ("text", column)]);
        let output = sorted(&unlimited(), &split(&batch, 2, 8192)).await;
        assert!(new_bytes(&batch, &output) <= 32 * rows, "{}", batch["text"].data_type());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn input_in_order_passes_without_a_copy() {
    let batch =
        numbered(vec![("k", int64s(Pattern::Sorted, 65_536)), ("text", long_views(65_536, 20))]);
    // As a round-robin repartition deals them.
    let batches = split(&batch, 1, 8192).remove(0);
    let input: Partitions =
        (0..2).map(|first| batches.iter().skip(first).step_by(2).cloned().collect()).collect();
    let output = sorted(&unlimited(), &input).await;
    assert_sorted(&batches, &output, BY_K, None);
    assert_eq!(new_bytes(&batch, &output), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn short_views_are_freed_of_the_buffers_that_they_pin() {
    // Each batch uses a thousandth of a buffer of its own.
    let batch = |number: usize| {
        let text =
            take(&long_views(5000, 200), &UInt32Array::from(vec![1, 2, 3, 4, 5]), None).unwrap();
        numbered(vec![
            (
                "k",
                Arc::new(Int64Array::from_iter_values(
                    (0..5).map(|row| (row * 50 - number as i64) % 17),
                )),
            ),
            ("text", text),
        ])
    };
    let input = vec![(0..40).map(batch).collect::<Vec<_>>()];
    let ctx = session(greedy(8 * MB));
    assert_eq!(metric(&check(&ctx, &input, BY_K, Form::Fused).await, "spill_count"), 0);
    let pinned: usize =
        sorted(&ctx, &input).await.iter().map(RecordBatch::get_array_memory_size).sum();
    assert!(pinned < 4 * MB, "{pinned}");
}

#[tokio::test(flavor = "multi_thread")]
async fn shared_values_stay_shared_on_disk() {
    let (rows, values) = (100_000, long_views(50, 1000));
    let indices = Int32Array::from_iter_values((0..rows).map(|row| row * 7 % 50));
    let columns: [ArrayRef; 2] =
        [take(&values, &indices, None).unwrap(), Arc::new(DictionaryArray::new(indices, values))];
    for column in columns {
        let batch =
            numbered(vec![("k", int64s(Pattern::Uniform, rows as usize)), ("text", column)]);
        let plan =
            check(&session(greedy(2 * MB)), &split(&batch, 1, 4000), BY_K, Form::Fused).await;
        let written = metric(&plan, "spilled_bytes");
        assert!((1..40 * rows as usize).contains(&written), "{written}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn all_batches_share_one_dictionary_that_is_never_empty() {
    let batch = |number: usize| {
        let city = |row: usize| {
            (number > 0 && !row.is_multiple_of(3)).then(|| format!("city {}", (row + number) % 40))
        };
        let cities: Vec<_> = (0..9000).map(city).collect();
        let cities: DictionaryArray<Int32Type> = cities.iter().map(Option::as_deref).collect();
        numbered(vec![("k", int64s(Pattern::Sorted, 9000)), ("city", Arc::new(cities))])
    };
    for input in [vec![vec![batch(0)]], vec![vec![batch(0), batch(1)], vec![batch(2), batch(3)]]] {
        let output = sorted(&unlimited(), &input).await;
        assert_sorted(&input.concat(), &output, BY_K, None);
        let values = |batch: &RecordBatch| Arc::clone(batch["city"].as_any_dictionary().values());
        assert!(
            output.len() > 1 && output.iter().all(|batch| *values(batch) == *values(&output[0]))
        );
        assert!((1..=40).contains(&values(&output[0]).len()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn large_dictionaries_are_united_by_their_used_values_unless_they_are_equal() {
    let batch = |first_name: usize| {
        let names = (first_name..first_name + 9000).map(|name| format!("customer {name}"));
        let names = Arc::new(StringArray::from_iter_values(names));
        let indices = (0..300).map(|row| (row % 7 > 0).then_some(row % 100 * 90));
        let names = DictionaryArray::<Int32Type>::new(indices.collect(), names);
        numbered(vec![("k", int64s(Pattern::Uniform, 300)), ("name", Arc::new(names))])
    };
    // The names that are used are multiples of 90, from 0 to 180 + 8,910.
    for (first_names, values) in [([0, 90, 180], 102), ([0, 0, 0], 9000)] {
        let input = first_names.map(|first| vec![batch(first)]).to_vec();
        let output = sorted(&unlimited(), &input).await;
        assert_sorted(&input.concat(), &output, BY_K, None);
        assert_eq!(output[0]["name"].as_any_dictionary().values().len(), values);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_rows_do_not_copy_the_long_values_that_they_leave_unused() {
    let batch = |first: usize| {
        let texts = (first..first + 300).map(|text| format!("{text:>1000}"));
        let texts = Arc::new(StringArray::from_iter_values(texts));
        let texts = DictionaryArray::new(Int32Array::from_iter_values(0..10), texts);
        numbered(vec![("k", int64s(Pattern::Uniform, 10)), ("text", Arc::new(texts))])
    };
    let input = vec![vec![batch(0)], vec![batch(300)]];
    let output = sorted(&unlimited(), &input).await;
    assert_sorted(&input.concat(), &output, BY_K, None);
    assert_eq!(output[0]["text"].as_any_dictionary().values().len(), 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn kernels_and_writers_can_read_a_sorted_dictionary() {
    let (ctx, folder) = (unlimited(), tempfile::tempdir().unwrap());
    set(&ctx, "datafusion.execution.target_partitions = 1").await;
    let table = "CREATE TABLE t AS SELECT value * 7919 % 30011 AS k, arrow_cast('city-%', 'Utf8') AS p,
        arrow_cast(CASE WHEN value * 7919 % 30011 >= 9000 THEN arrow_cast('city-' || (value % 50), 'Utf8') END,
        'Dictionary(Int32, Utf8)') AS s FROM range(30000)";
    query(&ctx, table).await;
    let sorted = "SELECT * FROM t ORDER BY k LIMIT 20000";
    let path = folder.path().join("sorted.arrow").display().to_string();
    for sql in [
        format!("SELECT s LIKE p FROM ({sorted})"),
        format!("COPY ({sorted}) TO '{path}' STORED AS ARROW"),
    ] {
        assert_eq!(metric(&query(&ctx, &sql).await.0, "output_rows"), 20_000);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_text_and_lists_stay_where_they_are_until_the_output() {
    let rows = 40_000;
    let text = StringArray::from_iter_values(
        (0..rows).map(|row| format!("{:>1$}", row % 999, 100 + row % 200)),
    );
    let list = ListArray::from_iter_primitive::<Int32Type, _, _>(
        (0..rows).map(|row| (row % 9 > 0).then(|| (0..row % 90).map(|item| Some(item as i32)))),
    );
    let batch = numbered(vec![
        ("k", int64s(Pattern::Zipf, rows)),
        ("text", Arc::new(text)),
        ("list", Arc::new(list)),
    ]);
    for keys in [BY_K, &[("text", DESC), ("k", ASC)]] {
        for ctx in [unlimited(), session(greedy(8 * MB))] {
            assert!(
                metric(&check(&ctx, &split(&batch, 2, 3000), keys, Form::Fused).await, "bins") > 1
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_gets_no_more_of_a_large_dictionary_than_its_batch_uses() {
    let (ctx, folder) = (unlimited(), tempfile::tempdir().unwrap());
    set(&ctx, "datafusion.execution.batch_size = 500").await;
    let table = "CREATE TABLE t AS SELECT value * 7919 % 6007 AS k,
        arrow_cast(arrow_cast('id-' || value, 'Utf8'), 'Dictionary(Int32, Utf8)') AS s FROM range(6000)";
    query(&ctx, table).await;
    let (sorted, path) =
        ("(SELECT * FROM t ORDER BY k LIMIT 5000 OFFSET 1)", folder.path().join("t"));
    let file = format!("TO '{}.arrow' STORED AS ARROW", path.display());
    for (sql, most_values) in [
        (format!("SELECT s AS renamed FROM {sorted}"), 6000),
        (format!("SELECT s, character_length(s) FROM {sorted}"), 500),
        (format!("COPY (SELECT s = 'id-5' FROM {sorted}) {file}"), 500),
        (format!("COPY (SELECT s, character_length(s) FROM {sorted}) {file}"), 6000),
        (format!("SELECT character_length(s) FROM {sorted}"), 500),
        (format!("SELECT count(*) FROM {sorted} GROUP BY s"), 500),
    ] {
        let mut sort = ctx.sql(&sql).await.unwrap().create_physical_plan().await.unwrap();
        while sort.name() != "FractalSortExec" {
            sort = Arc::clone(sort.children()[0]);
        }
        let output = collect(sort, ctx.task_ctx()).await.unwrap();
        let values = output.iter().map(|batch| batch["s"].as_any_dictionary().values().len());
        assert_eq!(values.max(), Some(most_values), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dictionaries_may_add_up_to_more_than_one_array_holds() {
    // As with 2 GB of text: one array holds only 128 of these values.
    let batch = |number: usize| {
        let names: Vec<_> = (0..100).map(|name| format!("{number} {name}")).collect();
        let names: DictionaryArray<Int8Type> = names.iter().map(String::as_str).collect();
        let field = Arc::new(Field::new("name", names.data_type().clone(), true));
        let values = Arc::new(StructArray::from(vec![(field, Arc::new(names) as ArrayRef)]));
        let indices = (0..9000).map(|row| (row % 11 > 0).then_some(row % 100)).collect();
        let values = DictionaryArray::<Int32Type>::new(indices, values);
        numbered(vec![("k", int64s(Pattern::Uniform, 9000)), ("value", Arc::new(values))])
    };
    let input = vec![vec![batch(0), batch(1)], vec![batch(2), batch(3)]];
    check(&unlimited(), &input, BY_K, Form::Fused).await;
    assert!(
        metric(&check(&session(greedy(MB)), &input, BY_K, Form::Fused).await, "spill_count") > 0
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_above_can_join_batches_with_a_narrow_index() {
    let ctx = unlimited();
    set(&ctx, "datafusion.execution.batch_size = 50").await;
    let table = "CREATE TABLE t AS SELECT value * 7919 % 6007 AS k,
        arrow_cast(arrow_cast('sku-' || (value % 120), 'Utf8'), 'Dictionary(Int8, Utf8)') AS s FROM range(6000)";
    query(&ctx, table).await;
    let sql = "SELECT * FROM (SELECT * FROM t ORDER BY k LIMIT 5000) WHERE k % 20 = 0";
    let (plan, rows) = query(&ctx, sql).await;
    assert_eq!(metric(&plan, "output_rows"), 5000);
    assert!(rows.iter().all(|batch| batch["s"].as_any_dictionary().values().len() <= 120));
}
