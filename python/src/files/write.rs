//! Writing one Parquet file beside its target, each column of each row group on a task of its own.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves,
};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, SortingColumn};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use pyo3::prelude::*;
use tempfile::TempPath;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Progress;
use super::read::Inputs;
use crate::errors::{Fault, Result};
use crate::keys::Key;
use crate::sort::Settings;

type Encoded<T> = std::result::Result<T, ParquetError>;

/// A row group is closed early once it takes this share of the memory limit. One is being encoded
/// while another is written.
const ROW_GROUP_SHARE: usize = 6;

/// Batches that wait to be encoded may take this share of it, and at most this much for each thread.
const WAITING_SHARE: usize = 16;
const WAITING_BYTES: usize = 16 << 20;

#[derive(FromPyObject)]
pub struct Target {
    path: PathBuf,
    overwrite: bool,
    /// As Parquet's crate spells it; `None` for the input's.
    compression: Option<String>,
    row_group_size: usize,
}

pub struct Writer {
    inputs: Arc<Inputs>,
    file: SerializedFileWriter<File>,
    factory: ArrowRowGroupWriterFactory,
    written: Written,
    group_bytes: usize,
    waiting_bytes: usize,
}

/// A file under a hidden name. It is deleted unless it is committed.
pub struct Written {
    temporary: TempPath,
    target: Target,
}

impl Writer {
    pub fn create(
        target: Target,
        inputs: &Arc<Inputs>,
        keys: &[Key],
        settings: &Settings,
    ) -> Result<Self> {
        let properties = Arc::new(properties(&target, inputs, keys)?);
        let create = || -> Encoded<_> {
            let (file, temporary) = hidden_beside(&target.path)?;
            let carried = SerializedFileWriter::new(
                io::sink(),
                inputs.stored.carried.root_schema_ptr(),
                Arc::clone(&properties),
            )?;
            let factory = ArrowRowGroupWriterFactory::new(&carried, Arc::clone(&inputs.schema));
            Ok((
                SerializedFileWriter::new(
                    file,
                    inputs.stored.schema.root_schema_ptr(),
                    properties,
                )?,
                factory,
                temporary,
            ))
        };
        let (file, factory, temporary) =
            create().map_err(|error| Fault::of_file("write", &target.path, &error))?;
        let limit = settings.memory_limit.unwrap_or(usize::MAX);
        Ok(Self {
            inputs: Arc::clone(inputs),
            file,
            factory,
            written: Written { temporary, target },
            group_bytes: (limit / ROW_GROUP_SHARE).max(8 << 20),
            waiting_bytes: (limit / WAITING_SHARE)
                .clamp(1, (settings.threads * WAITING_BYTES).min(1 << 30)),
        })
    }

    pub(super) async fn write(
        self,
        mut sorted: SendableRecordBatchStream,
        progress: Arc<Progress>,
    ) -> Result<Written> {
        let Self { inputs, file, factory, written, group_bytes, waiting_bytes } = self;
        let failed = |error: ParquetError| Fault::of_file("write", &written.target.path, &error);
        let (groups, closed) = mpsc::channel(1);
        let appending = SpawnedTask::spawn(append(file, closed, Arc::clone(&inputs)));
        let (waiting, mut open, mut number) =
            (Arc::new(Semaphore::new(waiting_bytes)), None::<RowGroup>, 0);
        'rows: while let Some(mut batch) = sorted.try_next().await? {
            let bytes = batch
                .columns()
                .iter()
                .filter_map(|column| column.to_data().get_slice_memory_size().ok());
            let permit = Arc::clone(&waiting)
                .acquire_many_owned(bytes.sum::<usize>().min(waiting_bytes) as u32)
                .await;
            let permit = Arc::new(permit.ok());
            while batch.num_rows() > 0 {
                let mut group = match open.take() {
                    Some(group) => group,
                    None => RowGroup::start(
                        &inputs,
                        factory.create_column_writers(number).map_err(failed)?,
                    ),
                };
                let rows = batch.num_rows().min(written.target.row_group_size - group.rows);
                group.push(&batch.slice(0, rows), &permit);
                progress.written.fetch_add(rows, Ordering::Relaxed);
                batch = batch.slice(rows, batch.num_rows() - rows);
                if group.rows < written.target.row_group_size
                    && group.bytes.load(Ordering::Relaxed) < group_bytes
                {
                    open = Some(group);
                    continue;
                }
                number += 1;
                // If the file has failed, its task says why.
                if groups.send(group.close()).await.is_err() {
                    break 'rows;
                }
            }
        }
        if let Some(group) = open {
            let _ = groups.send(group.close()).await;
        }
        drop((groups, sorted));
        joined(appending).await.map_err(failed)?;
        Ok(written)
    }
}

