//! SQL queries with and without the rule. `docs/benchmarks.md` has the method and the figures.

#[path = "../common/allocator.rs"]
mod allocator;
#[path = "../../examples/common/answer.rs"]
mod answer;
mod groups;
mod measure;
#[path = "../../src/patterns.rs"]
mod patterns;
#[path = "../common/report.rs"]
mod report;
mod store;
mod suites;
#[path = "../../examples/common/tpch.rs"]
mod tpch;
mod tpch_queries;
mod workloads;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use datafusion::common::Result;

/// Times SQL queries with and without the fractal sort, and checks their answers.
#[derive(Parser)]
struct Arguments {
    /// Run only what has one of these names, or one that starts so
    filters: Vec<String>,
    #[arg(long, value_enum, default_value_t = Suite::Workloads)]
    suite: Suite,
    /// Rows in a generated table. TPC-H is at scale 1 for the default, and in proportion
    #[arg(long, default_value_t = 20_000_000, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(10..))]
    rows: usize,
    /// Timed runs; the best counts
    #[arg(long, default_value_t = 3, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    runs: usize,
    /// The runtime's threads, and the partitions of each table and query
    #[arg(long, default_value_t = 2, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    threads: usize,
    /// With the suite `workloads` or `groups`: draw the speed-ups to this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// With the suite `alone`: write the tables to this folder, as Arrow files
    #[arg(long)]
    export: Option<PathBuf>,
    /// With the suite `limits`: spill to a model of an object store, and not to the disk
    #[arg(long)]
    remote: bool,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// The workloads
    Workloads,
    /// First rows of each key, windows, ordered lists and percentiles
    Groups,
    /// Long, shared and narrow values beside one key
    Rows,
    /// The eleven sorts of DataFusion's `sort_tpch`, on Parquet
    SortTpch,
    /// The workloads and the groups without stock, for profiling
    Alone,
    /// Every key pattern against uniform keys
    Shapes,
    /// A first key of two or three values
    Flags,
    /// 10, 1,000 and 100,000 rows
    Small,
    /// A tenth of the rows, all of them, and ten times as many
    Growth,
    /// Growing limits, against TopK
    Crossover,
    /// A sweep of memory limits
    Limits,
    /// The 22 TPC-H queries, with hash joins and with merge joins
    Tpch,
}

impl Arguments {
    fn wants(&self, name: &str) -> bool {
        self.filters.is_empty()
            || self.filters.iter().any(|filter| {
                // `q1` is not to choose `q10`.
                name.strip_prefix(filter).is_some_and(|rest| !rest.starts_with(char::is_numeric))
            })
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(arguments.threads)
        .enable_time()
        .build()?;
    runtime.block_on(async {
        match arguments.suite {
            Suite::Workloads => suites::workloads(&workloads::WORKLOADS, &arguments).await,
            Suite::Groups => suites::workloads(&groups::GROUPS, &arguments).await,
            Suite::Rows => suites::rows(&arguments).await,
            Suite::SortTpch => suites::sort_tpch(&arguments).await,
            Suite::Alone => suites::alone(&arguments).await,
            Suite::Shapes => suites::shapes(&arguments).await,
            Suite::Flags => suites::flags(&arguments).await,
            Suite::Small => suites::small(&arguments).await,
            Suite::Growth => suites::growth(&arguments).await,
            Suite::Crossover => suites::crossover(&arguments).await,
            Suite::Limits => suites::limits(&arguments).await,
            Suite::Tpch => suites::tpch(&arguments).await,
        }
    })
}
