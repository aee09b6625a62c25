//! Giving one input to several branches, and putting their results side by side.

use datafusion::common::{DataFusionError, Result, internal_err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;

use crate::execution::Batches;
use crate::groups::resources::RecordBatches;
use crate::payload::Batch;

/// How far the first branch may be ahead of another.
const BATCHES_AHEAD: usize = 2;

/// `count` streams of the batches of `input`, which must all be read at the same time. Only the first
/// gets its error; the others just end.
pub(super) fn fork(input: RecordBatches, count: usize) -> Vec<RecordBatches> {
    let (senders, receivers): (Vec<_>, Vec<_>) =
        (1..count).map(|_| mpsc::channel(BATCHES_AHEAD)).unzip();
    let first = stream::try_unfold((input, senders), |(mut input, senders)| async {
        let Some(batch) = input.try_next().await? else { return Ok::<_, DataFusionError>(None) };
        for sender in &senders {
            // A branch that has gone has failed, and its error is on its way.
            let _ = sender.send(batch.clone()).await;
        }
        Ok(Some((batch, (input, senders))))
    });
    let others = receivers.into_iter().map(|mut receiver| {
        stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).boxed()
    });
    std::iter::once(first.boxed()).chain(others).collect()
}

/// For each few rows, those of every one of `branches`, which all have the same number.
pub(super) fn side_by_side(
    branches: Vec<Batches>,
    most_rows: usize,
) -> BoxStream<'static, Result<Vec<Batch>>> {
    let branches: Vec<_> = branches.into_iter().map(|batches| (batches, None::<Batch>)).collect();
    let next = move |mut branches: Vec<(Batches, Option<Batch>)>| async move {
        let reads = branches.iter_mut().map(|(batches, rest)| async {
            while rest.as_ref().is_none_or(|rest| rest.rows == 0) {
                let Some(batch) = batches.try_next().await? else { return Ok(0) };
                *rest = Some(batch);
            }
            Ok::<_, DataFusionError>(rest.as_ref().map_or(0, |rest| rest.rows))
        });
        let at_hand = futures::future::try_join_all(reads).await?;
        let rows = at_hand.iter().copied().fold(most_rows, usize::min);
        if rows == 0 {
            return match at_hand.iter().all(|&rows| rows == 0) {
                true => Ok(None),
                false => internal_err!("the aggregates of one node disagree on its groups"),
            };
        }
        let split = |rest: &mut Batch| {
            let first = rest.slice(0..rows);
            *rest = rest.slice(rows..rest.rows);
            first
        };
        let parts = branches.iter_mut().flat_map(|(_, rest)| rest).map(split).collect();
        Ok(Some((parts, branches)))
    };
    stream::try_unfold(branches, next).boxed()
}
