//! Cutting sorted rows between groups, so that tasks can finish whole groups alone.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, new_null_array};
use arrow::compute::concat;
use datafusion::common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::branch::{Branch, Kernel};
use super::percentiles;
use crate::execution::Batches;
use crate::groups::backlog::{Backlog, Overflow};
use crate::groups::resources::{RecordBatches, Resources, columns_of};
use crate::groups::starts::{continues, starts};
use crate::payload::{Batch, Copying, Rows};

/// A group that lies across more batches has its percentiles picked as those go by.
const MAX_JOINED_BATCHES: usize = 4;

enum Job {
    /// Whole groups, which lie between each two offsets.
    Groups(Vec<Batch>, Vec<usize>),
    Finished(Batch),
}

/// A batch, and its rows that start a group as far as it can tell.
type Marked = (RecordBatch, Vec<usize>);

struct Cutter {
    branch: Arc<Branch>,
    input: BoxStream<'static, Result<Marked>>,
    /// What is left of a batch once a long group has ended in it.
    rest: Option<Marked>,
    /// The keys of the last row so far.
    last: Option<Batch>,
    /// The rows of the group that has not ended.
    open: Backlog,
    open_batches: usize,
    /// Those of them whose last column is not null.
    open_values: usize,
}

/// The keys and the results of each group of `sorted`.
pub(super) fn finish_groups(
    branch: &Arc<Branch>,
    sorted: RecordBatches,
    resources: &Resources,
) -> Batches {
    let (keys, finisher) = (branch.keys, Arc::clone(branch));
    let mark = move |batch: RecordBatch| {
        let starts = starts(&[keys_of(&batch, keys)])?.set_indices().collect();
        Ok((batch, starts))
    };
    let overflow =
        if let Kernel::Lists(_) = branch.kernel { Overflow::Fails } else { Overflow::Spills };
    let sorted = sorted.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed();
    let cutter = Cutter {
        branch: Arc::clone(branch),
        input: resources.map(sorted, 1, mark).fuse().boxed(),
        rest: None,
        last: None,
        open: Backlog::new(resources, overflow),
        open_batches: 0,
        open_values: 0,
    };
    let jobs = stream::try_unfold(cutter, |mut cutter| async {
        Ok(cutter.next().await?.map(|job| (job, cutter)))
    });
    resources.map(jobs.boxed(), 1, move |job| match job {
        Job::Groups(parts, offsets) => finisher.finish(&parts, &offsets),
        Job::Finished(batch) => Ok(batch),
    })
}

fn keys_of(batch: &RecordBatch, keys: usize) -> Batch {
    Batch { columns: batch.columns()[..keys].to_vec(), rows: batch.num_rows() }
}

impl Cutter {
    async fn next(&mut self) -> Result<Option<Job>> {
        loop {
            let marked = match self.rest.take() {
                Some(rest) => Some(rest),
                None => self.next_batch().await?,
            };
            let Some((batch, starts)) = marked else { return self.close(None).await };
            let (rows, first) = (batch.num_rows(), starts.first().copied());
            if first != Some(0) {
                self.extend(batch.slice(0, first.unwrap_or(rows))).await?;
            }
            let (Some(first), Some(&last)) = (first, starts.last()) else { continue };
            let starts: Vec<usize> = starts.iter().map(|start| start - first).collect();
            if self.is_long() {
                self.rest = Some((batch.slice(first, rows - first), starts));
                return self.close(None).await;
            }
            let job = self.close(Some((batch.slice(first, last - first), &starts))).await?;
            self.extend(batch.slice(last, rows - last)).await?;
            if job.is_some() {
                return Ok(job);
            }
        }
    }

    async fn next_batch(&mut self) -> Result<Option<Marked>> {
        let Some((batch, mut starts)) = self.input.try_next().await? else { return Ok(None) };
        let keys = keys_of(&batch, self.branch.keys);
        if let Some(last) = self.last.replace(keys.slice(keys.rows - 1..keys.rows))
            && continues(&last, &keys)?
        {
            starts.remove(0);
        }
        Ok(Some((batch, starts)))
    }

    async fn extend(&mut self, rows: RecordBatch) -> Result<()> {
        if self.open_batches > 0 && matches!(self.branch.kernel, Kernel::First(_)) {
            return Ok(());
        }
        self.open_batches += 1;
        self.open_values += rows.num_rows() - rows.columns().last().map_or(0, Array::null_count);
        self.open.push(rows).await
    }

    fn is_long(&self) -> bool {
        self.open_batches > MAX_JOINED_BATCHES && !self.branch.percentiles().is_empty()
    }

    /// A job of the open group, if there is one, and of `whole` groups with their offsets.
    async fn close(&mut self, whole: Option<(RecordBatch, &[usize])>) -> Result<Option<Job>> {
        let (is_long, values) = (self.is_long(), self.open_values);
        (self.open_batches, self.open_values) = (0, 0);
        if is_long {
            return self.pick(values).await.map(|batch| Some(Job::Finished(batch)));
        }
        let (mut parts, mut open_rows) = (Vec::new(), 0);
        while let Some(batch) = self.open.pop().await? {
            open_rows += batch.num_rows();
            parts.push(columns_of(batch));
        }
        let mut offsets = Vec::from_iter((open_rows > 0).then_some(0));
        offsets.extend(
            whole
                .as_ref()
                .map_or(&[0][..], |whole| whole.1)
                .iter()
                .map(|offset| open_rows + offset),
        );
        parts.extend(whole.map(|(batch, _)| columns_of(batch)));
        Ok((offsets.len() > 1).then_some(Job::Groups(parts, offsets)))
    }

    /// The keys and percentiles of the open group, which has `count` values.
    async fn pick(&mut self, count: usize) -> Result<Batch> {
        let (wanted, keys) = (self.branch.percentiles(), self.branch.keys);
        let ranks: Vec<_> = percentiles::ranks(wanted, count).collect();
        let mut picked =
            vec![new_null_array(self.branch.schema.field(keys).data_type(), 1); ranks.len()];
        let (mut columns, mut passed) = (Vec::new(), 0);
        while let Some(batch) = self.open.pop().await? {
            if passed == 0 {
                columns = Rows::of([&keys_of(&batch, keys)])
                    .to_batch(Some(&[0]), Copying::NOTHING)?
                    .columns;
            }
            for (value, rank) in picked.iter_mut().zip(&ranks) {
                if let Some(rank) =
                    rank.filter(|rank| (passed..passed + batch.num_rows()).contains(rank))
                {
                    *value = batch.column(keys).slice(rank - passed, 1);
                }
            }
            passed += batch.num_rows();
            tokio::task::consume_budget().await;
        }
        let picked = concat(&picked.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        columns.extend(percentiles::finish(wanted, &picked, &[count])?);
        Ok(Batch { columns, rows: 1 })
    }
}
