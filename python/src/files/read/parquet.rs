//! Reading a Parquet file by its own schema, one row group at a time.

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, make_array};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::file::metadata::{FileMetaData, ParquetMetaData};

use super::pace::{batch_rows, held_bytes};
use super::{Batches, flattened, shares};
use crate::errors::Attempt;
use crate::files::budget::BATCH_BYTES;
use crate::files::carried::Carried;
use crate::files::format::footer::Footer;
use crate::files::format::pages::Pages;

/// The `rows` of `file`, with about `budget` bytes held. Columns that are dictionaries in `united`
/// are read as such.
pub fn batches(file: File, rows: Range<usize>, united: &Schema, budget: usize) -> Attempt<Batches> {
    let footer = Footer::read(&file)?;
    let fields = united.fields().iter();
    let dictionaries = fields.filter(|field| matches!(field.data_type(), DataType::Dictionary(..)));
    let dictionaries: HashSet<_> = dictionaries.map(|field| field.name().as_str()).collect();
    let carried = Carried::new(&*footer.schema()?, |name| dictionaries.contains(name))?;
    let groups = shares(footer.rows()?, rows);
    Ok(flattened(groups.into_iter().map(move |(number, rows)| {
        Arc::new(Group::open(file.try_clone()?, &footer, number, &carried, budget)?).batches(rows)
    })))
}

struct Group {
    file: File,
    metadata: ArrowReaderMetadata,
    batch_rows: usize,
    /// Consecutive columns whose pages fit in memory together. As a rule that is all of them.
    bands: Vec<Range<usize>>,
    /// With several bands, this many rows are read of each in turn.
    window_rows: usize,
}

impl Group {
    fn open(
        file: File,
        footer: &Footer,
        number: usize,
        carried: &Carried,
        budget: usize,
    ) -> Attempt<Self> {
        let group = footer.group(number, &carried.schema)?;
        let chunks = group.columns().iter().map(|chunk| Pages::scan(&file, chunk, footer.start));
        let chunks = chunks.collect::<Attempt<Vec<_>>>()?;
        let (rows, mut held) = (group.num_rows(), vec![0; carried.fields.len()]);
        for (leaf, pages) in chunks.iter().enumerate() {
            held[carried.schema.get_column_root_idx(leaf)] += held_bytes(pages);
        }
        let batch_rows = batch_rows(&chunks, rows as usize);
        let chunks = chunks.into_iter().map(|pages| pages.chunk).collect();
        let group = group.into_builder().set_column_metadata(chunks).build()?;
        let about = FileMetaData::new(1, rows, None, None, Arc::clone(&carried.schema), None);
        let options =
            ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(carried.fields.clone())));
        let metadata = Arc::new(ParquetMetaData::new(about, vec![group]));
        let fits = held.iter().sum::<usize>() <= budget;
        Ok(Self {
            file,
            metadata: ArrowReaderMetadata::try_new(metadata, options)?,
            batch_rows,
            bands: bands(&held, if fits { budget } else { budget / 4 }),
            window_rows: batch_rows.saturating_mul((budget / 2 / BATCH_BYTES).max(1)),
        })
    }

    fn batches(self: Arc<Self>, rows: Range<usize>) -> Attempt<Batches> {
        if let [all] = &self.bands[..] {
            return self.band(all.clone(), rows);
        }
        Ok(flattened(rows.clone().step_by(self.window_rows).map(move |start| {
            let window = self.window(start..rows.end.min(start + self.window_rows))?;
            Ok(Box::new(window.into_iter().map(Ok)) as Batches)
        })))
    }

    fn band(&self, columns: Range<usize>, rows: Range<usize>) -> Attempt<Batches> {
        let (file, metadata) = (self.file.try_clone()?, self.metadata.clone());
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata)
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), columns))
            .with_batch_size(self.batch_rows);
        if rows.len() < self.metadata.metadata().file_metadata().num_rows() as usize {
            builder = builder.with_offset(rows.start).with_limit(rows.len());
        }
        let (mut reader, mut left) = (builder.build()?, rows.len());
        Ok(Box::new(std::iter::from_fn(move || match reader.next() {
            Some(Err(error)) => Some(Err(error.into())),
            Some(Ok(batch)) if batch.num_rows() <= left => {
                left -= batch.num_rows();
                Some(Ok(batch))
            }
            None if left == 0 => None,
            _ => Some(Err("a row group has another number of rows than it says".into())),
        })))
    }

    fn window(&self, rows: Range<usize>) -> Attempt<Vec<RecordBatch>> {
        let mut batches = vec![Vec::new(); rows.len().div_ceil(self.batch_rows)];
        for band in &self.bands {
            for (columns, batch) in batches.iter_mut().zip(self.band(band.clone(), rows.clone())?) {
                columns.extend(
                    batch?.columns().iter().map(without_pages).collect::<Attempt<Vec<_>>>()?,
                );
            }
        }
        let schema: &SchemaRef = self.metadata.schema();
        batches
            .into_iter()
            .map(|columns| Ok(RecordBatch::try_new(Arc::clone(schema), columns)?))
            .collect()
    }
}

fn bands(held: &[usize], most: usize) -> Vec<Range<usize>> {
    let (mut bands, mut start, mut sum) = (Vec::new(), 0, 0);
    for (column, bytes) in held.iter().enumerate() {
        if column > start && sum + bytes > most {
            bands.push(start..column);
            (start, sum) = (column, 0);
        }
        sum += bytes;
    }
    bands.push(start..held.len());
    bands
}

/// The same values, no longer keeping alive the larger pages that they were read from.
fn without_pages(array: &ArrayRef) -> Attempt<ArrayRef> {
    let is_loose = |used: usize| used < array.get_buffer_memory_size();
    Ok(match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(text), _) if is_loose(text.total_buffer_bytes_used()) => Arc::new(text.gc()),
        (_, Some(bytes)) if is_loose(bytes.total_buffer_bytes_used()) => Arc::new(bytes.gc()),
        _ if array.data_type().is_nested() => {
            let data = array.to_data();
            let child = |child: &_| Ok(without_pages(&make_array(Clone::clone(child)))?.to_data());
            let children = data.child_data().iter().map(child).collect::<Attempt<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => Arc::clone(array),
    })
}
