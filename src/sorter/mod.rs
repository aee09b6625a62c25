//! Sorting batches in memory. Nothing here waits, spawns or reserves.
//!
//! ```text
//! batches ─► Pile ─► Fold: a tree of bins from a sample, then chunk by chunk ─► Sorted ─► batches
//!             └────► few rows, or in order already ───────────────────────────────┘
//! ```

mod fold;
mod leaf;
mod pile;
mod shape;
mod sizes;
mod sorted;
#[cfg(operator)]
mod tally;
mod tree;

pub(crate) use fold::Fold;
pub(crate) use pile::Pile;
pub(crate) use shape::Shape;
pub(crate) use sizes::Sizes;
pub(crate) use sorted::{Output, Sorted};
#[cfg(operator)]
pub(crate) use {
    sizes::Load,
    tally::{Counted, Tally},
    tree::Tree,
};

use crate::histogram::FoldBuffers;
use crate::kernels::Finisher;
use crate::keys::Orderer;
use crate::payload::ColumnBuffer;

type Result<T> = std::result::Result<T, arrow::error::ArrowError>;

/// One task's buffers. They are reused, so that they stay in cache.
#[derive(Default)]
pub(crate) struct Scratch {
    fold: FoldBuffers,
    column: ColumnBuffer,
    orderer: Orderer,
    finisher: Finisher,
    /// The keys of a leaf, and the same in order.
    words: [Vec<u64>; 2],
    narrow_words: [Vec<u32>; 2],
}
