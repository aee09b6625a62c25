//! One run of the operator on threads of its own, fed through channels.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::prelude::SessionConfig;
use datafusion_fractal_sort::{FractalSortExec, FractalSortRule};
use futures::StreamExt;
use futures::stream::BoxStream;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use tokio::runtime::Runtime;

use crate::errors::Result;

/// How often a wait looks up, for Ctrl-C and for a progress bar.
const TICK: Duration = Duration::from_millis(50);

pub type Batches = BoxStream<'static, datafusion::common::Result<RecordBatch>>;

#[derive(Clone, FromPyObject)]
pub struct Settings {
    pub limit: Option<usize>,
    pub memory_limit: Option<usize>,
    pub temp_dir: Option<PathBuf>,
    pub threads: usize,
}

/// Threads for one sort. Dropping them waits until its memory and its files are gone, so the
/// interpreter must be let go first: releasing an input may need it.
pub struct Threads {
    pub runtime: Runtime,
    last_tick: Instant,
}

impl Threads {
    pub fn new(count: usize) -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(count).thread_name("fractal-sort").enable_time().build()?;
        Ok(Self { runtime, last_tick: Instant::now() })
    }

    /// Waits for `work`, and calls `tick` now and then. It stops if that fails.
    pub fn wait<T>(
        &mut self,
        work: impl Future<Output = T>,
        mut tick: impl FnMut() -> Result<()>,
    ) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            if self.last_tick.elapsed() >= TICK {
                tick()?;
                self.last_tick = Instant::now();
            }
            if let Ok(done) =
                self.runtime.block_on(async { tokio::time::timeout(TICK, &mut work).await })
            {
                return Ok(done);
            }
        }
    }
}

/// Runs `work` with the interpreter, unless this thread is another library's own. That cannot be
/// holding it, and must not wait for it, since whoever holds it may be waiting for this thread.
fn attached<T>(work: impl FnOnce(Python<'_>) -> T) -> Option<T> {
    // SAFETY: this may be asked at any time.
    let is_pythons = unsafe { !pyo3::ffi::PyGILState_GetThisThreadState().is_null() };
    is_pythons.then(|| Python::try_attach(work))?
}

/// Runs `work` without the interpreter, whether this thread holds it or not.
pub fn detached(work: impl FnOnce() + Send) {
    let mut work = Some(work);
    attached(|py| py.detach(|| work.take().map(|work| work())));
    work.into_iter().for_each(|work| work());
}

/// Raises what a signal's handler raises. Only the main thread has any.
pub fn check_signals() -> Result<()> {
    Ok(attached(|py| py.check_signals()).unwrap_or(Ok(()))?)
}

/// The operator over `inputs`, which are consecutive parts of the rows; and its plan, for the metrics.
pub fn start(
    schema: &SchemaRef,
    inputs: Vec<Batches>,
    ordering: LexOrdering,
    settings: &Settings,
) -> Result<(SendableRecordBatchStream, Arc<dyn ExecutionPlan>)> {
    let part = |batches| {
        Arc::new(Part { schema: Arc::clone(schema), batches: Mutex::new(Some(batches)) }) as _
    };
    let input = StreamingTableExec::try_new(
        Arc::clone(schema),
        inputs.into_iter().map(part).collect(),
        None,
        [],
        false,
        None,
    )?;
    let sort = SortExec::new(ordering.clone(), Arc::new(input))
        .with_preserve_partitioning(true)
        .with_fetch(settings.limit);
    FractalSortExec::try_new(sort.clone())
        .map_err(|error| PyTypeError::new_err(error.message().into_owned()))?;

    let config = SessionConfig::new().with_target_partitions(settings.threads);
    let merge = SortPreservingMergeExec::new(ordering, Arc::new(sort)).with_fetch(settings.limit);
    let plan = FractalSortRule::new().optimize(Arc::new(merge), config.options())?;

    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(bytes) = settings.memory_limit {
        runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes)));
    }
    if let Some(folder) = &settings.temp_dir {
        runtime = runtime.with_temp_file_path(folder);
    }
    let runtime = runtime.with_max_temp_directory_size(u64::MAX).build_arc()?;
    let context = TaskContext::default().with_session_config(config).with_runtime(runtime);
    Ok((plan.execute(0, Arc::new(context))?, plan))
}

struct Part {
    schema: SchemaRef,
    batches: Mutex<Option<Batches>>,
}

impl fmt::Debug for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Part")
    }
}

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = self.batches.lock().ok().and_then(|mut batches| batches.take());
        let batches = futures::stream::iter(batches).flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}
