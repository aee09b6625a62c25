//! What all files of one run have in common: their schema, their metadata and how each leaf is encoded.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{Fields, Schema};
use bytes::Bytes;
use parquet::basic::Compression;
use parquet::file::properties::DEFAULT_PAGE_SIZE;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::leaf::{Leaf, Limits};
use super::target::Target;
use crate::errors::Attempt;
use crate::files::carried::{Shell, bare, has_unknown_type, leaves, root_of};
use crate::files::describe::{Description, NOTE_KEY};
use crate::files::format::Metadata;
use crate::files::format::flatbuffer::{encode_schema, text_of};

/// Pages that are not yet compressed make a file's size uncertain, so they take at most this share of it.
const UNCERTAIN_SHARE: usize = 16;
const LEAST_PAGE_BYTES: usize = 2 << 10;

pub struct Layout {
    pub root: TypePtr,
    pub spelt: Vec<Option<Vec<Bytes>>>,
    pub metadata: Metadata,
    pub leaves: Vec<Arc<Leaf>>,
    /// What is dropped.
    pub notices: BTreeSet<String>,
}

impl Layout {
    /// `carried` are all columns as they travel, of which the partitions' are left out.
    pub fn new(
        description: &Description,
        carried: &Fields,
        target: &Target,
        rows: usize,
    ) -> Attempt<Self> {
        let chosen = target.compression.as_deref().map(str::parse::<Compression>).transpose();
        let chosen = chosen.map_err(|error| format!("that compression cannot be used: {error}"))?;
        let usual = description
            .storage
            .iter()
            .find_map(|storage| storage.codec)
            .unwrap_or(Compression::SNAPPY);
        let is_kept = |column: &usize| !target.partition_by.contains(column);
        let kept: Vec<_> = (0..carried.len()).filter(is_kept).collect();
        let columns = kept.iter().map(|&column| writable(&description.columns()[column]));
        let root = root_of(description.schema.name(), columns.collect::<Attempt<_>>()?)?;
        let schema = SchemaDescriptor::new(Arc::clone(&root));

        let share =
            target.file_size.map(|bytes| bytes / UNCERTAIN_SHARE / schema.num_columns().max(1));
        let limits = Limits {
            page_bytes: share.map_or(DEFAULT_PAGE_SIZE, |bytes| {
                bytes.clamp(LEAST_PAGE_BYTES, DEFAULT_PAGE_SIZE)
            }),
            group_rows: target.row_group_size.min(rows).max(1),
        };
        let mut notices = description.notices.clone();
        let ways =
            leaves(carried).into_iter().zip(&description.storage).zip(description.schema.columns());
        let mut all = Vec::new();
        for ((((way, _), storage), original), stored) in
            ways.filter(|(((way, _), _), _)| is_kept(&way[0])).zip(schema.columns())
        {
            if storage.categories.as_ref().is_some_and(|categories| categories.are_too_many()) {
                let name = stored.path().string();
                notices.insert(format!(
                    "{name} has so many categories that their order and the unused ones are dropped"
                ));
            }
            let codec = chosen.or(storage.codec).unwrap_or(usual);
            let has_order = !has_unknown_type(original.self_type());
            all.push(Arc::new(Leaf::new(
                way, carried, stored, has_order, storage, codec, &limits,
            )?));
        }

        let unchanged = description
            .footer
            .clone()
            .filter(|_| !target.is_metadata_new && kept.len() == carried.len());
        notices.extend(description.note_fault.clone().filter(|_| unchanged.is_none()));
        let metadata =
            unchanged.map_or_else(|| with_note(target.metadata.clone(), description, &kept), Ok)?;
        let spelt = kept.iter().map(|&column| description.spelt[column].clone()).collect();
        Ok(Self { root, spelt, metadata, leaves: all, notices })
    }
}

/// Readers that find Arrow's note take the other keys from there too.
fn with_note(
    mut metadata: Metadata,
    description: &Description,
    kept: &[usize],
) -> Attempt<Metadata> {
    if let Some(note) = &description.note {
        let fields: Fields = kept.iter().map(|&column| Arc::clone(&note[column])).collect();
        let texts = metadata
            .iter()
            .map(|(key, value)| (text_of(key), text_of(value.as_deref().unwrap_or_default())));
        let note = encode_schema(&Schema::new_with_metadata(fields, texts.collect()))?;
        metadata.push((NOTE_KEY.to_vec(), Some(note)));
    }
    Ok(metadata)
}

/// Without the logical types from the future, of which Parquet's crate has read only the number.
fn writable(field: &TypePtr) -> Attempt<TypePtr> {
    Ok(match field.as_ref() {
        Type::GroupType { basic_info, fields } => {
            let fields = fields.iter().map(writable).collect::<Attempt<_>>()?;
            if has_unknown_type(field) {
                return Ok(Shell::of(field).group(None, fields)?);
            }
            Arc::new(Type::GroupType { basic_info: basic_info.clone(), fields })
        }
        leaf if has_unknown_type(leaf) => Shell::of(leaf).around(&bare(leaf)?)?,
        _ => Arc::clone(field),
    })
}
