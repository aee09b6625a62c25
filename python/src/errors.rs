//! Faults as the exceptions that Python's users expect.

use std::error::Error;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use pyo3::exceptions::{PyMemoryError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// Any fault. Making one does not need the interpreter.
#[derive(Debug)]
pub struct Fault(pub PyErr);

pub type Result<T> = std::result::Result<T, Fault>;

/// An error within a file, which does not yet say in which.
pub type Failure = Box<dyn Error + Send + Sync>;
pub type Attempt<T> = std::result::Result<T, Failure>;

impl Fault {
    pub fn value(message: impl Into<String>) -> Self {
        Self(PyValueError::new_err(message.into()))
    }

    /// `error`, met while trying to `verb` the file at `path`.
    pub fn of_file(verb: &str, path: &Path, error: &(dyn Error + 'static)) -> Self {
        let context = format!("cannot {verb} {}", path.display());
        match io_cause(error) {
            Some(cause) => Self(PyOSError::new_err(format!("{context}: {cause}"))),
            None => Self::value(format!("{context}: {error}")),
        }
    }
}

fn io_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref())
}

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<Fault> for PyErr {
    fn from(fault: Fault) -> Self {
        fault.0
    }
}

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        Self::value(error.to_string())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self(error.into())
    }
}

impl From<DataFusionError> for Fault {
    fn from(error: DataFusionError) -> Self {
        Self(match (io_cause(&error), error.find_root()) {
            (Some(cause), _) => {
                PyOSError::new_err(format!("cannot spill to the temporary folder: {cause}"))
            }
            (_, DataFusionError::ResourcesExhausted(message)) => {
                let need = message
                    .split_once(" needs ")
                    .and_then(|(_, rest)| rest.split_once(" to go on"));
                PyMemoryError::new_err(match need {
                    Some((bytes, _)) => {
                        format!("the memory limit is too small: a step needs {bytes} of it")
                    }
                    None => {
                        message.replace("`datafusion.runtime.memory_limit`", "the memory limit")
                    }
                })
            }
            (_, other) => PyRuntimeError::new_err(other.to_string()),
        })
    }
}

/// Runs `work`. A panic, as a decoder's on a damaged file, becomes what `fault` makes of its message.
pub fn guarded<T>(
    work: impl FnOnce() -> Result<T>,
    fault: impl FnOnce(&str) -> Fault,
) -> Result<T> {
    static QUIET: std::sync::Once = std::sync::Once::new();
    // The hook is this library's own, and the message reaches the user as an exception.
    QUIET.call_once(|| std::panic::set_hook(Box::new(|_| {})));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(fault(text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause was given")))
    })
}

/// Tries to `verb` the file at `path`, and puts that in its faults.
pub fn on_file<T>(verb: &str, path: &Path, work: impl FnOnce() -> Attempt<T>) -> Result<T> {
    let damaged = |cause: &str| {
        Fault::value(format!("cannot {verb} {}: it is damaged ({cause})", path.display()))
    };
    guarded(|| work().map_err(|error| Fault::of_file(verb, path, &*error)), damaged)
}

pub fn internal(message: &str) -> Fault {
    Fault(PyRuntimeError::new_err(format!("the sort failed: {message}")))
}
