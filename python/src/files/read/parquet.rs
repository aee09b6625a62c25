//! Reading a Parquet file by its own schema, one row group at a time.

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, make_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelector};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::file::metadata::{FileMetaData, ParquetMetaData};

use super::chunks::Chunks;
use super::pace::{batch_rows, held_bytes};
use super::{Batches, flattened, shares};
use crate::errors::Attempt;
use crate::files::budget::BATCH_BYTES;
use crate::files::carried::{Carried, children};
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
    chunks: Chunks,
    schema: SchemaRef,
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
        let batch_rows = batch_rows(&chunks, rows as usize).min(rows as usize);
        let chunks = chunks.into_iter().map(|pages| pages.chunk).collect();
        let group = group.into_builder().set_column_metadata(chunks).build()?;
        let about = FileMetaData::new(1, rows, None, None, Arc::clone(&carried.schema), None);
        let metadata = ParquetMetaData::new(about, vec![group]);
        let fits = held.iter().sum::<usize>() <= budget;
        Ok(Self {
            chunks: Chunks { file: Arc::new(file), metadata },
            schema: Arc::new(Schema::new(carried.fields.clone())),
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
        let stored = self.chunks.metadata.file_metadata().schema_descr();
        let columns = ProjectionMask::roots(stored, columns);
        let levels = parquet_to_arrow_field_levels(stored, columns, Some(self.schema.fields()))?;
        let selection = (rows.len() < self.chunks.num_rows())
            .then(|| vec![RowSelector::skip(rows.start), RowSelector::select(rows.len())].into());
        let mut reader = ParquetRecordBatchReader::try_new_with_row_groups(
            &levels,
            &self.chunks,
            self.batch_rows,
            selection,
        )?;
        let mut left = rows.len();
        Ok(Box::new(std::iter::from_fn(move || match reader.next() {
            Some(Err(error)) => Some(Err(error.into())),
            Some(Ok(batch)) if batch.num_rows() <= left => {
                left -= batch.num_rows();
                Some(mended(batch))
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
        batches
            .into_iter()
            .map(|columns| Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?))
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

/// Within a list, the reader marks a required leaf as null where anything above it is. If its own struct
/// is required too, nothing masks that, and Arrow's kernels refuse the array.
fn mended(batch: RecordBatch) -> Attempt<RecordBatch> {
    fn is_at_risk(field: &Field) -> bool {
        let is_struct = matches!(field.data_type(), DataType::Struct(_));
        let has_required =
            |child: &Arc<Field>| is_struct && !field.is_nullable() && !child.is_nullable();
        children(field.data_type()).iter().any(|child| has_required(child) || is_at_risk(child))
    }
    fn unmarked(data: ArrayData, field: &Field) -> Attempt<ArrayData> {
        let nulls = data.nulls().filter(|_| field.is_nullable()).cloned();
        let within = data.child_data().iter().zip(children(field.data_type()));
        let within = within.map(|(child, field)| unmarked(child.clone(), field));
        let within = within.collect::<Attempt<_>>()?;
        Ok(data.into_builder().nulls(nulls).child_data(within).build()?)
    }
    let (schema, mut columns, _) = batch.into_parts();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        if children(field.data_type()).iter().any(|child| is_at_risk(child)) {
            *column = make_array(unmarked(column.to_data(), field)?);
        }
    }
    Ok(RecordBatch::try_new(schema, columns)?)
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
