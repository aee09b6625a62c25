//! The buffers of one IPC message, in a form from which any range can be read.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::ipc::{self, CompressionType};

use crate::errors::Attempt;
use crate::files::format::{read_at, read_into};

/// In a compressed body, this length marks a buffer that is not.
const NOT_COMPRESSED: i64 = -1;

/// How much of a body may be held in memory, and where the rest is unpacked.
pub struct Room {
    pub bytes: usize,
    pub folder: Option<PathBuf>,
}

pub struct Body {
    /// The length and the count of nulls of each array, parents first.
    pub nodes: Vec<ipc::FieldNode>,
    pub buffers: Vec<Region>,
    /// How many buffers of data each array of views has.
    pub data_buffers: Vec<i64>,
}

pub enum Region {
    Memory(Vec<u8>),
    Disk { file: Arc<File>, start: u64, length: usize },
}

impl Body {
    pub fn new(
        file: &Arc<File>,
        start: u64,
        batch: ipc::RecordBatch<'_>,
        room: &Room,
    ) -> Attempt<Self> {
        let (mut left, mut scratch, mut buffers) = (room.bytes, None::<Arc<File>>, Vec::new());
        for buffer in batch.buffers().into_iter().flatten() {
            let (mut at, mut stored) =
                (start + u64::try_from(buffer.offset())?, u64::try_from(buffer.length())?);
            let (mut codec, mut length) = (None, stored as usize);
            if let Some(compression) = batch.compression().filter(|_| stored >= 8) {
                let plain = i64::from_le_bytes(read_at(file, at, 8)?[..].try_into()?);
                (at, stored) = (at + 8, stored - 8);
                (codec, length) = match plain {
                    NOT_COMPRESSED => (None, stored as usize),
                    _ => (Some(compression.codec()).filter(|_| plain > 0), plain.try_into()?),
                };
            }
            let region = if length <= left {
                left -= length;
                // The length is only a claim, so the memory is taken as the bytes come.
                let mut bytes = Vec::with_capacity(length.min(stored as usize).min(1 << 26));
                unpacked(file, at, stored, codec)?.take(length as u64).read_to_end(&mut bytes)?;
                Region::Memory(bytes)
            } else if codec.is_none() {
                Region::Disk { file: Arc::clone(file), start: at, length }
            } else {
                let failed = |error| {
                    io::Error::other(format!("while unpacking it in the temporary folder: {error}"))
                };
                let folder = room.folder.clone().unwrap_or_else(std::env::temp_dir);
                let scratch = match &scratch {
                    Some(scratch) => scratch,
                    None => {
                        scratch.insert(Arc::new(tempfile::tempfile_in(folder).map_err(failed)?))
                    }
                };
                let mut source = unpacked(file, at, stored, codec)?.take(length as u64);
                let mut target = BufWriter::with_capacity(1 << 18, &**scratch);
                let start = target.stream_position()?;
                let length = io::copy(&mut source, &mut target).map_err(failed)? as usize;
                target.flush().map_err(failed)?;
                Region::Disk { file: Arc::clone(scratch), start, length }
            };
            buffers.push(region);
        }
        Ok(Self {
            nodes: batch.nodes().into_iter().flatten().copied().collect(),
            buffers,
            data_buffers: batch.variadicBufferCounts().into_iter().flatten().collect(),
        })
    }
}

fn unpacked(
    mut file: &File,
    start: u64,
    stored: u64,
    codec: Option<CompressionType>,
) -> Attempt<Box<dyn Read + '_>> {
    file.seek(SeekFrom::Start(start))?;
    let stored = file.take(stored);
    Ok(match codec {
        None => Box::new(stored),
        Some(CompressionType::LZ4_FRAME) => {
            Box::new(lz4_flex::frame::FrameDecoder::new(BufReader::new(stored)))
        }
        Some(CompressionType::ZSTD) => Box::new(zstd::Decoder::new(stored)?),
        Some(other) => return Err(format!("it has the unknown codec {other:?}").into()),
    })
}

impl Region {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::Disk { length, .. } => *length,
        }
    }

    /// The range must lie within it.
    pub fn read(&self, at: usize, into: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => into.copy_from_slice(&bytes[at..][..into.len()]),
            Self::Disk { file, start, .. } => read_into(file, start + at as u64, into)?,
        }
        Ok(())
    }
}
