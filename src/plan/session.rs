//! The one call that installs everything.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;

use super::rebuild::rebuilt;
use super::restore::RestoreStockSorts;
use super::{FractalSortOptions, FractalSortRule};

/// Turns the fractal sort on. This trait is sealed.
pub trait FractalSortExt: Sealed + Sized {
    /// Installs [`FractalSortRule`] and its settings, and keeps everything else: tables, functions,
    /// prepared statements, configuration and runtime. Calling it again changes nothing, and a
    /// clone of a context that was made before the call stays as it was.
    ///
    /// On a `SessionStateBuilder`, call it after `with_config`, which would drop the settings.
    #[must_use]
    fn with_fractal_sort(self) -> Self;
}

/// Never exported, so that methods can be added to [`FractalSortExt`].
pub trait Sealed {}

impl Sealed for SessionStateBuilder {}

impl FractalSortExt for SessionStateBuilder {
    fn with_fractal_sort(mut self) -> Self {
        let config = self.config().get_or_insert_default();
        let options =
            config.options().extensions.get::<FractalSortOptions>().cloned().unwrap_or_default();
        #[cfg(feature = "distributed")]
        super::distributed::install(config, options.clone());
        config.options_mut().extensions.insert(options);

        let rule = FractalSortRule { is_undone: true };
        let appended = self
            .physical_optimizer_rules()
            .iter()
            .flatten()
            .any(|other| other.name() == rule.name());
        let rules = &mut self.physical_optimizers().get_or_insert_default().rules;
        if appended || rules.iter().any(|other| other.name() == rule.name()) {
            return self;
        }
        rules.insert(0, Arc::new(RestoreStockSorts));
        self.with_physical_optimizer_rule(Arc::new(rule))
    }
}

impl Sealed for SessionContext {}

impl FractalSortExt for SessionContext {
    fn with_fractal_sort(self) -> Self {
        rebuilt(self, SessionStateBuilder::with_fractal_sort)
    }
}

#[cfg(feature = "distributed")]
impl Sealed for datafusion_distributed::WorkerQueryContext {}

/// For a worker's session builder: `|ctx| async { Ok(ctx.with_fractal_sort().builder.build()) }`.
/// The worker then follows the `fractal_sort.*` settings of the coordinator's session.
#[cfg(feature = "distributed")]
impl FractalSortExt for datafusion_distributed::WorkerQueryContext {
    fn with_fractal_sort(mut self) -> Self {
        let options = super::distributed::sent_options(&self);
        self.builder.config().get_or_insert_default().options_mut().extensions.insert(options);
        Self { builder: self.builder.with_fractal_sort(), ..self }
    }
}
