//! Sorted rows as a stream of Arrow's C interface. The crate's own cannot carry an exact schema.

use std::ffi::{CString, c_char, c_int};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{Array, StructArray};
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::capsules::{SCHEMA, STREAM};
use crate::errors::{Fault, Result, guarded, internal};
use crate::running::Running;
use crate::schemas::Described;

const EINVAL: c_int = 22;
const READ_ONCE: &str =
    "the sorted stream has been read already; make a table of it to read it twice";

/// The rows of a sort, as a stream that can be read once.
#[pyclass(frozen, module = "fractal_sort._native")]
pub struct Sorted(Arc<Shared>);

struct Shared {
    /// The sort's rows may have more columns after these.
    schema: Described,
    running: Arc<Running>,
    /// Some readers ask for the stream twice, the first time only for its schema.
    was_read: AtomicBool,
}

impl Sorted {
    pub fn new(schema: Described, running: Arc<Running>) -> Self {
        Self(Arc::new(Shared { schema, running, was_read: AtomicBool::new(false) }))
    }
}

#[pymethods]
impl Sorted {
    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        PyCapsule::new_with_value(py, self.0.schema.export(), SCHEMA)
    }

    fn stream<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyCapsule>> {
        if self.0.was_read.load(Ordering::Relaxed) {
            return Err(Fault::value(READ_ONCE));
        }
        let reader = Reader { shared: Arc::clone(&self.0), state: State::New };
        let stream = FFI_ArrowArrayStream {
            get_schema: Some(get_schema),
            get_next: Some(get_next),
            get_last_error: Some(get_last_error),
            release: Some(release),
            private_data: Box::into_raw(Box::new(reader)).cast(),
        };
        Ok(PyCapsule::new_with_value(py, stream, STREAM)?)
    }
}

struct Reader {
    shared: Arc<Shared>,
    state: State,
}

enum State {
    New,
    Reading,
    Ended,
    /// For good, since after a fault the stream must not seem to have ended.
    Failed(CString),
}

impl Reader {
    /// A released array is the end, and `None` a fault.
    fn next(&mut self) -> Option<FFI_ArrowArray> {
        let Shared { schema, running, was_read } = &*self.shared;
        match self.state {
            State::New if was_read.swap(true, Ordering::Relaxed) => {
                self.state = State::Failed(CString::new(READ_ONCE).unwrap_or_default());
                return None;
            }
            State::New | State::Reading => {}
            State::Ended => return Some(FFI_ArrowArray::empty()),
            State::Failed(_) => return None,
        }
        let read = || {
            let Some(batch) = running.next()? else { return Ok(None) };
            let columns: Vec<usize> = (0..schema.children.len()).collect();
            Ok(Some(FFI_ArrowArray::new(&StructArray::from(batch.project(&columns)?).into_data())))
        };
        let (state, array) = match guarded(read, internal) {
            Ok(Some(array)) => (State::Reading, Some(array)),
            Ok(None) => (State::Ended, Some(FFI_ArrowArray::empty())),
            Err(fault) => (State::Failed(described(fault)), None),
        };
        if !matches!(state, State::Reading) {
            running.close();
        }
        self.state = state;
        array
    }
}

fn described(Fault(error): Fault) -> CString {
    let message = Python::try_attach(|py| {
        // Only text crosses the interface, so Ctrl-C is raised again on the other side.
        if error.is_instance_of::<PyKeyboardInterrupt>(py) {
            let _ = py.import("_thread").and_then(|module| module.call_method0("interrupt_main"));
        }
        error.to_string().replace('\0', " ")
    });
    CString::new(message.unwrap_or_default()).unwrap_or_default()
}

/// # Safety
///
/// `stream` is one that `Sorted::stream` made, is not released, and is in no other call.
unsafe fn reader<'a>(stream: *mut FFI_ArrowArrayStream) -> &'a mut Reader {
    // SAFETY: the caller's promise.
    unsafe { &mut *(*stream).private_data.cast() }
}

unsafe extern "C" fn get_schema(
    stream: *mut FFI_ArrowArrayStream,
    out: *mut FFI_ArrowSchema,
) -> c_int {
    // SAFETY: the interface's rules for a consumer, which also gives room for the result.
    unsafe { out.write(reader(stream).shared.schema.export()) };
    0
}

unsafe extern "C" fn get_next(
    stream: *mut FFI_ArrowArrayStream,
    out: *mut FFI_ArrowArray,
) -> c_int {
    // SAFETY: as in `get_schema`.
    unsafe { reader(stream).next().map(|array| out.write(array)) }.map_or(EINVAL, |()| 0)
}

unsafe extern "C" fn get_last_error(stream: *mut FFI_ArrowArrayStream) -> *const c_char {
    // SAFETY: as in `get_schema`.
    match unsafe { &reader(stream).state } {
        State::Failed(message) => message.as_ptr(),
        _ => std::ptr::null(),
    }
}

unsafe extern "C" fn release(stream: *mut FFI_ArrowArrayStream) {
    // SAFETY: as in `get_schema`, and this is the last call.
    unsafe {
        drop(Box::from_raw((*stream).private_data.cast::<Reader>()));
        (*stream).release = None;
    }
}
