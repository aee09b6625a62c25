//! Finding the messages of an Arrow IPC file or stream, and reading its batches in slices.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::{DataType, Field, Fields, Schema};
use arrow::ipc::MessageHeader;

use super::body::{Body, Room};
use super::slice::{Dictionaries, Slicer, dictionary_id};
use super::{Batches, flattened, shares};
use crate::errors::Attempt;
use crate::files::budget::{BATCH_BYTES, BATCH_ROWS};
use crate::files::format::flatbuffer::{self, MARKER};
use crate::files::format::{check_not_joined, footer_length, read_at};

const MAGIC: &[u8] = b"ARROW1";

pub struct Ipc {
    file: Arc<File>,
    pub schema: Schema,
    /// Where each dictionary and batch starts, in the order in which they apply, and a batch's rows.
    messages: Vec<(u64, Option<usize>)>,
    /// Whether a batch or the footer has keys and values of its own.
    pub has_other_metadata: bool,
}

impl Ipc {
    pub fn open(file: File) -> Attempt<Self> {
        let (length, is_stream) = (file.metadata()?.len(), read_at(&file, 0, 6)? != MAGIC);
        let (file, schema) = (Arc::new(file), Schema::empty());
        let mut ipc = Self { file, schema, messages: Vec::new(), has_other_metadata: false };
        if is_stream { ipc.list_stream(length) } else { ipc.list_file(length) }?;
        Ok(ipc)
    }

    /// Several streams may follow one another.
    fn list_stream(&mut self, length: u64) -> Attempt<()> {
        let (mut at, mut has_ended) = (0, false);
        while at < length {
            let (mut header, body) = self.header(at)?;
            if header.is_empty() {
                (at, has_ended) = (body, true);
            } else if at == 0 || std::mem::take(&mut has_ended) {
                let schema =
                    flatbuffer::schema(flatbuffer::message(&mut header)?.header_as_schema())?;
                if at > 0 && schema != self.schema {
                    return Err("it holds several streams whose schemas differ".into());
                }
                (self.schema, at) = (schema, body);
            } else {
                at = self.list_message(at)?;
            }
        }
        if at > length || !has_ended {
            return Err("it has no end marker, so it may have been cut short".into());
        }
        Ok(())
    }

    fn list_file(&mut self, length: u64) -> Attempt<()> {
        let end = length.saturating_sub(10);
        let tail = read_at(&self.file, end, 10)?;
        if &tail[4..] != MAGIC {
            return Err("it has no footer, so it may have been cut short".into());
        }
        let bytes = footer_length(u32::from_le_bytes(tail[..4].try_into()?))?;
        let start = end.checked_sub(bytes as u64).ok_or("its footer is longer than it is")?;
        let mut bytes = read_at(&self.file, start, bytes)?;
        let footer = flatbuffer::footer(&mut bytes)?;
        self.schema = flatbuffer::schema(footer.schema())?;
        self.has_other_metadata =
            footer.custom_metadata().is_some_and(|entries| !entries.is_empty());
        let blocks = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
        let ends = blocks.clone().map(|block| {
            block
                .offset()
                .saturating_add(block.metaDataLength().into())
                .saturating_add(block.bodyLength())
        });
        // An end marker may lie between the last message and the footer.
        let gap = start.saturating_sub(ends.max().unwrap_or(0) as u64);
        [gap, gap.saturating_sub(8)]
            .into_iter()
            .try_for_each(|at| check_not_joined(&self.file, at, MAGIC))?;
        blocks.into_iter().try_for_each(|block| self.list_message(block.offset() as u64).map(drop))
    }

    /// Returns where it ends.
    fn list_message(&mut self, at: u64) -> Attempt<u64> {
        let (mut header, body) = self.header(at)?;
        let message = flatbuffer::message(&mut header)?;
        let rows = match message.header_as_record_batch() {
            Some(batch) => Some(usize::try_from(batch.length())?),
            None if message.header_type() == MessageHeader::DictionaryBatch => None,
            None => return Err("it has a message that is neither a batch nor a dictionary".into()),
        };
        self.messages.push((at, rows));
        self.has_other_metadata |=
            message.custom_metadata().is_some_and(|entries| !entries.is_empty());
        Ok(body + u64::try_from(message.bodyLength())?)
    }

    /// The flatbuffer of the message `at`, which is empty for an end marker, and where its body starts.
    fn header(&self, at: u64) -> Attempt<(Vec<u8>, u64)> {
        // The oldest files have the length without the marker.
        let start = if read_at(&self.file, at, 4)? == MARKER { at + 8 } else { at + 4 };
        let length =
            footer_length(u32::from_le_bytes(read_at(&self.file, start - 4, 4)?[..].try_into()?))?;
        Ok((read_at(&self.file, start, length)?, start + length as u64))
    }

