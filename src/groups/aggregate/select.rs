//! Percentiles of a whole column without a sort, while its values fit in memory.

use std::pin::pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::future::{Either, select};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::branch::Branch;
use super::words::Words;
use super::{bands, percentiles};
use crate::execution::Claim;
use crate::groups::resources::{RecordBatches, Resources};
use crate::payload::{Batch, held_bytes};
use crate::tasks;

/// Fewer batches are not worth waking another task for.
const SMALL_BATCHES: usize = 8;

pub(super) enum Selected {
    Percentiles(Batch),
    /// All the rows, which must be sorted after all.
    Rows(Vec<RecordBatches>),
}

/// What was read of one input, and the rest of it.
struct Held {
    batches: Vec<RecordBatch>,
    claim: Claim,
    rest: RecordBatches,
}

/// For a `branch` that has no keys.
pub(super) async fn try_select(
    branch: &Arc<Branch>,
    inputs: Vec<RecordBatches>,
    resources: &Resources,
) -> Result<Selected> {
    let Some(words) = Words::new(branch.schema.field(0).data_type()) else {
        return Ok(Selected::Rows(inputs));
    };
    let given_up = watch::Sender::new(false);
    let hold = |input| hold(input, resources.spare_claim(), given_up.clone());
    let held = tasks::all(inputs.into_iter().map(hold).collect()).await?;
    if *given_up.borrow() {
        return Ok(Selected::Rows(held.into_iter().map(Held::replay).collect()));
    }
    let arrays: Vec<_> = held
        .iter()
        .flat_map(|held| &held.batches)
        .map(|batch| Arc::clone(batch.column(0)))
        .collect();
    let (is_small, branch, resources) =
        (arrays.len() < SMALL_BATCHES, Arc::clone(branch), resources.clone());
    let finish = async move {
        let count = bands::values_in(&arrays);
        let ranks: Vec<_> = percentiles::ranks(branch.percentiles(), count).collect();
        let picked = words.decode(&bands::select(arrays, &words, &ranks, &resources).await?)?;
        drop(held);
        Ok(Batch {
            columns: percentiles::finish(branch.percentiles(), &picked, &[count])?,
            rows: 1,
        })
    };
    Ok(Selected::Percentiles(if is_small { finish.await } else { tasks::spawn(finish).await }?))
}

/// Reads `input` until it ends, or until any input gives up.
async fn hold(input: RecordBatches, claim: Claim, given_up: watch::Sender<bool>) -> Result<Held> {
    let mut held = Held { batches: Vec::new(), claim, rest: input.fuse().boxed() };
    let (mut watcher, mut bytes) = (given_up.subscribe(), 0);
    // Inputs may wait for one another, so one that gives up must wake those that wait.
    let mut stop = pin!(async { watcher.wait_for(|&given_up| given_up).await.is_ok() });
    while let Either::Right((next, _)) = select(&mut stop, held.rest.try_next()).await
        && let Some(batch) = next?
    {
        bytes += bytes_of(&batch);
        if !held.claim.may_hold(bytes) || !Words::fit(batch.column(0)) {
            given_up.send_replace(true);
        }
        held.batches.push(batch);
    }
    Ok(held)
}

fn bytes_of(batch: &RecordBatch) -> usize {
    held_bytes(batch.column(0), 0..batch.num_rows())
}

impl Held {
    /// The whole input again. Its memory is given back batch by batch.
    fn replay(self) -> RecordBatches {
        let Self { batches, mut claim, rest } = self;
        let mut bytes: usize = batches.iter().map(bytes_of).sum();
        let pass_on = move |batch: RecordBatch| {
            bytes -= bytes_of(&batch);
            claim.shrink_to(bytes);
            Ok(batch)
        };
        stream::iter(batches).map(pass_on).chain(rest).boxed()
    }
}
