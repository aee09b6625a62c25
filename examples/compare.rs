//! Runs sorting queries with and without the fractal sort, checks that the answers agree, and prints
//! both times.

#[path = "common/answer.rs"]
mod answer;
#[path = "common/tpch.rs"]
mod tpch;

use std::process::ExitCode;
use std::time::Duration;

use answer::Answer;
use clap::Parser;
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::context::SQLOptions;
use datafusion::prelude::SessionContext;
use datafusion_fractal_sort::FractalSortExt;
use indicatif::ProgressBar;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TPCH_QUERIES: [(&str, &str); 9] = [
    ("one key", "SELECT l_partkey FROM lineitem ORDER BY l_partkey"),
    (
        "three columns",
        "SELECT l_partkey, l_orderkey, l_extendedprice FROM lineitem ORDER BY l_partkey",
    ),
    (
        "date, then price",
        "SELECT l_shipdate, l_extendedprice, l_orderkey FROM lineitem ORDER BY l_shipdate DESC, l_extendedprice",
    ),
    ("id, then text", "SELECT l_suppkey, l_comment FROM lineitem ORDER BY l_suppkey, l_comment"),
    ("text", "SELECT l_comment, l_partkey FROM lineitem ORDER BY l_comment"),
    ("all columns", "SELECT * FROM lineitem ORDER BY l_partkey"),
    (
        "window",
        "SELECT sum(n) FROM (SELECT row_number() OVER (PARTITION BY l_suppkey ORDER BY l_partkey) AS n FROM lineitem)",
    ),
    (
        "latest of each",
        "SELECT l_partkey, l_shipdate, l_extendedprice FROM lineitem QUALIFY row_number() OVER (PARTITION BY l_partkey ORDER BY l_shipdate DESC, l_extendedprice) = 1",
    ),
    (
        "percentiles",
        "SELECT l_shipdate, percentile_cont(l_extendedprice, 0.5), percentile_cont(l_extendedprice, 0.99) FROM lineitem GROUP BY l_shipdate",
    ),
];

/// Runs sorting queries with and without the fractal sort, checks that the answers agree, and prints
/// both times. Exits with 1 if the answers differ, and with 2 on an error.
#[derive(Parser)]
struct Arguments {
    /// A query on your own Parquet files, such as "SELECT * FROM 'trips.parquet' ORDER BY pickup".
    /// Without it, some queries run on generated TPC-H data.
    sql: Option<String>,
    /// The TPC-H scale factor; 1 is six million rows
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Timed runs of each query; the best counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // It draws on a terminal only.
    let progress = ProgressBar::new_spinner();
    progress.enable_steady_tick(Duration::from_millis(200));
    let agreed = compare(&arguments, &progress).await;
    progress.finish_and_clear();
    match agreed {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => {
            eprintln!("error: the answers differ");
            ExitCode::from(1)
        }
        Err(error) => {
            eprintln!("error: {}", one_line(&error));
            ExitCode::from(2)
        }
    }
}

async fn compare(arguments: &Arguments, progress: &ProgressBar) -> Result<bool> {
    let stock = SessionContext::new().enable_url_table();
    let queries = match &arguments.sql {
        Some(sql) => {
            // It will run several times, so it must change nothing.
            let read_only = SQLOptions::new()
                .with_allow_ddl(false)
                .with_allow_dml(false)
                .with_allow_statements(false);
            stock.sql_with_options(sql, read_only).await?;
            vec![("your query", sql.as_str())]
        }
        None if !(arguments.scale.is_finite() && arguments.scale >= 0.001) => {
            return plan_err!("--scale must be at least 0.001");
        }
        None => {
            progress.set_message(format!("generating TPC-H at scale {}", arguments.scale));
            let batches = tpch::generate("lineitem", arguments.scale)?;
            stock.register_table(
                "lineitem",
                tpch::table(&batches, stock.copied_config().target_partitions())?,
            )?;
            TPCH_QUERIES.to_vec()
        }
    };
    let fractal = stock.clone().with_fractal_sort();
    if cfg!(debug_assertions) {
        progress.suspend(|| eprintln!("note: times mean little without --release"));
    }

    let mut all_agree = true;
    for (position, (name, sql)) in queries.into_iter().enumerate() {
        progress.set_message(format!("{name}: checking the answer"));
        let (expected, answer) = (Answer::of(&stock, sql).await?, Answer::of(&fractal, sql).await?);
        let (mut stock_time, mut fractal_time) = (f64::MAX, f64::MAX);
        for run in 1..=arguments.runs {
            progress.set_message(format!("{name}: run {run} of {}", arguments.runs));
            stock_time = stock_time.min(answer::seconds(&stock, sql).await?);
            fractal_time = fractal_time.min(answer::seconds(&fractal, sql).await?);
        }
        let agrees = answer.agrees_with(&expected);
        all_agree &= agrees;
        progress.suspend(|| {
            if position == 0 {
                println!(
                    "{:<18}{:>10}{:>11}{:>11}{:>10}  rule applied  answers",
                    "query", "rows", "stock", "fractal", "speed-up"
                );
            }
            println!(
                "{name:<18}{:>10}{stock_time:>9.3} s{fractal_time:>9.3} s{:>9.1}x  {:<14}{}",
                answer.rows,
                stock_time / fractal_time,
                if answer.fractal { "yes" } else { "no" },
                if agrees { "agree" } else { "DIFFER" },
            );
        });
    }
    Ok(all_agree)
}

fn one_line(error: &DataFusionError) -> String {
    let message =
        error.find_root().strip_backtrace().split_whitespace().collect::<Vec<_>>().join(" ");
    // DataFusion takes a file that does not exist for the name of a table.
    match message
        .split_once("table 'datafusion.public.")
        .and_then(|(_, rest)| rest.strip_suffix("' not found"))
    {
        Some(name) => format!("there is no file '{name}'"),
        None => message,
    }
}
