//! The work that queries sort for. A group is a run of sorted rows with equal first keys, and each
//! kind of work is a kernel over such rows and the starts of their groups.
//!
//! ```text
//! window       a value for each row, from a frame of its group
//! aggregate    a value for each group: its first row, its rows as a list, or a percentile
//! first_rows   before the sort, drops the rows that cannot be among the first of their group
//! ```
//!
//! The sort knows nothing of this folder.

// Each imports only from those below it.
mod aggregate;

mod first_rows;
mod window;

mod backlog;
mod numbering;

mod resources;
mod starts;

pub(crate) use aggregate::{Aggregates, Branch, Kernel, Listing, Others, Percentile, Place};
pub(crate) use first_rows::{FirstRows, Ranking};
pub(crate) use resources::{Expr, RecordBatches, Resources};
pub(crate) use starts::is_comparable;
pub(crate) use window::{Call, Edge, Frame, Function, Windows};
