//! What the command asks to have written.

use std::path::PathBuf;

use pyo3::FromPyObject;

use crate::files::format::Metadata;

#[derive(FromPyObject)]
pub struct Target {
    /// An empty file or folder under a hidden name. The command gives it its own afterwards.
    pub path: PathBuf,
    /// What messages call it.
    pub name: PathBuf,
    /// As Parquet's crate spells it; `None` for the input's.
    pub compression: Option<String>,
    pub row_group_size: usize,
    /// The columns whose values name folders. They are the first keys, in this order.
    pub partition_by: Vec<usize>,
    pub file_size: Option<usize>,
    pub verify: bool,
    /// Without Arrow's note.
    pub metadata: Metadata,
    /// Whether that differs from the first input's.
    pub is_metadata_new: bool,
}

impl Target {
    pub fn is_folder(&self) -> bool {
        !self.partition_by.is_empty() || self.file_size.is_some()
    }
}
