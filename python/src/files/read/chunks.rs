//! The pages of one row group, for Arrow's reader.
//!
//! A page of version 2 counts its rows and must start with a new one, but older PyArrow counted a list's
//! items and cut anywhere. To skip by that count would give rows the lists of others, so it is hidden.

use std::fs::File;
use std::sync::Arc;

use parquet::arrow::arrow_reader::RowGroups;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::Result;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

pub struct Chunks {
    pub file: Arc<File>,
    /// Of a file with only that row group.
    pub metadata: ParquetMetaData,
}

impl RowGroups for Chunks {
    fn num_rows(&self) -> usize {
        self.metadata.row_group(0).num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>> {
        let (file, chunk) = (Arc::clone(&self.file), self.metadata.row_group(0).column(leaf));
        let pages = SerializedPageReader::new(file, chunk, self.num_rows(), None)?;
        Ok(Box::new(Only(Some(Box::new(Uncounted(pages))))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata.row_groups().iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

struct Only(Option<Box<dyn PageReader>>);

impl Iterator for Only {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for Only {}

struct Uncounted(SerializedPageReader<File>);

impl Iterator for Uncounted {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl PageReader for Uncounted {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.0.get_next_page()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        Ok(self.0.peek_next_page()?.map(|page| PageMetadata { num_rows: None, ..page }))
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }
}
