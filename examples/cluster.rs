//! Sorts Parquet files across two worker processes on loopback, with and without the fractal sort,
//! and checks the answers against one process without it.

#[path = "common/answer.rs"]
mod answer;
#[path = "common/cluster.rs"]
mod cluster;
#[path = "common/tpch.rs"]
mod tpch;

use std::process::Command;
use std::sync::Arc;

use answer::Answer;
use clap::Parser;
use cluster::{Addresses, WorkerProcess};
use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use datafusion_distributed::{DistributedExt, SessionStateBuilderExt};
use datafusion_fractal_sort::FractalSortExt;
use futures::TryStreamExt;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const QUERIES: [(&str, &str); 3] = [
    ("order by", "SELECT l_partkey, l_orderkey, l_extendedprice FROM lineitem ORDER BY l_partkey"),
    (
        "window",
        "SELECT sum(n) FROM (SELECT row_number() OVER (PARTITION BY l_suppkey ORDER BY l_partkey) AS n FROM lineitem)",
    ),
    (
        "merge join",
        "SELECT count(*), sum(l_extendedprice) FROM lineitem JOIN part ON l_partkey = p_partkey",
    ),
];

/// Sorts generated TPC-H files across two worker processes, with and without the fractal sort.
#[derive(Parser)]
struct Arguments {
    /// The TPC-H scale factor; 1 is six million rows
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Serve as a worker
    #[arg(long, hide = true)]
    worker: bool,
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.worker {
        return cluster::serve(Arc::default(), true).await;
    }
    let start = || WorkerProcess::start(Command::new(std::env::current_exe()?).arg("--worker"));
    let workers = [start()?, start()?];

    let config = SessionConfig::new()
        .with_target_partitions(2)
        .set_bool("datafusion.optimizer.prefer_hash_join", false);
    let state = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config.clone())
        .with_distributed_worker_resolver(Addresses::of(&workers))
        .with_distributed_planner()
        // The files are small, and would otherwise go to one worker.
        .with_distributed_file_scan_config_bytes_per_partition(1)?
        // The one call on the coordinator's side.
        .with_fractal_sort()
        .build();
    let (coordinator, alone) =
        (SessionContext::from(state), SessionContext::new_with_config(config));

    let folder = tempfile::tempdir()?;
    for table in ["lineitem", "part"] {
        let path = format!("{}/{table}/", folder.path().display());
        let batches = tpch::table(&tpch::generate(table, arguments.scale)?, 2)?;
        alone.read_table(batches)?.write_parquet(&path, Default::default(), None).await?;
        for ctx in [&coordinator, &alone] {
            ctx.register_parquet(table, &path, ParquetReadOptions::default()).await?;
        }
    }

    println!(
        "{:<12}{:>10}{:>11}{:>11}{:>10}  bins on each worker",
        "query", "rows", "stock", "fractal", "speed-up"
    );
    for (name, sql) in QUERIES {
        let mut best = [f64::MAX; 2];
        for _run in 0..3 {
            for (best, enabled) in best.iter_mut().zip([false, true]) {
                // The setting travels to the workers with each query.
                coordinator.sql(&format!("SET fractal_sort.enabled = {enabled}")).await?;
                *best = best.min(answer::seconds(&coordinator, sql).await?);
            }
        }
        let answer = Answer::of(&coordinator, sql).await?;
        if !answer.fractal || !answer.agrees_with(&Answer::of(&alone, sql).await?) {
            return exec_err!(
                "{name}: the cluster's answer is wrong, or it did not use the fractal sort"
            );
        }
        let plan = coordinator.sql(sql).await?.create_physical_plan().await?;
        execute_stream(Arc::clone(&plan), coordinator.task_ctx())?
            .try_for_each(|_| async { Ok(()) })
            .await?;
        let (bins, [stock, fractal]) = (cluster::worker_metric(plan, "bins").await?, best);
        println!(
            "{name:<12}{:>10}{stock:>9.3} s{fractal:>9.3} s{:>9.1}x  {bins:?}",
            answer.rows,
            stock / fractal
        );
    }
    Ok(())
}
