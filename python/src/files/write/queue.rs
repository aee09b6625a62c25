//! The row groups between the sort and the disk, within their share of the memory.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use tokio::sync::Semaphore;

use super::disk::Disk;
use super::group::{Encoding, Gauge, Group};
use super::layout::Layout;
use super::target::Target;
use crate::errors::Attempt;
use crate::files::weight::leading;

/// Rows that wait to be encoded take at most this share of the memory, this much for each thread, and
/// this share of a file, whose size they make uncertain.
const WAITING_SHARE: usize = 5;
const WAITING_BYTES: usize = 16 << 20;
const UNCERTAIN_SHARE: usize = 16;
/// What an encoder is expected to hold for its open page and its dictionary.
const OPEN_PAGE_BYTES: usize = 512 << 10;
/// So many closed row groups, and starts and ends of files, may wait for the disk.
const MOST_STEPS: usize = 12;
/// What a footer and a page index take for each chunk, and a waiting slice for each leaf.
const CHUNK_BYTES: usize = 120;
const SLICE_BYTES: usize = 200;

enum Step {
    Start(PathBuf),
    Append(Vec<Encoding>, Arc<Gauge>),
    End,
}

pub struct Queue {
    layout: Arc<Layout>,
    disk: Disk,
    is_folder: bool,
    group_rows: usize,
    open: Option<Group>,
    steps: VecDeque<Step>,
    /// What all row groups may hold together.
    budget: usize,
    /// `None` if there is no room for an encoder for every leaf, so that rows wait for their group's end.
    waiting: Option<Arc<Semaphore>>,
    waiting_bytes: usize,
}

impl Queue {
    pub fn new(
        layout: Arc<Layout>,
        disk: Disk,
        target: &Target,
        budget: usize,
        threads: usize,
    ) -> Self {
        let encoders: usize = layout.leaves.iter().map(|leaf| leaf.encoder_bytes).sum();
        let have_room = encoders + layout.leaves.len() * OPEN_PAGE_BYTES <= budget / 2;
        let most = (budget / WAITING_SHARE).min(threads * WAITING_BYTES).min(1 << 30);
        let waiting_bytes =
            target.file_size.map_or(most, |bytes| most.min(1 + bytes / UNCERTAIN_SHARE));
        Self {
            layout,
            disk,
            is_folder: target.is_folder(),
            group_rows: target.row_group_size,
            open: None,
            steps: VecDeque::new(),
            budget: if have_room { budget - encoders } else { budget * 3 / 4 },
            waiting: have_room.then(|| Arc::new(Semaphore::new(waiting_bytes))),
            waiting_bytes,
        }
    }

    pub fn start_file(&mut self, path: PathBuf) {
        self.steps.push_back(Step::Start(path));
    }

    /// Takes some of the first `rows` of `batch`, and returns how many.
    pub async fn push(&mut self, batch: &RecordBatch, rows: usize) -> Attempt<usize> {
        let room = self.group_rows - self.open.as_ref().map_or(0, |group| group.rows);
        let (batch, bytes) = leading(batch, rows.min(room), self.waiting_bytes / 2);
        let (permit, bytes) = match self.waiting.clone() {
            Some(waiting) => (
                Some(waiting.acquire_many_owned(bytes.min(self.waiting_bytes) as u32).await?),
                bytes,
            ),
            None => (None, bytes + self.layout.leaves.len() * SLICE_BYTES),
        };
        let group =
            self.open.get_or_insert_with(|| Group::new(&self.layout.leaves, permit.is_none()));
        group.push(&batch, bytes, permit)?;
        if batch.num_rows() == room || group.gauge.held_bytes() >= self.budget {
            self.close_group();
        }
        self.relieve().await?;
        Ok(batch.num_rows())
    }

    fn close_group(&mut self) {
        if let Some(group) = self.open.take() {
            let gauge = Arc::clone(&group.gauge);
            self.steps.push_back(Step::Append(group.close(), gauge));
        }
    }

    pub async fn end_file(&mut self) -> Attempt<()> {
        self.close_group();
        self.steps.push_back(Step::End);
        self.relieve().await
    }

    /// Of the open row group, and of those among `steps`.
    fn gauges<'a>(
        &'a self,
        steps: impl Iterator<Item = &'a Step>,
    ) -> impl Iterator<Item = &'a Gauge> {
        let closed = steps.filter_map(|step| match step {
            Step::Append(_, gauge) => Some(&**gauge),
            _ => None,
        });
        self.open.iter().map(|group| &*group.gauge).chain(closed)
    }

    /// Takes the steps that need no wait, and those that must be waited for to make room.
    async fn relieve(&mut self) -> Attempt<()> {
        while let Some(step) = self.steps.front() {
            let held: usize = self.gauges(self.steps.iter()).map(Gauge::held_bytes).sum();
            let is_busy = matches!(step, Step::Append(_, gauge) if !gauge.is_idle());
            if is_busy && held < self.budget && self.steps.len() <= MOST_STEPS {
                break;
            }
            self.step().await?;
        }
        Ok(())
    }

    async fn step(&mut self) -> Attempt<()> {
        match self.steps.pop_front() {
            Some(Step::Start(path)) => self.disk.start(&path, self.is_folder),
            Some(Step::Append(leaves, _)) => self.disk.append(leaves).await,
            Some(Step::End) => self.disk.end().await,
            None => Ok(()),
        }
    }

    /// About the most that the last file would take if it ended now, without what it takes whatever its
    /// rows. After a flush it is close to exact.
    pub fn file_bytes(&self) -> usize {
        let own = self.steps.iter().rev().take_while(|step| !matches!(step, Step::Start(_)));
        let (bytes, groups) =
            if own.clone().count() == self.steps.len() { self.disk.written() } else { (0, 0) };
        let chunks = self.layout.leaves.len() * CHUNK_BYTES;
        let fixed: usize = self.layout.leaves.iter().map(|leaf| leaf.fixed_bytes()).sum();
        let pending: usize = self.gauges(own).map(|gauge| gauge.stored_bytes()).sum();
        bytes.saturating_sub(fixed) + groups * chunks + pending
    }

    /// Closes the open row group, and writes all.
    pub async fn flush(&mut self) -> Attempt<()> {
        self.close_group();
        while !self.steps.is_empty() {
            self.step().await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Attempt<()> {
        self.flush().await?;
        self.disk.wait_for_syncs(0).await
    }
}
