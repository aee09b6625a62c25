//! Runs DataFusion's own SQL tests that sort, with and without the rule, and compares the outcomes.
//!
//! The files are read from where cargo put `datafusion-sqllogictest`. Arguments filter their names.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_fractal_sort::{FractalSortExec, FractalSortExt, FractalSortOptions};
use datafusion_sqllogictest::{
    DFColumnType, DataFusion, TestContext, df_value_validator, read_dir_recursive,
    setup_scratch_dir, value_normalizer,
};
use sqllogictest::{Record, Runner, strict_column_validator};

/// The differences that are no fault, one to a line: a file and line, and the cause.
const EXPLAINED: &str = include_str!("../explained.txt");

/// Counts the sorts that were replaced, and changes nothing.
#[derive(Debug, Default)]
struct Tally(AtomicUsize);

impl PhysicalOptimizerRule for Tally {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _config: &ConfigOptions,
    ) -> datafusion::common::Result<Arc<dyn ExecutionPlan>> {
        plan.apply(|node| {
            self.0.fetch_add(usize::from(node.is::<FractalSortExec>()), Ordering::Relaxed);
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(plan)
    }

    fn name(&self) -> &str {
        "Tally"
    }

    fn schema_check(&self) -> bool {
        true
    }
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
    let tally = Arc::new(Tally::default());
    let (mut files, mut records, mut stock_failures, mut explained, mut faults) = (0, 0, 0, 0, 0);
    for path in paths.iter().filter(|path| sorts(path)) {
        let name = path.strip_prefix("test_files")?;
        if !filters.is_empty()
            && !filters.iter().any(|filter| name.to_string_lossy().contains(filter))
        {
            continue;
        }
        eprintln!("{}", name.display());
        let (stock, fractal) = (run(path, name, None).await?, run(path, name, Some(&tally)).await?);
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
    let replaced = tally.0.load(Ordering::Relaxed);
    println!(
        "{files} files, {records} records, of which {stock_failures} fail without the rule too; {replaced} sorts replaced"
    );
    println!("{explained} differences explained, {faults} faults");
    Ok(if faults == 0 && replaced > 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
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
        && ["order by", "over (", "over(", "prefer_hash_join"]
            .iter()
            .any(|words| text.contains(words))
}

async fn run(
    path: &Path,
    name: &Path,
    tally: Option<&Arc<Tally>>,
) -> Result<Vec<Outcome>, Box<dyn Error>> {
    let Some(test) = TestContext::try_new_for_test_file(name).await else { return Ok(Vec::new()) };
    setup_scratch_dir(name)?;
    if let Some(tally) = tally {
        let state = test.session_ctx().state_ref();
        let mut builder = SessionStateBuilder::new_from_existing(test.session_ctx().state());
        // Every limit, however small, is to go through the histogram here.
        let mut options = FractalSortOptions::default();
        options.min_limit = 0;
        builder.config().get_or_insert_default().options_mut().extensions.insert(options);
        *state.write() = builder
            .with_fractal_sort()
            .with_physical_optimizer_rule(Arc::clone(tally) as _)
            .build();
    }
    let mut runner = Runner::new(|| async {
        Ok(DataFusion::new(
            test.session_ctx().clone(),
            name.into(),
            indicatif::ProgressBar::hidden(),
        ))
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
