//! Reading Parquet and Arrow IPC files, as consecutive parts that are decoded side by side. Each file
//! is decoded by its own schema, and then cast to the one that all share.

mod body;
mod chunks;
mod conform;
pub mod ipc;
pub mod pace;
mod parquet;
pub mod slice;

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;

use super::budget::BATCH_BYTES;
use super::format::footer::MAGIC;
use super::format::read_at;
use super::weight::leading;
use crate::errors::{Attempt, Result, on_file};
use crate::sort::Settings;
pub use conform::cast;

type Batches = Box<dyn Iterator<Item = Attempt<RecordBatch>> + Send>;
pub type Part = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A part is worth a task from this many rows on.
const MIN_PART_ROWS: usize = 1 << 16;

/// A file to read.
pub struct Source {
    pub path: PathBuf,
    /// What messages call it.
    pub name: PathBuf,
    pub rows: usize,
    /// Columns that its rows have and it does not hold.
    pub added: Vec<(String, Added)>,
    pub stamp: Stamp,
}

pub enum Added {
    /// One value for all rows.
    Constant(ArrayRef),
    Counted {
        start: i64,
        step: i64,
    },
}

/// A file's length and the time of its last change.
#[derive(PartialEq)]
pub struct Stamp(u64, Option<SystemTime>);

impl Stamp {
    pub fn of(file: &File) -> Attempt<Self> {
        let about = file.metadata()?;
        Ok(Self(about.len(), about.modified().ok()))
    }
}

impl Source {
    pub fn open(&self) -> Attempt<File> {
        let file = File::open(&self.path)?;
        if Stamp::of(&file)? != self.stamp {
            return Err("it was changed while it was being sorted".into());
        }
        Ok(file)
    }

    fn batches(self: Arc<Self>, rows: Range<usize>, reading: &Reading) -> Attempt<Batches> {
        let (file, schema, mut row) = (self.open()?, Arc::clone(&reading.schema), rows.start);
        let own = if is_parquet(&file)? {
            parquet::batches(file, rows, &schema, reading.budget)?
        } else {
            ipc::Ipc::open(file)?.batches(rows, reading.budget, reading.temp_dir.clone())
        };
        Ok(flattened(own.map(move |batch| {
            let (own, mut columns, count) = batch?.into_parts();
            let mut names: Vec<_> =
                own.fields().iter().map(|field| field.name().as_str()).collect();
            for (name, added) in &self.added {
                names.push(name);
                columns.push(added.rows(row..row + count)?);
            }
            row += count;
            let columns = conform::conformed(&names, &columns, schema.fields())?;
            Ok(light(RecordBatch::try_new(Arc::clone(&schema), columns)?))
        })))
    }
}

impl Added {
    fn rows(&self, rows: Range<usize>) -> Attempt<ArrayRef> {
        Ok(match self {
            Self::Constant(value) => take(value, &UInt32Array::from_value(0, rows.len()), None)?,
            &Self::Counted { start, step } => {
                let label = |row| start.wrapping_add(step.wrapping_mul(row as i64));
                Arc::new(Int64Array::from_iter_values(rows.map(label)))
            }
        })
    }
}

pub fn is_parquet(file: &File) -> Attempt<bool> {
    Ok(read_at(file, 0, MAGIC.len())? == MAGIC)
}

/// What the readers of all parts share.
struct Reading {
    schema: SchemaRef,
    /// The bytes that each may hold.
    budget: usize,
    temp_dir: Option<PathBuf>,
}

/// All rows in order, in parts of about equal length. Together they hold about `budget` bytes, and
/// each would like `held` bytes for its pages.
pub fn parts(
    sources: &[Arc<Source>],
    schema: &SchemaRef,
    settings: &Settings,
    budget: usize,
    held: usize,
) -> Vec<Part> {
    let lengths = || sources.iter().map(|source| source.rows);
    let total = lengths().fold(0, usize::saturating_add);
    let count =
        settings.threads.min(total / MIN_PART_ROWS).min(budget / (held + 2 * BATCH_BYTES)).max(1);
    let (schema, temp_dir) = (Arc::clone(schema), settings.temp_dir.clone());
    let reading = Arc::new(Reading { schema, budget: budget / count - BATCH_BYTES, temp_dir });
    let start = |part: usize| (total as u128 * part as u128 / count as u128) as usize;
    let part = |part: usize| {
        let files = shares(lengths(), start(part)..start(part + 1));
        let files: Vec<_> =
            files.into_iter().map(|(file, rows)| (Arc::clone(&sources[file]), rows)).collect();
        let reading = Arc::clone(&reading);
        Box::new(files.into_iter().flat_map(move |(source, rows)| {
            let (own, reading) = (Arc::clone(&source), Arc::clone(&reading));
            let mut batches = flattened(std::iter::once_with(move || own.batches(rows, &reading)));
            std::iter::from_fn(move || {
                on_file("read", &source.name, || batches.next().transpose()).transpose()
            })
        })) as Part
    };
    (0..count).map(part).collect()
}

/// Which of consecutive pieces of these `lengths` hold the `wanted` rows, and which of their own.
fn shares(
    lengths: impl IntoIterator<Item = usize>,
    wanted: Range<usize>,
) -> Vec<(usize, Range<usize>)> {
    let mut end = 0_usize;
    let share = |(piece, length)| {
        let start = end;
        end = end.saturating_add(length);
        let own = |row: usize| row.clamp(start, end) - start;
        Some((piece, own(wanted.start)..own(wanted.end))).filter(|share| !share.1.is_empty())
    };
    lengths.into_iter().enumerate().filter_map(share).collect()
}

fn flattened(pieces: impl Iterator<Item = Attempt<Batches>> + Send + 'static) -> Batches {
    Box::new(
        pieces
            .flat_map(|piece| piece.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))),
    )
}

/// `batch` in slices of the usual bytes. Views of a dictionary stand for far more than they take.
fn light(mut batch: RecordBatch) -> Batches {
    Box::new(std::iter::from_fn(move || {
        let rows = Some(batch.num_rows()).filter(|&rows| rows > 0)?;
        let (slice, _) = leading(&batch, rows, 2 * BATCH_BYTES);
        batch = batch.slice(slice.num_rows(), rows - slice.num_rows());
        Some(Ok(slice))
    }))
}
