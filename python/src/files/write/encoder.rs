//! Encoding one leaf of one row group.

use std::io;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use bytes::Bytes;
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves,
};
use parquet::basic::LogicalType;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::types::ColumnDescPtr;
use parquet_geospatial::bounding::GeometryBounder;
use parquet_geospatial::interval::IntervalTrait;

use super::leaf::Leaf;
use super::rewrite::Collected;
use crate::errors::Attempt;
use crate::files::format::footer::Extent;

pub struct Encoder {
    leaf: Arc<Leaf>,
    writer: ArrowColumnWriter,
    /// The pages so far, if they are to be rewritten.
    collected: Collected,
    /// `None` if the values are not geometries, or one could not be understood.
    bounder: Option<GeometryBounder>,
}

impl Encoder {
    pub fn new(leaf: Arc<Leaf>) -> Attempt<Self> {
        let (root, properties) = (Arc::clone(&leaf.root), Arc::clone(&leaf.properties));
        let (file, collected) =
            (SerializedFileWriter::new(io::sink(), root, properties)?, Collected::default());
        let mut factory = ArrowRowGroupWriterFactory::new(&file, Arc::clone(&leaf.flat));
        if leaf.rewrite.is_some() {
            factory = factory.with_page_store_factory(Arc::new(collected.clone()));
        }
        let is_geometry = matches!(leaf.stored.logical_type_ref(), Some(LogicalType::Geometry(_)));
        let writer = factory.create_column_writers(0)?.remove(0);
        Ok(Self { leaf, writer, collected, bounder: is_geometry.then(GeometryBounder::empty) })
    }

    /// `rows` are from [`Leaf::rows`].
    pub fn write(&mut self, rows: &ArrayRef) -> Attempt<()> {
        self.bounder.take_if(|bounder| bound(bounder, rows).is_err());
        Ok(self.writer.write(&compute_leaves(&self.leaf.field, rows)?[0])?)
    }

    pub fn held_bytes(&self) -> usize {
        self.writer.memory_size()
    }

    /// An estimate, which takes the open page as it is before compression.
    pub fn stored_bytes(&self) -> usize {
        self.writer.get_estimated_total_bytes()
    }

    pub fn close(self) -> Attempt<Chunk> {
        let (leaf, mut chunk) = (self.leaf, self.writer.close()?);
        let about = &mut chunk.close_mut().metadata;
        *about = relabelled(about, Arc::clone(&leaf.stored))?;
        let pages = match &leaf.rewrite {
            Some(rewrite) => {
                let (bytes, close) = rewrite.apply(&self.collected, chunk.close().clone())?;
                Encoded::Rewritten(bytes, close)
            }
            None => Encoded::Arrow(chunk),
        };
        let extent = self.bounder.map(|bounder| {
            fn range(interval: impl IntervalTrait) -> Option<[f64; 2]> {
                (!interval.is_empty()).then(|| [interval.lo(), interval.hi()])
            }
            let ranges =
                [range(bounder.x()), range(bounder.y()), range(bounder.z()), range(bounder.m())];
            Extent { ranges, types: bounder.geometry_types() }
        });
        Ok(Chunk { pages, extent })
    }
}

fn bound(bounder: &mut GeometryBounder, array: &ArrayRef) -> Attempt<()> {
    match array.data_type() {
        DataType::Struct(_) => bound(bounder, array.as_struct().column(0)),
        DataType::List(_) => {
            array.as_list::<i32>().iter().flatten().try_for_each(|list| bound(bounder, &list))
        }
        _ => {
            let values = arrow::compute::cast(array, &DataType::BinaryView)?;
            Ok(values
                .as_binary_view()
                .iter()
                .flatten()
                .try_for_each(|value| bounder.update_wkb(value))?)
        }
    }
}

/// The same pages, as those of `leaf`.
fn relabelled(chunk: &ColumnChunkMetaData, leaf: ColumnDescPtr) -> Attempt<ColumnChunkMetaData> {
    let mut builder = ColumnChunkMetaData::builder(leaf)
        .set_compression(chunk.compression())
        .set_encodings_mask(*chunk.encodings_mask())
        .set_total_compressed_size(chunk.compressed_size())
        .set_total_uncompressed_size(chunk.uncompressed_size())
        .set_num_values(chunk.num_values())
        .set_data_page_offset(chunk.data_page_offset())
        .set_dictionary_page_offset(chunk.dictionary_page_offset())
        .set_unencoded_byte_array_data_bytes(chunk.unencoded_byte_array_data_bytes())
        .set_repetition_level_histogram(chunk.repetition_level_histogram().cloned())
        .set_definition_level_histogram(chunk.definition_level_histogram().cloned());
    if let Some(statistics) = chunk.statistics() {
        builder = builder.set_statistics(statistics.clone());
    }
    if let Some(counts) = chunk.page_encoding_stats() {
        builder = builder.set_page_encoding_stats(counts.clone());
    }
    Ok(builder.build()?)
}

pub struct Chunk {
    pages: Encoded,
    extent: Option<Extent>,
}

enum Encoded {
    Arrow(ArrowColumnChunk),
    Rewritten(Bytes, ColumnCloseResult),
}

impl Chunk {
    /// Returns its extent, for which Parquet's crate has no place.
    pub fn append<W: io::Write + Send>(
        self,
        group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Attempt<Option<Extent>> {
        match self.pages {
            Encoded::Arrow(chunk) => chunk.append_to_row_group(group)?,
            Encoded::Rewritten(bytes, close) => group.append_column(&bytes, close)?,
        }
        Ok(self.extent)
    }
}
