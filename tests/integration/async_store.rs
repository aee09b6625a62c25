//! A spill store that can only be written without blocking, as DataFusion 56 allows.

use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::{Result, exec_err, not_impl_err};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::{AsyncSpillWriter, SpillFile, SpillWriter, TempFileFactory};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::task::yield_now;

use crate::patterns::Pattern;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    WriteFails,
    WriteHangs,
    CommitFails,
}

/// The upload that meets the fault.
const FAULTY_UPLOAD: usize = 2;

#[derive(Default)]
struct Store {
    fault: Option<Fault>,
    started: AtomicUsize,
    committed: AtomicUsize,
    aborted: AtomicUsize,
}

#[derive(Clone)]
struct Object {
    store: Arc<Store>,
    bytes: Arc<OnceLock<Bytes>>,
}

struct Upload {
    object: Object,
    fault: Option<Fault>,
    bytes: Vec<u8>,
}

struct Factory(Arc<Store>);

impl TempFileFactory for Factory {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        Ok(Arc::new(Object { store: Arc::clone(&self.0), bytes: Arc::default() }))
    }
}

#[async_trait]
impl SpillFile for Object {
    fn size(&self) -> Option<u64> {
        self.bytes.get().map(|bytes| bytes.len() as u64)
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        Ok(stream::iter([Ok(self.bytes.get().expect("it is committed").clone())]).boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        not_impl_err!("this store does not block")
    }

    async fn open_async_writer(&self) -> Result<Box<dyn AsyncSpillWriter>> {
        let number = self.store.started.fetch_add(1, Relaxed);
        let fault = self.store.fault.filter(|_| number == FAULTY_UPLOAD);
        Ok(Box::new(Upload { object: self.clone(), fault, bytes: Vec::new() }))
    }
}

#[async_trait]
impl AsyncSpillWriter for Upload {
    async fn write_all(&mut self, bytes: Bytes) -> Result<()> {
        yield_now().await;
        self.bytes.extend_from_slice(&bytes);
        match self.fault {
            Some(Fault::WriteFails) => exec_err!("the store is away"),
            Some(Fault::WriteHangs) => pending().await,
            _ => Ok(()),
        }
    }

    async fn finish(&mut self) -> Result<()> {
        yield_now().await;
        if self.fault == Some(Fault::CommitFails) {
            return exec_err!("the store is away");
        }
        self.object.bytes.set(std::mem::take(&mut self.bytes).into()).unwrap();
        self.object.store.committed.fetch_add(1, Relaxed);
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        yield_now().await;
        self.object.store.aborted.fetch_add(1, Relaxed);
        Ok(())
    }
}

fn spilling_to(fault: Option<Fault>) -> (SessionContext, Arc<Store>) {
    let store = Arc::new(Store { fault, ..Store::default() });
    let factory = Arc::new(Factory(Arc::clone(&store)));
    let disk = DiskManagerBuilder::default().with_temp_file_factory(factory);
    (session(greedy(MB).with_disk_manager_builder(disk)), store)
}

fn input() -> Partitions {
    split(&pairs(Pattern::Uniform, 60_000), 2, 4000)
}

/// Waits until every object is dropped, and returns how many uploads were aborted.
async fn aborted_uploads(ctx: SessionContext, store: Arc<Store>) -> usize {
    assert_released(&ctx).await;
    drop(ctx);
    eventually(|| Arc::strong_count(&store) == 1).await;
    let aborted = store.aborted.load(Relaxed);
    assert_eq!(store.started.load(Relaxed), store.committed.load(Relaxed) + aborted);
    aborted
}

#[tokio::test(flavor = "multi_thread")]
async fn it_spills_to_a_store_that_never_blocks() {
    for form in FORMS {
        let (ctx, store) = spilling_to(None);
        assert!(metric(&check(&ctx, &input(), BY_K, form).await, "spill_count") > 0);
        assert_eq!(aborted_uploads(ctx, store).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_fails_is_aborted() {
    for fault in [Fault::WriteFails, Fault::CommitFails] {
        let (ctx, store) = spilling_to(Some(fault));
        let error = try_check(&ctx, &input(), BY_K, Form::Fused, None).await.unwrap_err();
        let error = error.to_string();
        assert!(
            error.contains("could not write a spill file") && error.contains("the store is away"),
            "{error}"
        );
        assert!(aborted_uploads(ctx, store).await > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_is_aborted_with_its_query() {
    let (ctx, store) = spilling_to(Some(Fault::WriteHangs));
    let plan = fractal_sort(source(&input()), BY_K, Form::Fused, None);
    tokio::select! {
        _ = collect(plan, ctx.task_ctx()) => panic!("it ended though a write did not"),
        () = eventually(|| store.started.load(Relaxed) > FAULTY_UPLOAD) => {}
    }
    assert!(aborted_uploads(ctx, store).await > 0);
}
