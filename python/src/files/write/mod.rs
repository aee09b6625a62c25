//! Writing sorted rows as one Parquet file, or as a folder of them. Partitions are the first keys, so one
//! file is open at a time, and a file ends only between two keys.

mod disk;
mod encoder;
mod group;
pub mod hive;
pub mod layout;
mod leaf;
mod queue;
mod rewrite;
pub mod target;

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array, make_comparator};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::LexOrdering;
use parquet::file::metadata::SortingColumn;

use super::read::cast;
use crate::errors::Attempt;
use disk::Disk;
use layout::Layout;
use queue::Queue;
use target::Target;

/// A file that turns out to have this many hundredths of its size is not topped up.
const FULL_PERCENT: usize = 80;

/// A file that has been written.
pub struct Written {
    pub path: PathBuf,
    /// The columns that its folders' names hold, each with its one value.
    pub partition: Vec<(String, ArrayRef)>,
}

pub struct Writer {
    target: Arc<Target>,
    schema: SchemaRef,
    ordering: LexOrdering,
    queue: Queue,
    /// The keys of the last row, as far as they decide where a file ends. `None` before the first row.
    last: Option<Vec<ArrayRef>>,
    /// Within its folder.
    file_number: usize,
    /// Whether the file is thought to have its size, and so ends with the key.
    is_full: bool,
    /// Only if they are to be verified.
    written: Vec<Written>,
}

impl Writer {
    pub fn new(
        target: Arc<Target>,
        layout: Arc<Layout>,
        schema: SchemaRef,
        ordering: LexOrdering,
        sorting: Vec<SortingColumn>,
        budget: usize,
        threads: usize,
    ) -> Self {
        let disk = Disk::new(Arc::clone(&layout), sorting);
        let queue = Queue::new(layout, disk, &target, budget, threads);
        Self {
            target,
            schema,
            ordering,
            queue,
            last: None,
            file_number: 0,
            is_full: false,
            written: Vec::new(),
        }
    }

    pub async fn write(&mut self, batch: &RecordBatch) -> Attempt<()> {
        let partitions = self.target.partition_by.len();
        let deciding =
            if self.target.file_size.is_some() { self.ordering.len() } else { partitions };
        let keys = self.ordering[..deciding]
            .iter()
            .map(|key| key.expr.evaluate(batch)?.into_array(batch.num_rows()));
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        let keys_of = |row: usize| Some(keys.iter().map(|key| key.slice(row, 1)).collect());
        let mut at = 0;
        while at < batch.num_rows() {
            let rest = batch.slice(at, batch.num_rows() - at);
            let run = |count: usize| {
                let Some(last) = &self.last else { return Ok(0) };
                run_length(&last[..count], &keys, at..batch.num_rows())
            };
            let mut rows = run(partitions)?;
            if rows == 0 {
                self.file_number = 0;
            } else if self.is_full {
                rows = run(deciding)?;
                if rows == 0 && !self.confirm_full().await? {
                    continue;
                }
            }
            if rows == 0 {
                self.next_file(Some(&rest)).await?;
                self.last = keys_of(at);
                continue;
            }
            at += self.queue.push(&rest, rows).await?;
            self.last = keys_of(at - 1);
            self.is_full |=
                self.target.file_size.is_some_and(|size| self.queue.file_bytes() >= size);
        }
        Ok(())
    }

    /// The size was an estimate, and pages may compress better than that.
    async fn confirm_full(&mut self) -> Attempt<bool> {
        self.queue.flush().await?;
        self.is_full = self
            .target
            .file_size
            .is_some_and(|size| self.queue.file_bytes() >= size / 100 * FULL_PERCENT);
        Ok(self.is_full)
    }

    /// For the first of `rows`. Without any, there is one empty file, so that the columns are kept.
    async fn next_file(&mut self, rows: Option<&RecordBatch>) -> Attempt<()> {
        if self.last.is_some() {
            self.queue.end_file().await?;
        }
        let value = |&column: &usize| {
            let field = self.schema.field(column);
            let value = match rows {
                Some(rows) => detached(rows.column(column))?,
                // PyArrow cannot read a folder whose only value is null.
                None => Arc::new(StringArray::from(vec![""])),
            };
            Ok((field.name().clone(), value))
        };
        let partition = self.target.partition_by.iter().map(value).collect::<Attempt<Vec<_>>>()?;
        let mut path = self.target.path.clone();
        if self.target.is_folder() {
            path.extend([
                hive::folders(&partition)?,
                format!("part-{:06}.parquet", self.file_number).into(),
            ]);
        }
        (self.file_number, self.is_full) = (self.file_number + 1, false);
        self.written.extend(self.target.verify.then(|| Written { path: path.clone(), partition }));
        self.queue.start_file(path);
        Ok(())
    }

    pub async fn finish(mut self) -> Attempt<Vec<Written>> {
        if self.last.is_none() {
            self.next_file(None).await?;
        }
        self.queue.end_file().await?;
        self.queue.finish().await?;
        Ok(self.written)
    }
}

/// How many of the first `rows` of the sorted `keys` are equal to `last`, which may have fewer columns.
fn run_length(
    last: &[ArrayRef],
    keys: &[ArrayRef],
    rows: std::ops::Range<usize>,
) -> Attempt<usize> {
    let comparators =
        last.iter().zip(keys).map(|(last, key)| make_comparator(last, key, Default::default()));
    let comparators = comparators.collect::<Result<Vec<_>, _>>()?;
    let (mut equal, mut other) = (rows.start, rows.end);
    while equal < other {
        let middle = equal.midpoint(other);
        if comparators.iter().all(|compare| compare(0, middle).is_eq()) {
            equal = middle + 1;
        } else {
            other = middle;
        }
    }
    Ok(equal - rows.start)
}

/// The first value of `column`, keeping none of the others alive.
fn detached(column: &ArrayRef) -> Attempt<ArrayRef> {
    use arrow::datatypes::DataType::{Binary, BinaryView, Dictionary, Utf8, Utf8View};
    let first = take(column, &UInt32Array::from(vec![0]), None)?;
    match first.data_type() {
        Utf8View => cast(&first, &Utf8),
        BinaryView => cast(&first, &Binary),
        Dictionary(_, values) => cast(&first, values),
        _ => Ok(first),
    }
}
