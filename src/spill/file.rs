//! Spill files: appended to, read at any offset, and shared so that few are open.

use std::collections::HashMap;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use arrow::buffer::{Buffer, MutableBuffer};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::DiskManager;
use datafusion::execution::{SpillFile, SpillWriter};
use futures::TryStreamExt;

/// Files per operator and level of recursion, however many partitions there are. Each takes three
/// descriptors; more than one lets writes overlap.
const FILES: usize = 4;

/// Smaller buffers are joined into writes of this size, which stays in cache.
const WRITE_BYTES: usize = 256 << 10;

/// The files of one operator. A file is deleted when the last run in it is dropped.
#[derive(Debug, Default)]
pub(crate) struct SharedFiles(Mutex<HashMap<Slot, Weak<File>>>);

/// The disk manager's address, the level of recursion, and one of [`FILES`].
type Slot = (usize, usize, usize);

impl SharedFiles {
    /// Writes `buffers` end to end, and returns their file and their offset in it. This blocks.
    pub(super) fn append(
        &self,
        disk: &Arc<DiskManager>,
        depth: usize,
        partition: usize,
        buffers: &[Buffer],
    ) -> Result<(Arc<File>, u64)> {
        let file = {
            let mut files = lock(&self.0);
            let slot =
                files.entry((Arc::as_ptr(disk) as usize, depth, partition % FILES)).or_default();
            match slot.upgrade() {
                Some(file) => file,
                None => {
                    let file = Arc::new(File::create(disk)?);
                    if file.reader.is_some() {
                        *slot = Arc::downgrade(&file);
                    }
                    file
                }
            }
        };
        let offset = file
            .append(buffers)
            .map_err(|error| error.context("FractalSortExec could not write a spill file"))?;
        Ok((file, offset))
    }
}

/// A store without local paths cannot seek, so there each append gets a file of its own.
pub(super) struct File {
    writer: Mutex<Writer>,
    reader: Option<Mutex<std::fs::File>>,
    /// Last, so that the handles are closed before it is deleted.
    file: Arc<dyn SpillFile>,
}

struct Writer {
    sink: Box<dyn SpillWriter>,
    /// The length of the file; or, since a failed write leaves that unknown, why it failed.
    end: Result<u64, Arc<DataFusionError>>,
}

impl File {
    fn create(disk: &Arc<DiskManager>) -> Result<Self> {
        let file = disk.create_tmp_file("FractalSortExec is spilling")?;
        let writer = Mutex::new(Writer { sink: file.open_writer()?, end: Ok(0) });
        let reader = file.path().map(std::fs::File::open).transpose()?.map(Mutex::new);
        Ok(Self { writer, reader, file })
    }

    fn append(&self, buffers: &[Buffer]) -> Result<u64> {
        let len: usize = buffers.iter().map(Buffer::len).sum();
        let Writer { sink, end } = &mut *lock(&self.writer);
        let offset = end.clone().map_err(DataFusionError::Shared)?;
        let mut write = || {
            let mut joined = BufWriter::with_capacity(len.min(WRITE_BYTES), &mut *sink);
            buffers.iter().try_for_each(|buffer| joined.write_all(buffer))?;
            joined.flush()?;
            if self.reader.is_none() { joined.get_mut().finish() } else { Ok(()) }
        };
        *end = write().map(|()| offset + len as u64).map_err(Arc::new);
        end.clone().map(|_| offset).map_err(DataFusionError::Shared)
    }

    pub async fn read(self: Arc<Self>, bytes: Range<u64>) -> Result<Buffer> {
        let read = if self.reader.is_some() {
            let task = SpawnedTask::spawn_blocking(move || self.read_local(bytes));
            task.join_unwind()
                .await
                .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
        } else {
            self.read_streamed(bytes).await
        };
        read.map_err(|error| error.context("FractalSortExec could not read a spill file"))
    }

    fn read_local(&self, bytes: Range<u64>) -> Result<Buffer> {
        let len = bytes.end - bytes.start;
        let mut buffer = Vec::with_capacity(len as usize);
        let mut reader = lock(self.reader.as_ref().ok_or_else(cut_short)?);
        reader.seek(SeekFrom::Start(bytes.start))?;
        // Unlike `read_exact`, this needs no zeroed buffer.
        match (&mut *reader).take(len).read_to_end(&mut buffer)? == len as usize {
            true => Ok(Buffer::from_vec(buffer)),
            false => Err(cut_short().into()),
        }
    }

    async fn read_streamed(&self, bytes: Range<u64>) -> Result<Buffer> {
        let mut buffer = MutableBuffer::with_capacity((bytes.end - bytes.start) as usize);
        let (mut parts, mut passed) = (self.file.read_stream()?, 0);
        while passed < bytes.end {
            let part = parts.try_next().await?.ok_or_else(cut_short)?;
            let at = |offset: u64| offset.saturating_sub(passed).min(part.len() as u64) as usize;
            buffer.extend_from_slice(&part[at(bytes.start)..at(bytes.end)]);
            passed += part.len() as u64;
        }
        Ok(buffer.into())
    }
}

pub(super) fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the spill file was cut short")
}

/// No state behind these locks is left half changed by a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
