//! The parts of every histogram here, and the one fold that fills them. It knows nothing of Arrow.
//!
//! ```text
//! layout    which bin a word belongs to
//! chunk     the fold: one counting pass puts a cache's worth of keys in bin order
//! counters  in place of both, for a dense range of keys with no payload
//! ```

mod chunk;
mod counters;
mod fold;
mod layout;
mod picker;
mod splitters;

pub(crate) use chunk::Chunk;
pub(crate) use counters::{Counters, MAX_COUNTED_KEYS};
pub(crate) use fold::FoldBuffers;
pub(crate) use layout::{Bins, Layout};
pub(crate) use picker::Picker;
pub(crate) use splitters::Splitters;
