//! Running one sort on DataFusion's runtime, within its memory pool.
//!
//! Whatever the input, it becomes a sequence of key ranges in memory, each of which sorts after the
//! one before. Tasks then turn each range's leaves into batches.
//!
//! ```text
//! batches ─► ingest ─┬─ they fit ──────────────────────────► one range ─────────┐
//!                    ├─ they do not ─┬─ the first keys stay ► one range         │
//!                    │               └─ runs on disk ──────► range after range ─┼─► emit
//!                    └─ they do not, but are presorted ────► range after range  │
//! sorted streams ─► merge ─────────────────────────────────► range after range ─┘
//! ```

// Each imports only from those below it.
mod presorted;

mod merge;

mod external;

mod ingest;

mod first_keys;
mod limit;
mod runs;

mod emit;
mod held;

mod range;

mod sort;

mod footprint;
mod ledger;
mod metrics;

pub(crate) use first_keys::ExpectedRows;
pub(crate) use footprint::ARRAY_BYTES;
pub(crate) use ledger::{Claim, Holder, Ledger};
pub(crate) use limit::{Limit, OnCutoff};
pub(crate) use metrics::SortMetrics;
pub(crate) use sort::{Batches, Input, Project, Sort};
