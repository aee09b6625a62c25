//! Input that is in order of the first keys already. It is sorted a few groups at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::ingest::Ingest;
use super::segment::Segments;
use super::{Input, Pass, Sort};
use crate::payload::Batch;
use crate::sorter::Sizes;
use crate::tasks;

/// Groups are sorted once they add up to this many rows: enough to be worth a task.
const SEGMENT_ROWS: usize = 1 << 14;

impl Sort {
    /// The rows of `input` in order, given that it is in order of the first `keys` keys.
    pub fn run_by_groups(
        self,
        input: Input,
        keys: usize,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let sort = Arc::new(self);
        let (pass, ahead) =
            (Pass::new(&sort, None, 0, sort.threads), Sizes::jobs_for(sort.threads));
        let sorts = tasks::produced(ahead, move |sender| async move {
            let Input { partition, mut batches, claim } = input;
            let (shape, mut ingest) = (&pass.sort.shape, Ingest::new(&pass, partition, claim, 1));
            let group =
                |batch: &Batch, row: usize| shape.keys.words_of(batch, row, shape.parts_of(keys));
            let mut open = None;
            while let Some(mut batch) = batches.try_next().await? {
                let Some(last) = batch.rows.checked_sub(1).map(|last| group(&batch, last)) else {
                    continue;
                };
                let is_enough = ingest.pile.rows() + batch.rows >= SEGMENT_ROWS
                    || ingest.has_spilled()
                    || ingest.held() >= ingest.claim.expected() / (4 * ahead);
                if is_enough && open.as_ref() != Some(&last) {
                    let start = batch.first_row_where(|row| group(&batch, row) == last);
                    ingest.add(batch.slice(0..start)).await?;
                    let Ok(permit) = sender.reserve().await else { return Ok(()) };
                    permit.send(tasks::spawn(Arc::clone(&pass).finish(vec![ingest.split_off()])));
                    batch = batch.slice(start..batch.rows);
                }
                ingest.add(batch).await?;
                open = Some(last);
            }
            let _ =
                sender.send(tasks::spawn(Arc::clone(&pass).finish(vec![ingest.split_off()]))).await;
            Ok(())
        });
        sort.emit(Segments::chain(sorts, sort.threads), None)
    }
}
