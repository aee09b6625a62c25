//! Runs DataFusion's own SQL tests that sort, with and without the rule, and compares the outcomes.
//!
//! The files are read from where cargo put `datafusion-sqllogictest`. Arguments filter their names.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Mutex;

use datafusion_fractal_sort::FractalSortExt;
use datafusion_sqllogictest::{
    DFColumnType, DataFusion, TestContext, df_value_validator, read_dir_recursive,
    setup_scratch_dir, value_normalizer,
};
use sqllogictest::{Record, Runner, strict_column_validator};

/// The differences that are no fault, one to a line: a file and line, and the cause.
const EXPLAINED: &str = include_str!("../explained.txt");

/// Counts the nodes that the rule says it has put in place, by name.
struct Tally(Mutex<BTreeMap<String, usize>>);

static TALLY: Tally = Tally(Mutex::new(BTreeMap::new()));

impl log::Log for Tally {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with("datafusion_fractal_sort")
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata())
            && let Some(start) = record.args().to_string().strip_suffix(" in place")
            && let Some((_, node)) = start.rsplit_once(' ')
        {
            *self.0.lock().unwrap().entry(node.into()).or_default() += 1;
        }
    }

    fn flush(&self) {}
}

/// A record's line, and its error if it failed.
type Outcome = (u32, Option<String>);

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let filters: Vec<String> = std::env::args().skip(1).collect();
    // The tests write beside their files, so they run on a copy.
    let (source, copy) = (crate_folder()?, tempfile::tempdir()?);
    let root = copy.path().join("datafusion/sqllogictest");
    for folder in ["test_files", "data"] {
        dircpy::copy_dir(source.join(folder), root.join(folder))?;
    }
    std::env::set_current_dir(&root)?;

    let mut paths = read_dir_recursive("test_files")?;
    paths.sort();
    log::set_logger(&TALLY).map_err(|error| error.to_string())?;
    log::set_max_level(log::LevelFilter::Debug);
    let (mut files, mut records, mut stock_failures, mut explained, mut faults) = (0, 0, 0, 0, 0);
    for path in paths.iter().filter(|path| sorts(path)) {
        let name = path.strip_prefix("test_files")?;
        if !filters.is_empty()
            && !filters.iter().any(|filter| name.to_string_lossy().contains(filter))
        {
            continue;
        }
        eprintln!("{}", name.display());
        let (stock, fractal) = (run(path, name, false).await?, run(path, name, true).await?);
        files += usize::from(!stock.is_empty());
        records += stock.len();
        for ((line, stock_error), (_, error)) in stock.into_iter().zip(fractal) {
            stock_failures += usize::from(stock_error.is_some());
            let Some(error) = error.filter(|_| stock_error.is_none()) else { continue };
            let place = format!("{}:{line} ", name.display());
            match EXPLAINED.lines().find(|known| known.starts_with(&place)) {
                Some(known) => {
                    explained += 1;
                    println!("{known}");
                }
                None => {
                    faults += 1;
                    println!("FAULT {place}{error}");
                }
            }
        }
    }
    println!(
        "{files} files, {records} records, of which {stock_failures} fail without the rule too"
    );
    let placed = TALLY.0.lock().unwrap();
    placed.iter().for_each(|(node, count)| println!("{count:>6} {node}"));
    println!("{explained} differences explained, {faults} faults");
    Ok(if faults == 0 && !placed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn crate_folder() -> Result<PathBuf, Box<dyn Error>> {
    let metadata =
        cargo_metadata::MetadataCommand::new().current_dir(env!("CARGO_MANIFEST_DIR")).exec()?;
    let package = metadata
        .packages
        .into_iter()
        .find(|package| package.name.as_str() == "datafusion-sqllogictest");
    Ok(package
        .ok_or("cargo has no datafusion-sqllogictest")?
        .manifest_path
        .with_file_name("")
        .into())
}

fn sorts(path: &Path) -> bool {
    let text = std::fs::read_to_string(path).unwrap_or_default().to_lowercase();
    path.extension().is_some_and(|extension| extension == "slt")
        && ["order by", "over (", "over(", "prefer_hash_join", "distinct on", "median(", "_cont("]
            .iter()
            .any(|words| text.contains(words))
}

async fn run(path: &Path, name: &Path, fractal: bool) -> Result<Vec<Outcome>, Box<dyn Error>> {
    let Some(test) = TestContext::try_new_for_test_file(name).await else { return Ok(Vec::new()) };
    setup_scratch_dir(name)?;
    let mut ctx = test.session_ctx().clone();
    if fractal {
        ctx = ctx.with_fractal_sort();
    }
    let mut runner = Runner::new(|| async {
        Ok(DataFusion::new(ctx.clone(), name.into(), indicatif::ProgressBar::hidden()))
    });
    runner.add_label("Datafusion");
    runner.with_column_validator(strict_column_validator);
    runner.with_normalizer(value_normalizer);
    runner.with_validator(df_value_validator);

    let mut outcomes = Vec::new();
    for record in sqllogictest::parse_file::<DFColumnType>(path)? {
        let line = match &record {
            Record::Halt { .. } => break,
            // These show the plan or the settings, which are meant to differ.
            Record::Query { sql, .. }
                if ["explain", "show all"]
                    .iter()
                    .any(|start| sql.trim_start().to_lowercase().starts_with(start)) =>
            {
                continue;
            }
            Record::Query { loc, .. } | Record::Statement { loc, .. } => Some(loc.line()),
            _ => None,
        };
        let error = runner.run_async(record).await.err().map(|error| error.to_string());
        outcomes.extend(line.map(|line| (line, error)));
    }
    Ok(outcomes)
}
