//! Sorting files into Parquet. The command finds the inputs, unites their keys and values, and gives the
//! output its name; all else about files is here.
//!
//! Imports run one way: `run`, `write`, `describe`, `read`, and then `carried` and `format`.

mod budget;
mod carried;
mod checksum;
mod describe;
mod format;
mod promise;
mod read;
mod run;
mod undisguise;
mod weight;
mod write;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::datatypes::{Schema, SchemaRef};
use pyo3::prelude::*;

use crate::allocator::trimming;
use crate::errors::{Fault, Result, guarded, internal, on_file};
use crate::keys::{Key, Named, nameable};
use crate::sort::{Settings, Threads, check_signals};
use budget::Budget;
use describe::{Description, Input, Opened};
use format::Metadata;
use read::Source;
use run::Run;
use write::target::Target;

/// Files whose columns have been united.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Files {
    sources: Vec<Arc<Source>>,
    description: Description,
    /// Of the batches that are read.
    schema: SchemaRef,
}

#[pymethods]
impl Files {
    /// The rows, the columns and the metadata of the file at `path`, which messages call `name`.
    #[staticmethod]
    fn header(path: PathBuf, name: PathBuf) -> Result<(usize, Vec<String>, Metadata)> {
        on_file("read", &name, || {
            let opened = Opened::new(File::open(path)?)?;
            Ok((opened.rows()?, opened.names(), opened.metadata()?))
        })
    }

    #[new]
    fn new(inputs: Vec<Input>) -> Result<Self> {
        let (mut sources, mut united) = (Vec::new(), None::<Description>);
        for input in &inputs {
            check_signals()?;
            let (description, source) = on_file("read", &input.name, || input.describe())?;
            sources.push(Arc::new(source));
            let Some(united) = &mut united else {
                united = Some(description);
                continue;
            };
            let (name, first) = (input.name.display(), inputs[0].name.display());
            let differs =
                |error| Fault::value(format!("{name} has another schema than {first}: {error}"));
            guarded(|| united.unite(description).map_err(differs), internal)?;
        }
        let description = united.ok_or_else(|| Fault::value("there are no files"))?;
        let fields = on_file("read", &inputs[0].name, || description.carried())?;
        Ok(Self { sources, description, schema: Arc::new(Schema::new(fields)) })
    }

    fn columns(&self) -> Vec<Named> {
        nameable(self.schema.fields())
    }

    /// Returns the rows written, the bytes spilled, and notices of what was dropped. `report` hears the
    /// rows read, written and verified so far.
    fn sort(
        &self,
        py: Python<'_>,
        keys: Vec<Key>,
        settings: Settings,
        target: Target,
        report: Py<PyAny>,
    ) -> Result<(usize, usize, Vec<String>)> {
        let trimmed = Budget::new(settings.memory_limit).trimmed;
        let sort = || {
            let mut threads = Threads::new(settings.threads)?;
            let run = Arc::new(Run::new(
                &self.sources,
                &self.description,
                &self.schema,
                &keys,
                settings,
                target,
            )?);
            let counts = || {
                let counts = [&run.progress.read, &run.progress.written, &*run.progress.verified];
                <(_, _, _)>::from(counts.map(|count| count.load(Ordering::Relaxed)))
            };
            let tick = || {
                check_signals()?;
                Ok(Python::attach(|py| report.call1(py, counts()).map(drop))?)
            };
            let running = threads.runtime.spawn(Arc::clone(&run).run());
            let spilled = threads
                .wait(running, tick)?
                .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?;
            Ok((counts().1, spilled, run.layout.notices.iter().cloned().collect()))
        };
        py.detach(|| guarded(|| trimming(trimmed, sort), internal))
    }
}
