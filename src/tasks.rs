//! Spawning work on DataFusion's runtime, and taking in its results.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

/// A task's result. As elsewhere in DataFusion, a panic in it, a user function's say, goes on up.
pub(crate) fn joined<T>(result: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    result.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
    })
}

/// No state behind these locks is left half changed by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts `work` on a task of its own, which stops if the result is dropped.
pub(crate) fn spawn<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> BoxFuture<'static, Result<T>> {
    SpawnedTask::spawn(work).map(joined).boxed()
}

/// Runs `tasks` in parallel, or a single one in place. The first error stops the others.
pub(crate) async fn all<T: Send + 'static>(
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

/// The result of `work` for each of `items`, in order. Each of `tasks` tasks takes the next item
/// when it is free, and is told its own number.
pub(crate) async fn share<
    I: Send + 'static,
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send,
>(
    items: Vec<I>,
    tasks: usize,
    work: impl Fn(I, usize) -> F + Send + Sync + 'static,
) -> Result<Vec<T>> {
    let tasks = tasks.min(items.len());
    let shared = Arc::new((Mutex::new(items.into_iter().enumerate()), work));
    let task = |task: usize| {
        let shared = Arc::clone(&shared);
        async move {
            let (mut done, next) = (Vec::new(), || lock(&shared.0).next());
            while let Some((position, item)) = next() {
                done.push((position, shared.1(item, task).await?));
                tokio::task::yield_now().await;
            }
            Ok(done)
        }
    };
    let mut done: Vec<_> =
        all((0..tasks).map(task).collect()).await?.into_iter().flatten().collect();
    done.sort_by_key(|(position, _)| *position);
    Ok(done.into_iter().map(|(_, value)| value).collect())
}

/// What `produce` sends, and then its error if it has one. It runs on a task of its own from the
/// first poll on, at most `ahead` items ahead.
pub(crate) fn produced<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
    ahead: usize,
    produce: impl FnOnce(mpsc::Sender<T>) -> F + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let started = stream::once(async move {
        let (sender, mut receiver) = mpsc::channel(ahead);
        let ended = spawn(produce(sender)).map(Result::err).into_stream();
        let items = stream::poll_fn(move |context| receiver.poll_recv(context));
        items.map(Ok).chain(ended.filter_map(|error| std::future::ready(error.map(Err))))
    });
    started.flatten().boxed()
}

/// `items`, polled by a task of its own that stays one ahead.
pub(crate) fn ahead<T: Send + 'static>(
    mut items: BoxStream<'static, Result<T>>,
) -> BoxStream<'static, Result<T>> {
    produced(1, |sender| async move {
        while let Ok(permit) = sender.reserve().await
            && let Some(item) = items.next().await
        {
            permit.send(item?);
        }
        Ok(())
    })
}

/// As [`ahead`], but it starts on the second item only when that is asked for.
pub(crate) fn ahead_from_the_second<T: Send + 'static>(
    items: BoxStream<'static, Result<T>>,
) -> BoxStream<'static, Result<T>> {
    let first = stream::once(async { spawn(items.into_future().map(Ok)).await });
    let all = first.map_ok(|(first, items)| match first {
        Some(first) => stream::iter([first]).chain(ahead(items)).boxed(),
        None => stream::empty().boxed(),
    });
    all.try_flatten().boxed()
}
