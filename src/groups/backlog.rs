//! Batches that wait for the end of their group: in memory while the pool allows, and then on disk.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::buffer::Buffer;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SpillFile;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::resources::{Resources, columns_of, named};
use crate::execution::Claim;
use crate::payload::{Copying, Rows, held_bytes, moved_bytes};
use crate::version::{Sink, disk_manager};

/// This many batches are not charged. Any group may lie across two, and most do no more.
const FREE_BATCHES: usize = 2;

/// What becomes of batches for which the pool has no room.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overflow {
    /// Without a disk they are held all the same, as DataFusion's windows hold theirs.
    Spills,
    /// For a group whose result is as large as its rows.
    Fails,
}

/// It is filled, and then emptied to the end before it is filled again.
pub(super) struct Backlog {
    resources: Resources,
    overflow: Overflow,
    /// The earliest batches, each with what it is charged.
    held: VecDeque<(RecordBatch, usize)>,
    held_bytes: usize,
    claim: Option<Claim>,
    writer: Option<Writer>,
    reader: Option<Reader>,
}

struct Writer {
    file: Arc<dyn SpillFile>,
    sink: Sink,
    encoder: StreamWriter<Vec<u8>>,
    batches: usize,
}

struct Reader {
    /// Dropping it deletes it.
    _file: Arc<dyn SpillFile>,
    bytes: BoxStream<'static, Result<Bytes>>,
    unread: Buffer,
    decoder: StreamDecoder,
    batches: usize,
}

impl Backlog {
    pub fn new(resources: &Resources, overflow: Overflow) -> Self {
        let (resources, held) = (resources.clone(), VecDeque::new());
        Self { resources, overflow, held, held_bytes: 0, claim: None, writer: None, reader: None }
    }

    pub async fn push(&mut self, batch: RecordBatch) -> Result<()> {
        if self.writer.is_none() && self.try_hold(&batch)? {
            return Ok(());
        }
        self.write(batch).await.map_err(|error| self.failed("write", error))
    }

    /// The earliest batch, if there is any.
    pub async fn pop(&mut self) -> Result<Option<RecordBatch>> {
        if let Some((batch, bytes)) = self.held.pop_front() {
            self.held_bytes -= bytes;
            self.claim.iter_mut().for_each(|claim| claim.shrink_to(self.held_bytes));
            return Ok(Some(batch));
        }
        if let Some(Writer { file, mut sink, mut encoder, batches }) = self.writer.take() {
            // A batch with no body is decoded only once something follows it.
            encoder.finish()?;
            let finished = async { sink.write(encoder.get_mut()).await.and(sink.finish().await) };
            finished.await.map_err(|error| self.failed("write", error))?;
            let bytes = file.read_stream().map_err(|error| self.failed("read", error))?;
            let (unread, decoder) = (Buffer::default(), StreamDecoder::new());
            self.reader = Some(Reader { _file: file, bytes, unread, decoder, batches });
        }
        let Some(reader) = &mut self.reader else { return Ok(None) };
        let batch = reader.next().await;
        self.reader.take_if(|reader| reader.batches == 0);
        batch.map(Some).map_err(|error| self.failed("read", error))
    }

    fn try_hold(&mut self, batch: &RecordBatch) -> Result<bool> {
        let mut bytes = 0;
        if self.held.len() >= FREE_BATCHES {
            let before = self.held.back().map_or(&[][..], |(before, _)| before.columns());
            bytes = batch
                .columns()
                .iter()
                .zip(before)
                .map(|(column, before)| added_bytes(column, before))
                .sum();
            let (resources, wanted) = (&self.resources, self.held_bytes + bytes);
            let claim = self.claim.get_or_insert_with(|| resources.spare_claim());
            if !claim.may_hold(wanted) {
                match self.overflow {
                    Overflow::Fails => claim.require(wanted)?,
                    _ if disk_manager(&resources.context).tmp_files_enabled() => return Ok(false),
                    Overflow::Spills => bytes = 0,
                }
            }
        }
        self.held.push_back((batch.clone(), bytes));
        self.held_bytes += bytes;
        Ok(true)
    }

    async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let (Resources { context, metrics, name, .. }, schema) = (&self.resources, batch.schema());
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => {
                let compression = context.session_config().spill_compression().into();
                let options = IpcWriteOptions::default().try_with_compression(compression)?;
                let encoder = StreamWriter::try_new_with_options(Vec::new(), &schema, options)?;
                let file = disk_manager(context).create_tmp_file(name)?;
                let sink = Sink::open(&file).await?;
                metrics.spill.spill_file_count.add(1);
                self.writer.insert(Writer { file, sink, encoder, batches: 0 })
            }
        };
        // The encoder would write all of every buffer that the rows refer to.
        let own = Rows::of([&columns_of(batch)]).to_batch(None, Copying::ALL)?;
        writer.encoder.write(&named(&schema, own.columns, own.rows)?)?;
        let bytes = writer.encoder.get_mut();
        metrics.spill.spilled_rows.add(own.rows);
        metrics.spill.spilled_bytes.add(bytes.len());
        writer.sink.write(bytes).await?;
        bytes.clear();
        writer.batches += 1;
        Ok(())
    }

    fn failed(&self, verb: &str, error: DataFusionError) -> DataFusionError {
        error.context(format!("{} could not {verb} a spill file", self.resources.name))
    }
}

/// What holding `column` adds to holding the one `before` it, with which it may share a dictionary.
fn added_bytes(column: &ArrayRef, before: &ArrayRef) -> usize {
    let values =
        |array: &ArrayRef| array.as_any_dictionary_opt().map(|array| array.values().to_data());
    let is_shared =
        values(column).zip(values(before)).is_some_and(|(own, other)| own.ptr_eq(&other));
    (if is_shared { moved_bytes } else { held_bytes })(column, 0..column.len())
}

impl Reader {
    async fn next(&mut self) -> Result<RecordBatch> {
        loop {
            if let Some(batch) = self.decoder.decode(&mut self.unread)? {
                self.batches -= 1;
                return Ok(batch);
            }
            let bytes = self.bytes.try_next().await?;
            self.unread = bytes.ok_or_else(|| exec_datafusion_err!("it was cut short"))?.into();
        }
    }
}
