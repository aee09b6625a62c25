//! Memory limits: the same answer at every one that is large enough, and a clear error below.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{
    ArrayRef, AsArray, Int32Array, Int64Array, RecordBatch, StringArray, StringViewArray,
    UInt32Array,
};
use arrow::compute::{take, take_record_batch};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::physical_plan::collect;

use crate::patterns::Pattern;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn once_it_passes_it_passes_at_every_larger_limit() {
    let input = split(&pairs(Pattern::Uniform, 40_000), 2, 8192);
    for (pool, form) in [
        (greedy as fn(usize) -> _, Form::Fused),
        (fair, Form::Fused),
        (fair, Form::OneForOne),
        (hidden, Form::Fused),
    ] {
        let mut passed = false;
        for limit in [10, 50, 600, 700, 850, 1000, 1300, 1700, 2200, 3000, 4000, 6000, 10_000] {
            match try_check(&session(pool(limit * KB)), &input, BY_K, form, None).await {
                Ok(_) => passed = true,
                Err(error) if passed || limit >= 1000 => panic!("at {limit} KB: {error}"),
                Err(error) => assert_exhausted(&error),
            }
            assert!(limit > 10 || !passed);
        }
    }
}

fn texts(pattern: Pattern, rows: usize, width: usize) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(
        pattern.words::<u32>(rows, 1).iter().map(|number| format!("{number:>width$}")),
    ))
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_times_the_limit_stays_within_it() {
    let rows = 100_000;
    let input = split(
        &numbered(vec![
            ("k", int64s(Pattern::Uniform, rows)),
            ("text", texts(Pattern::Sorted, rows, 510)),
        ]),
        1,
        8192,
    );
    let pool = Watched::new(MB, usize::MAX, true);
    let plan = check(&session(with_pool(pool.clone())), &input, BY_K, Form::Fused).await;
    assert!(metric(&plan, "spilled_bytes") >= 50 * MB && metric(&plan, "spilled_rows") >= rows);
    assert!(pool.peak.load(Ordering::Relaxed) <= MB, "{pool:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn skew_spills_like_anything_else() {
    let rows = 100_000;
    let mut cases: Vec<(ArrayRef, Keys<'_>)> = vec![(Arc::new(Int64Array::new_null(rows)), BY_K)];
    cases.extend(
        [Pattern::HotKey, Pattern::AllEqual, Pattern::Sorted, Pattern::ReversedTies, Pattern::Zipf]
            .map(|pattern| (int64s(pattern, rows), BY_K)),
    );
    // A tie run far larger than memory, which only the text decides.
    cases.push((Arc::new(Int32Array::from(vec![3; rows])), &[("k", ASC), ("text", DESC)]));
    for (position, (key, keys)) in cases.into_iter().enumerate() {
        let input =
            split(&numbered(vec![("k", key), ("text", texts(Pattern::Zipf, rows, 12))]), 2, 8192);
        assert!(
            metric(
                &check(&session(fair(MB)), &input, keys, FORMS[position % 2]).await,
                "spill_count"
            ) > 2
        );
    }
    for pattern in [Pattern::Uniform, Pattern::HotKey, Pattern::DenseThenZipf] {
        let keys_alone = split(&pairs(pattern, 2 * rows).project(&[0]).unwrap(), 2, 8192);
        assert!(
            metric(&check(&session(fair(MB)), &keys_alone, BY_K, Form::Fused).await, "spill_count")
                > 0
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_one_request_may_be_refused() {
    let input = split(&pairs(Pattern::Uniform, 50_000), 2, 4000);
    for tells_limit in [true, false] {
        // Each of the first requests, and then ever fewer.
        for refused in (0..).map(|step| step + step * step / 16) {
            let pool = Watched::new(900 * KB, refused, tells_limit);
            match try_check(&session(with_pool(pool.clone())), &input, BY_K, Form::Fused, None)
                .await
            {
                Ok(plan) if pool.requests.load(Ordering::Relaxed) <= refused => {
                    assert!(metric(&plan, "spill_count") > 0);
                    break;
                }
                Ok(_) => {}
                Err(error) => panic!("request {refused}: {error}"),
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_rows_need_next_to_nothing() {
    let plan = check(
        &session(greedy(100 * KB)),
        &split(&pairs(Pattern::Uniform, 100), 2, 10),
        BY_K,
        Form::Fused,
    )
    .await;
    assert_eq!(metric(&plan, "spill_count"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn slices_are_not_charged_for_their_parent() {
    let parent = numbered(vec![
        ("k", int64s(Pattern::Uniform, 200_000)),
        ("text", texts(Pattern::Ids, 200_000, 40)),
    ]);
    let plan = check(
        &session(greedy(4 * MB)),
        &split(&parent.slice(1000, 3000), 1, 100),
        BY_K,
        Form::Fused,
    )
    .await;
    assert_eq!(metric(&plan, "spill_count"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn views_neither_drag_their_buffers_nor_multiply_a_shared_string() {
    let rows = 60_000;
    let distinct =
        arrow::compute::cast(&texts(Pattern::Ids, rows, 30), &DataType::Utf8View).unwrap();
    let shared = take(
        &StringViewArray::from(vec!["s".repeat(1000)]),
        &UInt32Array::from(vec![0; rows]),
        None,
    )
    .unwrap();
    for text in [distinct, shared] {
        let input =
            split(&numbered(vec![("k", int64s(Pattern::Uniform, rows)), ("text", text)]), 2, 8192);
        let plan = check(&session(greedy(3 * MB)), &input, BY_K, Form::Fused).await;
        let bytes_per_row = metric(&plan, "spilled_bytes") / metric(&plan, "spilled_rows");
        assert!(bytes_per_row < 80, "{bytes_per_row}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn twenty_sorts_share_one_small_pool() {
    let input = split(&pairs(Pattern::Uniform, 40_000), 2, 4000);
    for runtime in [greedy(14 * MB), fair(14 * MB)] {
        let ctx = session(runtime);
        let plans: Vec<_> =
            (0..20).map(|_| fractal_sort(source(&input), BY_K, Form::Fused, None)).collect();
        let sorts: Vec<_> = plans
            .iter()
            .map(|plan| tokio::spawn(collect(Arc::clone(plan), ctx.task_ctx())))
            .collect();
        let outputs = futures::future::try_join_all(sorts)
            .await
            .unwrap()
            .into_iter()
            .map(Result::unwrap)
            .collect::<Vec<_>>();
        assert_sorted(&input.concat(), &outputs[0], BY_K, None);
        assert!(outputs.iter().all(|output| *output == outputs[0]));
        assert!(plans.iter().any(|plan| metric(plan, "spill_count") > 0));
        assert_released(&ctx).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_disk_it_may_fill_the_pool_and_then_says_so() {
    let ctx = session(greedy(3 * MB).with_disk_manager_builder(
        DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
    ));
    check(&ctx, &split(&pairs(Pattern::Uniform, 100_000), 1, 8192), BY_K, Form::Fused).await;
    let error = try_check(
        &ctx,
        &split(&pairs(Pattern::Uniform, 300_000), 2, 8192),
        BY_K,
        Form::Fused,
        None,
    )
    .await
    .unwrap_err();
    assert_exhausted(&error);
    assert!(error.to_string().contains("disk manager"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hidden_limit_is_never_overdrawn_and_half_stays_free() {
    let pool = Watched::new(4 * MB, usize::MAX, false);
    let input = split(&pairs(Pattern::Uniform, 300_000), 2, 4000);
    let plan = check(&session(with_pool(pool.clone())), &input, BY_K, Form::Fused).await;
    assert!(metric(&plan, "spill_count") > 0 && pool.peak.load(Ordering::Relaxed) <= 4 * MB);
    assert!(metric(&plan, "peak_mem_used") <= 5 * MB / 2, "{}", metric(&plan, "peak_mem_used"));
}

#[tokio::test(flavor = "multi_thread")]
async fn long_keys_spill_in_a_small_pool() {
    let input = split(&numbered(vec![("k", texts(Pattern::Uniform, 6000, 4000))]), 1, 64);
    assert!(
        metric(&check(&session(fair(2 * MB)), &input, BY_K, Form::Fused).await, "spill_count") > 9
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn empty_partitions_leave_their_share_to_the_others() {
    let mut input = split(&pairs(Pattern::Uniform, 200_000), 2, 8192);
    input.resize(16, Vec::new());
    for runtime in [greedy(40 * MB), hidden(40 * MB)] {
        assert_eq!(
            metric(&check(&session(runtime), &input, BY_K, Form::OneForOne).await, "spill_count"),
            0
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spilled_row_is_written_once_whether_keys_drift_or_not() {
    for pattern in [Pattern::Uniform, Pattern::Events, Pattern::NearlySorted, Pattern::Zipf] {
        let input = split(&pairs(pattern, 300_000), 2, 2000);
        let plan = check(&session(greedy(2 * MB)), &input, BY_K, Form::Fused).await;
        let (spilled, refolds) = (metric(&plan, "spilled_rows"), metric(&plan, "refolds"));
        assert!(
            (250_000..=300_000).contains(&spilled) && refolds == 0,
            "{pattern:?}: {spilled} {refolds}"
        );
    }
}

/// On one thread, since how much stays depends on which partition is ahead.
#[tokio::test]
async fn rows_that_nearly_fit_are_not_all_spilled() {
    let rows = 100_000;
    let text = arrow::compute::cast(&texts(Pattern::Ids, rows, 60), &DataType::Utf8View).unwrap();
    for (pattern, partitions, knows_rows) in [
        (Pattern::Uniform, 2, true),
        (Pattern::Uniform, 2, false),
        (Pattern::Dense, 3, true),
        (Pattern::NearlySorted, 1, true),
    ] {
        // About 10 MB, of which the sort may hold 8.
        let ctx = session(fair(16 * MB));
        let batch = numbered(vec![("k", int64s(pattern, rows)), ("text", Arc::clone(&text))]);
        let own = |batch: &RecordBatch| {
            let mut columns = batch.columns().to_vec();
            columns[1] = Arc::new(columns[1].as_string_view().gc());
            let all = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
            let batch = RecordBatch::try_new(batch.schema(), columns).unwrap();
            take_record_batch(&batch, &all).unwrap()
        };
        let input: Partitions = split(&batch, partitions, 2000)
            .iter()
            .map(|part| part.iter().map(own).collect())
            .collect();
        let scan: Plan = match knows_rows {
            true => MemorySourceConfig::try_new_exec(&input, batch.schema(), None).unwrap(),
            false => source(&input),
        };
        let plan = fractal_sort(scan, BY_K, Form::Fused, None);
        let output = collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap();
        assert_sorted(&input.concat(), &output, BY_K, None);
        let spilled = metric(&plan, "spilled_rows");
        assert!((1..rows * 7 / 10).contains(&spilled), "{pattern:?}: {spilled}");
        assert_released(&ctx).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn floors_leave_a_small_pool_to_the_rows() {
    let input = split(&pairs(Pattern::Uniform, 30), 3, 10);
    for (pool, form) in
        [greedy, fair, hidden].into_iter().flat_map(|pool| FORMS.map(|form| (pool, form)))
    {
        let ctx = session(pool(512 * KB));
        let plan = fractal_sort(source(&input), BY_K, form, None);
        let _started = plan.execute(0, ctx.task_ctx()).unwrap();
        assert!((1..=64 * KB).contains(&ctx.runtime_env().memory_pool.reserved()));
        check(&session(pool(512 * KB)), &input, BY_K, form).await;
    }
}
