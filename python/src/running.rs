//! The sort of a table, from its first batch to its last, and what becomes of it at a fork or an exit.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, TryLockError, Weak};
use std::thread::{self, ThreadId};
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, stream};
use pyo3::exceptions::{PyRuntimeError, PySystemExit};
use pyo3::prelude::*;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::categories::Categories;
use crate::errors::{Fault, Result};
use crate::keys::{Key, ordering};
use crate::sort::{Batches, Settings, Threads, check_signals, detached, start};

/// Long enough for a thread that waits for the interpreter to wake and take it.
const PAUSE: Duration = Duration::from_micros(200);

/// Every sort that may still have threads. It is locked only by a thread that holds the
/// interpreter, and so never at a fork.
static SORTS: Mutex<Vec<Weak<Running>>> = Mutex::new(Vec::new());
/// The thread that is ending the interpreter.
static EXITING: OnceLock<ThreadId> = OnceLock::new();

/// A sort that any thread may drive or drop.
pub struct Running {
    /// A forked child has none of the threads, and must leave the parent's files alone.
    process: u32,
    is_stopped: AtomicBool,
    work: Mutex<Option<Work>>,
}

type First = (Option<datafusion::common::Result<RecordBatch>>, SendableRecordBatchStream);

struct Work {
    /// Until the input has ended: where it goes, and the task that drives the sort meanwhile.
    input: Option<(mpsc::Sender<RecordBatch>, JoinHandle<First>)>,
    output: Batches,
    categories: Categories,
    /// Last, so that it has nothing left to wait for.
    threads: Threads,
}

impl Running {
    pub fn start(
        _: Python<'_>,
        categories: Categories,
        keys: &[Key],
        settings: &Settings,
    ) -> Result<Arc<Self>> {
        if is_left_behind() {
            return Err(stopped());
        }
        let (sender, mut receiver) = mpsc::channel(2);
        let input = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).boxed();
        let ordering = ordering(&categories.inner, keys, &[])?;
        let threads = Threads::new(settings.threads)?;
        let (sorted, _) = start(&categories.inner, vec![input], ordering, settings)?;
        let input = Some((sender, threads.runtime.spawn(sorted.into_future())));
        let running = Arc::new(Self {
            process: std::process::id(),
            is_stopped: AtomicBool::new(false),
            work: Mutex::new(Some(Work {
                input,
                output: stream::empty().boxed(),
                categories,
                threads,
            })),
        });
        let mut sorts = SORTS.lock().unwrap_or_else(PoisonError::into_inner);
        sorts.retain(|sort| sort.strong_count() > 0);
        sorts.push(Arc::downgrade(&running));
        Ok(running)
    }

    /// Returns whether the sort wants more. If it does not, `end_input` says why.
    pub fn push(&self, batch: RecordBatch) -> Result<bool> {
        self.with(|work| {
            let batch = work.categories.strip(batch)?;
            let Some((sender, _)) = work.input.as_ref().filter(|_| batch.num_rows() > 0) else {
                return Ok(true);
            };
            Ok(work.threads.wait(sender.send(batch), || self.tick())?.is_ok())
        })
    }

    /// Waits for the first rows, so that most faults are raised by the call that caused them.
    pub fn end_input(&self) -> Result<()> {
        self.with(|work| {
            let Some(task) = work.input.take().map(|(_, task)| task) else { return Ok(()) };
            let (first, rest) = work
                .threads
                .wait(task, || self.tick())?
                .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
            work.categories.settle()?;
            work.output = match first.transpose()? {
                Some(first) => stream::iter([Ok(first)]).chain(rest).boxed(),
                None => stream::iter(work.categories.without_rows().map(Ok)).boxed(),
            };
            Ok(())
        })
    }

    pub fn next(&self) -> Result<Option<RecordBatch>> {
        self.with(|work| {
            let batch = work.threads.wait(work.output.next(), || self.tick())?.transpose()?;
            batch.map(|batch| work.categories.restore(batch)).transpose()
        })
    }

    /// Waits until the threads, the memory and the files are gone.
    pub fn close(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        let Some(work) = self.lock().ok().and_then(|mut work| work.take()) else { return };
        // SAFETY: this may be asked at any time.
        if unsafe { pyo3::ffi::Py_IsInitialized() } == 0 {
            // Releasing an input may need the interpreter, which now ends any thread that asks.
            return std::mem::forget(work);
        }
        // This thread may be another sort's, where no runtime can be waited for.
        detached(|| thread::scope(|scope| drop(scope.spawn(|| drop(work)).join())));
    }

    fn with<T>(&self, step: impl FnOnce(&mut Work) -> Result<T>) -> Result<T> {
        step(self.lock()?.as_mut().ok_or_else(stopped)?)
    }

    fn lock(&self) -> Result<MutexGuard<'_, Option<Work>>> {
        if self.process != std::process::id() {
            let message = "the sorted stream belongs to the process that made it; \
                           make a table of it before the fork";
            return Err(PyRuntimeError::new_err(message).into());
        }
        loop {
            match self.work.try_lock() {
                Ok(guard) => return Ok(guard),
                Err(TryLockError::Poisoned(poisoned)) => return Ok(poisoned.into_inner()),
                // Whoever holds it may be waiting for the interpreter.
                Err(TryLockError::WouldBlock) => detached(|| drop(self.work.lock())),
            }
        }
    }

    /// A reader may hold the interpreter. To take it for every batch would be slow beside a busy
    /// thread, so it is let go only now and then: for other threads, and for tasks that need it.
    fn tick(&self) -> Result<()> {
        if self.is_stopped.load(Ordering::Relaxed) {
            return Err(stopped());
        }
        detached(|| thread::sleep(PAUSE));
        check_signals()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.close();
        // Only a forked child has any left.
        std::mem::forget(self.work.get_mut().unwrap_or_else(PoisonError::into_inner).take());
    }
}

/// Whether this is a daemon thread of an interpreter that is ending.
fn is_left_behind() -> bool {
    EXITING.get().is_some_and(|exiting| *exiting != thread::current().id())
}

fn stopped() -> Fault {
    let message = "the sort was stopped, since the interpreter is exiting";
    // This is the one exception that ends a thread in silence.
    Fault(if is_left_behind() {
        PySystemExit::new_err(message)
    } else {
        PyRuntimeError::new_err(message)
    })
}

/// For `atexit`: the last moment at which threads can release inputs that Python owns.
#[pyfunction]
pub fn close_all() {
    EXITING.get_or_init(|| thread::current().id());
    let sorts = std::mem::take(&mut *SORTS.lock().unwrap_or_else(PoisonError::into_inner));
    sorts.iter().filter_map(Weak::upgrade).for_each(|sort| sort.close());
}
