//! Reading one key range back.

use std::future::ready;
use std::sync::Arc;

use arrow::buffer::Buffer;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use foldhash::HashMap;
use futures::future::try_join_all;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::errors::could_not_read;
use super::file::File;
use super::run::Slice;
use super::store::Spill;
use super::stream::Then;
use crate::keys::{Cut, Reader};
use crate::payload::{Batch, Copying, Rows};
use crate::tasks::joined;

/// What all ranges of some runs read with.
pub(super) struct Source {
    pub spill: Arc<Spill>,
    /// The most files that may be streamed at once.
    pub streams: usize,
    /// Whether each range streams them from their start, since what ranges share cannot be kept.
    pub restarts: bool,
    /// If any files are streamed, ranges take turns to read, so that no stream has to go back.
    pub turn: Option<Arc<Mutex<()>>>,
}

/// Rows that sort after those of all earlier ranges.
pub(crate) struct KeyRange {
    source: Arc<Source>,
    reads: Vec<Read>,
    /// At most: slices that a bound goes through count whole.
    pub bytes: usize,
    pub rows: usize,
}

/// One slice, and the bounds of the range that go through it.
pub(super) struct Read {
    pub file: Arc<File>,
    pub slice: Slice,
    pub from: Option<Arc<Cut>>,
    pub to: Option<Arc<Cut>>,
    pub then: Then,
}

impl KeyRange {
    pub(super) fn new(source: &Arc<Source>) -> Self {
        Self { source: Arc::clone(source), reads: Vec::new(), bytes: 0, rows: 0 }
    }

    pub(super) fn push(&mut self, read: Read) {
        self.bytes += read.slice.bytes();
        self.rows += read.slice.rows as usize;
        self.reads.push(read);
    }

    pub fn slices(&self) -> usize {
        self.reads.len()
    }

    /// Its rows, equal keys in arrival order. About `read_bytes` are read at a time. This may wait
    /// until the range before has been read.
    pub async fn into_batches(self, read_bytes: usize) -> BoxStream<'static, Result<Batch>> {
        let (source, mut reads) = (self.source, self.reads.into_iter().peekable());
        let mut turn = match &source.turn {
            Some(turn) => Some(Arc::clone(turn).lock_owned().await),
            None => None,
        };
        let (restarts, mut is_closed) = (source.restarts, true);
        let groups = std::iter::from_fn(move || {
            let mut group = vec![reads.next()?];
            let (file, mut bytes) = (Arc::clone(&group[0].file), group[0].slice.bytes());
            while let Some(read) = reads.next_if(|read| {
                bytes + read.slice.bytes() <= read_bytes
                    && (!restarts || Arc::ptr_eq(&read.file, &file))
            }) {
                bytes += read.slice.bytes();
                group.push(read);
            }
            let opens = std::mem::replace(&mut is_closed, group.last()?.then.close_stream);
            let place = group[0].slice.stored().start;
            let winding = (restarts && opens && !file.can_seek())
                .then(|| SpawnedTask::spawn(async move { file.wind_to(place).await }));
            Some(Group { reads: group, winding, turn: turn.take_if(|_| reads.peek().is_none()) })
        });
        // Making a group starts its winding.
        let ahead = if restarts { source.streams } else { 1 };
        let groups = stream::iter(groups).map(ready).buffered(ahead);
        let batches = groups.then(move |group| Arc::clone(&source).read(group));
        batches.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten().boxed()
    }
}

/// Slices that are read at one time.
struct Group {
    reads: Vec<Read>,
    /// Brings the stream of their file to the first of them.
    winding: Option<SpawnedTask<Result<()>>>,
    /// The range's, if these are its last.
    turn: Option<OwnedMutexGuard<()>>,
}

impl Source {
    async fn read(self: Arc<Self>, Group { reads, winding, turn }: Group) -> Result<Vec<Batch>> {
        if let Some(winding) = winding {
            joined(winding.await)?;
        }
        let mut streamed = self.stream(&reads).await?;
        drop(turn);
        let rows = move |(position, read): (usize, Read)| {
            let stored = match streamed.remove(&position) {
                Some(stored) => stored,
                None => read.file.read_at(read.slice.stored())?,
            };
            read.rows(&self.spill, stored)
        };
        let decode = move || reads.into_iter().enumerate().map(rows).collect();
        joined(SpawnedTask::spawn_blocking(decode).await)
    }

    /// By position in `reads`, the bytes of those whose files cannot seek.
    async fn stream(&self, reads: &[Read]) -> Result<HashMap<usize, Buffer>> {
        let mut reads: Vec<_> =
            reads.iter().enumerate().filter(|(_, read)| !read.file.can_seek()).collect();
        reads.sort_unstable_by_key(|(_, read)| (Arc::as_ptr(&read.file), read.slice.offset));
        let files = reads.chunk_by(|a, b| Arc::ptr_eq(&a.1.file, &b.1.file)).map(stream_slices);
        Ok(try_join_all(files).await?.into_iter().flatten().collect())
    }
}

/// The bytes of the slices of one file, each with the position that it came with.
async fn stream_slices(reads: &[(usize, &Read)]) -> Result<Vec<(usize, Buffer)>> {
    let mut slices = Vec::new();
    for &(position, Read { file, slice, then, .. }) in reads {
        slices.push((position, file.read_streamed(slice.stored(), *then).await?));
    }
    Ok(slices)
}

impl Read {
    fn rows(&self, spill: &Spill, stored: Buffer) -> Result<Batch> {
        let batch = spill.format.decode(stored).map_err(could_not_read)?;
        if self.from.is_none() && self.to.is_none() {
            return Ok(batch);
        }
        let rows = Rows::of([&batch]);
        let reader = Reader::new(&spill.format.shape.keys, &rows);
        let all = || (0..batch.rows as u32).collect();
        let mut within: Vec<u32> = self.to.as_ref().map_or_else(all, |to| to.rows_before(&reader));
        let mut early = self.from.iter().flat_map(|from| from.rows_before(&reader)).peekable();
        within.retain(|row| early.next_if_eq(row).is_none());
        // Nothing may refer to the slice, or all of it would stay in memory.
        Ok(batch.take(&within, Copying::ALL)?)
    }
}
