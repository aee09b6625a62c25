//! One row group, with each leaf encoded on a task of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::encoder::{Chunk, Encoder};
use super::leaf::Leaf;
use crate::errors::Attempt;

/// A row group's bytes, as its tasks report them.
#[derive(Default)]
pub struct Gauge {
    /// Of rows that some leaf has yet to encode.
    waiting: AtomicUsize,
    held: AtomicUsize,
    stored: AtomicUsize,
}

impl Gauge {
    pub fn is_idle(&self) -> bool {
        self.waiting.load(Relaxed) == 0
    }

    pub fn held_bytes(&self) -> usize {
        self.waiting.load(Relaxed) + self.held.load(Relaxed)
    }

    /// About the most that it will take in the file.
    pub fn stored_bytes(&self) -> usize {
        self.waiting.load(Relaxed) + self.stored.load(Relaxed)
    }
}

/// Lives until every leaf has encoded some rows.
struct Waiting {
    bytes: usize,
    gauge: Arc<Gauge>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.gauge.waiting.fetch_sub(self.bytes, Relaxed);
    }
}

type Rows = (ArrayRef, Arc<Waiting>);
pub type Encoding = SpawnedTask<Attempt<Chunk>>;

pub struct Group {
    pub rows: usize,
    pub gauge: Arc<Gauge>,
    leaves: Vec<(Arc<Leaf>, mpsc::UnboundedSender<Rows>, Task)>,
}

enum Task {
    Running(Encoding),
    Deferred(mpsc::UnboundedReceiver<Rows>),
}

impl Group {
    /// If it `is_deferred`, the rows wait until it is closed, and then each thread has one encoder at a
    /// time. Otherwise all leaves have one from the start.
    pub fn new(leaves: &[Arc<Leaf>], is_deferred: bool) -> Self {
        let gauge = Arc::<Gauge>::default();
        let start = |leaf: &Arc<Leaf>| {
            let (sender, rows) = mpsc::unbounded_channel();
            let task = if is_deferred {
                Task::Deferred(rows)
            } else {
                Task::Running(SpawnedTask::spawn(encode(
                    Arc::clone(leaf),
                    rows,
                    Arc::clone(&gauge),
                )))
            };
            (Arc::clone(leaf), sender, task)
        };
        Self { rows: 0, leaves: leaves.iter().map(start).collect(), gauge }
    }

    /// `permit` is given back when all leaves have encoded `batch`, whose weight is `bytes`.
    pub fn push(
        &mut self,
        batch: &RecordBatch,
        bytes: usize,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Attempt<()> {
        self.rows += batch.num_rows();
        self.gauge.waiting.fetch_add(bytes, Relaxed);
        let waiting = Arc::new(Waiting { bytes, gauge: Arc::clone(&self.gauge), _permit: permit });
        for (leaf, sender, _) in &self.leaves {
            // If the encoder has failed, it says why when the group is closed.
            let _ = sender.send((leaf.rows(batch)?, Arc::clone(&waiting)));
        }
        Ok(())
    }

    pub fn close(self) -> Vec<Encoding> {
        let close = |(leaf, sender, task)| {
            drop(sender);
            match task {
                Task::Running(encoding) => encoding,
                // It must not give way, or the next encoder would start beside it.
                Task::Deferred(rows) => SpawnedTask::spawn(tokio::task::unconstrained(encode(
                    leaf,
                    rows,
                    Arc::clone(&self.gauge),
                ))),
            }
        };
        self.leaves.into_iter().map(close).collect()
    }
}

async fn encode(
    leaf: Arc<Leaf>,
    mut rows: mpsc::UnboundedReceiver<Rows>,
    gauge: Arc<Gauge>,
) -> Attempt<Chunk> {
    let (mut encoder, mut held, mut stored) = (Encoder::new(leaf)?, 0, 0);
    let report = |total: &AtomicUsize, last: &mut usize, now: usize| {
        total.fetch_add(now.wrapping_sub(std::mem::replace(last, now)), Relaxed);
    };
    while let Some((array, _waiting)) = rows.recv().await {
        encoder.write(&array)?;
        report(&gauge.held, &mut held, encoder.held_bytes());
        report(&gauge.stored, &mut stored, encoder.stored_bytes());
    }
    encoder.close()
}
