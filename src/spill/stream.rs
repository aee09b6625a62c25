//! Reading slices from a file that can only be streamed from its start, as in an object store.

use std::ops::Range;

use arrow::buffer::{Buffer, MutableBuffer};
use datafusion::common::Result;
use datafusion::execution::SpillFile;
use foldhash::HashMap;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::errors::cut_short;

/// What an open stream is taken to hold. Its store chooses, and does not tell.
pub(super) const STREAM_BYTES: usize = 16 << 10;

/// Slices that are read in the order of the file cost one request in all.
#[derive(Default)]
pub(super) struct Streamed {
    head: Option<Head>,
    /// Slices that will be read again, by offset.
    kept: HashMap<u64, Buffer>,
}

/// What to do once a slice is read.
#[derive(Clone, Copy)]
pub(super) struct Then {
    pub keep_slice: bool,
    pub close_stream: bool,
}

impl Then {
    pub const GO_ON: Self = Self { keep_slice: false, close_stream: false };
}

struct Head {
    parts: BoxStream<'static, Result<Buffer>>,
    /// The latest part, and where it starts in the file.
    part: Buffer,
    offset: u64,
}

impl Streamed {
    pub async fn read(
        &mut self,
        file: &dyn SpillFile,
        bytes: Range<u64>,
        then: Then,
    ) -> Result<Buffer> {
        let slice = match self.kept.remove(&bytes.start) {
            Some(slice) => slice,
            None => {
                let head = match self.head.take().filter(|head| head.offset <= bytes.start) {
                    Some(head) => head,
                    None => Head::open(file)?,
                };
                self.head.insert(head).read(bytes.clone()).await?
            }
        };
        if then.keep_slice {
            self.kept.insert(bytes.start, slice.clone());
        }
        if then.close_stream {
            self.head = None;
        }
        Ok(slice)
    }
}

impl Head {
    fn open(file: &dyn SpillFile) -> Result<Self> {
        let parts = file.read_stream()?.map_ok(Buffer::from).boxed();
        Ok(Self { parts, part: Buffer::default(), offset: 0 })
    }

    async fn read(&mut self, bytes: Range<u64>) -> Result<Buffer> {
        let mut slice = MutableBuffer::with_capacity((bytes.end - bytes.start) as usize);
        loop {
            let end = self.offset + self.part.len() as u64;
            let at = |offset: u64| (offset.clamp(self.offset, end) - self.offset) as usize;
            slice.extend_from_slice(&self.part[at(bytes.start)..at(bytes.end)]);
            if bytes.end <= end {
                return Ok(slice.into());
            }
            self.part = self.parts.try_next().await?.ok_or_else(cut_short)?;
            self.offset = end;
        }
    }
}
