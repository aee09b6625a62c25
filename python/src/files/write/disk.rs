//! Putting finished row groups into files, one file after another, and making sure that they are on
//! the disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use parquet::file::metadata::SortingColumn;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::group::Encoding;
use super::layout::Layout;
use crate::errors::Attempt;
use crate::files::format::footer::{Extent, Footer};

/// So many waits for the disk go on beside the work, each with a file open.
const MOST_SYNCS: usize = 8;
/// Within a file, what has been written is sent to the disk after so many bytes, so that the last wait
/// is short.
const SYNC_BYTES: usize = 16 << 20;
const BUFFER_BYTES: usize = 128 << 10;

pub struct Disk {
    layout: Arc<Layout>,
    properties: Arc<WriterProperties>,
    open: Option<Open>,
    syncs: VecDeque<SpawnedTask<Attempt<()>>>,
}

struct Open {
    writer: SerializedFileWriter<BufWriter<File>>,
    /// With their row groups and leaves.
    extents: Vec<(usize, usize, Extent)>,
    synced_bytes: usize,
}

impl Disk {
    pub fn new(layout: Arc<Layout>, sorting: Vec<SortingColumn>) -> Self {
        let sorting = Some(sorting).filter(|sorting| !sorting.is_empty());
        let properties = Arc::new(WriterProperties::builder().set_sorting_columns(sorting).build());
        Self { layout, properties, open: None, syncs: VecDeque::new() }
    }

    /// A file that `is_new` is made with its folders. Any other is there already, and empty.
    pub fn start(&mut self, path: &Path, is_new: bool) -> Attempt<()> {
        if let Some(folder) = path.parent().filter(|_| is_new) {
            std::fs::create_dir_all(folder)?;
        }
        let file = File::options().read(true).write(true).create_new(is_new).open(path)?;
        let (root, properties) = (Arc::clone(&self.layout.root), Arc::clone(&self.properties));
        let writer = SerializedFileWriter::new(
            BufWriter::with_capacity(BUFFER_BYTES, file),
            root,
            properties,
        )?;
        self.open = Some(Open { writer, extents: Vec::new(), synced_bytes: 0 });
        Ok(())
    }

    /// The bytes and the row groups of the open file.
    pub fn written(&self) -> (usize, usize) {
        let writer = self.open.as_ref().map(|open| &open.writer);
        writer.map_or((0, 0), |writer| (writer.bytes_written(), writer.flushed_row_groups().len()))
    }

    pub async fn append(&mut self, leaves: Vec<Encoding>) -> Attempt<()> {
        let Open { writer, extents, synced_bytes } = self.open.as_mut().ok_or("no file is open")?;
        let (number, mut group) = (writer.flushed_row_groups().len(), writer.next_row_group()?);
        for (leaf, encoding) in leaves.into_iter().enumerate() {
            let extent = joined(encoding).await?.append(&mut group)?;
            extents.extend(extent.map(|extent| (number, leaf, extent)));
        }
        group.close()?;
        if writer.bytes_written() - *synced_bytes >= SYNC_BYTES {
            *synced_bytes = writer.bytes_written();
            let file = writer.inner().get_ref().try_clone()?;
            self.sync(file).await?;
        }
        Ok(())
    }

    pub async fn end(&mut self) -> Attempt<()> {
        let Open { mut writer, extents, .. } = self.open.take().ok_or("no file is open")?;
        writer.finish()?;
        let file = writer.inner().get_ref().try_clone()?;
        drop(writer);
        let mut footer = Footer::read(&file)?;
        extents
            .iter()
            .try_for_each(|(group, leaf, extent)| footer.set_extent(*group, *leaf, extent))?;
        footer.rewrite(&file, &self.layout.spelt, &self.layout.metadata)?;
        self.sync(file).await
    }

    async fn sync(&mut self, file: File) -> Attempt<()> {
        self.syncs.push_back(SpawnedTask::spawn_blocking(move || Ok(file.sync_all()?)));
        self.wait_for_syncs(MOST_SYNCS).await
    }

    /// Until only so many are `left`.
    pub async fn wait_for_syncs(&mut self, left: usize) -> Attempt<()> {
        while self.syncs.len() > left
            && let Some(sync) = self.syncs.pop_front()
        {
            joined(sync).await?;
        }
        Ok(())
    }
}

async fn joined<T: Send + 'static>(task: SpawnedTask<Attempt<T>>) -> Attempt<T> {
    task.join_unwind().await?
}
