//! A spill store whose files can only be streamed from their start.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter, TempFileFactory};
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::patterns::Pattern;
use crate::support::*;

#[derive(Clone, Copy)]
enum Fault {
    StreamFails,
    StreamEndsEarly,
}

/// Stands for encryption: the bytes in a file are not those that were written.
fn scrambled(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().map(|byte| !byte).collect()
}

struct Scrambler(Box<dyn SpillWriter>);

impl Write for Scrambler {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(&scrambled(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl SpillWriter for Scrambler {
    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}

#[derive(Default)]
struct Counts {
    files: AtomicUsize,
    streams: AtomicUsize,
    most_open: AtomicUsize,
    /// Each open stream holds a clone.
    open: Arc<()>,
}

#[derive(Clone)]
struct Store {
    disk: Arc<DiskManager>,
    counts: Arc<Counts>,
    fault: Option<Fault>,
    tells_path: bool,
}

struct Object(Arc<dyn SpillFile>, Store);

impl TempFileFactory for Store {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        self.counts.files.fetch_add(1, Relaxed);
        Ok(Arc::new(Object(self.disk.create_tmp_file(description)?, self.clone())))
    }
}

impl SpillFile for Object {
    fn path(&self) -> Option<&Path> {
        self.0.path().filter(|_| self.1.tells_path)
    }

    fn size(&self) -> Option<u64> {
        self.0.size()
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Scrambler(self.0.open_writer()?)))
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let Store { counts, fault, .. } = &self.1;
        let open = Arc::clone(&counts.open);
        counts.streams.fetch_add(1, Relaxed);
        counts.most_open.fetch_max(Arc::strong_count(&open) - 1, Relaxed);

        // Parts end anywhere, and may be empty.
        let bytes = Bytes::from(scrambled(&std::fs::read(self.0.path().unwrap())?));
        let parts = bytes.chunks(10_007).flat_map(|part| [bytes.slice_ref(part), Bytes::new()]);
        let mut parts: Vec<_> = parts.map(Ok).collect();
        if let Some(fault) = fault {
            parts.truncate(parts.len() / 2);
            parts.extend(matches!(fault, Fault::StreamFails).then(|| exec_err!("it hung up")));
        }
        let arrive = move |part| {
            let _ = &open;
            async {
                tokio::task::yield_now().await;
                part
            }
        };
        Ok(stream::iter(parts).then(arrive).boxed())
    }
}

#[derive(Clone, Copy)]
struct Case {
    rows: usize,
    partitions: usize,
    pool_bytes: usize,
    fan_in: usize,
    tells_path: bool,
}

const ROOMY: Case =
    Case { rows: 90_000, partitions: 2, pool_bytes: 3 * MB, fan_in: 0, tells_path: false };
const NARROW: Case = Case { pool_bytes: 2 * MB, fan_in: 1, ..ROOMY };
const CRAMPED: Case = Case { rows: 300_000, partitions: 1, pool_bytes: 512 * KB, ..ROOMY };

/// Sorts through a new store, which must be empty afterwards.
async fn sort(pattern: Pattern, case: Case, fault: Option<Fault>) -> (Result<Plan>, Arc<Counts>) {
    let Case { rows, partitions, pool_bytes, fan_in, tells_path } = case;
    let disk = Arc::new(DiskManagerBuilder::default().build().unwrap());
    let store = Store { disk, counts: Arc::default(), fault, tells_path };
    let manager = DiskManagerBuilder::default()
        .with_temp_file_factory(Arc::new(store.clone()))
        .with_max_spill_merge_fan_in(fan_in);
    let ctx = session(greedy(pool_bytes).with_disk_manager_builder(manager));
    let input = split(&pairs(pattern, rows), partitions, 4000);
    let outcome = try_check(&ctx, &input, BY_K, Form::Fused, None).await;
    eventually(|| store.disk.spilling_progress().active_files_count == 0).await;
    eventually(|| Arc::strong_count(&store.counts.open) == 1).await;
    (outcome, store.counts)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_run_is_one_file_and_is_streamed_once() {
    // With the second, runs have different trees, so that ranges share pieces.
    for pattern in [Pattern::Uniform, Pattern::Events, Pattern::Zipf] {
        let (plan, counts) = sort(pattern, Case { rows: 150_000, ..ROOMY }, None).await;
        let runs = metric(&plan.unwrap(), "spill_count");
        assert!(runs > 2, "{pattern:?}");
        assert_eq!((counts.files.load(Relaxed), counts.streams.load(Relaxed)), (runs, runs));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_are_joined_until_the_fan_in_lets_all_stay_open() {
    for pattern in [Pattern::Uniform, Pattern::Events, Pattern::HotKey] {
        let (plan, counts) = sort(pattern, NARROW, None).await;
        let (runs, files) = (metric(&plan.unwrap(), "spill_count"), counts.files.load(Relaxed));
        assert!(runs > 2 && files == 2 * runs - 2, "{pattern:?}: {runs} runs in {files} files");
        assert_eq!((counts.streams.load(Relaxed), counts.most_open.load(Relaxed)), (files, 2));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ranges_that_spill_again_stream_each_file_once() {
    let (plan, counts) = sort(Pattern::Uniform, CRAMPED, None).await;
    assert!(metric(&plan.unwrap(), "refolds") > 0);
    assert_eq!(counts.streams.load(Relaxed), counts.files.load(Relaxed));
}

#[tokio::test(flavor = "multi_thread")]
async fn files_are_streamed_a_few_times_if_ranges_share_too_much() {
    let (plan, counts) = sort(Pattern::Widening, CRAMPED, None).await;
    let (files, streams) = (counts.files.load(Relaxed), counts.streams.load(Relaxed));
    assert!(metric(&plan.unwrap(), "refolds") > 0);
    assert!(files < streams && streams <= 5 * files, "{streams} streams of {files} files");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_may_fail_or_end_early() {
    let faults = [(Fault::StreamFails, "it hung up"), (Fault::StreamEndsEarly, "cut short")];
    for case in [ROOMY, NARROW, CRAMPED] {
        for (fault, cause) in faults {
            let (outcome, _) = sort(Pattern::Widening, case, Some(fault)).await;
            let error = outcome.unwrap_err().to_string();
            assert!(error.contains("could not read a spill file"), "{error}");
            assert!(error.contains(cause), "{error}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_with_a_path_is_read_through_its_store_too() {
    let (outcome, counts) = sort(Pattern::Uniform, Case { tells_path: true, ..ROOMY }, None).await;
    let runs = metric(&outcome.unwrap(), "spill_count");
    assert!(runs > 0 && counts.streams.load(Relaxed) == runs);
}
