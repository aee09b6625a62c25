//! Sorting batches in memory. Nothing here waits, spawns or reserves.
//!
//! ```text
//! batches ─► Unsorted ─► Fold: a tree of bins from a sample, then chunk by chunk ─► Sorted ─► batches
//!             └────► few rows, or in order already ───────────────────────────────┘
//! ```

#[cfg(operator)]
mod counting;
mod fold;
mod leaf;
mod shape;
mod sizes;
mod sorted;
mod tree;
mod unsorted;

pub(crate) use fold::Fold;
pub(crate) use shape::Shape;
pub(crate) use sizes::Sizes;
pub(crate) use sorted::{Output, Sorted};
pub(crate) use unsorted::Unsorted;
#[cfg(operator)]
pub(crate) use {
    counting::{Counted, Counting},
    sizes::Load,
    tree::Tree,
};

use crate::histogram::{FoldBuffers, LeafSorter};
use crate::keys::Orderer;
use crate::payload::ColumnBuffer;

type Result<T> = std::result::Result<T, arrow::error::ArrowError>;

/// One task's buffers. They are reused, so that they stay in cache.
#[derive(Default)]
pub(crate) struct Scratch {
    fold: FoldBuffers,
    column: ColumnBuffer,
    orderer: Orderer,
    leaf: LeafSorter<u64>,
}
