//! A histogram sort for Apache Arrow and DataFusion, after the FractalSortCPU paper.
//!
//! | For | Use | Feature |
//! |---|---|---|
//! | `ORDER BY`, merge joins, windows, ordered lists and percentiles | `FractalSortExt::with_fractal_sort` | `datafusion` (default) |
//! | Arrays, without a plan | `lexsort_to_indices` | `arrow` |
//! | Plain integers: sorting, ranks, quantiles | [`FractalHistogram`] | none |
//! | Plans shipped with `datafusion-proto` | `FractalSortCodec` | `proto` |
//! | A `datafusion-distributed` cluster | `with_fractal_sort` on each side | `distributed` |
//!
//! Those features are for DataFusion 55 and Arrow 59. With `default-features = false`, `datafusion-56`
//! gives all but the cluster on DataFusion 56, and `arrow-60` the kernel on Arrow 60.
#![cfg_attr(all(operator, feature = "datafusion"), doc = concat!("\n```\n", include_str!("../examples/quickstart.rs"), "```"))]

// The code says `arrow` and `datafusion` for whichever version the features choose.
#[cfg(all(arrow, not(feature = "arrow")))]
extern crate arrow_60 as arrow;
#[cfg(all(operator, not(feature = "arrow")))]
extern crate datafusion_56 as datafusion;
#[cfg(all(codec, not(feature = "arrow")))]
extern crate datafusion_proto_56 as datafusion_proto;

// In the order in which a batch meets them. Each imports only from those below it.
#[cfg(operator)]
mod plan;

#[cfg(operator)]
mod groups;

#[cfg(operator)]
mod execution;

#[cfg(operator)]
mod spill;

#[cfg(operator)]
mod version;

#[cfg(operator)]
mod tasks;

#[cfg(arrow)]
mod lexsort;

#[cfg(arrow)]
mod sorter;

#[cfg(arrow)]
mod keys;

#[cfg(arrow)]
mod payload;

mod standalone;

mod histogram;

mod kernels;

#[cfg(test)]
mod patterns;

#[cfg(arrow)]
pub use lexsort::lexsort_to_indices;
#[cfg(codec)]
pub use plan::FractalSortCodec;
#[cfg(operator)]
pub use plan::{FractalSortExec, FractalSortExt, FractalSortOptions, FractalSortRule};
pub use standalone::{FractalHistogram, FractalKey, SortedChunks, SortedKeys};
