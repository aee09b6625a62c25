//! What a fault of the disk is reported as.

use std::io;

use datafusion::common::DataFusionError;

pub(super) fn could_not_write(error: DataFusionError) -> DataFusionError {
    error.context("FractalSortExec could not write a spill file")
}

pub(super) fn could_not_read(error: DataFusionError) -> DataFusionError {
    error.context("FractalSortExec could not read a spill file")
}

pub(super) fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the spill file was cut short")
}
