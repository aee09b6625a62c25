//! Spill files: appended to, read at any offset, and shared so that few are open.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use arrow::buffer::Buffer;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{DiskManager, SpillFile};

use super::errors::{could_not_read, could_not_write, cut_short};
use super::stream::{Streamed, Then};
use crate::tasks::lock;
use crate::version::Sink;

/// Files per operator and level of recursion, however many partitions there are. Each takes three
/// descriptors; more than one lets writes overlap.
const FILES: usize = 4;

/// The files of one operator. A file is deleted when the last run in it is dropped.
#[derive(Debug, Default)]
pub(crate) struct SharedFiles(Mutex<HashMap<Slot, Weak<File>>>);

/// The disk manager's address, the level of recursion, and one of [`FILES`].
type Slot = (usize, usize, usize);

impl SharedFiles {
    /// A file to append to. It is the caller's own unless it [can seek](File::can_seek).
    pub(super) fn open(
        &self,
        disk: &Arc<DiskManager>,
        depth: usize,
        writer: usize,
    ) -> Result<Arc<File>> {
        let mut files = lock(&self.0);
        let slot = files.entry((Arc::as_ptr(disk) as usize, depth, writer % FILES)).or_default();
        if let Some(file) = slot.upgrade() {
            return Ok(file);
        }
        let file = Arc::new(File::create(disk)?);
        if file.can_seek {
            *slot = Arc::downgrade(&file);
        }
        Ok(file)
    }
}

pub(super) struct File {
    writer: tokio::sync::Mutex<Writer>,
    reader: OnceLock<std::fs::File>,
    streamed: tokio::sync::Mutex<Streamed>,
    can_seek: bool,
    /// Last, so that the handles are closed before it is deleted.
    file: Arc<dyn SpillFile>,
}

enum Writer {
    Unopened,
    /// With the length of the file.
    Open(Sink, u64),
    /// A failed write leaves the length unknown, so every later one fails in the same way.
    Failed(Arc<DataFusionError>),
    /// Finished, or cancelled within a write.
    Closed,
}

impl File {
    pub fn create(disk: &Arc<DiskManager>) -> Result<Self> {
        let file = disk.create_tmp_file("FractalSortExec is spilling").map_err(could_not_write)?;
        let is_plain = |path: &std::path::Path| {
            disk.temp_dir_paths().iter().any(|folder| path.starts_with(folder))
        };
        Ok(Self {
            writer: Writer::Unopened.into(),
            reader: OnceLock::new(),
            streamed: Streamed::default().into(),
            can_seek: file.path().is_some_and(is_plain),
            file,
        })
    }

    /// Whether it is one of DataFusion's own, which can be read from anywhere while others still
    /// append. Any other store's must be finished and then streamed, even if it has a path: what
    /// lies there may be encrypted or compressed.
    pub fn can_seek(&self) -> bool {
        self.can_seek
    }

    /// Returns where `bytes` start.
    pub async fn append(&self, bytes: &mut Vec<u8>) -> Result<u64> {
        let mut writer = self.writer.lock().await;
        if let Writer::Failed(error) = &*writer {
            return Err(error.into());
        }
        let before = std::mem::replace(&mut *writer, Writer::Closed);
        let write = async {
            let (mut sink, offset) = match before {
                Writer::Unopened => (Sink::open(&self.file).await?, 0),
                Writer::Open(sink, end) => (sink, end),
                _ => return Err(io::Error::other("the file is closed").into()),
            };
            sink.write(bytes).await?;
            if self.can_seek {
                sink.flush().await?;
            }
            Ok((sink, offset))
        };
        match write.await {
            Ok((sink, offset)) => {
                *writer = Writer::Open(sink, offset + bytes.len() as u64);
                Ok(offset)
            }
            Err(error) => {
                let error = Arc::new(could_not_write(error));
                *writer = Writer::Failed(Arc::clone(&error));
                Err(DataFusionError::Shared(error))
            }
        }
    }

    pub async fn finish(&self) -> Result<()> {
        let before = std::mem::replace(&mut *self.writer.lock().await, Writer::Closed);
        let Writer::Open(sink, _) = before else { return Ok(()) };
        sink.finish().await.map_err(could_not_write)
    }

    /// For a file that [can seek](Self::can_seek). This blocks.
    pub fn read_at(&self, bytes: Range<u64>) -> Result<Buffer> {
        let read = || {
            let reader = match self.reader.get() {
                Some(reader) => reader,
                None => {
                    let opened = std::fs::File::open(self.file.path().ok_or_else(cut_short)?)?;
                    self.reader.get_or_init(|| opened)
                }
            };
            // Aligned for every Arrow type, and left to the allocator to clear.
            let len = (bytes.end - bytes.start) as usize;
            let mut words = vec![0_i128; len.div_ceil(size_of::<i128>())];
            let (buffer, mut filled): (&mut [u8], _) = (bytemuck::cast_slice_mut(&mut words), 0);
            while filled < len {
                match read_some(reader, &mut buffer[filled..len], bytes.start + filled as u64) {
                    Ok(0) => return Err(cut_short()),
                    Ok(read) => filled += read,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(Buffer::from_vec(words).slice_with_length(0, len))
        };
        read().map_err(|error| could_not_read(error.into()))
    }

    /// For a file that cannot seek: opens its stream, and passes what comes before `offset`.
    pub async fn wind_to(&self, offset: u64) -> Result<()> {
        self.read_streamed(offset..offset + 1, Then::GO_ON).await.map(drop)
    }

    /// For a file that cannot seek.
    pub async fn read_streamed(&self, bytes: Range<u64>, then: Then) -> Result<Buffer> {
        self.streamed.lock().await.read(&*self.file, bytes, then).await.map_err(could_not_read)
    }
}

#[cfg(unix)]
fn read_some(file: &std::fs::File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    std::os::unix::fs::FileExt::read_at(file, buffer, offset)
}

#[cfg(not(unix))]
fn read_some(mut file: &std::fs::File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    use std::io::{Read, Seek, SeekFrom};
    // The handle has one position for all its readers.
    static POSITION: Mutex<()> = Mutex::new(());
    let _alone = lock(&POSITION);
    file.seek(SeekFrom::Start(offset))?;
    file.read(buffer)
}
