//! The headers of a column chunk's pages.

use std::fs::File;

use bytes::Bytes;
use parquet::basic::{Encoding, PageType, Type as Physical};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::ColumnDescriptor;

use super::read_at;
use super::thrift::{self, I32, STRUCT, Struct};
use crate::errors::Attempt;

// The numbers of fields in `parquet.thrift`.
const KIND: i64 = 1;
const PLAIN_BYTES: i64 = 2;
const STORED_BYTES: i64 = 3;
const CHECKSUM: i64 = 4;
const DATA: i64 = 5;
const DICTIONARY: i64 = 7;
const DATA_V2: i64 = 8;
const VALUES: i64 = 1;
const V2_DEFINITION_BYTES: i64 = 5;
const V2_REPETITION_BYTES: i64 = 6;

/// Most headers take a few dozen bytes, but some hold whole values as statistics.
const USUAL_HEADER_BYTES: u64 = 256;
const MOST_HEADER_BYTES: u64 = 64 << 20;

pub struct Header(Struct);

impl Header {
    pub fn parse(bytes: &Bytes) -> Attempt<(Self, usize)> {
        let (fields, length) = Struct::parse_prefix(bytes)?;
        Ok((Self(fields), length))
    }

    fn read(file: &File, start: u64, end: u64) -> Attempt<(Self, usize)> {
        let mut length = USUAL_HEADER_BYTES;
        loop {
            let left = end.saturating_sub(start);
            let header = Self::parse(&read_at(file, start, length.min(left) as usize)?.into());
            if header.is_ok() || length >= left.min(MOST_HEADER_BYTES) {
                return header;
            }
            length *= 8;
        }
    }

    pub fn is_dictionary(&self) -> bool {
        self.0.get(DICTIONARY).is_some()
    }

    /// Its length when it is not compressed.
    pub fn plain_bytes(&self) -> Attempt<usize> {
        Ok(self.0.count(PLAIN_BYTES)?)
    }

    /// The number of its values' encoding, if it is a data page.
    pub fn encoding(&self) -> Option<i64> {
        let of = |page, number| self.0.child(page).ok()?.integer(number);
        of(DATA, 2).or_else(|| of(DATA_V2, 4))
    }

    fn values(&self) -> Attempt<usize> {
        let data = self.0.child(DATA).or_else(|_| self.0.child(DATA_V2));
        Ok(data.map_or(Ok(0), |data| data.count(VALUES))?)
    }

    /// An uncompressed data page of version 2 as one of version 1, whose levels start with their
    /// lengths. The header lacks its own. Any other page stays as it is.
    pub fn into_version_1(self, data: Bytes) -> Attempt<(Self, Bytes)> {
        let (Ok(about), Some(encoding)) = (self.0.child(DATA_V2), self.encoding()) else {
            return Ok((self, data));
        };
        let (mut rest, mut page) = (&data[..], Vec::with_capacity(data.len() + 8));
        for length in [about.count(V2_REPETITION_BYTES)?, about.count(V2_DEFINITION_BYTES)?] {
            if length > 0 {
                page.extend((length as u32).to_le_bytes());
                page.extend_from_slice(thrift::take(&mut rest, length)?);
            }
        }
        page.extend_from_slice(rest);
        let numbers = [self.values()? as i64, encoding, Encoding::RLE as i64, Encoding::RLE as i64];
        let about = (VALUES..).zip(numbers).fold(Struct::default(), |about, (field, number)| {
            about.with(field, I32, thrift::integer(number))
        });
        let header = Struct::default().with(KIND, I32, thrift::integer(PageType::DATA_PAGE as i64));
        Ok((Self(header.with(DATA, STRUCT, about.encode())), page.into()))
    }

    pub fn with_lengths(self, plain: usize, stored: usize) -> Self {
        let length = |bytes: usize| thrift::integer(bytes as i64);
        Self(self.0.with(PLAIN_BYTES, I32, length(plain)).with(STORED_BYTES, I32, length(stored)))
    }

    pub fn with_entries(self, entries: usize) -> Attempt<Self> {
        let about = self.0.child(DICTIONARY)?.with(VALUES, I32, thrift::integer(entries as i64));
        Ok(Self(self.0.with(DICTIONARY, STRUCT, about.encode())))
    }

    pub fn with_checksum(self, stored: &[u8]) -> Self {
        Self(self.0.with(CHECKSUM, I32, thrift::integer((crc32fast::hash(stored) as i32).into())))
    }

    pub fn encode(&self) -> Bytes {
        self.0.encode()
    }
}

/// What the headers of one chunk say.
pub struct Pages {
    /// With the offsets and the length that its pages really have. Several writers get them wrong.
    pub chunk: ColumnChunkMetaData,
    pub dictionary_bytes: usize,
    /// The values and the uncompressed bytes of each data page.
    pub data: Vec<(usize, usize)>,
    pub first_encoding: Option<i64>,
    pub has_checksums: bool,
}

impl Pages {
    /// No page reaches beyond `end`.
    pub fn scan(file: &File, chunk: &ColumnChunkMetaData, end: u64) -> Attempt<Self> {
        let offsets = chunk.dictionary_page_offset().into_iter().chain([chunk.data_page_offset()]);
        let start = offsets.filter(|&offset| offset > 0).min().unwrap_or(0) as u64;
        let (mut at, mut data_start, mut left) = (start, start, chunk.num_values());
        let (mut data, mut dictionary_bytes) = (Vec::new(), 0);
        let (mut first_encoding, mut has_checksums) = (None, false);
        while left > 0 {
            let (header, length) = Header::read(file, at, end)?;
            at = (at + length as u64).saturating_add(header.0.count(STORED_BYTES)? as u64);
            has_checksums |= header.0.get(CHECKSUM).is_some();
            if header.is_dictionary() && data.is_empty() {
                (data_start, dictionary_bytes) = (at, header.plain_bytes()?);
            } else {
                data.push((header.values()?, header.plain_bytes()?));
                left -= header.values()? as i64;
                first_encoding = first_encoding.or_else(|| header.encoding());
            }
        }
        if at > end || left < 0 {
            return Err(format!("the pages of {} are damaged", chunk.column_path()).into());
        }
        let chunk = (chunk.clone().into_builder())
            .set_dictionary_page_offset((data_start > start).then_some(start as i64))
            .set_data_page_offset(data_start as i64)
            .set_total_compressed_size((at - start) as i64)
            .build()?;
        Ok(Self { chunk, dictionary_bytes, data, first_encoding, has_checksums })
    }
}

/// The entries of a dictionary page, each as it is encoded.
pub fn entries<'a>(mut page: &'a [u8], leaf: &ColumnDescriptor) -> Attempt<Vec<&'a [u8]>> {
    let mut entries = Vec::new();
    while !page.is_empty() {
        let length = match leaf.physical_type() {
            Physical::BYTE_ARRAY => prefixed_length(page),
            Physical::INT32 | Physical::FLOAT => 4,
            Physical::INT64 | Physical::DOUBLE => 8,
            Physical::INT96 => 12,
            Physical::BOOLEAN | Physical::FIXED_LEN_BYTE_ARRAY => {
                leaf.type_length().max(1) as usize
            }
        };
        entries.push(page.split_off(..length).ok_or("a dictionary is damaged")?);
    }
    Ok(entries)
}

/// The length of bytes that start with their own, in four more.
pub fn prefixed_length(bytes: &[u8]) -> usize {
    4 + bytes.first_chunk().map_or(0, |&length| u32::from_le_bytes(length) as usize)
}
