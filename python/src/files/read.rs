//! Reading Parquet and Arrow IPC files, as consecutive parts that are decoded side by side.

use std::error::Error;
use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::common::exec_datafusion_err;
use futures::{StreamExt, stream};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::arrow::{ArrowSchemaConverter, add_encoded_arrow_schema_to_metadata};
use parquet::basic::{Compression, Type as Physical};
use parquet::file::metadata::{
    FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader,
    ParquetStatisticsPolicy, RowGroupMetaData,
};
use parquet::file::properties::WriterProperties;

use super::Progress;
use super::stored::Stored;
use crate::errors::{Fault, Result, guarded};
use crate::sort::{Batches, Settings};

type Failure = Box<dyn Error + Send + Sync>;
type Reader = Box<dyn RecordBatchReader + Send>;

/// Batches are of this many rows, or fewer if they would take more bytes than this.
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// A part is worth a task from this many rows on, and needs about this much memory for its pages.
const MIN_PART_ROWS: usize = 1 << 16;
const PART_BYTES: usize = 64 << 20;

const SMALL_DICTIONARY_BYTES: i64 = 16 << 10;

pub struct Inputs {
    files: Vec<Input>,
    /// Of the batches that are read.
    pub schema: SchemaRef,
    pub stored: Stored,
    pub metadata: Vec<KeyValue>,
    /// Of each leaf in the first Parquet file with rows.
    pub encodings: Vec<Encoding>,
}

pub struct Encoding {
    pub codec: Compression,
    pub has_dictionary: bool,
    /// Whether every row group has a small dictionary, which then holds all its values.
    pub has_few_values: bool,
}

struct Input {
    path: PathBuf,
    /// `None` for Arrow IPC, which does not say.
    rows: Option<usize>,
}

/// What a file says of itself.
struct Header {
    schema: SchemaRef,
    stored: Stored,
    metadata: Vec<KeyValue>,
    encodings: Vec<Encoding>,
    rows: Option<usize>,
}

impl Inputs {
    /// There is at least one of `paths`.
    pub fn open(paths: Vec<PathBuf>) -> Result<Self> {
        let (mut files, mut first) = (Vec::<Input>::new(), None::<Header>);
        for path in paths {
            let header = reading(&path, || header(&path))?;
            let rows = header.rows;
            if let Some(first) = &mut first {
                if let Some(difference) = difference(first, &header) {
                    let (path, other) = (path.display(), files[0].path.display());
                    return Err(Fault::value(format!(
                        "{path} has another schema than {other}: {difference}"
                    )));
                }
                first.absorb(header);
            } else {
                first = Some(header);
            }
            files.push(Input { path, rows });
        }
        let Header { schema, stored, metadata, encodings, .. } =
            first.ok_or_else(|| Fault::value("there are no files"))?;
        let all_parquet = files.iter().all(|file| file.rows.is_some());
        let narrowed = |(column, field): (usize, &FieldRef)| {
            let leaf = stored.leaves(column).next().filter(|_| all_parquet);
            let has_few_values =
                |leaf: usize| encodings.get(leaf).is_some_and(|encoding| encoding.has_few_values);
            let narrowed = leaf.and_then(|leaf| {
                narrowed(
                    field.data_type(),
                    stored.carried.column(leaf).physical_type(),
                    has_few_values(leaf),
                )
            });
            field
                .as_ref()
                .clone()
                .with_data_type(narrowed.unwrap_or_else(|| field.data_type().clone()))
        };
        let schema = Arc::new(Schema::new(
            schema.fields().iter().enumerate().map(narrowed).collect::<Vec<_>>(),
        ));
        Ok(Self { files, schema, stored, metadata, encodings })
    }

    pub fn rows(&self) -> Option<usize> {
        self.files.iter().map(|file| file.rows).sum()
    }

