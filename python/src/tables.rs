//! Sorting what Python hands over, and handing the result back.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchReader, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use arrow::error::ArrowError;
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use futures::{StreamExt, stream};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyIterator};
use tokio::sync::mpsc;

use crate::capsules::{ARRAY, Imported, SCHEMA, STREAM};
use crate::categories::Categories;
use crate::errors::{Fault, Result, guarded, internal};
use crate::keys::{Key, Named, nameable, ordering};
use crate::sort::{Batches, Settings, Threads, check_signals, start};

/// A longer batch is fed in slices, so that Ctrl-C is heard between them.
const FED_ROWS: usize = 1 << 15;

/// Data that is yet to be read: one object with a capsule, and an iterator of more.
#[pyclass(unsendable, module = "fractal_sort._native")]
pub struct Source {
    schema: SchemaRef,
    first: Option<Imported>,
    rest: Py<PyIterator>,
}

#[pymethods]
impl Source {
    #[new]
    fn new(first: &Bound<'_, PyAny>, rest: Py<PyIterator>) -> Result<Self> {
        let first = guarded(|| Imported::new(first), internal)?;
        Ok(Self { schema: Arc::clone(&first.schema), first: Some(first), rest })
    }

    fn columns(&self) -> Vec<Named> {
        nameable(self.schema.fields())
    }

    fn sort(&mut self, py: Python<'_>, keys: Vec<Key>, settings: Settings) -> Result<Sorted> {
        let (schema, first, rest) = (Arc::clone(&self.schema), self.first.take(), &self.rest);
        let sort = || Running::fed(&schema, Reader { current: first, rest }, Ok, &keys, &settings);
        let running = py.detach(|| guarded(sort, internal))?;
        Ok(Sorted { schema, shared: Arc::new(Shared(Mutex::new((Some(running), false)))) })
    }

    fn sort_indices(
        &mut self,
        py: Python<'_>,
        keys: Vec<Key>,
        settings: Settings,
    ) -> Result<Indices> {
        let columns: Vec<usize> = keys.iter().map(|key| key.column).collect();
        let keys: Vec<Key> =
            keys.into_iter().zip(0..).map(|(key, column)| Key { column, ..key }).collect();
        let mut fields = self.schema.project(&columns)?.fields().to_vec();
        fields.push(Arc::new(Field::new("row", DataType::UInt64, false)));
        let (schema, mut rows) = (Arc::new(Schema::new(fields)), 0);
        let (first, rest) = (self.first.take(), &self.rest);
        let sort = || {
            let numbered = |batch: RecordBatch| {
                let (mut arrays, first) = (batch.project(&columns)?.into_parts().1, rows);
                rows += batch.num_rows() as u64;
                arrays.push(Arc::new(UInt64Array::from_iter_values(first..rows)));
                RecordBatch::try_new(Arc::clone(&schema), arrays)
            };
            let mut running =
                Running::fed(&schema, Reader { current: first, rest }, numbered, &keys, &settings)?;
            let mut indices =
                Vec::with_capacity(settings.limit.unwrap_or(usize::MAX).min(rows as usize));
            while let Some(batch) = running.next(check_signals)? {
                indices.extend_from_slice(
                    batch.column(columns.len()).as_primitive::<UInt64Type>().values(),
                );
            }
            Ok(Indices(indices.into()))
        };
        py.detach(|| guarded(sort, internal))
    }
}

struct Reader<'a> {
    current: Option<Imported>,
    rest: &'a Py<PyIterator>,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Option<RecordBatch>> {
        while let Some(current) = &mut self.current {
            if let Some(batch) = current.next()? {
                return Ok(Some(batch));
            }
            let next = Python::attach(|py| {
                self.rest.bind(py).clone().next().map(|data| Imported::new(&data?))
            });
            let (next, schema) = (next.transpose()?, Arc::clone(&current.schema));
            if let Some(other) = next
                .as_ref()
                .map(|next| &next.schema)
                .filter(|other| other.fields() != schema.fields())
            {
                return Err(Fault::value(format!(
                    "a batch has the columns {other}, and an earlier one {schema}"
                )));
            }
            self.current = next;
        }
        Ok(None)
    }
}

/// A sort that has read all its input.
struct Running {
    batches: Batches,
    categories: Categories,
    /// Last, so that it has nothing left to wait for.
    threads: Threads,
}

