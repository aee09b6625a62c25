//! Sessions, sources, and the plain stable sort that results are checked against.

pub mod arrays;
mod pool;
mod reference;
mod source;

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, collect_partitioned};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_fractal_sort::{FractalSortExec, FractalSortExt, FractalSortRule};
pub use pool::Watched;
pub use reference::{assert_sorted, encoded_rows, sorted_rows};
pub use source::{Source, source};

use crate::patterns::Pattern;

pub type Plan = Arc<dyn ExecutionPlan>;
pub type Partitions = Vec<Vec<RecordBatch>>;
pub type Keys<'a> = &'a [(&'a str, SortOptions)];

pub const ASC: SortOptions = SortOptions { descending: false, nulls_first: false };
pub const DESC: SortOptions = SortOptions { descending: true, nulls_first: true };
pub const ALL_OPTIONS: [SortOptions; 4] = [
    ASC,
    DESC,
    SortOptions { descending: false, nulls_first: true },
    SortOptions { descending: true, nulls_first: false },
];
pub const BY_K: Keys<'static> = &[("k", ASC)];

pub const KB: usize = 1 << 10;
pub const MB: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Fused,
    OneForOne,
}
pub const FORMS: [Form; 2] = [Form::Fused, Form::OneForOne];

pub fn session(runtime: RuntimeEnvBuilder) -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(3);
    SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_fractal_sort()
}

pub fn unlimited() -> SessionContext {
    session(RuntimeEnvBuilder::new())
}

pub fn with_pool(pool: Arc<dyn MemoryPool>) -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_memory_pool(pool)
}

pub fn greedy(limit: usize) -> RuntimeEnvBuilder {
    with_pool(Arc::new(GreedyMemoryPool::new(limit)))
}

pub fn fair(limit: usize) -> RuntimeEnvBuilder {
    with_pool(Arc::new(FairSpillPool::new(limit)))
}

/// A greedy pool that does not tell its limit, as an embedding engine's.
pub fn hidden(limit: usize) -> RuntimeEnvBuilder {
    with_pool(Watched::new(limit, usize::MAX, false))
}

pub async fn set(ctx: &SessionContext, setting: &str) {
    ctx.sql(&format!("SET {setting}")).await.unwrap();
}

/// `columns`, and the row number `v`, which makes any unstable order visible.
pub fn numbered(mut columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    columns.push(("v", Arc::new(Int64Array::from_iter_values(0..columns[0].1.len() as i64))));
    RecordBatch::try_from_iter_with_nullable(
        columns.into_iter().map(|(name, column)| (name, column, true)),
    )
    .unwrap()
}

pub fn int64s(pattern: Pattern, rows: usize) -> ArrayRef {
    Arc::new(Int64Array::from(pattern.words::<i64>(rows, rows as u64)))
}

pub fn pairs(pattern: Pattern, rows: usize) -> RecordBatch {
    numbered(vec![("k", int64s(pattern, rows))])
}

/// `batch` as consecutive partitions of slices.
pub fn split(batch: &RecordBatch, partitions: usize, batch_rows: usize) -> Partitions {
    let rows = batch.num_rows();
    let partition = |partition: usize| {
        let (start, end) = (rows * partition / partitions, rows * (partition + 1) / partitions);
        let slices = (start..end.max(start + 1)).step_by(batch_rows);
        slices.map(|at| batch.slice(at, batch_rows.min(end - at))).collect()
    };
    (0..partitions).map(partition).collect()
}

fn ordering(keys: Keys<'_>, schema: &Schema) -> Option<LexOrdering> {
    let key =
        |&(name, options): &(_, _)| PhysicalSortExpr::new(col(name, schema).unwrap(), options);
    LexOrdering::new(keys.iter().map(key))
}

pub fn stock_sort(input: Plan, keys: Keys<'_>, form: Form, fetch: Option<usize>) -> Plan {
    let ordering = ordering(keys, &input.schema()).unwrap();
    let sort = Arc::new(
        SortExec::new(ordering.clone(), input).with_preserve_partitioning(true).with_fetch(fetch),
    );
    match form {
        Form::Fused => Arc::new(SortPreservingMergeExec::new(ordering, sort).with_fetch(fetch)),
        Form::OneForOne => sort,
    }
}

pub fn apply_rule(plan: Plan) -> Plan {
    FractalSortRule::new().optimize(plan, unlimited().state().config_options()).unwrap()
}

/// Checks that each node's input has the order and the partitioning that it requires.
#[allow(deprecated, reason = "DataFusion 55 lacks what replaces it in 56")]
pub fn check_sanity(plan: &Plan) {
    let check = datafusion::physical_optimizer::sanity_checker::SanityCheckPlan::new();
    check.optimize(Arc::clone(plan), &Default::default()).unwrap();
}