    /// All rows in order, in parts of about equal length.
    pub(super) fn parts(
        self: &Arc<Self>,
        settings: &Settings,
        progress: &Arc<Progress>,
    ) -> Vec<Batches> {
        // A file of unknown length counts as one part's worth, and is not divided.
        let weight = |file: &Input| file.rows.unwrap_or(MIN_PART_ROWS);
        let total: usize = self.files.iter().map(weight).sum();
        let fitting = settings.memory_limit.map_or(usize::MAX, |bytes| 1 + bytes / PART_BYTES);
        let count = settings.threads.min(total / MIN_PART_ROWS).min(fitting).max(1);
        let part = |part: usize| {
            let (wanted, mut passed) = (total * part / count..total * (part + 1) / count, 0);
            let share = |(number, file): (usize, &Input)| {
                let start = std::mem::replace(&mut passed, 0);
                passed = start + weight(file);
                let at = |position: usize| position.clamp(start, passed) - start;
                let rows = at(wanted.start)..at(wanted.end);
                (!rows.is_empty() && (file.rows.is_some() || rows.start == 0))
                    .then_some((number, rows))
            };
            let shares: Vec<_> = self.files.iter().enumerate().filter_map(share).collect();
            let (inputs, progress) = (Arc::clone(self), Arc::clone(progress));
            let batches =
                shares.into_iter().flat_map(move |(file, rows)| inputs.batches(file, rows));
            let noted = batches.map(move |batch| match batch {
                Ok(batch) => {
                    progress.read.fetch_add(batch.num_rows(), Ordering::Relaxed);
                    Ok(batch)
                }
                Err(fault) => {
                    progress
                        .fault
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .get_or_insert(fault);
                    Err(exec_datafusion_err!("a file could not be read"))
                }
            });
            // Decoding never waits, so it must give way for the sort to be stopped.
            stream::iter(noted)
                .then(|batch| async { (tokio::task::yield_now().await, batch).1 })
                .boxed()
        };
        (0..count).map(part).collect()
    }

    fn batches(
        self: &Arc<Self>,
        file: usize,
        rows: Range<usize>,
    ) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let (inputs, mut reader, mut read) = (Arc::clone(self), None::<Reader>, 0);
        std::iter::from_fn(move || {
            let Input { path, rows: known } = &inputs.files[file];
            let next = || {
                let reader = match &mut reader {
                    Some(reader) => reader,
                    None if known.is_some() => {
                        reader.insert(inputs.parquet_reader(path, rows.clone())?)
                    }
                    None => reader.insert(ipc_reader(File::open(path)?)?),
                };
                let Some(batch) = reader.next().transpose()? else {
                    return if known.is_some() && read != rows.len() {
                        Err("it has fewer rows than it says".into())
                    } else {
                        Ok(None)
                    };
                };
                read += batch.num_rows();
                Ok(Some(RecordBatch::try_new(Arc::clone(&inputs.schema), batch.into_parts().1)?))
            };
            reading(path, next).transpose()
        })
    }

    fn parquet_reader(
        &self,
        path: &Path,
        rows: Range<usize>,
    ) -> std::result::Result<Reader, Failure> {
        let file = File::open(path)?;
        let metadata = carried_metadata(&file, &self.stored, Some(&self.schema))?;
        let (mut groups, mut skipped, mut passed, mut row_bytes) = (Vec::new(), 0, 0, 1);
        for (number, group) in metadata.metadata().row_groups().iter().enumerate() {
            let start = std::mem::replace(&mut passed, 0);
            passed = start + group.num_rows() as usize;
            if passed <= rows.start {
                skipped = passed;
            } else if start < rows.end {
                groups.push(number);
                row_bytes =
                    row_bytes.max((group.total_byte_size() / group.num_rows().max(1)) as usize);
            }
        }
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata)
            .with_row_groups(groups)
            .with_offset(rows.start - skipped)
            .with_limit(rows.len())
            .with_batch_size((BATCH_BYTES / row_bytes).clamp(1, BATCH_ROWS));
        Ok(Box::new(reader.build()?))
    }
}

