//! A Parquet footer. It stays encoded, which takes a fraction of the memory, and is decoded in parts.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;

use bytes::Bytes;
use parquet::file::metadata::{ParquetMetaDataOptions, ParquetMetaDataReader, RowGroupMetaData};
use parquet::schema::types::SchemaDescPtr;

use super::thrift::{self, BINARY, DOUBLE, I32, I64, LIST, STRUCT, Struct};
use super::{MOST_LEAVES, MOST_LEVELS, Metadata, footer_length, read_at, too_deep, too_wide};
use crate::errors::Attempt;

pub const MAGIC: &[u8] = b"PAR1";

// The numbers of fields in `parquet.thrift`.
const FILE_VERSION: i64 = 1;
const FILE_SCHEMA: i64 = 2;
const FILE_ROWS: i64 = 3;
const FILE_GROUPS: i64 = 4;
const FILE_METADATA: i64 = 5;
const FILE_ENCRYPTION: i64 = 8;
const ELEMENT_CHILDREN: i64 = 5;
const GROUP_CHUNKS: i64 = 1;
const GROUP_ROWS: i64 = 3;
const CHUNK_ABOUT: i64 = 3;
const ABOUT_METADATA: i64 = 8;
const ABOUT_EXTENT: i64 = 17;

// Parquet's crate is shown no other fields. It fails on some writers' statistics, and on private fields
// whose numbers the format has since given to others. These are the sizes, offsets, codecs and encodings.
const NEEDED_GROUP: [(i64, u8); 2] = [(2, I64), (GROUP_ROWS, I64)];
const NEEDED_CHUNK: [(i64, u8); 6] =
    [(1, BINARY), (2, I64), (4, I64), (5, I32), (6, I64), (7, I32)];
#[rustfmt::skip]
const NEEDED_ABOUT: [(i64, u8); 12] = [
    (1, I32), (2, LIST), (4, I32), (5, I64), (6, I64), (7, I64), (9, I64), (11, I64), (14, I64),
    (15, I32), (16, STRUCT), (ABOUT_EXTENT, STRUCT),
];

pub struct Footer {
    /// Where it lies in the file.
    pub start: u64,
    fields: Struct,
    groups: Vec<Bytes>,
}

/// The statistics of one chunk of geometries.
pub struct Extent {
    /// The least and the greatest x, y, z and m. Those that no geometry has are `None`.
    pub ranges: [Option<[f64; 2]>; 4],
    pub types: Vec<i32>,
}

impl Footer {
    pub fn read(file: &File) -> Attempt<Self> {
        let end = file.metadata()?.len().saturating_sub(8);
        let tail = read_at(file, end, 8)?;
        if &tail[4..] != MAGIC {
            return Err("it does not end as Parquet does, so it may have been cut short".into());
        }
        let length = footer_length(u32::from_le_bytes(tail[..4].try_into()?))?;
        let start = end.checked_sub(length as u64).ok_or("its footer is longer than it is")?;
        let fields = Struct::parse(&read_at(file, start, length)?.into())?;
        if fields.get(FILE_ENCRYPTION).is_some() {
            return Err("it has encrypted columns".into());
        }
        Ok(Self { start, groups: fields.list(FILE_GROUPS)?, fields })
    }

    /// The schema's elements as they are encoded, for each top-level column. It checks the limits.
    pub fn columns(&self) -> Attempt<Vec<Vec<Bytes>>> {
        let (mut columns, mut awaited, mut leaves) = (Vec::new(), Vec::<i64>::new(), 0);
        let elements = self.fields.list(FILE_SCHEMA)?;
        for (number, element) in elements.iter().enumerate() {
            let children = Struct::parse(element)?.integer(ELEMENT_CHILDREN).unwrap_or(0);
            if !(0..elements.len() as i64).contains(&children)
                || awaited.is_empty() != (number == 0)
            {
                return Err("its schema is damaged".into());
            }
            if awaited.len() == 1 {
                columns.push(Vec::new());
            }
            columns.last_mut().into_iter().for_each(|column| column.push(element.clone()));
            awaited.last_mut().into_iter().for_each(|siblings| *siblings -= 1);
            leaves += usize::from(children == 0);
            match () {
                () if awaited.len() > MOST_LEVELS => return Err(too_deep().into()),
                () if leaves > MOST_LEAVES => return Err(too_wide().into()),
                () => awaited.push(children),
            }
            while awaited.pop_if(|children| *children == 0).is_some() {}
        }
        Ok(columns)
    }

    pub fn schema(&self) -> Attempt<SchemaDescPtr> {
        self.columns()?;
        let elements = self.fields.get(FILE_SCHEMA).cloned().ok_or("it has no schema")?;
        let alone = Struct::default().with(FILE_SCHEMA, LIST, elements);
        Ok(ParquetMetaDataReader::decode_schema(&alone.encode())?)
    }

    pub fn metadata(&self) -> Attempt<Metadata> {
        let entry = |entry: &Bytes| {
            let entry = Struct::parse(entry)?;
            Ok((entry.binary(1).unwrap_or_default().to_vec(), entry.binary(2).map(<[u8]>::to_vec)))
        };
        self.fields.list(FILE_METADATA)?.iter().map(entry).collect()
    }

