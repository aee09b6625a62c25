//! Keeping clear of a deadlock in `RepartitionExec`, which DataFusion 56 no longer has.
//!
//! Two of its inputs that spill at the same moment open two files. Its reader stays on the first
//! until that is finished, though the batch that it waits for is in the second. The inputs, which
//! would finish the first, wait for the reader (<https://github.com/apache/datafusion/issues/24883>).
//!
//! No file is left unfinished if each holds one batch, so that is how the plan below a sort is
//! configured. Real files would each take a descriptor, so these are parts of a few large ones.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use bytes::Bytes;
use datafusion::common::config::ConfigNonZeroUsize;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result, SharedResult, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter, TaskContext, TempFileFactory};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use crate::tasks::{joined, lock};

/// What a repartition calls its files.
const DESCRIPTION: &str = "SpillPool";

/// After a large write, room is left for this share more.
const SLACK_SHARE: usize = 8;

/// The session's own disk manager, in a context that has another.
struct SessionDisk(Arc<DiskManager>);

/// The context to run `input` in.
pub fn input_context(
    input: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
) -> Result<Arc<TaskContext>> {
    let (runtime, config) = (context.runtime_env(), context.session_config());
    let has_several_writers = |plan: &Arc<dyn ExecutionPlan>| {
        Ok(plan.downcast_ref::<RepartitionExec>().is_some_and(|exec| {
            !exec.preserve_order() && exec.input().output_partitioning().partition_count() > 1
        }))
    };
    if matches!(runtime.memory_pool.memory_limit(), MemoryLimit::Infinite)
        || !runtime.disk_manager.tmp_files_enabled()
        || config.get_extension::<SessionDisk>().is_some()
        || !input.exists(has_several_writers)?
    {
        return Ok(Arc::clone(context));
    }
    let (disk, mut config) = (Arc::clone(&runtime.disk_manager), config.clone());
    let setting = &mut config.options_mut().execution.max_spill_file_size_bytes;
    let file_bytes = std::mem::replace(setting, ConfigNonZeroUsize::try_new(1)?).get() as u64;
    config.set_extension(Arc::new(SessionDisk(Arc::clone(&disk))));
    let manager = DiskManager::builder()
        .with_max_temp_directory_size(disk.max_temp_directory_size())
        .with_max_spill_merge_fan_in(disk.max_spill_merge_fan_in())
        .with_temp_file_factory(Arc::new(Parts { disk, file_bytes, latest: Mutex::default() }));
    let disk_manager = Arc::new(manager.build()?);
    Ok(Arc::new(TaskContext::new(
        context.task_id(),
        context.session_id(),
        config,
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        Arc::new(RuntimeEnv { disk_manager, ..RuntimeEnv::clone(&runtime) }),
    )))
}

/// The session's, even below another sort.
pub fn disk_manager(context: &TaskContext) -> Arc<DiskManager> {
    match context.session_config().get_extension::<SessionDisk>() {
        Some(disk) => Arc::clone(&disk.0),
        None => Arc::clone(&context.runtime_env().disk_manager),
    }
}

/// Gives a repartition parts of files, and anything else whole ones.
struct Parts {
    disk: Arc<DiskManager>,
    /// A file that has grown to this takes no more parts, so that it can be deleted.
    file_bytes: u64,
    /// Like any other, it is deleted with the last of its parts.
    latest: Mutex<std::sync::Weak<Whole>>,
}

struct Whole {
    writer: Mutex<Box<dyn SpillWriter>>,
    file: Arc<dyn SpillFile>,
}

#[derive(Clone)]
struct Part {
    whole: Arc<Whole>,
    /// Where it is once it is finished, or why it is not. A repartition does not read it before.
    bytes: Arc<OnceLock<SharedResult<Range<u64>>>>,
}

struct PartWriter {
    part: Part,
    written: Vec<u8>,
}

impl TempFileFactory for Parts {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        // A store of another kind has no folders, and its files cannot be read from an offset.
        if description != DESCRIPTION || self.disk.temp_dir_paths().is_empty() {
            return self.disk.create_tmp_file(description);
        }
        let mut latest = lock(&self.latest);
        let has_room = |whole: &Arc<Whole>| whole.file.size() < Some(self.file_bytes);
        let whole = match latest.upgrade().filter(has_room) {
            Some(whole) => whole,
            None => {
                let file = self.disk.create_tmp_file(description)?;
                Arc::new(Whole { writer: file.open_writer()?.into(), file })
            }
        };
        *latest = Arc::downgrade(&whole);
        Ok(Arc::new(Part { whole, bytes: Arc::default() }))
    }
}

impl Part {
    fn read(&self) -> Result<Bytes> {
        let (Some(path), Some(bytes)) = (self.whole.file.path(), self.bytes.get()) else {
            return Err(internal_datafusion_err!("a spilled batch was read before it was written"));
        };
        let bytes = bytes.clone().map_err(DataFusionError::Shared)?;
        let (mut file, mut read) =
            (std::fs::File::open(path)?, vec![0; (bytes.end - bytes.start) as usize]);
        file.seek(SeekFrom::Start(bytes.start))?;
        file.read_exact(&mut read)?;
        Ok(read.into())
    }
}

impl SpillFile for Part {
    fn size(&self) -> Option<u64> {
        Some(self.bytes.get().cloned()?.map_or(0, |bytes| bytes.end - bytes.start))
    }

    fn read_stream(&self) -> Result<BoxStream<'static, Result<Bytes>>> {
        let part = self.clone();
        let read = async { joined(SpawnedTask::spawn_blocking(move || part.read()).await) };
        Ok(stream::once(read).boxed())
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(PartWriter { part: self.clone(), written: Vec::new() }))
    }
}

impl Write for PartWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A few bytes follow a large dictionary, and must not double its room.
        if bytes.len() > self.written.capacity() {
            self.written.reserve_exact(bytes.len() + bytes.len() / SLACK_SHARE);
        }
        self.written.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for PartWriter {
    fn finish(&mut self) -> Result<()> {
        let Self { part: Part { whole, bytes }, written } = self;
        let mut writer = lock(&whole.writer);
        let start = whole.file.size().unwrap_or(0);
        let stored = writer.write_all(written).and_then(|()| writer.flush());
        let stored = stored.map(|()| start..start + written.len() as u64);
        bytes
            .get_or_init(|| stored.map_err(|error| Arc::new(error.into())))
            .clone()
            .map_err(DataFusionError::Shared)?;
        Ok(())
    }
}
