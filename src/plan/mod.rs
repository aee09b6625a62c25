//! The sort as DataFusion sees it: a plan node, the rule that puts it in place, and their settings.

#[cfg(codec)]
mod codec;
#[cfg(feature = "distributed")]
mod distributed;
mod dynamic_filter;
mod exec;
mod groups;
mod keys;
mod lineage;
mod merge;
mod options;
mod prepared;
mod readers;
mod rebuild;
mod restore;
mod rule;
mod session;
mod stock;

#[cfg(codec)]
pub use codec::FractalSortCodec;
pub use exec::FractalSortExec;
pub use options::FractalSortOptions;
pub use rule::FractalSortRule;
pub use session::FractalSortExt;
