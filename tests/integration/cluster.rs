//! Two worker processes on loopback.

#[path = "../../examples/common/cluster.rs"]
mod processes;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{
    DistributedExt, DistributedMetricsFormat, SessionStateBuilderExt,
    rewrite_distributed_plan_with_metrics,
};
use datafusion_fractal_sort::FractalSortExt;
use futures::TryStreamExt;
use processes::{Addresses, WorkerProcess, worker_metric};
use tempfile::TempDir;

use crate::patterns::Pattern;
use crate::support::*;

const ORDER_BY: &str = "SELECT k, v FROM t ORDER BY k DESC";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a worker, which the other tests start"]
async fn worker() {
    let Ok(kind) = std::env::var("FRACTAL_SORT_TEST_WORKER") else { return };
    let runtime = if kind == "limited" { fair(MB) } else { RuntimeEnvBuilder::new() };
    processes::serve(runtime.build_arc().unwrap(), kind != "stock").await.unwrap();
}

struct Cluster {
    workers: Vec<WorkerProcess>,
    coordinator: SessionContext,
    /// Stock DataFusion in this process, over the same files.
    alone: SessionContext,
    _files: TempDir,
}

impl Cluster {
    async fn start(kinds: [&str; 2], rows: usize, fractal_first: bool) -> Self {
        let workers = Vec::from(kinds.map(|kind| {
            WorkerProcess::start(
                own_process("cluster::worker", "").env("FRACTAL_SORT_TEST_WORKER", kind),
            )
            .unwrap()
        }));
        let config = SessionConfig::new()
            .with_target_partitions(2)
            .set_bool("datafusion.optimizer.prefer_hash_join", false);
        let distribute = |builder: SessionStateBuilder| {
            let builder = builder
                .with_distributed_worker_resolver(Addresses::of(&workers))
                .with_distributed_planner();
            builder.with_distributed_file_scan_config_bytes_per_partition(1).unwrap()
        };
        let builder =
            SessionStateBuilder::new().with_default_features().with_config(config.clone());
        let builder = if fractal_first {
            distribute(builder.with_fractal_sort())
        } else {
            distribute(builder).with_fractal_sort()
        };
        let (coordinator, alone) =
            (SessionContext::from(builder.build()), SessionContext::new_with_config(config));

        let files = tempfile::tempdir().unwrap();
        for (file, batches) in split(&pairs(Pattern::Ids, rows), 4, 8192).into_iter().enumerate() {
            let path = files.path().join(format!("{file}.parquet")).display().to_string();
            SessionContext::new()
                .read_batches(batches)
                .unwrap()
                .write_parquet(&path, Default::default(), None)
                .await
                .unwrap();
        }
        for ctx in [&coordinator, &alone] {
            ctx.register_parquet("t", format!("{}/", files.path().display()), Default::default())
                .await
                .unwrap();
        }
        Self { workers, coordinator, alone, _files: files }
    }

    /// Checks the answer to `sql`, and returns a metric of its sorts for each worker task.
    async fn check(&self, sql: &str, metric: &str) -> Vec<usize> {
        let (plan, rows) = query(&self.coordinator, sql).await;
        assert!(encoded_rows(&rows) == encoded_rows(&query(&self.alone, sql).await.1), "{sql}");
        worker_metric(plan, metric).await.unwrap()
    }
}

fn assert_on_both(by_task: &[usize]) {
    assert!(by_task.len() == 2 && by_task.iter().all(|&value| value > 0), "{by_task:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn both_workers_sort_whichever_extension_is_installed_first() {
    for fractal_first in [true, false] {
        let cluster = Cluster::start(["fractal"; 2], 40_000, fractal_first).await;
        for sql in [
            ORDER_BY,
            "SELECT k, v FROM t ORDER BY k LIMIT 5000 OFFSET 3",
            "SELECT k, v FROM t ORDER BY CAST(k AS TEXT)",
            "SELECT sum(n * v) FROM (SELECT v, row_number() OVER (PARTITION BY k % 100 ORDER BY k) AS n FROM t)",
            "SELECT count(*), sum(a.v * b.k) FROM t a JOIN t b ON a.k = b.v",
        ] {
            assert_on_both(&cluster.check(sql, "bins").await);
        }
        for sql in [
            "SELECT k % 7 AS g, median(v), string_agg(CAST(v AS TEXT), ',' ORDER BY k) FROM t GROUP BY g ORDER BY g",
            "SELECT DISTINCT ON (k % 7) v FROM t ORDER BY k % 7, k",
            "SELECT v FROM t QUALIFY row_number() OVER (PARTITION BY k % 100 ORDER BY k) <= 2 ORDER BY v",
        ] {
            cluster.check(sql, "bins").await;
        }
        let (plan, _) = query(&cluster.coordinator, ORDER_BY).await;
        let plan =
            rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::Aggregated)
                .await
                .unwrap();
        let merge = plan.children()[0];
        assert_eq!(
            (merge.name(), merge.metrics().unwrap().output_rows()),
            ("FractalMergeExec", Some(40_000))
        );
        // Only if the setting reaches the workers do they leave their sorts alone.
        set(&cluster.coordinator, "fractal_sort.enabled = false").await;
        assert!(cluster.check(ORDER_BY, "bins").await.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_planner_that_prices_nodes_sees_stock_sorts() {
    let cluster = Cluster::start(["fractal"; 2], 40_000, true).await;
    set(&cluster.coordinator, "distributed.dynamic_task_count = true").await;
    let (plan, rows) = query(&cluster.coordinator, ORDER_BY).await;
    assert!(encoded_rows(&rows) == encoded_rows(&query(&cluster.alone, ORDER_BY).await.1));
    let shown = datafusion::physical_plan::displayable(plan.as_ref()).indent(true).to_string();
    assert!(shown.contains(" SortExec") && !shown.contains("FractalSortExec"), "{shown}");
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_spill_under_their_own_limits() {
    assert_on_both(
        &Cluster::start(["limited"; 2], 200_000, true).await.check(ORDER_BY, "spill_count").await,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_without_the_extension_sorts_as_stock() {
    let cluster = Cluster::start(["fractal", "stock"], 40_000, true).await;
    assert_eq!(cluster.check(ORDER_BY, "bins").await.len(), 1);
    let window = "SELECT v, lag(v) OVER (PARTITION BY k % 100 ORDER BY k) FROM t ORDER BY v";
    assert!(!cluster.check(window, "bins").await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_worker_is_an_error_and_never_a_short_result() {
    let mut cluster = Cluster::start(["fractal"; 2], 40_000, true).await;
    // A connection whose buffer is full of one partition's rows stalls a merge that needs another's.
    set(&cluster.coordinator, "distributed.worker_connection_buffer_budget_bytes = 1000000000")
        .await;
    set(&cluster.coordinator, "distributed.compression = 'none'").await;
    set(&cluster.coordinator, "datafusion.execution.batch_size = 100").await;
    let plan = cluster
        .coordinator
        .sql("SELECT k, repeat(CAST(v AS TEXT), 2000) FROM t ORDER BY k")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let mut output = execute_stream(Arc::clone(&plan), cluster.coordinator.task_ctx()).unwrap();
    let first = output.try_next().await.unwrap().unwrap().num_rows();
    cluster.workers.pop();
    // It had 170 MB to send, so only on a stalled machine has it finished.
    let rows =
        output.try_fold(first, |rows, batch| async move { Ok(rows + batch.num_rows()) }).await;
    assert!(!rows.is_ok_and(|rows| rows != 40_000));
}
