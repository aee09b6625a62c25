//! Planning and running one query under watch, so that no hang or panic stops the test.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::physical_planner::DefaultPhysicalPlanner;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_fractal_sort::{FractalSortExt, FractalSortOptions, FractalSortRule};
use futures::TryStreamExt;
use tokio::runtime::{Builder, Runtime};

use crate::fault::{Fault, Kind};
use crate::plans::{Plan, has_spilled, unreserved_bytes};
use crate::settings::{Rule, Settings};
use crate::tables::Tables;
use crate::{allocator, answer};

const HASHED_ROWS: usize = 256;

pub struct Engine {
    runtime: Option<Runtime>,
    threads: usize,
    /// How long anything may take before it counts as a hang.
    patience: Duration,
    /// With the tables as they are stored.
    stored: [(Rule, SessionState); 3],
    /// With the same rows, and no claims.
    plain: SessionState,
}

pub struct Run {
    /// A hash of each.
    pub rows: Result<Vec<u64>, Fault>,
    pub peak_heap: usize,
    /// The part of that which the plan's nodes are known not to reserve.
    pub unreserved: usize,
    pub has_spilled: bool,
}

impl Engine {
    pub fn new(tables: &Tables, threads: usize, patience: Duration) -> Self {
        let config = SessionConfig::new().with_option_extension(FractalSortOptions::default());
        let (stored, plain) = (SessionContext::new_with_config(config), SessionContext::new());
        let runtime = new_runtime(threads);
        runtime.block_on(tables.register(&stored, &plain));
        let builder = || SessionStateBuilder::new_from_existing(stored.state());
        let by_hand = builder().with_physical_optimizer_rule(Arc::new(FractalSortRule::new()));
        let stored = [
            (Rule::Absent, stored.state()),
            (Rule::Installed, builder().with_fractal_sort().build()),
            (Rule::AddedByHand, by_hand.build()),
        ];
        Self { runtime: Some(runtime), threads, patience, stored, plain: plain.state() }
    }

    /// The plan and the rows of `sql` by stock DataFusion, over tables that claim nothing.
    pub fn plainly(&mut self, sql: &str) -> Result<(Plan, Vec<RecordBatch>), Fault> {
        let (state, sql) = (configured(&self.plain, &Settings::plain()), sql.to_string());
        self.watch(async move {
            let plan = state.create_physical_plan(&state.create_logical_plan(&sql).await?).await?;
            Ok((Arc::clone(&plan), collect(plan, state.task_ctx()).await?))
        })
    }

    pub fn plan(&mut self, sql: &str, settings: &Settings) -> Result<Plan, Fault> {
        let (state, sql, twice) = (self.state(settings), sql.to_string(), settings.optimizes_twice);
        self.watch(async move {
            let plan = state.create_physical_plan(&state.create_logical_plan(&sql).await?).await?;
            match twice {
                true => DefaultPhysicalPlanner::default().optimize_physical_plan(
                    plan,
                    &state,
                    |_, _| {},
                ),
                false => Ok(plan),
            }
        })
    }

    /// Takes the only reference to `plan`, as some nodes hold memory until they are dropped.
    pub fn run(&mut self, plan: Plan, settings: &Settings) -> Run {
        let env =
            RuntimeEnvBuilder::new().with_memory_pool(settings.new_pool()).build_arc().unwrap();
        let context = TaskContext::from(&self.state(settings)).with_runtime(Arc::clone(&env));
        allocator::start_counting();
        let mut rows = self.watch(read(Arc::clone(&plan), context, settings.drops_after));
        let (peak_heap, has_spilled) = (allocator::peak_bytes(), has_spilled(&plan));
        let unreserved = unreserved_bytes(&plan);
        drop(plan);
        if !rows.as_ref().is_err_and(|fault| fault.kind == Kind::Hang) {
            rows = self.await_release(&env).and(rows);
        }
        Run { rows, peak_heap, unreserved, has_spilled }
    }

    fn state(&self, settings: &Settings) -> SessionState {
        let (_, state) = self.stored.iter().find(|(rule, _)| *rule == settings.rule).unwrap();
        configured(state, settings)
    }

    fn runtime(&mut self) -> &Runtime {
        self.runtime.get_or_insert_with(|| new_runtime(self.threads))
    }

    /// Leaves the runtime behind, with whatever is stuck on it.
    fn abandon(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }

    /// The clock is on this thread, so it also catches a task that never yields.
    fn watch<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T, Fault> {
        let (sender, receiver) = mpsc::channel();
        let task = self.runtime().spawn(work);
        self.runtime().spawn(async move { sender.send(task.await).is_ok() });
        match receiver.recv_timeout(self.patience) {
            Ok(Ok(result)) => result.map_err(|error| match error.find_root() {
                DataFusionError::ResourcesExhausted(_) => Kind::Exhausted.because(error),
                root if root.to_string().contains("panicked") => Kind::Panic.because(root),
                root => Kind::Error.because(root),
            }),
            Ok(Err(panic)) => Err(Kind::Panic.because(panic)),
            Err(_) => {
                self.abandon();
                Err(Kind::Hang.because(format!("no end after {:?}", self.patience)))
            }
        }
    }

    /// Waits for the tasks of a dropped stream to end, and to give back their memory and files.
    fn await_release(&mut self, env: &RuntimeEnv) -> Result<(), Fault> {
        let start = Instant::now();
        loop {
            let (tasks, reserved) =
                (self.runtime().metrics().num_alive_tasks(), env.memory_pool.reserved());
            let folders = env.disk_manager.temp_dir_paths();
            let files: usize =
                folders.iter().flat_map(std::fs::read_dir).map(Iterator::count).sum();
            let disk = env.disk_manager.used_disk_space();
            if (tasks, reserved, files, disk) == (0, 0, 0, 0) {
                return Ok(());
            }
            if start.elapsed() > self.patience {
                self.abandon();
                return Err(Kind::Leak.because(format!(
                    "{tasks} tasks, {reserved} bytes reserved, {files} files, {disk} bytes of disk"
                )));
            }
            std::thread::sleep(Duration::from_micros(100) + start.elapsed() / 4);
        }
    }
}

fn new_runtime(threads: usize) -> Runtime {
    // An unoptimised planner needs a deep stack.
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads).thread_stack_size(16 << 20).enable_all().build().unwrap()
}

fn configured(state: &SessionState, settings: &Settings) -> SessionState {
    let mut state = state.clone();
    for (name, value) in &settings.options {
        state.config_mut().options_mut().set(name, value).unwrap();
    }
    state
}

/// Keeps no batch, so that the heap shows only what the plan holds.
async fn read(plan: Plan, context: TaskContext, drops_after: Option<usize>) -> Result<Vec<u64>> {
    let schema = plan.schema();
    let (mut stream, mut rows) = (execute_stream(plan, Arc::new(context))?, Vec::new());
    for _ in 0..drops_after.unwrap_or(usize::MAX) {
        let Some(batch) = stream.try_next().await? else { break };
        if batch.schema() != schema {
            return internal_err!(
                "a batch has the schema {}, and its plan {schema}",
                batch.schema()
            );
        }
        // A few rows at a time, as hashing copies them.
        for start in (0..batch.num_rows()).step_by(HASHED_ROWS) {
            let part = batch.slice(start, HASHED_ROWS.min(batch.num_rows() - start));
            rows.extend(answer::hashes(part.columns()));
        }
    }
    Ok(rows)
}
