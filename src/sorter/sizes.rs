//! How large chunks, leaves and jobs are: from the cache, the rows, and the memory to work in.

use super::Shape;
use crate::kernels::cache_bytes;

/// A leaf reads one slice of each chunk. Much shorter ones would cost more than their rows.
const SLICE_ROWS: usize = 64;

/// The most that the 16-bit counters of a leaf place in one pass, with room for an uneven bin.
const MAX_LEAF_ROWS: usize = 48 << 10;

/// Beyond this the write positions of a fold leave the cache. Leaves then grow, and count twice.
const MAX_BINS: usize = 4096;
const MAX_CHUNK_ROWS: usize = SLICE_ROWS * MAX_BINS;

/// Chunks and leaves of wide rows have fewer of them, as far as their slices stay long.
const WIDE_BYTES: usize = 4 << 20;

/// No column of a chunk this large outgrows 32-bit offsets, even at a bit for each element.
const MAX_CHUNK_BYTES: usize = 128 << 20;

/// Narrow leaves are joined into jobs of this much output, next to which a task costs nothing.
const JOB_BYTES: usize = 2 << 20;

/// Each task has one job running, and one done but not yet consumed.
const JOBS_PER_TASK: usize = 2;

/// Where memory is short, fewer tasks are better than leaves of fewer rows than this.
const MIN_SHARED_LEAF_ROWS: usize = 1024;

/// Some rows to sort, by what they cost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub rows: usize,
    /// What moving them copies.
    pub bytes: usize,
    /// The buffers that folding or ordering a row takes.
    scratch_per_row: usize,
}

impl Load {
    pub fn new(shape: &Shape, rows: usize, bytes: usize) -> Self {
        let words =
            shape.keys.parts.iter().map(|part| part.codec.map_or(32, |codec| 8 * codec.words()));
        let scratch_per_row = 40 + words.sum::<usize>();
        Self { rows, bytes, scratch_per_row }
    }

    fn row_bytes(self) -> usize {
        self.bytes.div_ceil(self.rows.max(1)).max(1)
    }

    /// The memory that a task takes for each row of its leaf.
    fn task_bytes_per_row(self) -> usize {
        self.scratch_per_row + (JOBS_PER_TASK + 1) * self.row_bytes()
    }

    /// The memory to work in that is worth holding rows back for. Any less would be slow.
    #[cfg(operator)]
    pub fn least_workspace(self) -> usize {
        const SMALL_BYTES: (usize, usize) = (4 << 10, 64 << 10);
        let for_few = (self.bytes / 2).clamp(SMALL_BYTES.0, SMALL_BYTES.1);
        (self.bytes / 5).max(for_few).min(Sizes::new(self, 1, usize::MAX).workspace)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    /// How many may work at once.
    #[cfg_attr(not(operator), expect(dead_code))]
    pub tasks: usize,
    /// The memory that they take, beside the rows.
    #[cfg_attr(not(operator), expect(dead_code))]
    pub workspace: usize,
    /// Whether all rows make one leaf, so that there is nothing to fold.
    pub one_leaf: bool,
    pub bins: usize,
    pub leaf_rows: usize,
    #[cfg_attr(not(operator), expect(dead_code))]
    pub row_bytes: usize,
    pub(super) chunk_rows: usize,
    pub(super) chunk_bytes: usize,
    #[cfg_attr(not(operator), expect(dead_code))]
    pub(super) job_rows: usize,
    /// The most output to make at once, where some rows are far wider than the average.
    pub(super) step_bytes: usize,
}

impl Sizes {
    /// For up to `tasks` tasks that may take `workspace` bytes together.
    pub fn new(load: Load, tasks: usize, workspace: usize) -> Self {
        let (rows, row_bytes, per_row) =
            (load.rows.max(1), load.row_bytes(), load.task_bytes_per_row());
        let in_cache = (2 * cache_bytes() / load.scratch_per_row).clamp(4096, MAX_LEAF_ROWS);
        let long_slices = (SLICE_ROWS * rows).isqrt();
        let wide_rows =
            (WIDE_BYTES / row_bytes).max(long_slices.min(8 * WIDE_BYTES / row_bytes)).max(1);
        let wanted =
            in_cache.max(long_slices / 2).min(MAX_LEAF_ROWS).min(wide_rows).max(rows / MAX_BINS);

        let one_leaf = rows <= 2 * wanted && rows * per_row <= workspace;
        let useful = if one_leaf { 1 } else { rows.div_ceil(wanted) };
        let tasks =
            tasks.min(useful).min(workspace / (per_row * wanted.min(MIN_SHARED_LEAF_ROWS))).max(1);
        let room = workspace / tasks;
        let leaf_rows = if one_leaf { rows } else { wanted.min(room / per_row).max(1) };
        // Bins are a little smaller than leaves, since an even layout has up to half as many as asked.
        let bins = (3 * rows).div_ceil(2 * leaf_rows).next_power_of_two().clamp(2, MAX_BINS);

        let per_chunk_row = load.scratch_per_row + row_bytes;
        let chunk_rows = (SLICE_ROWS * bins).clamp(2 * in_cache, MAX_CHUNK_ROWS.max(2 * in_cache));
        let chunk_rows = chunk_rows
            .min(2 * wide_rows)
            .min(room / per_chunk_row)
            .min(rows.div_ceil(tasks))
            .max(1);

        // Several jobs to a task keep the tasks evenly loaded.
        let spare_rows = room.saturating_sub(leaf_rows * per_row) / (JOBS_PER_TASK * row_bytes);
        let job_rows = (JOB_BYTES / row_bytes)
            .min(rows / (4 * tasks))
            .clamp(leaf_rows, leaf_rows.saturating_add(spare_rows));
        let job_bytes = leaf_rows * per_row + (job_rows - leaf_rows) * JOBS_PER_TASK * row_bytes;
        Self {
            tasks,
            workspace: tasks * job_bytes.max(if one_leaf { 0 } else { chunk_rows * per_chunk_row }),
            one_leaf,
            bins,
            leaf_rows,
            row_bytes,
            chunk_rows,
            chunk_bytes: (chunk_rows * row_bytes * 5 / 4).min(MAX_CHUNK_BYTES),
            job_rows,
            step_bytes: (job_rows * row_bytes * 3 / 2).max((room / 4).min(4 * WIDE_BYTES)),
        }
    }

    /// The jobs to have under way.
    #[cfg(operator)]
    pub fn jobs_for(tasks: usize) -> usize {
        JOBS_PER_TASK * tasks
    }
}
