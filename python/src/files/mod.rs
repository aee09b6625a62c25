//! Sorting files into one Parquet file. Decoding, sorting and encoding all share the threads.

mod read;
mod stored;
mod write;

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use read::Inputs;
use write::Target;

use crate::errors::{Fault, Result, guarded, internal};
use crate::keys::{Key, Named, nameable, ordering};
use crate::sort::{Settings, Threads, check_signals, start};

/// What the tasks of one run tell the thread that waits for them.
#[derive(Default)]
struct Progress {
    read: AtomicUsize,
    written: AtomicUsize,
    /// The first that a file had. It passes through the operator only as the news that there is one.
    fault: Mutex<Option<Fault>>,
}

/// Files that have the same columns.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Files(Arc<Inputs>);

#[pymethods]
impl Files {
    #[new]
    fn new(py: Python<'_>, paths: Vec<PathBuf>) -> Result<Self> {
        py.detach(|| Ok(Self(Arc::new(Inputs::open(paths)?))))
    }

    fn columns(&self) -> Vec<Named> {
        nameable(self.0.schema.fields())
    }

    /// `None` if some file does not say.
    fn rows(&self) -> Option<usize> {
        self.0.rows()
    }

    /// Returns the rows written and the bytes spilled. `report` hears the rows read and written so far.
    fn sort(
        &self,
        py: Python<'_>,
        keys: Vec<Key>,
        settings: Settings,
        target: Target,
        report: Py<PyAny>,
    ) -> Result<(usize, usize)> {
        let sort = || {
            let (inputs, progress) = (&self.0, Arc::new(Progress::default()));
            let mut threads = Threads::new(settings.threads)?;
            let ordering = ordering(&inputs.schema, &keys, &inputs.stored.decoders(&keys)?)?;
            let writer = write::Writer::create(target, inputs, &keys, &settings)?;
            let (sorted, plan) =
                start(&inputs.schema, inputs.parts(&settings, &progress), ordering, &settings)?;
            let tick = || {
                check_signals()?;
                let counts = (
                    progress.read.load(Ordering::Relaxed),
                    progress.written.load(Ordering::Relaxed),
                );
                Ok(Python::attach(|py| report.call1(py, counts).map(drop))?)
            };
            let writing = threads.runtime.spawn(writer.write(sorted, Arc::clone(&progress)));
            let written = threads
                .wait(writing, tick)?
                .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
            let file_fault = progress.fault.lock().unwrap_or_else(PoisonError::into_inner).take();
            let written = file_fault.map_or(written, Err)?;
            check_signals()?;
            written.commit()?;
            let spilled = plan.metrics().and_then(|metrics| metrics.spilled_bytes()).unwrap_or(0);
            Ok((progress.written.load(Ordering::Relaxed), spilled))
        };
        py.detach(|| guarded(sort, internal))
    }
}
