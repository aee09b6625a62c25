//! Sorting what Python hands over, one part after another.

use std::ffi::CString;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{Array, AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::datatypes::{Int64Type, SchemaRef};
use pyo3::prelude::*;

use crate::capsules::{Capsules, Exported, Imported, array_capsules};
use crate::categories::Categories;
use crate::errors::{Fault, Result, guarded, internal};
use crate::keys::{Key, Named, nameable};
use crate::running::Running;
use crate::schemas::Described;
use crate::sort::Settings;
use crate::streams::Sorted;

/// A longer batch is fed in slices, so that Ctrl-C is heard between them.
const FED_ROWS: usize = 1 << 15;

/// Data in parts that have the same columns. It is started, fed each part, finished and closed.
#[pyclass(module = "fractal_sort._native")]
pub struct Source {
    /// The first part's.
    table: Described,
    schema: SchemaRef,
    /// The one that is yet to be fed.
    part: Mutex<Option<Imported>>,
    sort: Option<Started>,
}

struct Started {
    running: Arc<Running>,
    /// The columns that go into the sort. If `schema` has one more, that is the rows' numbers.
    columns: Vec<usize>,
    schema: SchemaRef,
}

#[pymethods]
impl Source {
    #[new]
    fn new(py: Python<'_>, first: Exported<'_>) -> Result<Self> {
        let first = Imported::new(py, first)?;
        let (table, schema) = (first.table.clone(), Arc::clone(&first.schema));
        Ok(Self { table, schema, part: Mutex::new(Some(first)), sort: None })
    }

    fn columns(&self) -> Vec<Named> {
        nameable(self.schema.fields())
    }

    /// Of the part that is yet to be fed.
    fn metadata(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        Some(self.part().as_ref()?.table.metadata(key)?.to_vec())
    }

    /// Starts a sort of `columns`, which `keys` count among, and of the rows' numbers if `is_numbered`.
    fn start(
        &mut self,
        py: Python<'_>,
        columns: Vec<usize>,
        is_numbered: bool,
        keys: Vec<Key>,
        settings: Settings,
    ) -> Result<()> {
        let start = || {
            let mut table = self.table.clone();
            table.children = columns.iter().map(|&at| self.table.children[at].clone()).collect();
            table.children.extend(is_numbered.then(|| Described::numbers(c"row".into())));
            let categories = Categories::new(table, &keys)?;
            let schema = Arc::clone(&categories.outer);
            Ok(Started {
                running: Running::start(py, categories, &keys, &settings)?,
                columns,
                schema,
            })
        };
        self.sort = Some(guarded(start, internal)?);
        Ok(())
    }

    /// Takes up the next part.
    fn open(&mut self, py: Python<'_>, part: Exported<'_>) -> Result<()> {
        let part = Imported::new(py, part)?;
        let (difference, later) =
            (self.table.first_difference(&part.table), Arc::clone(&part.schema));
        *self.part() = Some(part);
        let Some(column) = difference else { return Ok(()) };
        let [later, earlier] =
            [&later, &self.schema].map(|schema| match schema.fields().get(column) {
                Some(field) => {
                    let nulls = if field.is_nullable() { "" } else { " without nulls" };
                    format!("the column {:?} of {}{nulls}", field.name(), field.data_type())
                }
                None => "no more columns".into(),
            });
        Err(Fault::value(if later == earlier {
            format!("a batch has other metadata on {later} than an earlier one")
        } else {
            format!("a batch has {later}, where an earlier one has {earlier}")
        }))
    }

    /// Reads the part, whose rows are numbered from `number` by `step`. Returns how many it had, or
    /// `None` if the sort wants no more.
    fn feed(&mut self, py: Python<'_>, mut number: i64, step: i64) -> Result<Option<usize>> {
        let (part, sort) = (self.part().take(), self.started()?);
        let feed = || {
            let (Some(mut part), mut rows) = (part, 0) else { return Ok(Some(0)) };
            while let Some(batch) = part.next(&self.schema)? {
                let batch = batch.project(&sort.columns)?;
                // A batch of no rows still brings its categories.
                for start in (0..batch.num_rows().max(1)).step_by(FED_ROWS) {
                    let length = FED_ROWS.min(batch.num_rows() - start);
                    let mut arrays = batch.slice(start, length).into_parts().1;
                    if arrays.len() < sort.schema.fields().len() {
                        let at = |row: usize| number.wrapping_add(step.wrapping_mul(row as i64));
                        arrays.push(Arc::new(Int64Array::from_iter_values((0..length).map(at))));
                        number = at(length);
                    }
                    if !sort
                        .running
                        .push(RecordBatch::try_new(Arc::clone(&sort.schema), arrays)?)?
                    {
                        return Ok(None);
                    }
                }
                rows += batch.num_rows();
            }
            Ok(Some(rows))
        };
        py.detach(|| guarded(feed, internal))
    }

    /// The sorted rows, with their numbers as a last column if `numbers` names it, and with
    /// `metadata` in place of what the first part had under those keys.
    fn rows(
        &mut self,
        py: Python<'_>,
        numbers: Option<CString>,
        metadata: Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<Sorted> {
        let running = Arc::clone(&self.started()?.running);
        py.detach(|| guarded(|| running.end_input(), internal))?;
        self.sort = None;
        let mut table = self.table.clone();
        table.children.extend(numbers.map(Described::numbers));
        metadata.iter().for_each(|(key, value)| table.replace_metadata(key, value));
        Ok(Sorted::new(table, running))
    }

    /// The numbers of the sorted rows, of which `count` are expected.
    fn indices(&self, py: Python<'_>, count: usize) -> Result<Indices> {
        let sort = self.started()?;
        let read = || {
            sort.running.end_input()?;
            let mut indices = Vec::with_capacity(count);
            while let Some(batch) = sort.running.next()? {
                let numbers = batch.column(sort.columns.len()).as_primitive::<Int64Type>();
                indices.extend(numbers.values().iter().map(|number| number.cast_unsigned()));
            }
            Ok(Indices(indices.into()))
        };
        py.detach(|| guarded(read, internal))
    }

    /// Lets go of the input and of an unfinished sort, which a traceback would keep alive.
    fn close(&mut self, py: Python<'_>) {
        let rest = (self.part().take(), self.sort.take());
        py.detach(|| drop(rest));
    }
}

impl Source {
    fn part(&mut self) -> &mut Option<Imported> {
        self.part.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    fn started(&self) -> Result<&Started> {
        self.sort.as_ref().ok_or_else(|| internal("it has not been started"))
    }
}

/// The row numbers that sort a table.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Indices(UInt64Array);

#[pymethods]
impl Indices {
    fn array<'py>(&self, py: Python<'py>) -> Result<Capsules<'py>> {
        array_capsules(py, &self.0.to_data())
    }

    /// Where they start in memory, and how many there are.
    fn span(&self) -> (usize, usize) {
        (self.0.values().as_ptr().expose_provenance(), self.0.len())
    }

    fn get(&self, position: usize) -> u64 {
        self.0.value(position)
    }
}
