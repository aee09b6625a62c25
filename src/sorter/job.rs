//! The output, divided among tasks.

use std::collections::VecDeque;
use std::ops::Range;

use crate::histogram::Leaf;

/// Consecutive output rows: one task's work.
pub(crate) struct Job(pub(super) VecDeque<Window>);

impl Job {
    /// Joins neighbouring `windows` into jobs of up to `job_rows`, or of one window.
    pub(super) fn join(
        windows: impl Iterator<Item = Window>,
        job_rows: usize,
    ) -> impl Iterator<Item = Self> {
        let mut windows = windows.peekable();
        std::iter::from_fn(move || {
            let mut job = VecDeque::from([windows.next()?]);
            let mut rows = job[0].rows.len();
            while let Some(window) = windows.next_if(|window| rows + window.rows.len() <= job_rows)
            {
                rows += window.rows.len();
                job.push_back(window);
            }
            Some(Self(job))
        })
    }

    /// The output rows before this job's.
    pub(super) fn rank(&self) -> u64 {
        self.0.front().map_or(0, |window| window.rank + window.rows.start as u64)
    }

    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_first(&self) -> bool {
        self.rank() == 0
    }
}

/// The sorted rows of one leaf that are wanted and have not come out yet.
pub(super) struct Window {
    pub side: usize,
    pub leaf: Leaf<u64>,
    pub rows: Range<usize>,
    /// The output rows before the leaf.
    pub rank: u64,
}
