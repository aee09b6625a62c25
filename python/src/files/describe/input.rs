//! Describing one input, from its footer or its messages.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use parquet::basic::{Encoding, LogicalType, Type as Physical};
use parquet::column::page::PageReader;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor};
use pyo3::FromPyObject;

use super::Description;
use super::from_arrow::{converted, is_text};
use super::note::POLARS_ENUM;
use super::storage::{Categories, Storage};
use crate::errors::Attempt;
use crate::files::carried::{Carried, leaves, root_of};
use crate::files::format::flatbuffer::{bytes_of, decode_schema};
use crate::files::format::footer::{Footer, MAGIC};
use crate::files::format::pages::{Pages, entries};
use crate::files::format::{Metadata, check_not_joined};
use crate::files::read::ipc::Ipc;
use crate::files::read::pace::held_bytes;
use crate::files::read::slice::dictionary_id;
use crate::files::read::{Added, Source, Stamp, cast, is_parquet};

pub const NOTE_KEY: &[u8] = b"ARROW:schema";

#[derive(FromPyObject)]
pub struct Input {
    path: PathBuf,
    pub name: PathBuf,
    /// The name, the Arrow type and the text of each column that the folders' names give.
    constants: Vec<(String, String, Option<String>)>,
    /// The name, the start and the step of a column that counts the rows.
    labels: Option<(String, i64, i64)>,
    /// Columns that are categorical, even if no note says so.
    categoricals: Vec<String>,
}

pub enum Opened {
    Parquet { file: File, footer: Footer, schema: SchemaDescPtr },
    Ipc(Ipc),
}

impl Opened {
    pub fn new(file: File) -> Attempt<Self> {
        if !is_parquet(&file)? {
            return Ok(Self::Ipc(Ipc::open(file)?));
        }
        let footer = Footer::read(&file)?;
        Ok(Self::Parquet { schema: footer.schema()?, file, footer })
    }

    pub fn rows(&self) -> Attempt<usize> {
        Ok(match self {
            Self::Parquet { footer, .. } => {
                footer.rows()?.into_iter().fold(0, usize::saturating_add)
            }
            Self::Ipc(ipc) => ipc.rows(),
        })
    }

    pub fn names(&self) -> Vec<String> {
        match self {
            Self::Parquet { schema, .. } => {
                schema.root_schema().get_fields().iter().map(|field| field.name().into()).collect()
            }
            Self::Ipc(ipc) => {
                ipc.schema.fields().iter().map(|field| field.name().clone()).collect()
            }
        }
    }

    /// The keys and values of the footer and of Arrow's note, without the note itself.
    pub fn metadata(&self) -> Attempt<Metadata> {
        let (mut metadata, note) = match self {
            Self::Parquet { footer, .. } => (footer.metadata()?, self.note()?.and_then(Result::ok)),
            Self::Ipc(ipc) => (Vec::new(), Some(ipc.schema.clone())),
        };
        let mut noted: Metadata = (note.iter().flat_map(|note| note.metadata()))
            .map(|(key, value)| (bytes_of(key), Some(bytes_of(value))))
            .filter(|(key, _)| metadata.iter().all(|(known, _)| known != key))
            .collect();
        noted.sort();
        metadata.extend(noted);
        metadata.retain(|(key, _)| key != NOTE_KEY);
        Ok(metadata)
    }

    /// That of a Parquet file, if it has one; or why it is of no use.
    fn note(&self) -> Attempt<Option<Attempt<Schema>>> {
        let Self::Parquet { footer, .. } = self else { return Ok(None) };
        let entry = footer.metadata()?.into_iter().find(|(key, _)| key == NOTE_KEY);
        let decoded = |value: Vec<u8>| {
            // Arrow's crate panics at a type that it does not know.
            let note = std::panic::catch_unwind(|| decode_schema(&value))
                .map_err(|_| "it has an unknown type")??;
            let is_fitting = note.fields().iter().map(|field| field.name()).eq(&self.names());
            Ok(Some(note).filter(|_| is_fitting).ok_or("it describes other columns")?)
        };
        Ok(entry.and_then(|(_, value)| value).map(decoded))
    }
}

