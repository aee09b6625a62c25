//! All that the output must keep of its inputs. Uniting two descriptions succeeds, or names how they
//! differ.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Fields};
use bytes::Bytes;
use parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, TypePtr};

use super::storage::Storage;
use super::{note, unite};
use crate::errors::Attempt;
use crate::files::carried::{Carried, children, has_unknown_type, leaves, root_of};
use crate::files::format::Metadata;

pub struct Description {
    pub schema: SchemaDescPtr,
    /// Each top-level column as a footer spelt it, where that still holds. Parquet's crate would add
    /// legacy types, and cannot write those from the future.
    pub spelt: Vec<Option<Vec<Bytes>>>,
    /// The columns as Arrow's own note describes them, if there is one. Units of durations, time zones
    /// and extension types live only there.
    pub note: Option<Fields>,
    /// The notice for a note that cannot be decoded, in case it cannot be passed on as it is.
    pub note_fault: Option<String>,
    /// Of each leaf.
    pub storage: Vec<Storage>,
    /// The first footer's keys and values, unless the note among them is out of date.
    pub footer: Option<Metadata>,
    /// The most that a reader of any input is seen to hold for its pages.
    pub held_bytes: usize,
    /// What is dropped.
    pub notices: BTreeSet<String>,
}

impl Description {
    pub(super) fn new(schema: SchemaDescPtr) -> Self {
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

    pub fn columns(&self) -> &[TypePtr] {
        self.schema.root_schema().get_fields()
    }

    /// The columns as they travel through the sort.
    pub fn carried(&self) -> Attempt<Fields> {
        let mut has_few_values = HashMap::new();
        for (leaf, storage) in self.storage.iter().enumerate() {
            let name = self.schema.get_column_root(leaf).name();
            *has_few_values.entry(name).or_insert(true) &= !storage.has_many_values;
        }
        Ok(Carried::new(&self.schema, |name| has_few_values[name])?.fields)
    }

    /// Takes in a later input. An error says how that one differs.
    pub fn unite(&mut self, mut later: Self) -> Attempt<()> {
        self.notices.append(&mut later.notices);
        if later.note_fault.is_some() && later.footer != self.footer {
            self.notices.extend(later.note_fault.take());
            self.footer = None;
        }
        self.held_bytes = self.held_bytes.max(later.held_bytes);
        let columns = unite::fields("", self.columns(), later.columns())?;
        if self.note.is_some() || later.note.is_some() {
            let (ours, theirs) = (self.meaning()?, later.meaning()?);
            let united = note::fields("", &ours, &theirs, &mut self.notices)?;
            self.footer.take_if(|_| self.note.as_ref() != Some(&united));
            self.note = Some(united);
        }
        if self.columns() == later.columns() {
            let leaves = self.storage.iter_mut().zip(later.storage).zip(self.schema.columns());
            return leaves
                .into_iter()
                .try_for_each(|((ours, theirs), leaf)| ours.unite(theirs, leaf.path()));
        }
        let schema = SchemaDescriptor::new(root_of(self.schema.name(), columns)?);
        let mut known = [self.storage_by_path()?, later.storage_by_path()?];
        for (path, leaf) in paths(&schema)?.iter().zip(schema.columns()) {
            let mut storage = Storage::default();
            for own in known.iter_mut().filter_map(|known| known.remove(path)) {
                storage.unite(own, leaf.path())?;
            }
            self.storage.push(storage);
        }
        let earlier = std::mem::replace(&mut self.schema, Arc::new(schema));
        let columns =
            earlier.root_schema().get_fields().iter().zip(self.schema.root_schema().get_fields());
        for (spelt, (_, column)) in self.spelt.iter_mut().zip(columns).filter(|(_, (a, b))| a != b)
        {
            (*spelt, self.footer) = (None, None);
            if holds_unknown_type(column) {
                let name = column.name();
                self.notices
                    .insert(format!("an unknown logical type in the column {name} is dropped"));
            }
        }
        Ok(())
    }

    fn meaning(&self) -> Attempt<Fields> {
        self.note.clone().map_or_else(|| note::inferred(&self.schema), Ok)
    }

    fn storage_by_path(&mut self) -> Attempt<HashMap<Vec<String>, Storage>> {
        Ok(paths(&self.schema)?.into_iter().zip(std::mem::take(&mut self.storage)).collect())
    }
}

fn holds_unknown_type(field: &TypePtr) -> bool {
    has_unknown_type(field) || field.is_group() && field.get_fields().iter().any(holds_unknown_type)
}

/// For each leaf, the names that lead to it, without those of a list's parts.
fn paths(schema: &SchemaDescriptor) -> Attempt<Vec<Vec<String>>> {
    let fields = Carried::new(schema, |_| false)?.fields;
    let path = |way: Vec<usize>| {
        let (mut within, mut is_named): (&[FieldRef], _) = (&fields, true);
        let name = |position: usize| {
            let field = &within[position];
            let name = if is_named { field.name().clone() } else { String::new() };
            (within, is_named) =
                (children(field.data_type()), matches!(field.data_type(), DataType::Struct(_)));
            name
        };
        way.into_iter().map(name).collect()
    };
    Ok(leaves(&fields).into_iter().map(|(way, _)| path(way)).collect())
}
