//! What the operator reserves, against what it allocates; and sizes past 32 bits.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, DictionaryArray, Int32Array, RecordBatch, StringArray, StringViewArray,
    UInt8Array,
};
use arrow::datatypes::Int64Type;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use crate::allocator;
use crate::patterns::Pattern;
use crate::support::*;

#[test]
#[cfg(unix)]
fn the_real_peak_is_close_to_the_reserved_one() {
    assert_passes(own_process("accounting::count_allocations", ""));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run by `the_real_peak_is_close_to_the_reserved_one`, with the allocator to itself"]
async fn count_allocations() {
    let rows = 600_000;
    // In the second, a hundredth of the key range has nearly all the bytes.
    let texts = |width: fn(i64) -> usize| -> ArrayRef {
        Arc::new(StringViewArray::from_iter_values(
            Pattern::Ids
                .words::<i64>(rows, rows as u64)
                .into_iter()
                .map(|id| format!("{id:>0$}", width(id))),
        ))
    };
    let columns = vec![
        ("k", int64s(Pattern::Ids, rows)),
        ("a", int64s(Pattern::AllEqual, rows)),
        ("text", texts(|_| 30)),
        ("uneven", texts(|id| if id < 6000 { 8000 } else { 1 })),
    ];
    let batch = numbered(columns);
    // Each batch has a dictionary of its own, and no value comes twice.
    let with_dictionary = |batch: &RecordBatch| {
        let ids = batch["k"].as_primitive::<Int64Type>().values().iter();
        let names = StringArray::from_iter_values(ids.map(|id| format!("order {id}")));
        let indices = Int32Array::from_iter_values(0..batch.num_rows() as i32);
        let names = Arc::new(DictionaryArray::new(indices, Arc::new(names)));
        RecordBatch::try_from_iter([("k", Arc::clone(&batch["k"])), ("name", names)]).unwrap()
    };
    let of_columns = |columns: &[usize]| split(&batch.project(columns).unwrap(), 2, 8192);
    let dictionaries: Partitions =
        of_columns(&[0]).iter().map(|part| part.iter().map(with_dictionary).collect()).collect();
    let cases = [
        (of_columns(&[0]), BY_K, None, None),
        (of_columns(&[0, 2, 4]), BY_K, None, None),
        (of_columns(&[0, 2, 4]), BY_K, None, Some(16 * MB)),
        (of_columns(&[0, 2, 4]), BY_K, Some(100_000), None),
        (of_columns(&[1, 2]), &[("a", ASC), ("text", ASC)], None, None),
        (of_columns(&[1, 2]), &[("a", ASC), ("text", ASC)], None, Some(16 * MB)),
        (of_columns(&[0, 3]), BY_K, None, Some(60 * MB)),
        (dictionaries.clone(), BY_K, None, Some(200 * MB)),
        (dictionaries, BY_K, None, Some(24 * MB)),
    ];
    for (case, (input, keys, fetch, limit)) in cases.into_iter().enumerate() {
        let ctx = limit.map_or_else(unlimited, |limit| session(greedy(limit)));
        let plan = fractal_sort(source(&input), keys, Form::Fused, fetch);
        allocator::start_counting();
        execute_stream(Arc::clone(&plan), ctx.task_ctx())
            .unwrap()
            .try_for_each(|_| async { Ok(()) })
            .await
            .unwrap();
        let (real, reserved) = (allocator::peak_bytes(), metric(&plan, "peak_mem_used"));
        println!("case {case}: {real} bytes allocated, {reserved} reserved");
        assert!(real > MB && real <= reserved + reserved / 10 + 4_000_000);
        assert!(limit.is_none_or(|limit| reserved <= limit));
        let is_tight = limit.is_some_and(|limit| limit < 100 * MB);
        assert_eq!(metric(&plan, "spill_count") > 0, is_tight);
    }
}

/// Sorts `2^32 + 2^20` rows of the key 5, among a few others: first alone, and then with one byte of
/// payload that shows their order, under a limit.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes in a release build, and 9 GB of disk"]
async fn more_than_two_to_the_32_rows() {
    const ROWS: usize = 1 << 16;
    const BATCHES: usize = (1 << 16) + 16;
    for with_payload in [false, true] {
        let batch = |key: u8, rows: usize, mark: u8| {
            let keys: ArrayRef = Arc::new(UInt8Array::from(vec![key; rows]));
            let columns = [("k", keys), ("mark", Arc::new(UInt8Array::from(vec![mark; rows])))];
            RecordBatch::try_from_iter(columns.into_iter().take(1 + usize::from(with_payload)))
                .unwrap()
        };
        let (hot, first, last): (Vec<_>, _, _) =
            ((0..251).map(|mark| batch(5, ROWS, mark)).collect(), batch(9, 3, 0), batch(1, 2, 0));
        let (hot_rows, first_rows, last_rows) = (hot.clone(), first.clone(), last.clone());
        let input = Source::plan(first.schema(), 1, move |_, number| match number {
            0 => Some(Ok(first.clone())),
            1..=BATCHES => Some(Ok(hot[(number - 1) % 251].clone())),
            _ => (number == BATCHES + 1).then(|| Ok(last.clone())),
        });
        let ctx = session(greedy(2048 * MB));
        let mut output =
            execute_stream(fractal_sort(input, BY_K, Form::Fused, None), ctx.task_ctx()).unwrap();
        let mut expected = [last_rows]
            .into_iter()
            .chain((0..BATCHES).map(|number| hot_rows[number % 251].clone()))
            .chain([first_rows]);
        let (mut wanted, mut rows) = (expected.next().unwrap(), 0);
        while let Some(mut batch) = output.try_next().await.unwrap() {
            while batch.num_rows() > 0 {
                if wanted.num_rows() == 0 {
                    wanted = expected.next().unwrap();
                }
                let len = batch.num_rows().min(wanted.num_rows());
                assert!(
                    batch.slice(0, len).columns() == wanted.slice(0, len).columns(),
                    "after row {rows}"
                );
                (batch, wanted) = (
                    batch.slice(len, batch.num_rows() - len),
                    wanted.slice(len, wanted.num_rows() - len),
                );
                rows += len;
            }
        }
        assert_eq!(rows, ROWS * BATCHES + 5);
    }
}
