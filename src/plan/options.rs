//! The `fractal_sort.*` settings.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

/// The settings of [`FractalSortRule`](crate::FractalSortRule). In SQL, each is `fractal_sort.` and
/// its name: `SET fractal_sort.enabled = false`.
///
/// ```
/// use datafusion::prelude::{SessionConfig, SessionContext};
/// use datafusion_fractal_sort::{FractalSortExt, FractalSortOptions};
///
/// let mut options = FractalSortOptions::default();
/// options.min_limit = 100_000;
/// let config = SessionConfig::new().with_option_extension(options);
/// let ctx = SessionContext::new_with_config(config).with_fractal_sort();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FractalSortOptions {
    /// Whether the rule replaces any sort. On by default.
    pub enabled: bool,
    /// A sort with a smaller limit is left to TopK. 0 by default, which leaves none.
    pub min_limit: usize,
    /// Whether it also replaces a merge that has no sort right below it. On by default.
    pub merge: bool,
    /// Whether it finds the first rows of each key, dropping the others as they come, and takes
    /// limits below 1,000 rows. On by default.
    pub first_rows: bool,
    /// Whether it computes window functions. On by default.
    pub windows: bool,
    /// Whether it computes `array_agg` and `string_agg` with an `ORDER BY`. On by default.
    pub ordered_aggregates: bool,
    /// Whether it computes `median` and `percentile_cont`. On by default.
    pub percentiles: bool,
}

impl Default for FractalSortOptions {
    fn default() -> Self {
        Self {
            enabled: true,
            min_limit: 0,
            merge: true,
            first_rows: true,
            windows: true,
            ordered_aggregates: true,
            percentiles: true,
        }
    }
}

impl ConfigExtension for FractalSortOptions {
    const PREFIX: &'static str = "fractal_sort";
}

// By hand, because DataFusion's macro lists keys without their prefix, and `SHOW` then misses them.
impl ExtensionOptions for FractalSortOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let name = key.strip_prefix("fractal_sort.").unwrap_or(key);
        let expected =
            |what| config_datafusion_err!("fractal_sort.{name} must be {what}, not '{value}'");
        let flag = || value.to_lowercase().parse().map_err(|_| expected("true or false"));
        match name {
            "enabled" => self.enabled = flag()?,
            "merge" => self.merge = flag()?,
            "first_rows" => self.first_rows = flag()?,
            "windows" => self.windows = flag()?,
            "ordered_aggregates" => self.ordered_aggregates = flag()?,
            "percentiles" => self.percentiles = flag()?,
            "min_limit" => {
                self.min_limit = value.parse().map_err(|_| expected("a number of rows"))?
            }
            _ => {
                let known: Vec<_> = self.entries().into_iter().map(|entry| entry.key).collect();
                return config_err!(
                    "there is no setting fractal_sort.{name}; there are {}",
                    known.join(", ")
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: &dyn ToString, description| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value: Some(value.to_string()),
            description,
        };
        vec![
            entry("enabled", &self.enabled, "Whether any node is replaced"),
            entry(
                "merge",
                &self.merge,
                "Whether FractalMergeExec replaces SortPreservingMergeExec",
            ),
            entry("min_limit", &self.min_limit, "A sort with a smaller limit is left to TopK"),
            entry("first_rows", &self.first_rows, "Whether the first rows of each key are taken"),
            entry("windows", &self.windows, "Whether window functions are taken"),
            entry(
                "ordered_aggregates",
                &self.ordered_aggregates,
                "Whether ordered lists are taken",
            ),
            entry("percentiles", &self.percentiles, "Whether exact percentiles are taken"),
        ]
    }
}

/// Whether the session is a coordinator or a worker of `datafusion-distributed`.
pub(super) fn is_distributed(config: &datafusion::common::config::ConfigOptions) -> bool {
    config.extensions.iter().any(|(prefix, _)| prefix == "distributed")
}