pub fn fractal_sort(input: Plan, keys: Keys<'_>, form: Form, fetch: Option<usize>) -> Plan {
    let plan = apply_rule(stock_sort(input, keys, form, fetch));
    assert_eq!(
        plan.downcast_ref::<FractalSortExec>().expect("the rule takes this sort").is_fused(),
        form == Form::Fused
    );
    plan
}

/// Sorts `input` through the operator. If that succeeds, the rows must be those of a plain stable
/// sort. Either way, no memory or file may be left. Returns the plan, for its metrics.
pub async fn try_check(
    ctx: &SessionContext,
    input: &Partitions,
    keys: Keys<'_>,
    form: Form,
    fetch: Option<usize>,
) -> Result<Plan> {
    let plan = fractal_sort(source(input), keys, form, fetch);
    let outputs = collect_partitioned(Arc::clone(&plan), ctx.task_ctx()).await;
    assert_released(ctx).await;
    let outputs = outputs?;
    let inputs = if form == Form::Fused { vec![input.concat()] } else { input.clone() };
    assert_eq!(outputs.len(), inputs.len());
    for (input, output) in inputs.iter().zip(&outputs) {
        assert!(
            output
                .iter()
                .all(|batch| (1..=ctx.copied_config().batch_size()).contains(&batch.num_rows()))
        );
        assert_sorted(input, output, keys, fetch);
    }
    assert_eq!(
        metric(&plan, "output_rows"),
        outputs.iter().flatten().map(RecordBatch::num_rows).sum::<usize>()
    );
    Ok(plan)
}

pub async fn check(ctx: &SessionContext, input: &Partitions, keys: Keys<'_>, form: Form) -> Plan {
    try_check(ctx, input, keys, form, None).await.unwrap()
}

/// Waits for the tasks of a dropped stream to end, and fails if they leave anything behind.
pub async fn assert_released(ctx: &SessionContext) {
    let runtime = ctx.runtime_env();
    eventually(|| runtime.memory_pool.reserved() == 0).await;
    eventually(|| runtime.disk_manager.spilling_progress().active_files_count == 0).await;
    eventually(|| runtime.disk_manager.used_disk_space() == 0).await;
}

pub async fn eventually(holds: impl Fn() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("{} never held", std::any::type_name_of_val(&holds));
}

pub fn assert_exhausted(error: &DataFusionError) {
    let DataFusionError::ResourcesExhausted(message) = error.find_root() else { panic!("{error}") };
    assert!(
        message.contains("FractalSortExec") && message.contains("datafusion.runtime.memory_limit"),
        "{message}"
    );
}

/// The sum of a metric over every `FractalSortExec` in `plan`.
pub fn metric(plan: &Plan, name: &str) -> usize {
    metric_of(plan, "FractalSortExec", name)
}

/// The sum of a metric over every node in `plan` of one `kind`.
pub fn metric_of(plan: &Plan, kind: &str, name: &str) -> usize {
    let mut sum = 0;
    let add = |node: &Plan| {
        let metrics = node.metrics().filter(|_| node.name() == kind).unwrap_or_default();
        sum += metrics
            .iter()
            .filter(|metric| metric.value().name() == name)
            .map(|metric| metric.value().as_usize())
            .sum::<usize>();
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(add).unwrap();
    sum
}

/// Runs `sql`, and returns its plan and its rows.
pub async fn query(ctx: &SessionContext, sql: &str) -> (Plan, Vec<RecordBatch>) {
    let plan = ctx
        .sql(sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"))
        .create_physical_plan()
        .await
        .unwrap();
    let rows = datafusion::physical_plan::collect(Arc::clone(&plan), ctx.task_ctx()).await;
    (plan, rows.unwrap_or_else(|error| panic!("{sql}: {error}")))
}

pub fn register(ctx: &SessionContext, name: &str, partitions: &Partitions) {
    let table =
        datafusion::datasource::MemTable::try_new(partitions[0][0].schema(), partitions.clone());
    ctx.register_table(name, Arc::new(table.unwrap())).unwrap();
}

/// A command that runs the ignored test `name` in a process of its own, after `shell_setup`.
/// Under emulation, `FRACTAL_SORT_TEST_RUNNER` is the emulator's command.
pub fn own_process(name: &str, shell_setup: &str) -> Command {
    let run = format!("$FRACTAL_SORT_TEST_RUNNER \"$0\" --exact {name} --ignored --nocapture");
    let mut command = Command::new("sh");
    command.arg("-c").arg(format!("{shell_setup}\nexec {run}"));
    command.arg(std::env::current_exe().unwrap());
    command
}

pub fn assert_passes(mut command: Command) {
    let output = command.output().unwrap();
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}{stderr}");
}
