//! How the memory limit is divided between the sort and the files.

/// Of the 150 MB that the process may take beyond its limit, this much is for the files. The rest is
/// for the interpreter, the code, and what the allocator has not yet given back.
const BEYOND_LIMIT_BYTES: usize = 48 << 20;
/// Once the process is this far beyond its limit, the allocator must give back what is free.
const TRIMMED_BYTES: usize = 90_000_000;
/// The files take this share of the limit too.
const FILES_SHARE: usize = 8;

/// Batches that are read have this many rows, or fewer if they would take more bytes than this.
pub const BATCH_ROWS: usize = 8192;
pub const BATCH_BYTES: usize = 4 << 20;

pub struct Budget {
    pub sort: Option<usize>,
    /// Reading ends before writing starts, so each may take all of this.
    pub files: usize,
    /// Of the whole process.
    pub trimmed: usize,
}

impl Budget {
    pub fn new(limit: Option<usize>) -> Self {
        Self {
            sort: limit.map(|limit| limit - limit / FILES_SHARE),
            files: BEYOND_LIMIT_BYTES + limit.unwrap_or(usize::MAX) / FILES_SHARE,
            trimmed: limit.map_or(usize::MAX, |limit| limit + TRIMMED_BYTES),
        }
    }
}