    /// Of each row group. Some writers leave the file's own count at zero.
    pub fn rows(&self) -> Attempt<Vec<usize>> {
        self.groups.iter().map(|group| Ok(Struct::parse(group)?.count(GROUP_ROWS)?)).collect()
    }

    pub fn group(&self, number: usize, schema: &SchemaDescPtr) -> Attempt<RowGroupMetaData> {
        let needed = |chunk: &Bytes| {
            let chunk = Struct::parse(chunk)?;
            let about = chunk.child(CHUNK_ABOUT)?.only(&NEEDED_ABOUT).encode();
            Ok(chunk.only(&NEEDED_CHUNK).with(CHUNK_ABOUT, STRUCT, about).encode())
        };
        let group = Struct::parse(&self.groups[number])?;
        let chunks = group.list(GROUP_CHUNKS)?.iter().map(needed).collect::<Attempt<Vec<_>>>()?;
        let group =
            group.only(&NEEDED_GROUP).with(GROUP_CHUNKS, LIST, thrift::list(STRUCT, &chunks));
        let alone = Struct::default()
            .with(FILE_VERSION, I32, thrift::integer(1))
            .with(FILE_ROWS, I64, thrift::integer(0))
            .with(FILE_GROUPS, LIST, thrift::list(STRUCT, &[group.encode()]));
        let options = ParquetMetaDataOptions::new().with_schema(Arc::clone(schema));
        let footer =
            ParquetMetaDataReader::decode_metadata_with_options(&alone.encode(), Some(&options))?;
        let group = footer.into_builder().take_row_groups().remove(0);
        // Rows beyond the count would be passed over by a reader of a part.
        let mut flat =
            group.columns().iter().filter(|chunk| chunk.column_descr().max_rep_level() == 0);
        if flat.any(|chunk| chunk.num_values() != group.num_rows()) {
            return Err("a row group has another number of rows than it says".into());
        }
        Ok(group)
    }

    /// Whether a chunk of this row group has keys and values of its own.
    pub fn has_chunk_metadata(&self, group: usize) -> Attempt<bool> {
        for chunk in Struct::parse(&self.groups[group])?.list(GROUP_CHUNKS)? {
            if !Struct::parse(&chunk)?.child(CHUNK_ABOUT)?.list(ABOUT_METADATA)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn set_extent(&mut self, group: usize, leaf: usize, extent: &Extent) -> Attempt<()> {
        let types: Vec<_> = extent.types.iter().map(|&kind| thrift::integer(kind.into())).collect();
        let mut statistics = Struct::default().with(2, LIST, thrift::list(I32, &types));
        if let [Some(_), Some(_), ..] = extent.ranges {
            let mut bounds = Struct::default();
            for (axis, range) in (0..).zip(extent.ranges) {
                for (number, bound) in (2 * axis + 1..).zip(range.into_iter().flatten()) {
                    bounds = bounds.with(number, DOUBLE, bound.to_le_bytes().to_vec());
                }
            }
            statistics = statistics.with(1, STRUCT, bounds.encode());
        }
        let fields = Struct::parse(&self.groups[group])?;
        let mut chunks = fields.list(GROUP_CHUNKS)?;
        let chunk = Struct::parse(&chunks[leaf])?;
        let about = chunk.child(CHUNK_ABOUT)?.with(ABOUT_EXTENT, STRUCT, statistics.encode());
        chunks[leaf] = chunk.with(CHUNK_ABOUT, STRUCT, about.encode()).encode();
        self.groups[group] =
            fields.with(GROUP_CHUNKS, LIST, thrift::list(STRUCT, &chunks)).encode();
        Ok(())
    }

    /// Replaces the footer of `file`. Where `columns` has an encoding, that replaces the column's.
    pub fn rewrite(
        self,
        mut file: &File,
        columns: &[Option<Vec<Bytes>>],
        metadata: &Metadata,
    ) -> Attempt<()> {
        let mut elements = self.fields.list(FILE_SCHEMA)?;
        elements.truncate(1);
        for (written, original) in self.columns()?.iter().zip(columns) {
            elements.extend_from_slice(original.as_ref().unwrap_or(written));
        }
        let mut fields = (self.fields)
            .with(FILE_SCHEMA, LIST, thrift::list(STRUCT, &elements))
            .with(FILE_GROUPS, LIST, thrift::list(STRUCT, &self.groups));
        let entry = |(key, value): &(Vec<u8>, Option<Vec<u8>>)| {
            let entry = Struct::default().with(1, BINARY, thrift::binary(key));
            value.iter().fold(entry, |entry, value| entry.with(2, BINARY, thrift::binary(value)))
        };
        if !metadata.is_empty() {
            let entries: Vec<_> = metadata.iter().map(|pair| entry(pair).encode()).collect();
            fields = fields.with(FILE_METADATA, LIST, thrift::list(STRUCT, &entries));
        }
        let bytes = fields.encode();
        let length = footer_length(bytes.len().try_into()?)? as u32;
        file.seek(SeekFrom::Start(self.start))?;
        file.write_all(&bytes)?;
        file.write_all(&[&length.to_le_bytes(), MAGIC].concat())?;
        Ok(file.set_len(self.start + u64::from(length) + 8)?)
    }
}
