//! The parts of Parquet and Arrow IPC that their crates do not show, or do not keep.

pub mod flatbuffer;
pub mod footer;
pub mod pages;
pub mod thrift;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

/// Limits on one file, far above what real files have. Deeper schemas would overflow the stack.
pub const MOST_LEVELS: usize = 128;
pub const MOST_LEAVES: usize = 100_000;
pub const MOST_FOOTER_BYTES: usize = 512 << 20;

/// Keys and values, which need not be text.
pub type Metadata = Vec<(Vec<u8>, Option<Vec<u8>>)>;

pub fn read_into(mut file: &File, start: u64, bytes: &mut [u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(start))?;
    file.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it may have been cut short"),
        _ => error,
    })
}

pub fn read_at(file: &File, start: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    read_into(file, start, &mut bytes)?;
    Ok(bytes)
}

/// The length that a file gives for its footer, if that is within the limit.
pub fn footer_length(length: u32) -> Result<usize, String> {
    Some(length as usize).filter(|&length| length <= MOST_FOOTER_BYTES).ok_or_else(|| {
        format!("its footer has {length} bytes, and the limit is {} MiB", MOST_FOOTER_BYTES >> 20)
    })
}

pub fn too_deep() -> String {
    format!("its columns are nested too deeply: the limit is {MOST_LEVELS} levels")
}

pub fn too_wide() -> String {
    format!("it has too many columns: the limit is {MOST_LEAVES}, counting nested ones")
}

/// Whether a file ends and another starts at `at`, as `cat` leaves them. The last one's footer would
/// then describe the first one's bytes.
pub fn check_not_joined(file: &File, at: u64, magic: &[u8]) -> Result<(), &'static str> {
    let around = at.checked_sub(magic.len() as u64);
    match around.and_then(|start| read_at(file, start, 2 * magic.len()).ok()) {
        Some(bytes) if bytes == magic.repeat(2) => Err("it is several files joined end to end"),
        _ => Ok(()),
    }
}