impl Written {
    /// Gives the file its name.
    pub fn commit(self) -> Result<()> {
        let Self { temporary, target: Target { path, overwrite, .. } } = self;
        let renamed =
            if overwrite { temporary.persist(&path) } else { temporary.persist_noclobber(&path) };
        renamed.map_err(|error| Fault::of_file("write", &path, &error.error))
    }
}

/// It gets the permissions of the file that it is to replace, or those of any new file.
fn hidden_beside(target: &Path) -> io::Result<(File, TempPath)> {
    let folder =
        target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let create = |path: &Path| File::options().write(true).create_new(true).open(path);
    let (file, path) = tempfile::Builder::new()
        .prefix(".fractal-sort-")
        .suffix(".tmp")
        .make_in(folder, create)?
        .into_parts();
    if let Ok(replaced) = std::fs::metadata(target) {
        file.set_permissions(replaced.permissions())?;
    }
    Ok((file, path))
}

fn properties(target: &Target, inputs: &Inputs, keys: &[Key]) -> Result<WriterProperties> {
    let stored = &inputs.stored;
    let chosen = target.compression.as_deref().map(str::parse::<Compression>).transpose();
    let chosen = chosen
        .map_err(|error| Fault::value(format!("that compression cannot be used: {error}")))?;
    // Parquet can say only that leaves are in order, so the list ends at a nested key.
    let sorting = keys.iter().map_while(|&Key { column, descending, nulls_first, .. }| {
        let leaf = stored
            .leaves(column)
            .next()
            .filter(|_| !inputs.schema.field(column).data_type().is_nested())?;
        Some(SortingColumn { column_idx: leaf as i32, descending, nulls_first })
    });
    let sorting: Vec<_> = sorting.collect();
    let mut properties = WriterProperties::builder()
        .set_compression(chosen.unwrap_or(Compression::SNAPPY))
        .set_key_value_metadata(
            Some(inputs.metadata.clone()).filter(|metadata| !metadata.is_empty()),
        )
        .set_sorting_columns(Some(sorting).filter(|sorting| !sorting.is_empty()))
        .set_statistics_enabled(EnabledStatistics::Page);
    for (leaf, column) in stored.schema.columns().iter().enumerate() {
        let path = || column.path().clone();
        if let Some(&super::read::Encoding { codec, has_dictionary, .. }) =
            inputs.encodings.get(leaf)
        {
            properties = properties.set_column_compression(path(), chosen.unwrap_or(codec));
            if !has_dictionary {
                properties = properties.set_column_dictionary_enabled(path(), false);
            }
        }
        // The least bytes are not the least value.
        if stored.is_disguised(leaf) {
            properties = properties.set_column_statistics_enabled(path(), EnabledStatistics::None);
        }
    }
    Ok(properties.build())
}

/// Some rows of one column, and their share of the memory for waiting batches.
type Rows = (ArrayRef, Arc<Option<OwnedSemaphorePermit>>);
type Encoding = SpawnedTask<Encoded<Vec<ArrowColumnChunk>>>;

struct RowGroup {
    columns: Vec<(mpsc::UnboundedSender<Rows>, Encoding)>,
    rows: usize,
    /// What its encoders hold.
    bytes: Arc<AtomicUsize>,
}