/// The type in which a Parquet column's values take the least room, where that is another.
fn narrowed(data_type: &DataType, physical: Physical, has_few_values: bool) -> Option<DataType> {
    Some(match (data_type, physical) {
        (DataType::Utf8 | DataType::Binary, _) if has_few_values => {
            DataType::Dictionary(Box::new(DataType::Int32), Box::new(data_type.clone()))
        }
        // Views refer to a page where it lies, and to a dictionary's value without repeating it.
        (DataType::Utf8, _) => DataType::Utf8View,
        (DataType::Binary, _) => DataType::BinaryView,
        (&DataType::Decimal128(precision, scale), Physical::INT32) => {
            DataType::Decimal32(precision, scale)
        }
        (&DataType::Decimal128(precision, scale), Physical::INT64) => {
            DataType::Decimal64(precision, scale)
        }
        _ => return None,
    })
}

impl Header {
    fn absorb(&mut self, later: Self) {
        let is_new = |entry: &KeyValue| self.metadata.iter().all(|known| known.key != entry.key);
        let new: Vec<_> = later.metadata.into_iter().filter(is_new).collect();
        self.metadata.extend(new);
        if self.encodings.is_empty() {
            self.encodings = later.encodings;
        }
    }
}

/// Runs `read`, and puts `path` in its faults.
fn reading<T>(path: &Path, read: impl FnOnce() -> std::result::Result<T, Failure>) -> Result<T> {
    let damaged = |cause: &str| {
        Fault::value(format!("cannot read {}: it is damaged ({cause})", path.display()))
    };
    guarded(|| read().map_err(|error| Fault::of_file("read", path, &*error)), damaged)
}

fn header(path: &Path) -> std::result::Result<Header, Failure> {
    let (mut file, mut start) = (File::open(path)?, [0; 4]);
    file.read_exact(&mut start)?;
    if &start != b"PAR1" {
        let schema = ipc_reader(file)?.schema();
        let stored = Stored::new(&ArrowSchemaConverter::new().convert(&schema)?)?;
        let entries =
            schema.metadata().iter().map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
        let mut properties =
            WriterProperties::builder().set_key_value_metadata(Some(entries.collect())).build();
        add_encoded_arrow_schema_to_metadata(&schema, &mut properties);
        let metadata = properties.key_value_metadata().cloned().unwrap_or_default();
        return Ok(Header { schema, stored, metadata, encodings: Vec::new(), rows: None });
    }
    let footer = ParquetMetaDataReader::new()
        .with_metadata_options(Some(without_statistics()))
        .parse_and_finish(&file)?;
    let (stored, groups) =
        (Stored::new(footer.file_metadata().schema_descr())?, footer.row_groups());
    let first =
        groups.iter().find(|group| group.num_rows() > 0).map_or(&[][..], |group| group.columns());
    let encoding = |leaf: usize| {
        use parquet::basic::Encoding::{PLAIN_DICTIONARY, RLE_DICTIONARY};
        let is_small = |group: &RowGroupMetaData| {
            let (chunk, values) = (group.column(leaf), group.column(leaf).data_page_offset());
            chunk
                .dictionary_page_offset()
                .is_some_and(|start| values - start <= SMALL_DICTIONARY_BYTES)
        };
        Encoding {
            codec: first[leaf].compression(),
            has_dictionary: first[leaf]
                .encodings()
                .any(|used| matches!(used, PLAIN_DICTIONARY | RLE_DICTIONARY)),
            has_few_values: groups.iter().all(is_small),
        }
    };
    Ok(Header {
        schema: Arc::clone(carried_metadata(&file, &stored, None)?.schema()),
        metadata: footer.file_metadata().key_value_metadata().cloned().unwrap_or_default(),
        encodings: (0..first.len()).map(encoding).collect(),
        rows: Some(groups.iter().map(|group| group.num_rows() as usize).sum()),
        stored,
    })
}

/// Some writers' statistics cannot be parsed, and none are needed.
fn without_statistics() -> ParquetMetaDataOptions {
    ParquetMetaDataOptions::new().with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
}