impl Running {
    fn fed(
        schema: &SchemaRef,
        mut reader: Reader<'_>,
        mut prepare: impl FnMut(RecordBatch) -> std::result::Result<RecordBatch, ArrowError>,
        keys: &[Key],
        settings: &Settings,
    ) -> Result<Self> {
        let (mut threads, mut categories) =
            (Threads::new(settings.threads)?, Categories::new(schema));
        let (sender, mut receiver) = mpsc::channel(2);
        let input = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).boxed();
        let (sorted, _) = start(
            &categories.inner,
            vec![input],
            ordering(&categories.inner, keys, &[])?,
            settings,
        )?;
        let first = threads.runtime.spawn(sorted.into_future());
        'feed: while let Some(batch) = reader.next()? {
            for start in (0..batch.num_rows()).step_by(FED_ROWS) {
                let slice = batch.slice(start, FED_ROWS.min(batch.num_rows() - start));
                let slice = categories.strip(prepare(slice)?)?;
                // If the sort has stopped, its first result says why.
                if threads.wait(sender.send(slice), check_signals)?.is_err() {
                    break 'feed;
                }
            }
        }
        drop(sender);
        let (first, rest) = threads
            .wait(first, check_signals)?
            .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        let batches = match first.transpose()? {
            Some(first) => stream::iter([Ok(first)]).chain(rest).boxed(),
            None => stream::empty().boxed(),
        };
        Ok(Self { batches, categories, threads })
    }

    fn next(&mut self, tick: impl FnMut() -> Result<()>) -> Result<Option<RecordBatch>> {
        let batch = self.threads.wait(self.batches.next(), tick)?.transpose()?;
        Ok(batch.map(|batch| self.categories.restore(batch)).transpose()?)
    }
}

/// The rows of a sort, as a stream that can be read once.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Sorted {
    schema: SchemaRef,
    shared: Arc<Shared>,
}

/// The sort until it has ended, and whether any of it has been read. Some readers ask for the
/// stream twice, the first time only for its schema.
struct Shared(Mutex<(Option<Running>, bool)>);

impl Shared {
    /// Whoever holds this may be waiting for the interpreter.
    fn lock(&self) -> MutexGuard<'_, (Option<Running>, bool)> {
        loop {
            match self.0.try_lock() {
                Ok(guard) => return guard,
                Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => detached(|| drop(self.0.lock())),
            }
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        close(self.0.get_mut().unwrap_or_else(PoisonError::into_inner).0.take());
    }
}

/// Runs `work` without the interpreter, whether this thread holds it or not.
fn detached(work: impl FnOnce() + Send) {
    let mut work = Some(work);
    Python::try_attach(|py| py.detach(|| work.take().map(|work| work())));
    work.into_iter().for_each(|work| work());
}

fn close(running: Option<Running>) {
    if running.is_some() {
        // The last reference may be dropped by another sort's task, where no runtime can be waited for.
        detached(|| std::thread::scope(|scope| drop(scope.spawn(|| drop(running)).join())));
    }
}

#[pymethods]
impl Sorted {
    fn schema<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyCapsule>> {
        Ok(PyCapsule::new_with_value(py, FFI_ArrowSchema::try_from(self.schema.as_ref())?, SCHEMA)?)
    }

    fn stream<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyCapsule>> {
        if self.shared.lock().1 {
            return Err(Fault::value(READ_ONCE));
        }
        let reader = Exported {
            schema: Arc::clone(&self.schema),
            shared: Arc::clone(&self.shared),
            has_started: false,
        };
        Ok(PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)?)
    }
}

const READ_ONCE: &str =
    "the sorted stream has been read already; make a table of it to read it twice";

struct Exported {
    schema: SchemaRef,
    shared: Arc<Shared>,
    has_started: bool,
}

impl Exported {
    fn read(&mut self) -> Result<Option<RecordBatch>> {
        let mut guard = self.shared.lock();
        let (running, was_read) = &mut *guard;
        if std::mem::replace(was_read, true) != self.has_started {
            return Err(Fault::value(READ_ONCE));
        }
        self.has_started = true;
        // The reader may hold the interpreter. To take it for every batch would be slow beside a busy
        // thread, so it is let go only now and then: for other threads, and for tasks that need it.
        let tick = || {
            detached(|| std::thread::sleep(std::time::Duration::from_micros(200)));
            check_signals()
        };
        let next =
            guarded(|| running.as_mut().map_or(Ok(None), |running| running.next(tick)), internal);
        if !matches!(next, Ok(Some(_))) {
            // After a fault the stream must not seem to have ended.
            self.has_started = next.is_ok();
            close(running.take());
        }
        next
    }
}

impl Iterator for Exported {
    type Item = std::result::Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let describe = |Fault(error): Fault| {
            let message = Python::try_attach(|py| {
                // Only text crosses the interface, so Ctrl-C is raised again on the other side.
                if error.is_instance_of::<PyKeyboardInterrupt>(py) {
                    let _ = py
                        .import("_thread")
                        .and_then(|module| module.call_method0("interrupt_main"));
                }
                error.to_string().replace('\0', " ")
            });
            ArrowError::ExternalError(message.unwrap_or_default().into())
        };
        self.read().map_err(describe).transpose()
    }
}

impl RecordBatchReader for Exported {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

/// The row numbers that sort a table.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Indices(UInt64Array);

#[pymethods]
impl Indices {
    fn array<'py>(
        &self,
        py: Python<'py>,
    ) -> Result<(Bound<'py, PyCapsule>, Bound<'py, PyCapsule>)> {
        let schema =
            PyCapsule::new_with_value(py, FFI_ArrowSchema::try_from(DataType::UInt64)?, SCHEMA)?;
        Ok((schema, PyCapsule::new_with_value(py, FFI_ArrowArray::new(&self.0.to_data()), ARRAY)?))
    }

    /// Where they start in memory, and how many there are.
    fn span(&self) -> (usize, usize) {
        (self.0.values().as_ptr().expose_provenance(), self.0.len())
    }
}