    pub fn rows(&self) -> usize {
        self.messages.iter().filter_map(|message| message.1).fold(0, usize::saturating_add)
    }

    /// Calls `visit` with the id and the values of each dictionary, as they come.
    pub fn visit_dictionaries(
        &self,
        mut visit: impl FnMut(i64, &ArrayRef) -> Attempt<()>,
    ) -> Attempt<()> {
        let (mut dictionaries, room) = (HashMap::new(), Room { bytes: usize::MAX, folder: None });
        for &(at, _) in self.messages.iter().filter(|message| message.1.is_none()) {
            let (id, values) = self.apply_dictionary(at, &mut dictionaries, &room)?;
            visit(id, &values)?;
        }
        Ok(())
    }

    /// Returns its id and its own values, which may be an addition to those before.
    fn apply_dictionary(
        &self,
        at: u64,
        known: &mut Dictionaries,
        room: &Room,
    ) -> Attempt<(i64, ArrayRef)> {
        let (mut header, start) = self.header(at)?;
        let message = flatbuffer::message(&mut header)?.header_as_dictionary_batch();
        let (message, batch) = message
            .and_then(|message| Some((message, message.data()?)))
            .ok_or("a dictionary is damaged")?;
        let fields = self.schema.flattened_fields();
        let user = fields.into_iter().find(|field| dictionary_id(field) == Some(message.id()));
        let Some(DataType::Dictionary(_, values)) = user.map(Field::data_type) else {
            return Err("a dictionary belongs to no column".into());
        };
        let (body, field) =
            (Body::new(&self.file, start, batch, room)?, Field::new("", *values.clone(), true));
        let values =
            Slicer::new(&body, known, usize::MAX).array(&field, 0..batch.length().try_into()?)?;
        let earlier = known.remove(&message.id()).filter(|_| message.isDelta());
        let all =
            earlier.map_or(Ok(Arc::clone(&values)), |earlier| concat(&[&earlier, &values]))?;
        known.insert(message.id(), all);
        Ok((message.id(), values))
    }

    /// The `rows`, with about `budget` bytes held. A larger compressed batch is unpacked in `folder`.
    pub fn batches(self, rows: Range<usize>, budget: usize, folder: Option<PathBuf>) -> Batches {
        let lengths = self.messages.iter().map(|message| message.1.unwrap_or(0));
        let (wanted, room) = (shares(lengths, rows), Room { bytes: budget / 2, folder });
        let (mut dictionaries, mut passed) = (HashMap::new(), 0);
        flattened(wanted.into_iter().map(move |(number, rows)| {
            let before = &self.messages[std::mem::replace(&mut passed, number)..number];
            for &(at, _) in before.iter().filter(|message| message.1.is_none()) {
                self.apply_dictionary(at, &mut dictionaries, &room)?;
            }
            let (mut header, start) = self.header(self.messages[number].0)?;
            let batch = flatbuffer::message(&mut header)?.header_as_record_batch();
            let body = Body::new(&self.file, start, batch.ok_or("a batch is damaged")?, &room)?;
            Ok(slices(body, self.schema.fields().clone(), dictionaries.clone(), rows))
        }))
    }
}

fn slices(
    body: Body,
    fields: Fields,
    dictionaries: Dictionaries,
    mut rows: Range<usize>,
) -> Batches {
    let mut length = BATCH_ROWS;
    Box::new(std::iter::from_fn(move || {
        while !rows.is_empty() {
            let slice = rows.start..rows.end.min(rows.start + length);
            let allowance = if slice.len() == 1 { usize::MAX } else { BATCH_BYTES };
            let mut slicer = Slicer::new(&body, &dictionaries, allowance);
            let column = |field: &Arc<Field>| {
                Ok((field.name().clone(), slicer.array(field, slice.clone())?))
            };
            let columns: Attempt<Vec<_>> = fields.iter().map(column).collect();
            match slicer.allowance {
                None => length = slice.len() / 2,
                Some(left) => {
                    rows.start = slice.end;
                    length =
                        if left > BATCH_BYTES / 2 { BATCH_ROWS.min(2 * length) } else { length };
                    return Some(
                        columns.and_then(|columns| Ok(RecordBatch::try_from_iter(columns)?)),
                    );
                }
            }
        }
        None
    }))
}
