//! A repartition below the sort that has to spill. On DataFusion 55 it can deadlock by itself.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use datafusion::common::Result;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::{DiskManager, SpillFile, TempFileFactory};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{Partitioning, collect};
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use tokio::time::timeout;

use crate::patterns::Pattern;
use crate::support::*;

/// Makes the first two files be opened at the same moment.
struct InStep {
    disk: Arc<DiskManager>,
    opened: AtomicUsize,
    both: Barrier,
}

impl TempFileFactory for InStep {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        if self.opened.fetch_add(1, Relaxed) < 2 {
            tokio::task::block_in_place(|| self.both.wait());
        }
        self.disk.create_tmp_file(description)
    }
}

/// A session whose pool refuses every batch of `input`: each is a slice of a larger one.
fn in_step() -> (SessionContext, Partitions) {
    let disk = Arc::new(DiskManagerBuilder::default().build().unwrap());
    let store = Arc::new(InStep { disk, opened: 0.into(), both: Barrier::new(2) });
    let manager = DiskManagerBuilder::default().with_temp_file_factory(store);
    let (runtime, rows) = (hidden(MB).with_disk_manager_builder(manager), 100_000);
    let ctx = session(runtime);
    ctx.state_ref().write().config_mut().options_mut().execution.batch_size =
        datafusion::common::config::ConfigNonZeroUsize::try_new(100).unwrap();
    (ctx, split(&pairs(Pattern::Ids, rows).slice(0, 8000), 2, 100))
}

fn repartitioned(input: &Partitions, outputs: usize) -> Plan {
    let partitioning = Partitioning::RoundRobinBatch(outputs);
    Arc::new(RepartitionExec::try_new(source(input), partitioning).unwrap())
}

/// The fault that `src/version/on_55` keeps clear of. Once this fails, that code can go.
#[cfg(feature = "datafusion")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn alone_it_never_ends_once_two_inputs_have_spilled_at_once() {
    let (ctx, input) = in_step();
    let rows = collect(repartitioned(&input, 1), ctx.task_ctx());
    assert!(timeout(Duration::from_secs(2), rows).await.is_err());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn below_the_sort_it_ends() {
    let (ctx, input) = in_step();
    let plan = fractal_sort(repartitioned(&input, 1), BY_K, Form::OneForOne, None);
    let output = timeout(Duration::from_secs(120), collect(Arc::clone(&plan), ctx.task_ctx()));
    assert_sorted(&input.concat(), &output.await.unwrap().unwrap(), BY_K, None);
    assert!(plan.children()[0].metrics().unwrap().spilled_rows() > Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_waits_for_an_output_that_is_read_late_takes_few_files() {
    let ctx = session(greedy(2 * MB));
    set(&ctx, "datafusion.execution.batch_size = 100").await;
    let input = split(&pairs(Pattern::Ids, 200_000).slice(0, 40_000), 2, 100);
    let plan = fractal_sort(repartitioned(&input, 2), BY_K, Form::OneForOne, None);
    let mut rows = 0;
    for partition in 0..2 {
        let mut output = plan.execute(partition, ctx.task_ctx()).unwrap();
        while let Some(batch) = output.next().await {
            rows += batch.unwrap().num_rows();
            assert!(ctx.runtime_env().disk_manager.spilling_progress().active_files_count < 12);
        }
    }
    assert_eq!(rows, 40_000);
    assert!(plan.children()[0].metrics().unwrap().spilled_rows() >= Some(20_000));
    drop(plan);
    assert_released(&ctx).await;
}
