//! A `datafusion-distributed` cluster of processes on loopback.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{
    DISTRIBUTED_DATAFUSION_TASK_ID_LABEL, DistributedMetricsFormat, NetworkBoundaryExt, Worker,
    WorkerQueryContext, WorkerResolver, rewrite_distributed_plan_with_metrics,
};
use datafusion_fractal_sort::FractalSortExt;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use url::Url;

const LISTENING: &str = "worker listening on ";

/// Serves as a worker on a free port, prints its address, and ends when standard input does.
pub async fn serve(runtime: Arc<RuntimeEnv>, fractal: bool) -> Result<()> {
    let worker = Worker::from_session_builder(move |ctx: WorkerQueryContext| async move {
        // The one call on the worker's side.
        let ctx = if fractal { ctx.with_fractal_sort() } else { ctx };
        Ok(ctx.builder.build())
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?.with_nodelay(Some(true));
    println!("{LISTENING}http://{}", incoming.local_addr()?);
    // The pipe closes however the parent ends, so no worker is left behind.
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });
    let server =
        Server::builder().add_service(worker.with_runtime_env(runtime).into_worker_server());
    server
        .serve_with_incoming(incoming)
        .await
        .map_err(|error| DataFusionError::External(error.into()))
}

/// A child process that called [`serve`]. Dropping it kills the process.
pub struct WorkerProcess {
    child: Child,
    url: Url,
}

impl WorkerProcess {
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut lines = child
            .stdout
            .as_mut()
            .into_iter()
            .flat_map(|stdout| BufReader::new(stdout).lines())
            .map_while(Result::ok);
        let url = lines.find_map(|line| Url::parse(line.split_once(LISTENING)?.1).ok());
        Ok(Self {
            url: url.ok_or_else(|| exec_datafusion_err!("a worker ended before it listened"))?,
            child,
        })
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Addresses(Vec<Url>);

impl Addresses {
    pub fn of(workers: &[WorkerProcess]) -> Self {
        Self(workers.iter().map(|worker| worker.url.clone()).collect())
    }
}

impl WorkerResolver for Addresses {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// For a plan that has run, a metric of its sorts in each worker task that reported one.
pub async fn worker_metric(plan: Arc<dyn ExecutionPlan>, name: &str) -> Result<Vec<usize>> {
    let mut by_task = std::collections::BTreeMap::<String, usize>::new();
    let mut collect = |node: &Arc<dyn ExecutionPlan>| {
        let metrics =
            node.metrics().filter(|_| node.name().contains("SortExec")).unwrap_or_default();
        for metric in metrics.iter().filter(|metric| metric.value().name() == name) {
            let task = metric
                .labels()
                .iter()
                .find(|label| label.name() == DISTRIBUTED_DATAFUSION_TASK_ID_LABEL);
            *by_task.entry(task.map_or("", |label| label.value()).to_string()).or_default() +=
                metric.value().as_usize();
        }
        Ok(TreeNodeRecursion::Continue)
    };
    let plan =
        rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::PerTask).await?;
    // What lies below a network boundary ran on workers.
    plan.apply(|node| match node.is_network_boundary() {
        true => node.apply(&mut collect).map(|_| TreeNodeRecursion::Jump),
        false => Ok(TreeNodeRecursion::Continue),
    })?;
    Ok(by_task.into_values().collect())
}
