//! Running on a `datafusion-distributed` cluster.
//!
//! The coordinator replaces sorts one-for-one and ships each as the stock `SortExec`. A worker
//! replaces it again when its stage arrives. So no codec has to be registered in the same order on
//! both sides, and a worker without this crate still gives the right answer.

use datafusion::common::config::ExtensionOptions;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{
    DistributedExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};

use super::FractalSortOptions;
use super::rule::{Place, replace};

/// Marks a configuration that [`install`] has seen.
struct Installed;

/// Makes a coordinator send its settings, and a worker replace the sorts of each stage.
pub(super) fn install(config: &mut SessionConfig, options: FractalSortOptions) {
    if config.get_extension::<Installed>().is_some() {
        return;
    }
    config.set_extension(std::sync::Arc::new(Installed));
    config.set_distributed_option_extension(options);
    config.set_distributed_worker_plan_rewrite_handler(|event: WorkerPlanRewriteEvent<'_>| {
        replace(event.plan, event.session_config.options(), Place::Worker)
            .map(WorkerPlanRewriteEventResponse::new)
    });
}

/// The coordinator's settings. `datafusion-distributed` reads back only keys without a prefix, and
/// ours have one.
pub(super) fn sent_options(query: &WorkerQueryContext) -> FractalSortOptions {
    let mut options = FractalSortOptions::default();
    for key in options.entries().into_iter().map(|entry| entry.key) {
        let sent = query.headers.iter().find(|(name, _)| name.as_str().ends_with(&key));
        if let Some(Err(error)) =
            sent.map(|(_, value)| options.set(&key, &String::from_utf8_lossy(value.as_bytes())))
        {
            log::warn!("FractalSortRule keeps its default on this worker: {error}");
        }
    }
    options
}
