//! The native part of the `fractal-sort` wheel: a thin layer on `FractalSortExec`.
//!
//! Arguments are checked in Python. Here, input is read on the calling thread, since some producers
//! work on no other, and the interpreter is let go for every wait.

mod allocator;
mod capsules;
mod categories;
mod errors;
mod files;
mod keys;
mod running;
mod schemas;
mod sort;
mod streams;
mod tables;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::files::Files;
    #[pymodule_export]
    use crate::tables::{Indices, Source};
    #[pymodule_export]
    use crate::{capsules::table, running::close_all, streams::Sorted};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
