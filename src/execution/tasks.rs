//! Spawning work on DataFusion's runtime, and taking in its results.

use arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::common::{DataFusionError, Result};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};

use super::Batches;

/// Runs `tasks` in parallel, or a single one in place. The first error stops the others.
pub(super) async fn all<T: Send + 'static>(
    mut tasks: Vec<impl Future<Output = Result<T>> + Send + 'static>,
) -> Result<Vec<T>> {
    if let Some(only) = (tasks.len() == 1).then(|| tasks.remove(0)) {
        return Ok(vec![only.await?]);
    }
    let mut running = JoinSet::new();
    for (position, task) in tasks.into_iter().enumerate() {
        running.spawn(task.map(move |result| result.map(|value| (position, value))));
    }
    let mut finished = Vec::new();
    while let Some(result) = running.join_next().await {
        finished.push(joined(result)?);
    }
    finished.sort_by_key(|(position, _)| *position);
    Ok(finished.into_iter().map(|(_, value)| value).collect())
}

/// A task's result. As elsewhere in DataFusion, a panic in it, a user function's say, goes on up.
pub(super) fn joined<T>(result: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    result.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    })
}

/// The batches of each group in turn.
pub(super) fn flatten(
    groups: impl Stream<Item = Result<Vec<RecordBatch>>> + Send + 'static,
) -> Batches {
    groups.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten().boxed()
}
