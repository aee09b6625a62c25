//! How one leaf is encoded. Each is on its own, so that only so many encoders need exist at once.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, RecordBatch, StructArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use parquet::basic::{Compression, Encoding, Repetition, Type as Physical};
use parquet::file::properties::{
    DEFAULT_PAGE_SIZE, EnabledStatistics, WriterProperties, WriterPropertiesPtr, WriterVersion,
};
use parquet::schema::types::{ColumnDescPtr, Type, TypePtr};

use super::rewrite::Rewrite;
use crate::errors::Attempt;
use crate::files::carried::{Shell, bare, children, digits_in, disguise, is_always_null, root_of};
use crate::files::describe::storage::Storage;

/// What an encoder takes without counting it: mostly its dictionary's table. Zstandard's context takes
/// about this much more for each level, up to the size of a page.
const ENCODER_BYTES: usize = 256 << 10;
const ZSTD_LEVEL_BYTES: usize = 1 << 20;
const MOST_ZSTD_BYTES: usize = 16 << 20;

/// As other writers have it. A filter starts with this many bytes for each row, and shrinks at the end.
const FALSE_POSITIVES: f64 = 0.01;
const FILTER_BYTES_PER_ROW: usize = 2;
const MOST_FILTER_ROWS: usize = 1 << 23;

/// Dictionaries of at least this size are allowed even in small files.
const LEAST_DICTIONARY_BYTES: usize = 8 << 10;

pub struct Limits {
    pub page_bytes: usize,
    pub group_rows: usize,
}

pub struct Leaf {
    /// The positions that lead to it in a batch.
    pub way: Vec<usize>,
    /// What each of its encoders takes from the start.
    pub encoder_bytes: usize,
    pub stored: ColumnDescPtr,
    /// Its column, with no other leaf.
    pub field: FieldRef,
    /// What its encoder is told: the leaf's own Arrow type, and a Parquet schema with its levels.
    pub flat: SchemaRef,
    pub root: TypePtr,
    pub properties: WriterPropertiesPtr,
    pub rewrite: Option<Rewrite>,
}

impl Leaf {
    /// `has_order` is false where it is not known how the values compare.
    pub fn new(
        way: Vec<usize>,
        carried: &Fields,
        stored: &ColumnDescPtr,
        has_order: bool,
        storage: &Storage,
        codec: Compression,
        limits: &Limits,
    ) -> Attempt<Self> {
        let field = pruned_field(&carried[way[0]], &way[1..]);
        let line: Vec<_> =
            std::iter::successors(Some(&field), |field| children(field.data_type()).first())
                .collect();
        let own = line[line.len() - 1];
        let is_in_disguise = disguise(stored.self_type()).is_some();
        let is_mistyped =
            is_always_null(stored.self_type()) && stored.physical_type() != Physical::INT32;
        let told = if is_in_disguise || is_mistyped {
            Arc::new(bare(stored.self_type())?)
        } else {
            stored.self_type_ptr()
        };
        check(&line, stored, &told)?;

        let rewrite = Rewrite::new(storage, told.get_physical_type(), codec);
        let is_compressed_later = rewrite.as_ref().is_some_and(Rewrite::compresses);
        let filter_rows =
            if storage.has_filter { limits.group_rows.min(MOST_FILTER_ROWS) } else { 0 };
        let seeded = rewrite.as_ref().map_or(0, Rewrite::category_bytes);
        let is_full_size = limits.page_bytes >= DEFAULT_PAGE_SIZE;
        let dictionary_bytes =
            if is_full_size { storage.dictionary_bytes } else { LEAST_DICTIONARY_BYTES };
        let mut properties = WriterProperties::builder()
            .set_compression(if is_compressed_later { Compression::UNCOMPRESSED } else { codec })
            .set_dictionary_enabled(seeded > 0 || storage.has_dictionary != Some(false))
            .set_dictionary_page_size_limit(seeded + dictionary_bytes.max(limits.page_bytes))
            .set_data_page_size_limit(limits.page_bytes)
            // The least bytes are not the least value.
            .set_statistics_enabled(if has_order && !is_in_disguise && !is_mistyped {
                EnabledStatistics::Page
            } else {
                EnabledStatistics::None
            });
        if rewrite.as_ref().is_some_and(|rewrite| rewrite.is_from_version_2) {
            properties = properties
                .set_writer_version(WriterVersion::PARQUET_2_0)
                .set_encoding(Encoding::PLAIN);
        }
        if let Some(encoding) =
            storage.encoding_for(stored.physical_type()).filter(|_| !is_mistyped)
        {
            properties = properties.set_encoding(encoding);
        }
        if filter_rows > 0 {
            properties = properties
                .set_bloom_filter_fpp(FALSE_POSITIVES)
                .set_bloom_filter_max_ndv(filter_rows as u64);
        }
        let codec_bytes = match codec {
            Compression::ZSTD(level) => {
                MOST_ZSTD_BYTES.min(ZSTD_LEVEL_BYTES * level.compression_level().max(1) as usize)
            }
            _ => 0,
        };
        Ok(Self {
            encoder_bytes: ENCODER_BYTES + codec_bytes + FILTER_BYTES_PER_ROW * filter_rows,
            flat: Arc::new(Schema::new(vec![Arc::clone(own)])),
            root: with_levels(&told, stored)?,
            stored: Arc::clone(stored),
            properties: Arc::new(properties.build()),
            way,
            field,
            rewrite,
        })
    }

