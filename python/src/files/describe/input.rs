//! Describing one input, with the columns that it gains from its folders and its index.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType, Field};
use parquet::schema::types::{SchemaDescriptor, TypePtr};
use pyo3::FromPyObject;

use super::description::Description;
use super::from_arrow::{converted, of_ipc};
use super::from_parquet::of_parquet;
use super::opened::Opened;
use super::storage::Storage;
use crate::errors::Attempt;
use crate::files::carried::{Carried, root_of};
use crate::files::read::{Added, Source, Stamp, cast};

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

impl Input {
    pub fn describe(&self) -> Attempt<(Description, Source)> {
        let file = File::open(&self.path)?;
        let (stamp, opened) = (Stamp::of(&file)?, Opened::new(file)?);
        let mut description = match &opened {
            Opened::Parquet { file, footer, schema } => {
                of_parquet(file, footer, schema, opened.note()?, &self.name, &self.categoricals)?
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
}

fn has_empty_group(field: &TypePtr) -> bool {
    field.is_group()
        && (field.get_fields().is_empty() || field.get_fields().iter().any(has_empty_group))
}

impl Description {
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
