//! Cutting a stream into chunks that each bring the rows around them, so that tasks need not wait
//! for one another.

use std::collections::VecDeque;
use std::ops::Range;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::groups::resources::{RecordBatches, slices};

/// How many rows frames reach on either side, apart from the ends of groups and peers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Margins {
    pub before: usize,
    pub after: usize,
}

pub(super) struct Chunk {
    /// None is empty. With the margin before, they have one more row if there is one, which shows
    /// whether the next starts a group.
    pub batches: Vec<RecordBatch>,
    /// The batches that it is to compute.
    pub own: Range<usize>,
}

struct Cutter {
    input: Option<RecordBatches>,
    margins: Margins,
    least_rows: usize,
    before: VecDeque<RecordBatch>,
    later: VecDeque<RecordBatch>,
}

/// Each chunk but the last has at least `least_rows` of its own, and as many as its margins do.
pub(super) fn chunks(
    input: RecordBatches,
    margins: Margins,
    least_rows: usize,
) -> BoxStream<'static, Result<Chunk>> {
    let least_rows = least_rows.max(margins.before + margins.after);
    let (before, later) = Default::default();
    let cutter = Cutter { input: Some(input), margins, least_rows, before, later };
    stream::try_unfold(cutter, |mut cutter| async {
        Ok(cutter.next().await?.map(|chunk| (chunk, cutter)))
    })
    .boxed()
}

impl Cutter {
    async fn next(&mut self) -> Result<Option<Chunk>> {
        let own = self.read(0, self.least_rows).await?;
        if own == 0 {
            return Ok(None);
        }
        let end = self.read(own, self.margins.after).await?;
        let mut batches: Vec<_> = self.before.iter().cloned().collect();
        let own_batches = batches.len()..batches.len() + own;
        batches.extend(self.later.range(..own).cloned());
        let mut wanted = self.margins.after;
        for batch in self.later.range(own..end) {
            batches.push(batch.slice(0, wanted.min(batch.num_rows())));
            wanted = wanted.saturating_sub(batch.num_rows());
        }

        self.before.extend(self.later.drain(..own));
        let rows: usize = self.before.iter().map(RecordBatch::num_rows).sum();
        let mut excess = rows.saturating_sub(self.margins.before + 1);
        while excess > 0
            && let Some(first) = self.before.pop_front()
        {
            if first.num_rows() > excess {
                self.before.push_front(first.slice(excess, first.num_rows() - excess));
            }
            excess = excess.saturating_sub(first.num_rows());
        }
        Ok(Some(Chunk { batches, own: own_batches }))
    }

    /// Where the later batches from `start` on add up to `rows`, or else the input ends.
    async fn read(&mut self, start: usize, rows: usize) -> Result<usize> {
        let (mut end, mut found) = (start, 0);
        while found < rows {
            if let Some(batch) = self.later.get(end) {
                (end, found) = (end + 1, found + batch.num_rows());
                continue;
            }
            let Some(input) = &mut self.input else { break };
            match input.try_next().await? {
                Some(batch) => self.later.extend(slices(batch)),
                None => self.input = None,
            }
        }
        Ok(end)
    }
}
