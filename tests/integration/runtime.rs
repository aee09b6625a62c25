//! Living on a shared runtime: no hangs, and prompt cancellation.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::physical_plan::common::collect;
use futures::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Handle};

use crate::patterns::Pattern;
use crate::support::*;

#[test]
fn one_thread_is_enough() {
    let input = split(&pairs(Pattern::Uniform, 70_000), 4, 8192);
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        builder.worker_threads(1).max_blocking_threads(1).enable_time().build().unwrap().block_on(
            async {
                check(&unlimited(), &input, BY_K, Form::Fused).await;
                assert!(
                    metric(
                        &check(&session(greedy(2 * MB)), &input, BY_K, Form::Fused).await,
                        "spill_count"
                    ) > 0
                );
            },
        );
    }
}

#[tokio::test]
async fn partitions_may_be_polled_in_reverse_or_never() {
    let input = split(&pairs(Pattern::Uniform, 60_000), 3, 4000);
    for ctx in [unlimited(), session(fair(2 * MB))] {
        let plan = fractal_sort(source(&input), BY_K, Form::OneForOne, None);
        let mut outputs: Vec<_> =
            (0..3).map(|partition| plan.execute(partition, ctx.task_ctx()).unwrap()).collect();
        for partition in [2, 1] {
            assert_sorted(
                &input[partition],
                &collect(outputs.remove(partition)).await.unwrap(),
                BY_K,
                None,
            );
        }
        drop(outputs);
        assert_released(&ctx).await;
    }
}

/// On a single thread, this test only gets to run at all while the sort yields.
#[tokio::test]
async fn a_dropped_stream_stops_in_every_phase() {
    // An input that is always ready and never ends; of empty batches too, which fill no chunk.
    let phases = [
        (usize::MAX, 4000, "fold_time"),
        (usize::MAX, 0, ""),
        (usize::MAX, 4000, "spilled_rows"),
        (30, 4000, "output_rows"),
    ];
    for (batches, rows, started) in phases {
        for (form, spills) in [(Form::Fused, true), (Form::OneForOne, true), (Form::Fused, false)] {
            if started == "spilled_rows" && !spills {
                continue;
            }
            let ctx = if spills { session(greedy(2 * MB)) } else { unlimited() };
            let (batch, pulled) =
                (pairs(Pattern::Uniform, 4000).slice(0, rows), Arc::new(AtomicUsize::new(0)));
            let counter = Arc::clone(&pulled);
            let input = Source::plan(batch.schema(), 2, move |_, number| {
                counter.fetch_add(1, Ordering::Relaxed);
                (number < batches).then(|| Ok(batch.clone()))
            });
            let plan = fractal_sort(input, BY_K, form, None);
            let mut output = plan.execute(0, ctx.task_ctx()).unwrap();
            while if rows == 0 { pulled.load(Ordering::Relaxed) } else { metric(&plan, started) }
                == 0
            {
                output.next().now_or_never().flatten().transpose().unwrap();
                tokio::task::yield_now().await;
            }
            drop(output);
            let pulled_at_drop = pulled.load(Ordering::Relaxed);
            assert_released(&ctx).await;
            eventually(|| Handle::current().metrics().num_alive_tasks() == 0).await;
            assert_eq!(pulled.load(Ordering::Relaxed), pulled_at_drop);
        }
    }
}
