//! Every integration test, in one binary: linking DataFusion is slow.

mod accounting;
#[path = "../../benches/common/allocator.rs"]
mod allocator;
// Only where these tests are built for DataFusion 56.
#[cfg(not(feature = "datafusion"))]
mod async_store;
mod claims;
#[cfg(feature = "distributed")]
mod cluster;
#[cfg(feature = "proto")]
mod codec;
mod differential;
mod disk;
mod groups;
mod kernel;
mod limits;
mod memory;
mod merges;
mod order;
#[path = "../../src/patterns.rs"]
mod patterns;
mod plans;
mod repartition;
mod rows;
mod runtime;
mod session;
mod streamed_store;
mod support;
mod text;
mod types;
