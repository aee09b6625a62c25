//! Sorting record batches in memory. Nothing here waits, spawns or reserves: it only says how much
//! memory each step takes.
//!
//! ```text
//! batch ─► Shape::prepare ─► Fold::push ─► Folded ─► Sorted ─► Sorted::reconstruct ─► batches
//! ```

mod fold;
mod folded;
mod job;
mod rebatch;
mod reconstruct;
mod refold;
mod shape;
mod sorted;

use arrow::array::ArrayRef;
pub(crate) use fold::Fold;
pub(crate) use folded::Folded;
pub(crate) use job::Job;
pub(crate) use rebatch::Rebatcher;
pub(crate) use reconstruct::LeafBuffers;
pub(crate) use refold::Refold;
pub(crate) use shape::{Shape, batch_bytes};
pub(crate) use sorted::Sorted;

/// The columns of one chunk, in bin order.
type Payload = Vec<ArrayRef>;

/// Nulls in the first key are a histogram of their own, so that no value has to stand for them.
/// These are the two, in the order in which they are emitted.
type Sides<T> = [T; 2];

fn payload_bytes(payload: &Payload) -> usize {
    payload.iter().map(|column| column.get_array_memory_size()).sum()
}
