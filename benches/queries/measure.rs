//! The method: tables in memory, a partition to a thread, stock and fractal taking turns, the best of some
//! runs, and the answer checked.

use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_fractal_sort::FractalSortExt;

use crate::answer::{Answer, seconds};
use crate::workloads::Tables;
use crate::{allocator, tpch};

/// A stock session over `tables`, which prefers merge joins.
pub fn session(tables: &Tables, pool_megabytes: Option<usize>) -> Result<SessionContext> {
    session_spilling_to(DiskManagerBuilder::default(), tables, pool_megabytes)
}

pub fn session_spilling_to(
    disk: DiskManagerBuilder,
    tables: &Tables,
    pool_megabytes: Option<usize>,
) -> Result<SessionContext> {
    let threads = tokio::runtime::Handle::current().metrics().num_workers();
    let mut runtime = RuntimeEnvBuilder::new().with_disk_manager_builder(disk);
    if let Some(megabytes) = pool_megabytes {
        runtime = runtime.with_memory_pool(Arc::new(FairSpillPool::new(megabytes * 1_000_000)));
    }
    let config = SessionConfig::new()
        .with_target_partitions(threads)
        .set_bool("datafusion.optimizer.prefer_hash_join", false);
    let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc()?);
    for (name, batches) in tables {
        ctx.register_table(*name, tpch::table(batches, threads)?)?;
    }
    Ok(ctx)
}

/// A stock session and a fractal one over the same tables.
pub struct Sessions {
    pub stock: SessionContext,
    pub fractal: SessionContext,
}

/// The best times, in seconds.
pub struct Times {
    pub stock: f64,
    pub fractal: f64,
    /// Whether the rule replaced any sort.
    pub applied: bool,
    /// Stock's, and then the fractal sort's.
    pub peak_megabytes: [f64; 2],
}

impl Times {
    pub fn ratio(&self) -> f64 {
        self.stock / self.fractal
    }
}

impl Sessions {
    pub fn new(tables: &Tables, fractal_pool_megabytes: Option<usize>) -> Result<Self> {
        Ok(Self {
            stock: session(tables, None)?,
            fractal: session(tables, fractal_pool_megabytes)?.with_fractal_sort(),
        })
    }

    pub async fn set(&self, setting: &str) -> Result<()> {
        self.stock.sql(&format!("SET {setting}")).await?;
        self.fractal.sql(&format!("SET {setting}")).await.map(drop)
    }

    pub async fn compare(&self, sql: &str, runs: usize) -> Result<Times> {
        let answer = Answer::of(&self.fractal, sql).await?;
        let expected = Answer::of(&self.stock, sql).await?;
        if !answer.agrees_with(&expected) {
            return exec_err!(
                "the answers differ ({} rows, and stock's {}) for {sql}",
                answer.rows,
                expected.rows
            );
        }
        let peak_megabytes =
            [peak_megabytes(&self.stock, sql).await?, peak_megabytes(&self.fractal, sql).await?];
        let mut times =
            Times { stock: f64::MAX, fractal: f64::MAX, applied: answer.fractal, peak_megabytes };
        for _ in 0..runs {
            times.stock = times.stock.min(seconds(&self.stock, sql).await?);
            times.fractal = times.fractal.min(seconds(&self.fractal, sql).await?);
        }
        Ok(times)
    }
}

pub async fn best_seconds(ctx: &SessionContext, sql: &str, runs: usize) -> Result<f64> {
    let mut best = f64::MAX;
    for _ in 0..runs {
        best = best.min(seconds(ctx, sql).await?);
    }
    Ok(best)
}

/// The peak heap above the input, in a run of its own: counting slows the allocator.
pub async fn peak_megabytes(ctx: &SessionContext, sql: &str) -> Result<f64> {
    allocator::start_counting();
    seconds(ctx, sql).await?;
    Ok(allocator::peak_bytes() as f64 / 1e6)
}
