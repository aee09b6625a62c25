//! One run: the bins of one histogram on disk, in slices that each decode alone.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use datafusion::common::{Result, resources_datafusion_err};

use super::file::File;
use super::format::ALIGNMENT;
use super::store::Spill;
use crate::payload::Batch;
use crate::sorter::Tree;
use crate::tasks::lock;

/// Slices are joined into writes of this size, which stays in cache.
pub(super) const WRITE_BYTES: usize = 256 << 10;

/// Some of one bin's rows. There are many of these, so sizes are in units of [`ALIGNMENT`].
#[derive(Clone, Copy)]
pub(super) struct Slice {
    pub offset: u64,
    stored: u32,
    plain: u32,
    pub rows: u32,
    pub file: u16,
    pub bin: u16,
}

impl Slice {
    pub fn stored(self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.stored) * ALIGNMENT as u64
    }

    /// What it takes in memory.
    pub fn bytes(self) -> usize {
        self.plain as usize * ALIGNMENT
    }
}

pub(crate) struct Run {
    pub(super) tree: Arc<Tree>,
    pub(super) files: Vec<Arc<File>>,
    /// By bin, and within a bin in arrival order.
    pub(super) slices: Vec<Slice>,
}

impl Run {
    /// Its rows, and what they take in memory.
    pub fn load(&self) -> (usize, usize) {
        self.slices.iter().fold((0, 0), |(rows, bytes), slice| {
            (rows + slice.rows as usize, bytes + slice.bytes())
        })
    }

    /// The memory that the run takes, without its tree.
    pub fn index_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.slices) + size_of_val(&*self.files)
    }
}

/// Writes a run, from any number of tasks.
pub(crate) struct RunWriter {
    spill: Arc<Spill>,
    depth: usize,
    partition: usize,
    files: Mutex<Vec<Arc<File>>>,
}

/// The slices of consecutive rows, of which the last may not have been written yet.
pub(crate) struct Slices {
    /// Tells the tasks of one run apart, so that they write to different files.
    task: usize,
    slices: Vec<Slice>,
    written: usize,
    bytes: Vec<u8>,
}

impl Slices {
    /// Whether enough wait to be flushed.
    pub fn are_due(&self) -> bool {
        self.bytes.len() >= WRITE_BYTES
    }

    /// The same, without the buffer, once all are flushed.
    pub fn written(self) -> Self {
        Self { bytes: Vec::new(), ..self }
    }
}

impl RunWriter {
    pub fn new(spill: Arc<Spill>, depth: usize, partition: usize) -> Self {
        Self { spill, depth, partition, files: Mutex::default() }
    }

    /// How many of `threads` may write. A file that cannot seek must be in the order of its rows.
    pub fn tasks(&self, threads: usize) -> Result<usize> {
        Ok(if self.file(0)?.0.can_seek() { threads } else { 1 })
    }

    pub fn start(&self, task: usize) -> Slices {
        Slices { task, slices: Vec::new(), written: 0, bytes: Vec::new() }
    }

    /// Adds the next rows, which are all of `bin`. Returns the bytes that they will take on disk.
    pub fn push(&self, slices: &mut Slices, batch: &Batch, bin: usize) -> Result<usize> {
        let start = slices.bytes.len();
        let plain = self.spill.format.encode(batch, &mut slices.bytes)?;
        let stored = slices.bytes.len() - start;
        let units = |bytes: usize| u32::try_from(bytes / ALIGNMENT).map_err(|_| too_large());
        slices.slices.push(Slice {
            offset: start as u64,
            stored: units(stored)?,
            plain: units(plain)?,
            rows: u32::try_from(batch.rows).map_err(|_| too_large())?,
            file: 0,
            bin: bin as u16,
        });
        Ok(stored)
    }

    pub async fn flush(&self, slices: &mut Slices) -> Result<()> {
        if slices.bytes.is_empty() {
            return Ok(());
        }
        let (file, number) = self.file(slices.task)?;
        let offset = file.append(&mut slices.bytes).await?;
        for slice in &mut slices.slices[slices.written..] {
            (slice.offset, slice.file) = (slice.offset + offset, number);
        }
        slices.written = slices.slices.len();
        slices.bytes.clear();
        Ok(())
    }

    /// A store of another kind gets a file for each run.
    fn file(&self, task: usize) -> Result<(Arc<File>, u16)> {
        let mut files = lock(&self.files);
        let file = match files.iter().find(|file| !file.can_seek()) {
            Some(own) => Arc::clone(own),
            None => self.spill.files.open(&self.spill.disk, self.depth, self.partition + task)?,
        };
        let number =
            files.iter().position(|other| Arc::ptr_eq(other, &file)).unwrap_or_else(|| {
                files.push(Arc::clone(&file));
                files.len() - 1
            });
        Ok((file, u16::try_from(number).map_err(|_| too_large())?))
    }

    /// `parts` have been flushed, and are in the order of their rows.
    pub async fn finish(&self, tree: Arc<Tree>, parts: Vec<Slices>) -> Result<Run> {
        let files = std::mem::take(&mut *lock(&self.files));
        for file in files.iter().filter(|file| !file.can_seek()) {
            file.finish().await?;
        }
        let mut slices: Vec<_> = parts.into_iter().flat_map(|part| part.slices).collect();
        slices.shrink_to_fit();
        Ok(Run { tree, files, slices })
    }
}

fn too_large() -> datafusion::common::DataFusionError {
    resources_datafusion_err!(
        "FractalSortExec cannot spill so much at once. Lower `datafusion.runtime.memory_limit`"
    )
}