/// Arrow's own note of the types is passed on but not heeded, so values stay as Parquet has them.
fn carried_metadata(
    file: &File,
    stored: &Stored,
    schema: Option<&SchemaRef>,
) -> std::result::Result<ArrowReaderMetadata, Failure> {
    let carried = without_statistics().with_schema(Arc::clone(&stored.carried));
    let footer =
        ParquetMetaDataReader::new().with_metadata_options(Some(carried)).parse_and_finish(file)?;
    // Some writers leave the file's count of rows at zero, and the reader would believe it.
    let rows = footer.row_groups().iter().map(RowGroupMetaData::num_rows).sum();
    let about = FileMetaData::new(
        footer.file_metadata().version(),
        rows,
        None,
        None,
        Arc::clone(&stored.carried),
        None,
    );
    let footer = ParquetMetaData::new(about, footer.into_builder().take_row_groups());
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let options = schema.into_iter().cloned().fold(options, ArrowReaderOptions::with_schema);
    Ok(ArrowReaderMetadata::try_new(Arc::new(footer), options)?)
}

fn ipc_reader(mut file: File) -> std::result::Result<Reader, Failure> {
    let (mut start, mut end) = ([0; 6], [0; 8]);
    file.rewind()?;
    file.read_exact(&mut start)?;
    file.seek(std::io::SeekFrom::End(-8))?;
    file.read_exact(&mut end)?;
    file.rewind()?;
    match (&start, end) {
        (b"ARROW1", _) => Ok(Box::new(FileReader::try_new(BufReader::new(file), None)?)),
        (_, [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0]) => {
            Ok(Box::new(StreamReader::try_new(BufReader::new(file), None)?))
        }
        _ => Err("it has no end marker, so it may have been cut short".into()),
    }
}

/// How `other` differs from `first`, if it does.
fn difference(first: &Header, other: &Header) -> Option<String> {
    let names = |header: &Header| {
        header
            .schema
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect::<Vec<_>>()
            .join(", ")
    };
    if names(first) != names(other) || first.schema.fields().len() != other.schema.fields().len() {
        return Some(format!("its columns are {}, and not {}", names(other), names(first)));
    }
    let (ours, theirs) = (
        first.stored.schema.root_schema().get_fields(),
        other.stored.schema.root_schema().get_fields(),
    );
    let both_parquet = first.rows.is_some() && other.rows.is_some();
    let differs = |&column: &usize| {
        let (a, b) = (first.schema.field(column), other.schema.field(column));
        a.data_type() != b.data_type()
            || a.is_nullable() != b.is_nullable()
            || both_parquet && !same_storage(&ours[column], &theirs[column])
    };
    let describe = |header: &Header, column: usize| {
        let mut text = Vec::new();
        parquet::schema::printer::print_schema(
            &mut text,
            &header.stored.schema.root_schema().get_fields()[column],
        );
        let stored =
            String::from_utf8_lossy(&text).split_whitespace().collect::<Vec<_>>().join(" ");
        format!("{} ({})", header.schema.field(column).data_type(), stored.trim_end_matches(';'))
    };
    let column = (0..ours.len()).find(differs)?;
    Some(format!(
        "its column {} is {}, and not {}",
        ours[column].name(),
        describe(other, column),
        describe(first, column)
    ))
}

/// Whether values of the one can be decoded as the other, and mean the same.
fn same_storage(a: &parquet::schema::types::Type, b: &parquet::schema::types::Type) -> bool {
    use parquet::schema::types::Type::{GroupType, PrimitiveType};
    let (ours, theirs) = (a.get_basic_info(), b.get_basic_info());
    ours.repetition() == theirs.repetition()
        && match (a, b) {
            (GroupType { fields: a, .. }, GroupType { fields: b, .. }) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_storage(a, b))
            }
            (
                PrimitiveType { physical_type, type_length, scale, .. },
                PrimitiveType {
                    physical_type: other, type_length: length, scale: other_scale, ..
                },
            ) => {
                let is_fixed = *physical_type == parquet::basic::Type::FIXED_LEN_BYTE_ARRAY;
                physical_type == other
                    && (!is_fixed || type_length == length)
                    && scale.max(&0) == other_scale.max(&0)
            }
            _ => false,
        }
}