    /// The bytes that each of its chunks has, whatever the rows.
    pub fn fixed_bytes(&self) -> usize {
        self.rewrite.as_ref().map_or(0, Rewrite::category_bytes)
    }

    /// Its column in `batch`, with no other leaf.
    pub fn rows(&self, batch: &RecordBatch) -> Attempt<ArrayRef> {
        pruned(batch.column(self.way[0]), &self.field, &self.way[1..])
    }
}

fn pruned_field(field: &FieldRef, way: &[usize]) -> FieldRef {
    let Some((&position, rest)) = way.split_first() else { return Arc::clone(field) };
    let child = pruned_field(&children(field.data_type())[position], rest);
    Arc::new(Field::clone(field).with_data_type(match field.data_type() {
        DataType::Struct(_) => DataType::Struct(vec![child].into()),
        _ => DataType::List(child),
    }))
}

fn pruned(array: &ArrayRef, field: &Field, way: &[usize]) -> Attempt<ArrayRef> {
    let nulls = array.nulls().cloned();
    Ok(match field.data_type() {
        DataType::Struct(only) => {
            let child = pruned(array.as_struct().column(way[0]), &only[0], &way[1..])?;
            Arc::new(StructArray::try_new(only.clone(), vec![child], nulls)?)
        }
        DataType::List(item) => {
            let lists = array.as_list::<i32>();
            let values = pruned(lists.values(), item, &way[1..])?;
            Arc::new(ListArray::try_new(Arc::clone(item), lists.offsets().clone(), values, nulls)?)
        }
        _ => Arc::clone(array),
    })
}

/// Arrow's writer takes levels and widths from the data that it is given, whatever the footer will say.
/// `line` are the fields from the column down to the leaf.
fn check(line: &[&FieldRef], stored: &ColumnDescPtr, told: &TypePtr) -> Attempt<()> {
    let lists = line.iter().filter(|field| matches!(field.data_type(), DataType::List(_))).count();
    let optional = line.iter().filter(|field| field.is_nullable()).count();
    let levels = (stored.max_rep_level() as usize, stored.max_def_level() as usize);
    let has_width = match (line[line.len() - 1].data_type(), told.as_ref()) {
        (
            data_type,
            &Type::PrimitiveType {
                physical_type: Physical::FIXED_LEN_BYTE_ARRAY, type_length, ..
            },
        ) => match *data_type {
            DataType::Decimal128(digits, _) | DataType::Decimal256(digits, _) => {
                i32::from(digits) == digits_in(type_length)
            }
            DataType::FixedSizeBinary(width) => width == type_length,
            ref other => other.primitive_width() == Some(type_length as usize),
        },
        _ => true,
    };
    if levels != (lists, lists + optional) || !has_width {
        return Err(format!(
            "the column {} cannot be stored as the input has it",
            stored.path().string()
        )
        .into());
    }
    Ok(())
}

/// A schema whose only leaf has the type of `told` and the levels of `stored`.
fn with_levels(told: &TypePtr, stored: &ColumnDescPtr) -> Attempt<TypePtr> {
    let mut field = Shell { repetition: Repetition::REQUIRED, ..Shell::of(told) }.around(told)?;
    for level in 0..stored.max_def_level() {
        let repetition = if level < stored.max_rep_level() {
            Repetition::REPEATED
        } else {
            Repetition::OPTIONAL
        };
        field = Shell { name: "", repetition, id: None }.group(None, vec![field])?;
    }
    Ok(root_of("", vec![field])?)
}