impl Input {
    pub fn describe(&self) -> Attempt<(Description, Source)> {
        let file = File::open(&self.path)?;
        let (stamp, opened) = (Stamp::of(&file)?, Opened::new(file)?);
        let mut description = match &opened {
            Opened::Parquet { file, footer, schema } => {
                self.of_parquet(file, footer, schema, opened.note()?)?
            }
            Opened::Ipc(ipc) => of_ipc(ipc)?,
        };
        if description.columns().is_empty() {
            return Err("it has no columns".into());
        }
        if let Some(group) = description.columns().iter().find(|column| has_empty_group(column)) {
            return Err(format!("its column {} has a group without fields", group.name()).into());
        }
        Carried::new(&description.schema, |_| false)?;
        let mut added = Vec::new();
        if let Some((name, start, step)) = self.labels.clone() {
            description.add(Field::new(&name, DataType::Int64, true), false)?;
            added.push((name, Added::Counted { start, step }));
        }
        for (name, data_type, text) in &self.constants {
            let text: ArrayRef = Arc::new(StringArray::from(vec![text.as_deref()]));
            let value = cast(&text, &data_type.parse()?)?;
            description.add(Field::new(name, value.data_type().clone(), true), true)?;
            added.push((name.clone(), Added::Constant(value)));
        }
        let (path, name) = (self.path.clone(), self.name.clone());
        Ok((description, Source { path, name, rows: opened.rows()?, added, stamp }))
    }

    fn of_parquet(
        &self,
        file: &File,
        footer: &Footer,
        schema: &SchemaDescPtr,
        note: Option<Attempt<Schema>>,
    ) -> Attempt<Description> {
        let mut description = Description::new(Arc::clone(schema));
        description.spelt = footer.columns()?.into_iter().map(Some).collect();
        description.footer = Some(footer.metadata()?);
        match note {
            Some(Ok(note)) => description.note = Some(note.fields),
            Some(Err(cause)) => {
                description.note_fault =
                    Some(format!("the Arrow schema in {} is dropped: {cause}", self.name.display()))
            }
            None => {}
        }
        let noted = description
            .note
            .as_deref()
            .map(leaves)
            .filter(|noted| noted.len() == schema.num_columns());
        for (leaf, (storage, column)) in
            description.storage.iter_mut().zip(schema.columns()).enumerate()
        {
            let is_named =
                || self.categoricals.iter().any(|name| column.path().parts() == [name.as_str()]);
            storage.categories = match &noted {
                Some(noted) => categories_of(noted[leaf].1)
                    .filter(|_| column.physical_type() == Physical::BYTE_ARRAY),
                None => is_named().then(Categories::default),
            };
        }
        let (mut end, mut is_first) = (0, true);
        for (number, rows) in footer.rows()?.into_iter().enumerate() {
            let group = footer.group(number, schema)?;
            end = end.max(end_of(&group)?);
            if rows > 0 {
                description.observe(file, footer, &group, std::mem::take(&mut is_first))?;
            }
            if number == 0 && footer.has_chunk_metadata(number)? {
                description
                    .notices
                    .insert("the metadata of single column chunks is dropped".into());
            }
        }
        check_not_joined(file, footer.start.saturating_sub(end.max(MAGIC.len() as u64)), MAGIC)?;
        Ok(description)
    }
}

fn has_empty_group(field: &parquet::schema::types::TypePtr) -> bool {
    field.is_group()
        && (field.get_fields().is_empty() || field.get_fields().iter().any(has_empty_group))
}

/// Where the last thing ends that belongs to `group`.
fn end_of(group: &RowGroupMetaData) -> Attempt<u64> {
    let mut end = 0;
    for chunk in group.columns() {
        if chunk.file_path().is_some_and(|path| !path.is_empty()) {
            return Err("it only lists the row groups of other files".into());
        }
        let start = chunk
            .dictionary_page_offset()
            .filter(|&start| start > 0)
            .unwrap_or(chunk.data_page_offset());
        let others = [
            chunk.bloom_filter_offset().zip(chunk.bloom_filter_length()),
            chunk.column_index_offset().zip(chunk.column_index_length()),
            chunk.offset_index_offset().zip(chunk.offset_index_length()),
        ];
        let ends =
            others.into_iter().flatten().map(|(start, length)| start.saturating_add(length.into()));
        end = ends.fold(end.max(start.saturating_add(chunk.compressed_size())), i64::max);
    }
    Ok(end as u64)
}

