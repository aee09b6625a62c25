//! A histogram sort for Apache Arrow and DataFusion, after the FractalSortCPU paper.
//!
//! | For | Use | Feature |
//! |---|---|---|
//! | `ORDER BY`, merge joins and windows | `FractalSortExt::with_fractal_sort` | `datafusion` (default) |
//! | Arrays, without a plan | `lexsort_to_indices` | `arrow` |
//! | Plain integers: sorting, ranks, quantiles | [`FractalHistogram`] | none |
//! | Plans shipped with `datafusion-proto` | `FractalSortCodec` | `proto` |
//! | A `datafusion-distributed` cluster | `with_fractal_sort` on each side | `distributed` |
#![cfg_attr(feature = "datafusion", doc = concat!("\n```\n", include_str!("../examples/quickstart.rs"), "```"))]
// Parts of the lower layers serve only the operator.
#![cfg_attr(not(feature = "datafusion"), allow(dead_code, unused_imports))]

// In the order in which a batch meets them. Each imports only from those below it.
#[cfg(feature = "datafusion")]
mod plan;

#[cfg(feature = "datafusion")]
mod execution;

#[cfg(feature = "datafusion")]
mod spill;

#[cfg(feature = "datafusion")]
mod sorter;

#[cfg(feature = "datafusion")]
mod payload;

#[cfg(feature = "arrow")]
mod lexsort;

#[cfg(feature = "arrow")]
mod keys;

mod standalone;

mod histogram;

mod kernels;

#[cfg(test)]
mod patterns;

#[cfg(feature = "arrow")]
pub use lexsort::lexsort_to_indices;
#[cfg(feature = "proto")]
pub use plan::FractalSortCodec;
#[cfg(feature = "datafusion")]
pub use plan::{FractalSortExec, FractalSortExt, FractalSortOptions, FractalSortRule};
pub use standalone::{FractalHistogram, FractalKey, SortedChunks, SortedKeys};
