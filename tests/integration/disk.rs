//! The disk: its quota, its compression, its faults, and how many files are open.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::{Result, exec_err};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter, TempFileFactory};
use datafusion::physical_plan::collect;
use futures::stream::BoxStream;

use crate::patterns::Pattern;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// This write finds the disk full.
    Full(usize),
    /// From this write on, nothing is stored, and nothing said.
    Lost(usize),
    /// Nothing is stored until the writer is finished.
    Buffered,
}

#[derive(Clone)]
struct FaultyDisk {
    real: Arc<DiskManager>,
    writes: Arc<AtomicUsize>,
    fault: Fault,
}

struct Faulty<T>(T, FaultyDisk);

/// A writer, and what it has yet to store.
type Writer = (Box<dyn SpillWriter>, Vec<u8>);

impl TempFileFactory for FaultyDisk {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        Ok(Arc::new(Faulty(self.real.create_tmp_file(description)?, self.clone())))
    }
}

impl SpillFile for Faulty<Arc<dyn SpillFile>> {
    fn path(&self) -> Option<&Path> {
        self.0.path()
    }

    fn size(&self) -> Option<u64> {
        self.0.size()
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<bytes::Bytes>>> {
        self.0.read_stream()
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Faulty((self.0.open_writer()?, Vec::new()), self.1.clone())))
    }
}

impl Write for Faulty<Writer> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match (self.1.writes.fetch_add(1, Ordering::Relaxed), self.1.fault) {
            (write, Fault::Full(full)) if write == full => {
                Err(io::Error::new(io::ErrorKind::StorageFull, "no space left"))
            }
            (write, Fault::Lost(lost)) if write >= lost => Ok(bytes.len()),
            (_, Fault::Buffered) => self.0.1.write(bytes),
            _ => self.0.0.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.0.flush()
    }
}

impl SpillWriter for Faulty<Writer> {
    fn finish(&mut self) -> Result<()> {
        self.0.0.write_all(&self.0.1)?;
        self.0.0.finish()
    }
}

/// Sorts on a faulty disk, and returns the outcome and the number of writes.
async fn sort_with(fault: Fault) -> (Result<Plan>, usize) {
    let disk = FaultyDisk {
        real: Arc::new(DiskManagerBuilder::default().build().unwrap()),
        writes: Arc::default(),
        fault,
    };
    let ctx = session(greedy(MB).with_disk_manager_builder(
        DiskManagerBuilder::default().with_temp_file_factory(Arc::new(disk.clone())),
    ));
    let outcome =
        try_check(&ctx, &split(&pairs(Pattern::Uniform, 30_000), 2, 4000), BY_K, Form::Fused, None)
            .await;
    eventually(|| disk.real.spilling_progress().active_files_count == 0).await;
    (outcome, disk.writes.load(Ordering::Relaxed))
}

#[tokio::test(flavor = "multi_thread")]
async fn any_write_may_fail_or_be_lost() {
    let (outcome, writes) = sort_with(Fault::Full(usize::MAX)).await;
    assert!(metric(&outcome.unwrap(), "spill_count") > 0);
    for write in (0..writes).step_by(writes / 12 + 1) {
        let full = (Fault::Full(write), "could not write a spill file", "no space left");
        let lost = (Fault::Lost(write), "could not read a spill file", "cut short");
        for (fault, step, cause) in [full, lost] {
            // How the partitions share the pool decides how many writes there are.
            let (outcome, writes) = sort_with(fault).await;
            assert_eq!(outcome.is_err(), write < writes, "write {write} of {writes}");
            if let Err(error) = outcome.map_err(|error| error.to_string()) {
                assert!(error.contains(step) && error.contains(cause), "{error}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_may_need_its_files_finished() {
    assert!(metric(&sort_with(Fault::Buffered).await.0.unwrap(), "spill_count") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_quota_is_honoured() {
    let ctx = session(greedy(MB).with_max_temp_directory_size(300 * KB as u64));
    let error = try_check(
        &ctx,
        &split(&pairs(Pattern::Uniform, 100_000), 2, 4000),
        BY_K,
        Form::Fused,
        None,
    )
    .await
    .unwrap_err();
    assert!(error.to_string().contains("max_temp_directory_size"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn compression_is_honoured() {
    let mut bytes_per_row = Vec::new();
    for compression in ["uncompressed", "lz4_frame", "zstd"] {
        let ctx = session(greedy(2 * MB));
        set(&ctx, &format!("datafusion.execution.spill_compression = {compression}")).await;
        let plan =
            check(&ctx, &split(&pairs(Pattern::Dense, 100_000), 2, 4000), BY_K, Form::Fused).await;
        bytes_per_row.push(metric(&plan, "spilled_bytes") / metric(&plan, "spilled_rows"));
    }
    assert!(
        bytes_per_row[0] >= 16 && bytes_per_row[1] < 10 && bytes_per_row[2] < 10,
        "{bytes_per_row:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_input_may_fail_midway() {
    for form in FORMS {
        let (ctx, batch) = (session(greedy(MB)), pairs(Pattern::Uniform, 4000));
        // The other partition never ends, so the failure has to stop it.
        let input = Source::plan(batch.schema(), 2, move |partition, number| {
            Some(if (partition, number) == (1, 20) {
                exec_err!("the input broke")
            } else {
                Ok(batch.clone())
            })
        });
        let plan = fractal_sort(input, BY_K, form, None);
        let error = collect(Arc::clone(&plan), ctx.task_ctx()).await.unwrap_err();
        assert!(
            error.to_string().contains("the input broke") && metric(&plan, "spill_count") > 0,
            "{error}"
        );
        assert_released(&ctx).await;
    }
}

#[test]
#[cfg(unix)]
fn many_partitions_open_few_files() {
    assert_passes(own_process("disk::spill_from_150_partitions", "ulimit -n 128"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run by `many_partitions_open_few_files`"]
async fn spill_from_150_partitions() {
    let text = Arc::new(arrow::array::StringArray::from(vec!["x".repeat(300); 150_000]));
    let input =
        split(&numbered(vec![("k", int64s(Pattern::Uniform, 150_000)), ("text", text)]), 150, 8192);
    for form in FORMS {
        assert!(
            metric(&check(&session(fair(75 * MB)), &input, BY_K, form).await, "spill_count") >= 150
        );
    }
}
