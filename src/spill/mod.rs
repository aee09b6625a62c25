//! Rows on disk, grouped by bin and not yet sorted, and read back one key range at a time.
//!
//! ```text
//!            keys ──────────────────────────►
//! run 0   |slice|slice|slice|slice|slice|slice|      a run is what memory held at one moment
//! run 1   |slice|slice|slice|slice|slice|slice|      runs share a tree for as long as it suits
//! run 2   |  slice  |slice|slice|slice|slice  |      a slice is one bin's rows
//!               ▲           ▲           ▲            a range lies between two bounds
//! ```
//!
//! Each range is sorted like a fresh input, so a row is sorted once and runs are never merged.

mod errors;
mod file;
mod format;
mod join;
mod ranges;
mod read;
mod run;
mod store;
mod stream;

pub(crate) use file::SharedFiles;
pub(crate) use ranges::Ranges;
pub(crate) use read::KeyRange;
pub(crate) use run::{Run, RunWriter, Slices};
pub(crate) use store::Spill;
