//! One slice as bytes. The types are known to the reader, so a column costs a few words.
//!
//! ```text
//! | buffer | buffer | … | numbers | how many numbers | checksum of the numbers |
//! array    length, offset, null count, [offset of the nulls, buffer], buffers, buffer…, child…
//! buffer   its length; or for one that stays in memory, its number with the top bit set
//! ```
//!
//! Numbers are 64 bits, and each buffer starts at a multiple of [`ALIGNMENT`].

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use arrow::array::{ArrayData, AsArray, RecordBatch, UInt8Array, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::{DataType, UInt8Type};
use arrow::ipc::CompressionType;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use datafusion::common::Result;
use foldhash::HashMap;

use super::errors::cut_short;
use crate::payload::{Batch, child_types};
use crate::sorter::Shape;

/// Enough for every Arrow type to be read back without a copy.
pub(super) const ALIGNMENT: usize = 16;

const RESIDENT: u64 = 1 << 63;

/// A list of more buffers than this would be a large part of each slice that names it.
const MAX_RESIDENT_BUFFERS: usize = 64;

/// Buffers that many rows share. They stay in memory, and slices refer to them.
#[derive(Default)]
pub(crate) struct Residents(RwLock<Kept>);

impl Clone for Residents {
    fn clone(&self) -> Self {
        Self(self.read().clone().into())
    }
}

#[derive(Clone, Default)]
struct Kept {
    buffers: Vec<Buffer>,
    /// By address and length.
    numbers: HashMap<(usize, usize), usize>,
}

impl Residents {
    /// Keeps `buffers` if those that are new take at most `room`, and returns what they take.
    pub fn keep(&self, buffers: &[Buffer], room: usize) -> Option<usize> {
        let Kept { buffers: kept, numbers } =
            &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        let new: Vec<_> =
            buffers.iter().filter(|buffer| !numbers.contains_key(&identity(buffer))).collect();
        let bytes = new.iter().map(|buffer| buffer.capacity()).sum();
        (bytes <= room && buffers.len() <= MAX_RESIDENT_BUFFERS).then(|| {
            for buffer in new {
                numbers.insert(identity(buffer), kept.len());
                kept.push(buffer.clone());
            }
            bytes
        })
    }

    /// The addresses of their allocations, which are paid for already.
    pub fn allocations(&self) -> Vec<usize> {
        self.read().buffers.iter().map(|buffer| buffer.data_ptr().as_ptr() as usize).collect()
    }

    fn read(&self) -> RwLockReadGuard<'_, Kept> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

fn identity(buffer: &Buffer) -> (usize, usize) {
    (buffer.as_ptr() as usize, buffer.len())
}

/// How the slices of some runs are encoded.
#[derive(Clone)]
pub(crate) struct Format {
    pub(super) shape: Arc<Shape>,
    compression: Option<CompressionType>,
    pub residents: Residents,
}

impl Format {
    pub(super) fn new(shape: &Arc<Shape>, compression: Option<CompressionType>) -> Self {
        Self { shape: Arc::clone(shape), compression, residents: Residents::default() }
    }

    /// Appends `batch`, which must own its buffers, to `out`. Returns its size before compression.
    pub(super) fn encode(&self, batch: &Batch, out: &mut Vec<u8>) -> Result<usize> {
        let start = out.len();
        let mut encoder =
            Encoder { out, numbers: vec![batch.rows as u64], kept: &self.residents.read() };
        batch.columns.iter().for_each(|column| encoder.array(&column.to_data()));
        let Encoder { mut numbers, .. } = encoder;
        numbers.resize(numbers.len().next_multiple_of(2), 0);
        numbers.extend([numbers.len() as u64, checksum(&numbers)]);
        out.extend_from_slice(bytemuck::cast_slice(&numbers));
        let len = out.len() - start;
        if self.compression.is_some() {
            // Arrow offers its codecs only as part of IPC.
            let bytes = UInt8Array::from(out.split_off(start));
            let bytes = RecordBatch::try_from_iter([("", Arc::new(bytes) as _)])?;
            let options = IpcWriteOptions::default().try_with_compression(self.compression)?;
            StreamWriter::try_new_with_options(&mut *out, bytes.schema_ref(), options)?
                .write(&bytes)?;
            out.resize(out.len().next_multiple_of(ALIGNMENT), 0);
        }
        Ok(len)
    }

    pub(super) fn decode(&self, mut stored: Buffer) -> Result<Batch> {
        if self.compression.is_some() {
            let batch = StreamDecoder::new().decode(&mut stored)?.ok_or_else(cut_short)?;
            let bytes =
                batch.columns().first().and_then(|bytes| bytes.as_primitive_opt::<UInt8Type>());
            stored = Buffer::from_slice_ref(bytes.ok_or_else(cut_short)?.values());
        }
        let decode = || {
            let words: &[u64] = bytemuck::try_cast_slice(&stored).ok()?;
            let (words, &[count, sum]) = words.split_last_chunk()?;
            let numbers = &words[words.len().checked_sub(count as usize)?..];
            (checksum(numbers) == sum).then_some(())?;
            let mut decoder = Decoder {
                stored: &stored,
                offset: 0,
                numbers: numbers.iter(),
                kept: &self.residents.read(),
            };
            let rows = decoder.number()?;
            let columns =
                self.shape.types.iter().map(|data_type| decoder.array(data_type).map(make_array));
            Some(Batch { columns: columns.collect::<Option<_>>()?, rows })
        };
        Ok(decode().ok_or_else(cut_short)?)
    }
}

fn checksum(numbers: &[u64]) -> u64 {
    numbers.iter().fold(1, |sum: u64, &number| {
        (sum ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    })
}

struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    numbers: Vec<u64>,
    kept: &'a Kept,
}

impl Encoder<'_> {
    fn array(&mut self, data: &ArrayData) {
        self.numbers
            .extend([data.len(), data.offset(), data.null_count()].map(|number| number as u64));
        if let Some(nulls) = data.nulls().filter(|nulls| nulls.null_count() > 0) {
            self.numbers.push(nulls.offset() as u64);
            self.buffer(nulls.buffer());
        }
        self.numbers.push(data.buffers().len() as u64);
        data.buffers().iter().for_each(|buffer| self.buffer(buffer));
        data.child_data().iter().for_each(|child| self.array(child));
    }

    fn buffer(&mut self, buffer: &Buffer) {
        if let Some(&number) = self.kept.numbers.get(&identity(buffer)) {
            return self.numbers.push(RESIDENT | number as u64);
        }
        self.numbers.push(buffer.len() as u64);
        self.out.extend_from_slice(buffer);
        self.out.resize(self.out.len().next_multiple_of(ALIGNMENT), 0);
    }
}

struct Decoder<'a> {
    stored: &'a Buffer,
    offset: usize,
    numbers: std::slice::Iter<'a, u64>,
    kept: &'a Kept,
}

