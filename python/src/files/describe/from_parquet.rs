//! Describing a Parquet file, from its footer and a few of its pages.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::Schema;
use parquet::basic::{Encoding, LogicalType, Type as Physical};
use parquet::column::page::PageReader;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::SchemaDescPtr;

use super::description::Description;
use super::note::categories_of;
use super::storage::Categories;
use crate::errors::Attempt;
use crate::files::carried::leaves;
use crate::files::format::check_not_joined;
use crate::files::format::footer::{Footer, MAGIC};
use crate::files::format::pages::{Pages, entries};
use crate::files::read::pace::held_bytes;

pub fn of_parquet(
    file: &File,
    footer: &Footer,
    schema: &SchemaDescPtr,
    note: Option<Attempt<Schema>>,
    name: &Path,
    categoricals: &[String],
) -> Attempt<Description> {
    let mut description = Description::new(Arc::clone(schema));
    description.spelt = footer.columns()?.into_iter().map(Some).collect();
    description.footer = Some(footer.metadata()?);
    match note {
        Some(Ok(note)) => description.note = Some(note.fields),
        Some(Err(cause)) => {
            description.note_fault =
                Some(format!("the Arrow schema in {} is dropped: {cause}", name.display()))
        }
        None => {}
    }
    let noted =
        description.note.as_deref().map(leaves).filter(|noted| noted.len() == schema.num_columns());
    for (leaf, (storage, column)) in
        description.storage.iter_mut().zip(schema.columns()).enumerate()
    {
        let is_named = || categoricals.iter().any(|name| column.path().parts() == [name.as_str()]);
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
            description.notices.insert("the metadata of single column chunks is dropped".into());
        }
    }
    check_not_joined(file, footer.start.saturating_sub(end.max(MAGIC.len() as u64)), MAGIC)?;
    Ok(description)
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

impl Description {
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
                    // Some writers pad the page.
                    .take(page.num_values() as usize)
                    .for_each(|entry| categories.add(entry));
            }
        }
        Ok(())
    }
}
