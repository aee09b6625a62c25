//! Input that is claimed to be in order of the first keys. That can save a spill, and nothing else.
//!
//! Every row is checked against the claim. While the rows fit in memory they are all sorted, and a
//! false claim is simply forgotten. Once they do not fit, the groups that have ended are sorted and
//! passed on. Those cannot be taken back, so from then on a row that breaks the claim is an error.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tokio::sync::mpsc::Sender;

use super::ingest::{Ingest, Pass};
use super::range::SortedRanges;
use super::sort::{Input, Sort};
use crate::keys::{Keys, Reader};
use crate::payload::{Batch, Rows};
use crate::sorter::{Sizes, Unsorted};
use crate::spill::Spill;
use crate::tasks;

/// Once groups are being passed on, they go when they add up to this many rows, which is worth a
/// task; or to this share of what each job may have of the memory.
const RANGE_ROWS: usize = 1 << 14;
const RANGE_SHARE: usize = 4;

struct Presorted {
    ingest: Ingest,
    spill: Option<Spill>,
    sorts: Sender<BoxFuture<'static, Result<SortedRanges>>>,
    /// Each claimed key's name, and the keys up to it. Empty once the claim is forgotten.
    claimed: Vec<(String, Keys)>,
    last_row: Option<Batch>,
    /// The first of the rows held, whose groups have ended.
    ended_rows: usize,
    has_passed_on: bool,
}

impl Sort {
    /// The rows of `input` in order. It is claimed to be in order of the first keys, of these `names`.
    pub fn run_presorted(
        self,
        Input { partition, mut batches, claim }: Input,
        spill: Option<Spill>,
        names: Vec<String>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let sort = Arc::new(self);
        let claimed = names.into_iter().zip(1..).map(|(name, keys)| (name, sort.shape.first(keys)));
        let (claimed, pass) = (claimed.collect(), next_pass(&sort, spill.as_ref()));
        let sorts = tasks::produced(Sizes::jobs_for(sort.threads), move |sorts| async move {
            let mut presorted = Presorted {
                ingest: Ingest::new(&pass, partition, claim, 1),
                spill,
                sorts,
                claimed,
                last_row: None,
                ended_rows: 0,
                has_passed_on: false,
            };
            drop(pass);
            while let Some(batch) = batches.try_next().await? {
                for part in Unsorted::parts_of(batch) {
                    presorted.add(part).await?;
                    tokio::task::consume_budget().await;
                }
            }
            presorted.ingest.end_of_input();
            start(presorted.ingest, &presorted.sorts).await;
            Ok(())
        });
        sort.emit(SortedRanges::chain(sorts, sort.threads), None)
    }
}

impl Presorted {
    async fn add(&mut self, batch: Batch) -> Result<()> {
        let rows = batch.rows;
        let Some(start) = self.last_group_start(&batch)? else { return self.hold(batch).await };
        let held = &self.ingest.held;
        let most_bytes = held.claim.expected() / RANGE_SHARE / Sizes::jobs_for(held.threads);
        let is_enough = held.unsorted.rows() + rows >= RANGE_ROWS || held.in_use() >= most_bytes;
        if self.ingest.has_spilled() || self.has_passed_on && is_enough {
            self.hold(batch.slice(0..start)).await?;
            self.pass_on().await;
            return self.hold(batch.slice(start..rows)).await;
        }
        self.hold(batch).await?;
        if !self.ingest.has_spilled() {
            self.ended_rows = self.ingest.held.unsorted.rows() - (rows - start);
        }
        Ok(())
    }

    /// Checks `batch`, and says where its last group starts, if that is within it.
    fn last_group_start(&mut self, batch: &Batch) -> Result<Option<usize>> {
        let Some((_, keys)) = self.claimed.last() else { return Ok(None) };
        let before = self.last_row.replace(batch.slice(batch.rows - 1..batch.rows));
        let rows = Rows::of(before.iter().chain([batch]));
        let breaks = |keys: &Keys| !Reader::new(keys, &rows).is_sorted();
        if self.ingest.pass.sort.metrics.folding(|| breaks(keys)) {
            let broken = self.claimed.iter().find(|(_, keys)| breaks(keys));
            if let Some((name, _)) = broken.filter(|_| self.has_passed_on) {
                return exec_err!(
                    "FractalSortExec: the column `{name}` is not in its declared order, which the sort relied on when memory ran out. Correct or remove the declaration, or raise `datafusion.runtime.memory_limit`"
                );
            }
            (self.claimed, self.last_row, self.ended_rows) = (Vec::new(), None, 0);
            return Ok(None);
        }
        let group = |batch: &Batch, row: usize| keys.words_of(batch, row);
        let last = group(batch, batch.rows - 1);
        let starts_here = before.is_none_or(|before| group(&before, 0) != last);
        Ok(starts_here.then(|| batch.first_row_where(|row| group(batch, row) == last)))
    }

    /// Makes room for `batch` by passing on the groups that have ended, or if none has, by spilling.
    async fn hold(&mut self, batch: Batch) -> Result<()> {
        let mut waiting = VecDeque::from_iter(self.ingest.sift(batch)?);
        while let Some(batch) = waiting.pop_front() {
            let freeable = self.ingest.freeable().or((self.ended_rows > 0).then_some(0));
            let Some(rest) = self.ingest.held.add(batch, freeable).await? else { continue };
            waiting.push_front(rest);
            if self.ended_rows == 0 {
                self.ingest.make_room().await?;
                continue;
            }
            let open = self.ingest.held.unsorted.split_off(self.ended_rows);
            open.into_iter().rev().for_each(|batch| waiting.push_front(batch));
            self.pass_on().await;
        }
        Ok(())
    }

    /// Starts to sort all that is held, if anything is.
    async fn pass_on(&mut self) {
        if self.ingest.held.unsorted.rows() > 0 || self.ingest.has_spilled() {
            let ended =
                self.ingest.hand_over(&next_pass(&self.ingest.pass.sort, self.spill.as_ref()));
            (self.ended_rows, self.has_passed_on) = (0, true);
            start(ended, &self.sorts).await;
        }
    }
}

/// Each has a spill of its own, so that the values which its runs keep in memory go with it.
fn next_pass(sort: &Arc<Sort>, spill: Option<&Spill>) -> Arc<Pass> {
    Arc::new(Pass::new(sort, sort.threads, 0, spill.map(Spill::within)))
}

async fn start(ingest: Ingest, sorts: &Sender<BoxFuture<'static, Result<SortedRanges>>>) {
    // It fails only if the reader has gone, which stops this task too.
    if let Ok(permit) = sorts.reserve().await {
        permit.send(tasks::spawn(Arc::clone(&ingest.pass).finish(vec![ingest])));
    }
}
