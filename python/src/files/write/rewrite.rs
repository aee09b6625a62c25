//! What Parquet's crate cannot write, put into a chunk's pages afterwards: checksums, a dictionary that
//! has all of a column's categories in their order, and pages of version 1 with a dictionary of values
//! of fixed length.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, PageType, Repetition, Type as Physical};
use parquet::column::page_store::{PageKey, PageStore, PageStoreArgs, PageStoreFactory};
use parquet::column::writer::{ColumnCloseResult, get_column_writer, get_typed_column_writer};
use parquet::data_type::FixedLenByteArrayType;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::{ColumnDescriptor, ColumnPath, Type};

use crate::errors::Attempt;
use crate::files::describe::storage::Storage;
use crate::files::format::pages::{Header, entries, prefixed_length};
use crate::files::format::thrift::{take, unsigned, varint};

/// An encoder's pages, each as its header and then its data, and the sum of their lengths.
#[derive(Clone, Debug, Default)]
pub struct Collected(Arc<Mutex<(Vec<Bytes>, usize)>>);

impl Collected {
    fn lock(&self) -> MutexGuard<'_, (Vec<Bytes>, usize)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PageStoreFactory for Collected {
    fn create(&self, _: &PageStoreArgs<'_>) -> Result<Box<dyn PageStore>, ParquetError> {
        Ok(Box::new(self.clone()))
    }
}

impl PageStore for Collected {
    fn put(&mut self, value: Bytes) -> Result<PageKey, ParquetError> {
        let (pieces, bytes) = &mut *self.lock();
        *bytes += value.len();
        pieces.push(value);
        Ok(PageKey::new(pieces.len() as u64 - 1))
    }

    fn take(&mut self, key: PageKey) -> Result<Bytes, ParquetError> {
        Ok(std::mem::take(&mut self.lock().0[key.get() as usize]))
    }

    fn memory_size(&self) -> usize {
        self.lock().1
    }
}

pub struct Rewrite {
    has_checksums: bool,
    /// As a dictionary page has them.
    categories: Vec<u8>,
    /// The crate gives values of fixed length a dictionary only in pages of version 2, which not all
    /// readers know.
    pub is_from_version_2: bool,
    codec: Compression,
}

impl Rewrite {
    /// `None` where the encoder's pages will do.
    pub fn new(storage: &Storage, physical: Physical, codec: Compression) -> Option<Self> {
        let kept = storage.categories.as_ref().filter(|categories| !categories.are_too_many());
        let categories = kept.map(|categories| categories.entries.concat()).unwrap_or_default();
        let has_checksums = storage.has_checksums;
        let is_from_version_2 = physical == Physical::FIXED_LEN_BYTE_ARRAY
            && storage.has_dictionary == Some(true)
            && !storage.has_many_values;
        Some(Self { has_checksums, categories, is_from_version_2, codec })
            .filter(|rewrite| has_checksums || rewrite.compresses())
    }

    /// If so, the encoder must leave its pages uncompressed.
    pub fn compresses(&self) -> bool {
        self.is_from_version_2 || !self.categories.is_empty()
    }

    pub fn category_bytes(&self) -> usize {
        self.categories.len()
    }

    /// The chunk's bytes, and what the footer is to say of them.
    pub fn apply(
        &self,
        collected: &Collected,
        mut close: ColumnCloseResult,
    ) -> Attempt<(Bytes, ColumnCloseResult)> {
        let (pieces, length) = std::mem::take(&mut *collected.lock());
        let page = |pair: &[Bytes]| Ok((Header::parse(&pair[0])?.0, pair[1].clone()));
        let mut pages = pieces.chunks_exact(2).map(page).collect::<Attempt<Vec<_>>>()?;
        drop(pieces);
        pages.sort_by_key(|(header, _)| !header.is_dictionary());

        let (mut bytes, mut plain_bytes, mut places) = (Vec::with_capacity(length), 0, Vec::new());
        let mut spans = Vec::new();
        for (mut header, mut data) in pages {
            (header, data) = header.into_version_1(data)?;
            if !self.categories.is_empty() {
                let leaf = close.metadata.column_descr();
                if header.is_dictionary() {
                    let count;
                    (data, count, places) = self.dictionary(&data, leaf)?;
                    header = header.with_entries(count)?;
                } else if header.encoding() == Some(Encoding::RLE_DICTIONARY as i64) {
                    data = renumbered(&data, &places, leaf)?.into();
                }
            }
            if self.compresses() {
                let plain = data.len();
                data = compressed(data, self.codec)?;
                header = header.with_lengths(plain, data.len());
            }
            if self.has_checksums {
                header = header.with_checksum(&data);
            }
            let encoded = header.encode();
            if !header.is_dictionary() {
                spans.push((bytes.len() as i64, (encoded.len() + data.len()) as i32));
            }
            plain_bytes += encoded.len() + header.plain_bytes()?;
            bytes.extend_from_slice(&encoded);
            bytes.extend_from_slice(&data);
        }

        let locations = close.offset_index.iter_mut().flat_map(|index| &mut index.page_locations);
        locations
            .zip(&spans)
            .for_each(|(page, &span)| (page.offset, page.compressed_page_size) = span);
        close.bytes_written = bytes.len() as u64;
        let mut counts = close.metadata.page_encoding_stats().cloned().unwrap_or_default();
        for count in counts.iter_mut().filter(|count| count.page_type == PageType::DATA_PAGE_V2) {
            count.page_type = PageType::DATA_PAGE;
        }
        close.metadata = (close.metadata.into_builder())
            .set_page_encoding_stats(counts)
            .set_compression(self.codec)
            .set_dictionary_page_offset((spans[0].0 > 0).then_some(0))
            .set_data_page_offset(spans[0].0)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(plain_bytes as i64)
            .build()?;
        Ok((bytes.into(), close))
    }

