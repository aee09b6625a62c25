//! Telling each chunk what lies before and after it. This is the only step that goes in order, and
//! it handles a few rows for each chunk.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::Windows;
use super::chunk::Chunk;
use super::frame::Edge;
use super::strip::Strip;
use crate::groups::backlog::{Backlog, Overflow};
use crate::groups::resources::Resources;

/// A chunk, with what its neighbours need of it.
pub(super) struct Read {
    pub chunk: Chunk,
    pub strip: Strip,
    /// Of the rows that the next chunk's margin does not have.
    pub tail: Option<Strip>,
    /// Of the rows that the margin of the chunk before does not have.
    pub head: Option<Strip>,
}

/// A chunk that can be computed alone.
pub(super) struct Job {
    pub chunk: Chunk,
    /// Unless the chunk had to wait for long.
    pub strip: Option<Strip>,
    pub before: Option<Strip>,
    pub after: Option<Strip>,
}

/// A job whose batches are in the backlog.
struct Waiting {
    batches: usize,
    own: Range<usize>,
    strip: Option<Strip>,
    before: Option<Strip>,
    /// Its own head while it waits, and then what lies after it.
    beyond: Option<Strip>,
}

struct Carry {
    windows: Arc<Windows>,
    chunks: BoxStream<'static, Result<Read>>,
    /// What lies before the next chunk.
    before: Option<Strip>,
    /// The chunk that ended the wait of those that are ready.
    next: Option<Read>,
    waiting: Vec<Waiting>,
    ready: VecDeque<Waiting>,
    backlog: Backlog,
}

pub(super) fn jobs(
    windows: &Arc<Windows>,
    chunks: BoxStream<'static, Result<Read>>,
    resources: &Resources,
) -> BoxStream<'static, Result<Job>> {
    let carry = Carry {
        windows: Arc::clone(windows),
        chunks: chunks.fuse().boxed(),
        before: None,
        next: None,
        waiting: Vec::new(),
        ready: VecDeque::new(),
        backlog: Backlog::new(resources, Overflow::Spills),
    };
    stream::try_unfold(carry, |mut carry| async { Ok(carry.next().await?.map(|job| (job, carry))) })
        .boxed()
}

impl Carry {
    async fn next(&mut self) -> Result<Option<Job>> {
        loop {
            if let Some(ready) = self.ready.pop_front() {
                return self.resume(ready).await.map(Some);
            }
            let read = match self.next.take() {
                Some(read) => Some(read),
                None => self.chunks.try_next().await?,
            };
            if !self.waiting.is_empty() && read.as_ref().is_none_or(|read| self.ends_wait(read)) {
                self.release(read.as_ref().and_then(|read| read.head.clone()))?;
                self.next = read;
                continue;
            }
            let Some(Read { chunk, strip, tail, head }) = read else { return Ok(None) };
            let so_far = Strip::join(self.before.iter().chain(&tail))?;
            let later =
                so_far.map(|all| all.tail(0..all.len(), &self.windows.reducers)).transpose()?;
            let before = std::mem::replace(&mut self.before, later.flatten());
            if self.windows.waits_for.is_none() {
                return Ok(Some(Job { chunk, strip: Some(strip), before, after: None }));
            }
            // Only batches are charged, so a chunk that waits for long makes a large strip again.
            let strip = (self.waiting.is_empty() || strip.repeats.is_some()).then_some(strip);
            let (batches, own) = (chunk.batches.len(), chunk.own);
            self.waiting.push(Waiting { batches, own, strip, before, beyond: head });
            for batch in chunk.batches {
                self.backlog.push(batch).await?;
            }
        }
    }

    fn ends_wait(&self, read: &Read) -> bool {
        read.head.as_ref().is_some_and(|head| {
            let is_for_group = self.windows.waits_for == Some(Edge::GroupEnd);
            (if is_for_group { &head.groups } else { &head.peers }).count_set_bits() > 0
        })
    }

    /// Makes all that wait ready. `after` is what lies after the last of them.
    fn release(&mut self, mut after: Option<Strip>) -> Result<()> {
        while let Some(mut waiting) = self.waiting.pop() {
            let head = std::mem::replace(&mut waiting.beyond, after.take());
            if !self.waiting.is_empty()
                && let Some(all) = Strip::join(head.iter().chain(&waiting.beyond))?
            {
                after = all.head(0..all.len(), &self.windows.reducers)?;
            }
            self.ready.push_front(waiting);
        }
        Ok(())
    }

    async fn resume(&mut self, ready: Waiting) -> Result<Job> {
        let mut batches = Vec::new();
        for _ in 0..ready.batches {
            let batch = self.backlog.pop().await?;
            batches.push(batch.ok_or_else(|| internal_datafusion_err!("a window lost a batch"))?);
        }
        tokio::task::consume_budget().await;
        let Waiting { own, strip, before, beyond: after, .. } = ready;
        Ok(Job { chunk: Chunk { batches, own }, strip, before, after })
    }
}