impl Decoder<'_> {
    fn number(&mut self) -> Option<usize> {
        self.numbers.next().map(|&number| number as usize)
    }

    fn array(&mut self, data_type: &DataType) -> Option<ArrayData> {
        let (len, offset, mut nulls) = (self.number()?, self.number()?, None);
        if self.number()? > 0 {
            let first = self.number()?;
            nulls = Some(NullBuffer::new(BooleanBuffer::new(self.buffer()?, first, len)));
        }
        let buffers = (0..self.number()?).map(|_| self.buffer()).collect::<Option<_>>()?;
        let children = child_types(data_type)
            .into_iter()
            .map(|child| self.array(child))
            .collect::<Option<_>>()?;
        let data = ArrayData::builder(data_type.clone()).len(len).offset(offset).nulls(nulls);
        // SAFETY: these are the parts of a valid array of this type, which this process wrote to a
        // private file a moment ago. DataFusion trusts its own spill files in the same way.
        Some(unsafe { data.buffers(buffers).child_data(children).build_unchecked() })
    }

    fn buffer(&mut self) -> Option<Buffer> {
        let &number = self.numbers.next()?;
        if number & RESIDENT != 0 {
            return self.kept.buffers.get((number ^ RESIDENT) as usize).cloned();
        }
        let (start, len) = (self.offset, number as usize);
        self.offset += len.next_multiple_of(ALIGNMENT);
        (self.offset <= self.stored.len()).then(|| self.stored.slice_with_length(start, len))
    }
}
