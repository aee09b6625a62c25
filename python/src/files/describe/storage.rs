//! What makes a leaf small and quick to read, and the order of its categories.

use std::collections::HashSet;
use std::sync::Arc;

use parquet::basic::{Compression, Encoding, Type as Physical};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::ColumnPath;

use crate::errors::Attempt;

/// A chunk has few values if its dictionary is stored in this many bytes, and if uncompressed it has no
/// more than this besides its indices. Large values may compress to almost nothing.
const SMALL_DICTIONARY_BYTES: i64 = 16 << 10;
const SMALL_CHUNK_BYTES: i64 = 128 << 10;
/// Every row group repeats all categories, so more than this are kept only if their order counts.
const MOST_CATEGORY_BYTES: usize = 8 << 20;

/// The default is that of a leaf of which nothing is known.
#[derive(Default)]
pub struct Storage {
    pub codec: Option<Compression>,
    pub has_dictionary: Option<bool>,
    /// Of values outside a dictionary, unless that is plain.
    pub encoding: Option<Encoding>,
    /// Of the largest, when it is not compressed.
    pub dictionary_bytes: usize,
    pub has_many_values: bool,
    pub has_filter: bool,
    pub has_checksums: bool,
    pub categories: Option<Categories>,
}

impl Storage {
    pub fn observe(&mut self, chunk: &ColumnChunkMetaData) {
        use Encoding::*;
        let is_dictionary = |used| matches!(used, PLAIN_DICTIONARY | RLE_DICTIONARY);
        let is_special = |used: &_| {
            matches!(
                used,
                DELTA_BINARY_PACKED
                    | DELTA_LENGTH_BYTE_ARRAY
                    | DELTA_BYTE_ARRAY
                    | BYTE_STREAM_SPLIT
            )
        };
        let dictionary = chunk
            .dictionary_page_offset()
            .map(|start| chunk.data_page_offset().saturating_sub(start));
        self.codec = self.codec.or(Some(chunk.compression()));
        self.has_dictionary = self.has_dictionary.max(Some(chunk.encodings().any(is_dictionary)));
        self.encoding = self.encoding.or(chunk.encodings().find(is_special));
        self.has_many_values |= dictionary.is_none_or(|bytes| bytes > SMALL_DICTIONARY_BYTES)
            || chunk.uncompressed_size() / 4 - SMALL_CHUNK_BYTES / 4 > chunk.num_values();
        self.has_filter |= chunk.bloom_filter_offset().is_some();
    }

    pub fn unite(&mut self, later: Self, leaf: &ColumnPath) -> Attempt<()> {
        self.codec = self.codec.or(later.codec);
        self.has_dictionary = self.has_dictionary.max(later.has_dictionary);
        self.encoding = self.encoding.or(later.encoding);
        self.dictionary_bytes = self.dictionary_bytes.max(later.dictionary_bytes);
        self.has_many_values |= later.has_many_values;
        self.has_filter |= later.has_filter;
        self.has_checksums |= later.has_checksums;
        self.categories = match (self.categories.take(), later.categories) {
            (Some(ours), Some(theirs)) => Some(ours.united(theirs).ok_or_else(|| {
                format!("its column {} has other ordered categories", leaf.string())
            })?),
            (ours, theirs) => ours.or(theirs),
        };
        Ok(())
    }

    /// The encoding, if values of this type can have it. Inputs may store a decimal in different ways.
    pub fn encoding_for(&self, physical: Physical) -> Option<Encoding> {
        use Physical::*;
        self.encoding.filter(|encoding| match encoding {
            Encoding::RLE => physical == BOOLEAN,
            Encoding::DELTA_BINARY_PACKED => matches!(physical, INT32 | INT64),
            Encoding::DELTA_LENGTH_BYTE_ARRAY => physical == BYTE_ARRAY,
            Encoding::DELTA_BYTE_ARRAY => matches!(physical, BYTE_ARRAY | FIXED_LEN_BYTE_ARRAY),
            _ => !matches!(physical, BOOLEAN | INT96 | BYTE_ARRAY),
        })
    }
}

/// The values of a categorical, used or not, each as a dictionary page encodes it. Only that page says
/// which there are and in what order.
#[derive(Clone, Default)]
pub struct Categories {
    pub entries: Vec<Arc<[u8]>>,
    known: HashSet<Arc<[u8]>>,
    pub bytes: usize,
    pub is_ordered: bool,
}

impl Categories {
    pub fn new(is_ordered: bool) -> Self {
        Self { is_ordered, ..Self::default() }
    }

    pub fn are_too_many(&self) -> bool {
        !self.is_ordered && self.bytes > MOST_CATEGORY_BYTES
    }

    /// Those that are new come last, as readers order those of a file's later row groups.
    pub fn add(&mut self, entry: &[u8]) {
        if !self.are_too_many() && !self.known.contains(entry) {
            self.entries.push(entry.into());
            self.known.extend(self.entries.last().cloned());
            self.bytes += entry.len();
        }
    }

    /// `None` if they are ordered, and neither has all of the other's in the same order.
    fn united(mut self, later: Self) -> Option<Self> {
        if !self.is_ordered {
            later.entries.iter().for_each(|entry| self.add(entry));
            return Some(self);
        }
        let (fewer, more) =
            if later.entries.len() > self.entries.len() { (self, later) } else { (later, self) };
        let mut rest = more.entries.iter();
        fewer.entries.iter().all(|entry| rest.any(|other| other == entry)).then_some(more)
    }
}
