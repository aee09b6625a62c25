//! Reading Arrow's PyCapsule interface. Anything but a struct is taken for a table of one column.

use std::ffi::CStr;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchOptions, make_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::{Fault, Result};

pub const SCHEMA: &CStr = c"arrow_schema";
pub const ARRAY: &CStr = c"arrow_array";
pub const STREAM: &CStr = c"arrow_array_stream";

/// The batches of one Python object. Reading them does not need the interpreter.
pub struct Imported {
    pub schema: SchemaRef,
    data_type: DataType,
    arrays: Arrays,
}

enum Arrays {
    One(Option<FFI_ArrowArray>),
    Stream(Box<FFI_ArrowArrayStream>),
}

impl Imported {
    pub fn new(data: &Bound<'_, PyAny>) -> Result<Self> {
        if data.hasattr("__arrow_c_stream__")? {
            let capsule = data.call_method0("__arrow_c_stream__")?;
            let pointer =
                capsule.cast::<PyCapsule>().map_err(PyErr::from)?.pointer_checked(Some(STREAM))?;
            // SAFETY: a capsule of this name holds a stream, which the interface lets us move out.
            let mut stream =
                Box::new(unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) });
            let mut schema = FFI_ArrowSchema::empty();
            let get_schema =
                stream.get_schema.filter(|_| stream.release.is_some()).ok_or_else(released)?;
            // SAFETY: the stream has not been released, and both pointers are valid.
            let status = unsafe { get_schema(&mut *stream, &mut schema) };
            check(status, &mut stream)?;
            return Self::of(&schema, Arrays::Stream(stream));
        }
        let (schema, array): (Bound<'_, PyCapsule>, Bound<'_, PyCapsule>) =
            data.call_method0("__arrow_c_array__")?.extract()?;
        let (schema, array) =
            (schema.pointer_checked(Some(SCHEMA))?, array.pointer_checked(Some(ARRAY))?);
        // SAFETY: capsules of these names hold these structs. The first is only borrowed, while its
        // capsule lives; the interface lets us move the second out.
        let (schema, array) =
            unsafe { (schema.cast().as_ref(), FFI_ArrowArray::from_raw(array.cast().as_ptr())) };
        Self::of(schema, Arrays::One(Some(array)))
    }

    fn of(schema: &FFI_ArrowSchema, arrays: Arrays) -> Result<Self> {
        let field = Field::try_from(schema).map_err(|error| {
            PyTypeError::new_err(format!("the data has a type that is not Arrow's: {error}"))
        })?;
        let schema = match field.data_type() {
            DataType::Struct(fields) => {
                Schema::new_with_metadata(fields.clone(), field.metadata().clone())
            }
            _ => Schema::new(vec![field.clone().with_nullable(true)]),
        };
        Ok(Self { schema: Arc::new(schema), data_type: field.data_type().clone(), arrays })
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let array = match &mut self.arrays {
            Arrays::One(array) => array.take(),
            Arrays::Stream(stream) => {
                let (get_next, mut array) =
                    (stream.get_next.ok_or_else(released)?, FFI_ArrowArray::empty());
                // SAFETY: the stream has not been released, and both pointers are valid.
                let status = unsafe { get_next(&mut **stream, &mut array) };
                check(status, stream)?;
                Some(array)
            }
        };
        let Some(array) = array.filter(|array| !array.is_released()) else { return Ok(None) };
        // SAFETY: the interface promises an array of the type that came with it.
        let array = make_array(unsafe { from_ffi_and_data_type(array, self.data_type.clone()) }?);
        let columns = match array.as_struct_opt() {
            Some(rows) if rows.null_count() > 0 => {
                return Err(Fault::value(
                    "a struct array with nulls is no table; put it in a column of one",
                ));
            }
            Some(rows) => rows.columns().to_vec(),
            None => vec![Arc::clone(&array)],
        };
        let options = RecordBatchOptions::new().with_row_count(Some(array.len()));
        Ok(Some(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?))
    }
}

fn released() -> Fault {
    Fault::value("the stream has been read already")
}

fn check(status: i32, stream: &mut FFI_ArrowArrayStream) -> Result<()> {
    if status == 0 {
        return Ok(());
    }
    // SAFETY: the last call failed, so the message is null or valid until the next one.
    let message =
        stream.get_last_error.map(|get| unsafe { get(stream) }).filter(|text| !text.is_null());
    // SAFETY: as above.
    let message = message.map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy());
    Err(PyRuntimeError::new_err(format!("the input failed: {}", message.unwrap_or_default()))
        .into())
}
