//! What a file of either format says of itself, without a look at its rows.

use std::fs::File;

use arrow::datatypes::Schema;
use parquet::schema::types::SchemaDescPtr;

use crate::errors::Attempt;
use crate::files::format::Metadata;
use crate::files::format::flatbuffer::{bytes_of, decode_schema};
use crate::files::format::footer::Footer;
use crate::files::read::ipc::Ipc;
use crate::files::read::is_parquet;

pub const NOTE_KEY: &[u8] = b"ARROW:schema";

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
    pub(super) fn note(&self) -> Attempt<Option<Attempt<Schema>>> {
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