fn of_ipc(ipc: &Ipc) -> Attempt<Description> {
    let (note, schema) = converted(ipc.schema.fields())?;
    let mut description = Description::new(Arc::new(schema));
    for (storage, (_, leaf)) in description.storage.iter_mut().zip(leaves(&note)) {
        *storage = Storage {
            has_many_values: true,
            categories: categories_of(leaf),
            ..Storage::default()
        };
    }
    let ids: Vec<_> = leaves(&note).into_iter().map(|(_, leaf)| dictionary_id(leaf)).collect();
    ipc.visit_dictionaries(|id, values| {
        let users = description.storage.iter_mut().zip(&ids).filter(|(_, own)| **own == Some(id));
        for categories in users.filter_map(|(storage, _)| storage.categories.as_mut()) {
            for value in cast(values, &DataType::BinaryView)?.as_binary_view().iter().flatten() {
                categories.add(&[&(value.len() as u32).to_le_bytes(), value].concat());
            }
        }
        Ok(())
    })?;
    for field in ipc
        .schema
        .flattened_fields()
        .into_iter()
        .filter(|field| field.dict_is_ordered() == Some(true))
    {
        if matches!(field.data_type(), DataType::Dictionary(_, values) if !is_text(values)) {
            let name = field.name();
            description.notices.insert(format!(
                "the order of the categories of {name} is dropped: Parquet keeps only that of text"
            ));
        }
    }
    if ipc.has_other_metadata {
        description
            .notices
            .insert("the metadata of single batches and of the IPC footer is dropped".into());
    }
    description.note = Some(note);
    Ok(description)
}

fn categories_of(field: &FieldRef) -> Option<Categories> {
    // Polars lists an enum's values in the metadata, and does not heed the dictionary's order.
    let is_listed = field.metadata().keys().any(|key| key.starts_with(POLARS_ENUM));
    field.dict_is_ordered().map(|is_ordered| Categories::new(is_ordered && !is_listed))
}

impl Description {
    fn new(schema: SchemaDescPtr) -> Self {
        Self {
            spelt: vec![None; schema.root_schema().get_fields().len()],
            storage: schema.columns().iter().map(|_| Storage::default()).collect(),
            schema,
            note: None,
            note_fault: None,
            footer: None,
            held_bytes: 0,
            notices: BTreeSet::new(),
        }
    }

    /// Of most row groups, only the footer's account is needed.
    fn observe(
        &mut self,
        file: &File,
        footer: &Footer,
        group: &RowGroupMetaData,
        is_first: bool,
    ) -> Attempt<()> {
        for (storage, chunk) in self.storage.iter_mut().zip(group.columns()) {
            storage.observe(chunk);
            let is_geography =
                matches!(chunk.column_descr().logical_type_ref(), Some(LogicalType::Geography(_)));
            if is_geography
                && chunk
                    .geo_statistics()
                    .is_some_and(|statistics| statistics.bounding_box().is_some())
            {
                let name = chunk.column_path().string();
                self.notices.insert(format!(
                    "the bounding boxes of {name} are dropped: they are computed only on a plane"
                ));
            }
            if !is_first && storage.categories.as_ref().is_none_or(Categories::are_too_many) {
                continue;
            }
            let pages = Pages::scan(file, chunk, footer.start)?;
            if is_first {
                self.held_bytes += held_bytes(&pages);
                (storage.dictionary_bytes, storage.has_checksums) =
                    (pages.dictionary_bytes, pages.has_checksums);
                // The footer lists this encoding for levels too, so only a page can tell.
                if pages.first_encoding == Some(Encoding::RLE as i64) {
                    storage.encoding = Some(Encoding::RLE);
                }
            }
            if let Some(categories) =
                storage.categories.as_mut().filter(|_| pages.dictionary_bytes > 0)
            {
                let mut reader =
                    SerializedPageReader::new(Arc::new(file.try_clone()?), &pages.chunk, 0, None)?;
                let page = reader.get_next_page()?.ok_or("a dictionary is missing")?;
                entries(page.buffer(), chunk.column_descr())?
                    .into_iter()
                    .for_each(|entry| categories.add(entry));
            }
        }
        Ok(())
    }

    fn add(&mut self, field: Field, is_constant: bool) -> Attempt<()> {
        let (added, schema) = converted(&vec![field].into())?;
        let columns = [self.columns(), schema.root_schema().get_fields()].concat();
        self.schema = Arc::new(SchemaDescriptor::new(root_of(self.schema.name(), columns)?));
        self.note = self.note.take().map(|note| note.iter().chain(&added).cloned().collect());
        self.spelt.push(None);
        self.storage.push(Storage { has_dictionary: Some(is_constant), ..Storage::default() });
        self.footer = None;
        Ok(())
    }
}
