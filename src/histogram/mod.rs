//! The histogram, which `FractalHistogram`, `lexsort_to_indices` and the operator all sort with.
//! It knows nothing of Arrow.
//!
//! ```text
//! layout    which bin a word belongs to, and placing the bins from a sample
//! fold      one counting pass that puts a cache's worth of keys in bin order, as a chunk
//! store     the chunks of some bins, side by side, and the sums of their counts
//! leaf      cutting the bins into leaves, and reconstructing the keys of one
//! counters  in place of chunks, for a dense range of keys with no payload
//! ```

mod chunk;
mod counters;
mod fold;
mod layout;
mod leaf;
mod picker;
mod splitters;
mod store;

pub(crate) use chunk::Chunk;
#[cfg(operator)]
pub(crate) use counters::MAX_COUNTED_KEYS;
pub(crate) use counters::{Counters, read_counted};
pub(crate) use fold::FoldBuffers;
pub(crate) use layout::{Bins, Layout, SAMPLES_PER_BIN};
pub(crate) use leaf::{Leaf, LeafKeys, LeafSorter};
pub(crate) use picker::Picker;
#[cfg(arrow)]
pub(crate) use splitters::Splitters;
pub(crate) use store::Histogram;