    /// The categories and then what else `own` has; their number; and the new place of each of `own`.
    fn dictionary(&self, own: &[u8], leaf: &ColumnDescriptor) -> Attempt<(Bytes, usize, Vec<u32>)> {
        let mut page = self.categories.clone();
        let mut known: HashMap<_, _> =
            entries(&self.categories, leaf)?.into_iter().zip(0..).collect();
        let place = |entry| {
            let next = known.len() as u32;
            *known.entry(entry).or_insert_with(|| {
                page.extend_from_slice(entry);
                next
            })
        };
        let places = entries(own, leaf)?.into_iter().map(place).collect();
        Ok((page.into(), known.len(), places))
    }
}

/// A data page with each index replaced by its place. After the levels come the indices' width in
/// bits, and runs: of one repeated index, or of groups of eight that are packed.
fn renumbered(page: &[u8], places: &[u32], leaf: &ColumnDescriptor) -> Attempt<Vec<u8>> {
    let mut rest = page;
    for _ in [leaf.max_rep_level(), leaf.max_def_level()].into_iter().filter(|&level| level > 0) {
        let length = prefixed_length(rest);
        take(&mut rest, length)?;
    }
    let mut new = page[..page.len() - rest.len()].to_vec();
    let from = usize::from(take(&mut rest, 1)?[0]);
    let to = places.iter().max().map_or(1, |most| most.max(&1).ilog2() as usize + 1);
    new.push(to as u8);
    while !rest.is_empty() {
        let run = varint(&mut rest)?;
        new.extend(unsigned(run));
        let count = if run & 1 == 1 { 8 * (run >> 1) as usize } else { 1 };
        let (old, start) = (take(&mut rest, (count * from).div_ceil(8))?, new.len());
        let length = (count * to).div_ceil(8);
        new.resize(start + length + 8, 0);
        for index in 0..count {
            let (at, mut word) = (index * from, [0; 8]);
            word.iter_mut().zip(&old[at / 8..]).for_each(|(byte, old)| *byte = *old);
            let place = places[(u64::from_le_bytes(word) >> (at % 8) & ((1 << from) - 1)) as usize];
            let word = (u64::from(place) << (index * to % 8)).to_le_bytes();
            new[start + index * to / 8..]
                .iter_mut()
                .zip(word)
                .for_each(|(byte, bits)| *byte |= bits);
        }
        new.truncate(start + length);
    }
    Ok(new)
}

/// The crate keeps its codecs to itself, but a page of one required value of fixed length is just that
/// value, compressed.
fn compressed(page: Bytes, codec: Compression) -> Attempt<Bytes> {
    let leaf = Type::primitive_type_builder("", Physical::FIXED_LEN_BYTE_ARRAY)
        .with_repetition(Repetition::REQUIRED)
        .with_length(page.len().try_into()?);
    let leaf = ColumnDescriptor::new(Arc::new(leaf.build()?), 0, 0, ColumnPath::from(""));
    let properties = WriterProperties::builder()
        .set_compression(codec)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None);
    let mut sink = TrackedWrite::new(Vec::new());
    let pages = Box::new(SerializedPageWriter::new(&mut sink));
    let writer = get_column_writer(Arc::new(leaf), Arc::new(properties.build()), pages);
    let mut writer = get_typed_column_writer::<FixedLenByteArrayType>(writer);
    writer.write_batch(&[parquet::data_type::ByteArray::from(page).into()], None, None)?;
    writer.close()?;
    let written = Bytes::from(sink.into_inner()?);
    Ok(written.slice(Header::parse(&written)?.1..))
}
