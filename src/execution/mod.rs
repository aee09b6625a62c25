//! Running one sort on DataFusion's runtime, within its memory pool.
//!
//! Whatever the input, it becomes a sequence of segments: rows in memory that all sort after those of
//! the segment before. Tasks then turn each segment's leaves into batches.
//!
//! ```text
//! batches ─► ingest ─┬─ they fit ──────────────────────────► one segment ────────┐
//!                    ├─ they do not ─┬─ the first keys stay ► one segment        │
//!                    │               └─ runs on disk ──────► one for each range ─┼─► emit
//!                    └─ they do not, but come in groups ───► one for each few    │
//! sorted streams ─► merge ─────────────────────────────────► one for each range ─┘
//! ```

// Each imports only from those below it.
mod groups;

mod merge;

mod external;

mod ingest;

mod first_keys;
mod limit;
mod runs;

mod emit;
mod held;

mod segment;

mod sort;

mod footprint;
mod ledger;
mod metrics;

pub(crate) use first_keys::ExpectedRows;
pub(crate) use ledger::{Holder, Ledger};
pub(crate) use limit::{Limit, OnCutoff};
pub(crate) use metrics::SortMetrics;
pub(crate) use sort::{Batches, Input, Project, Sort};