impl RowGroup {
    fn start(inputs: &Inputs, writers: Vec<ArrowColumnWriter>) -> Self {
        let (mut writers, bytes, schema): (_, Arc<AtomicUsize>, &SchemaRef) =
            (writers.into_iter(), Arc::default(), &inputs.schema);
        let start = |(column, field): (usize, &FieldRef)| {
            let (sender, rows) = mpsc::unbounded_channel();
            let writers = writers.by_ref().take(inputs.stored.leaves(column).count()).collect();
            (
                sender,
                SpawnedTask::spawn(encode(Arc::clone(field), writers, rows, Arc::clone(&bytes))),
            )
        };
        Self { columns: schema.fields().iter().enumerate().map(start).collect(), rows: 0, bytes }
    }

    fn push(&mut self, batch: &RecordBatch, permit: &Arc<Option<OwnedSemaphorePermit>>) {
        self.rows += batch.num_rows();
        for ((sender, _), column) in self.columns.iter().zip(batch.columns()) {
            // If the encoder has failed, it says why when the group is closed.
            let _ = sender.send((Arc::clone(column), Arc::clone(permit)));
        }
    }

    fn close(self) -> Vec<Encoding> {
        self.columns.into_iter().map(|(_, encoding)| encoding).collect()
    }
}

async fn encode(
    field: FieldRef,
    mut writers: Vec<ArrowColumnWriter>,
    mut rows: mpsc::UnboundedReceiver<Rows>,
    group_bytes: Arc<AtomicUsize>,
) -> Encoded<Vec<ArrowColumnChunk>> {
    let mut counted = 0;
    while let Some((array, _permit)) = rows.recv().await {
        writers
            .iter_mut()
            .zip(compute_leaves(&field, &array)?)
            .try_for_each(|(writer, leaf)| writer.write(&leaf))?;
        let bytes: usize = writers.iter().map(ArrowColumnWriter::get_estimated_total_bytes).sum();
        group_bytes.fetch_add(bytes.saturating_sub(counted), Ordering::Relaxed);
        counted = counted.max(bytes);
    }
    writers.into_iter().map(ArrowColumnWriter::close).collect()
}

/// Appends each row group once it is encoded, and at the end makes sure that all is on the disk.
async fn append(
    mut file: SerializedFileWriter<File>,
    mut groups: mpsc::Receiver<Vec<Encoding>>,
    inputs: Arc<Inputs>,
) -> Encoded<()> {
    // Each row group goes to the disk while the next is encoded, so that the last wait is short.
    let sync = |file: File| SpawnedTask::spawn_blocking(move || Ok(file.sync_all()?));
    let mut syncing = None;
    while let Some(columns) = groups.recv().await {
        let (mut group, mut leaf) = (file.next_row_group()?, 0);
        for column in columns {
            for mut chunk in joined(column).await? {
                if inputs.stored.is_disguised(leaf) {
                    let metadata = &mut chunk.close_mut().metadata;
                    *metadata = as_leaf(metadata, inputs.stored.schema.column(leaf))?;
                }
                chunk.append_to_row_group(&mut group)?;
                leaf += 1;
            }
        }
        group.close()?;
        if let Some(earlier) = syncing.replace(sync(file.inner().try_clone()?)) {
            joined(earlier).await?;
        }
    }
    if let Some(last) = syncing {
        joined(last).await?;
    }
    joined(sync(file.into_inner()?)).await
}

/// The same pages, as those of a column of another type.
fn as_leaf(
    chunk: &ColumnChunkMetaData,
    leaf: parquet::schema::types::ColumnDescPtr,
) -> Encoded<ColumnChunkMetaData> {
    ColumnChunkMetaData::builder(leaf)
        .set_compression(chunk.compression())
        .set_encodings_mask(*chunk.encodings_mask())
        .set_total_compressed_size(chunk.compressed_size())
        .set_total_uncompressed_size(chunk.uncompressed_size())
        .set_num_values(chunk.num_values())
        .set_data_page_offset(chunk.data_page_offset())
        .set_dictionary_page_offset(chunk.dictionary_page_offset())
        .build()
}

async fn joined<T: Send + 'static>(task: SpawnedTask<Encoded<T>>) -> Encoded<T> {
    task.join_unwind().await.map_err(|error| ParquetError::External(Box::new(error)))?
}
