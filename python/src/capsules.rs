//! Arrow's PyCapsule interface: reading any object that has it, and making the capsules of an array.

use std::ffi::CStr;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, AsArray, RecordBatch, RecordBatchOptions, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UnionMode};
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyCapsule;

use crate::errors::{Fault, Result, guarded, internal};
use crate::schemas::Described;

pub const SCHEMA: &CStr = c"arrow_schema";
const ARRAY: &CStr = c"arrow_array";
pub const STREAM: &CStr = c"arrow_array_stream";

/// The batches of one Python object. Reading them does not need the interpreter.
pub struct Imported {
    pub table: Described,
    pub schema: SchemaRef,
    /// Whether each array is the only column, and not a struct of all.
    is_column: bool,
    arrays: Arrays,
}

enum Arrays {
    One(Option<FFI_ArrowArray>),
    Stream(Box<FFI_ArrowArrayStream>),
}

/// What an object's method returned. Python calls that, and not this library: PyO3 would believe that
/// the interpreter is held throughout, even where the method lets it go and reads a sorted stream.
#[derive(FromPyObject)]
pub enum Exported<'py> {
    Array(Bound<'py, PyCapsule>, Bound<'py, PyCapsule>),
    Stream(Bound<'py, PyCapsule>),
}

impl Imported {
    pub fn new(py: Python<'_>, exported: Exported<'_>) -> Result<Self> {
        // SAFETY: capsules of these names hold these structs, which the interface lets us move out.
        let (mut schema, mut arrays) = unsafe {
            match exported {
                Exported::Array(schema, array) => (
                    FFI_ArrowSchema::from_raw(
                        schema.pointer_checked(Some(SCHEMA))?.cast().as_ptr(),
                    ),
                    Arrays::One(Some(FFI_ArrowArray::from_raw(
                        array.pointer_checked(Some(ARRAY))?.cast().as_ptr(),
                    ))),
                ),
                Exported::Stream(stream) => {
                    let stream = stream.pointer_checked(Some(STREAM))?.cast().as_ptr();
                    (
                        FFI_ArrowSchema::empty(),
                        Arrays::Stream(Box::new(FFI_ArrowArrayStream::from_raw(stream))),
                    )
                }
            }
        };
        let import = move || {
            if let Arrays::Stream(stream) = &mut arrays {
                let get_schema =
                    stream.get_schema.filter(|_| stream.release.is_some()).ok_or_else(released)?;
                // SAFETY: the stream has not been released, and both pointers are valid.
                let status = unsafe { get_schema(&mut **stream, &mut schema) };
                check(status, stream)?;
            }
            schema.release.ok_or_else(released)?;
            let described = Described::new(&schema)?;
            let (is_column, table) = (!described.is_struct(), described.into_table());
            Ok(Self { schema: schema_of(&table)?, table, is_column, arrays })
        };
        py.detach(|| guarded(import, internal))
    }

    /// The next batch, as one of `schema`, whose columns must be laid out as this object's are.
    pub fn next(&mut self, schema: &SchemaRef) -> Result<Option<RecordBatch>> {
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
        let Some(mut array) = array.filter(|array| !array.is_released()) else { return Ok(None) };
        let (described, data_type) = if self.is_column {
            (&self.table.children[0], schema.field(0).data_type().clone())
        } else {
            (&self.table, DataType::Struct(schema.fields().clone()))
        };
        // SAFETY: the interface promises an array of the type that came with it.
        let data = unsafe {
            forget_buffers_of_nulls(&mut array, described);
            from_ffi_and_data_type(array, data_type)?
        };
        let array = make_array(sliced(&data, 0, data.len()));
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
        Ok(Some(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?))
    }
}

pub fn schema_of(table: &Described) -> Result<SchemaRef> {
    Ok(Arc::new(match table.data_type()? {
        DataType::Struct(fields) => Schema::new(fields),
        _ => Schema::empty(),
    }))
}

/// Polars gives an array of the null type one buffer, and the crate insists on none.
///
/// # Safety
///
/// `array` is valid, and of the type `described`.
unsafe fn forget_buffers_of_nulls(array: &mut FFI_ArrowArray, described: &Described) {
    if described.is_null() {
        array.n_buffers = 0;
    }
    // SAFETY: the children and the dictionary of a valid array are valid, and are ours with it.
    unsafe {
        let children = (0..array.num_children()).map(|child| *array.children.add(child));
        for (child, described) in children.chain([array.dictionary]).zip(described.within()) {
            child.as_mut().into_iter().for_each(|child| forget_buffers_of_nulls(child, described));
        }
    }
}

/// Some rows of `data`, with the offsets of structs, fixed lists and sparse unions moved down to
/// their children. The crate moves them too, but counts a struct's twice if it is within another.
fn sliced(data: &ArrayData, start: usize, length: usize) -> ArrayData {
    // The offsets of empty text may point past its bytes, which the crate takes to be none.
    if length == 0 && data.child_data().is_empty() {
        return ArrayData::new_empty(data.data_type());
    }
    let width = match data.data_type() {
        DataType::Struct(_) | DataType::Union(_, UnionMode::Sparse) => Some(1),
        DataType::FixedSizeList(_, width) => Some(*width as usize),
        _ => None,
    };
    let offset = data.offset() + start;
    let child = |child: &ArrayData| match width {
        Some(width) => sliced(child, offset * width, length * width),
        None => sliced(child, 0, child.len()),
    };
    // Of those three, only a union has a buffer, with a byte for each row.
    let moved = if width.is_some() { offset } else { 0 };
    let builder = ArrayData::builder(data.data_type().clone())
        .len(length)
        .offset(offset - moved)
        .nulls(data.nulls().map(|nulls| nulls.slice(start, length)))
        .buffers(
            data.buffers().iter().map(|buffer| buffer.slice(moved.min(buffer.len()))).collect(),
        )
        .child_data(data.child_data().iter().map(child).collect());
    // SAFETY: these are the same values as those rows of `data`.
    unsafe { builder.build_unchecked() }
}

/// A schema's and an array's.
pub type Capsules<'py> = (Bound<'py, PyCapsule>, Bound<'py, PyCapsule>);

pub fn array_capsules<'py>(py: Python<'py>, data: &ArrayData) -> Result<Capsules<'py>> {
    let schema =
        PyCapsule::new_with_value(py, FFI_ArrowSchema::try_from(data.data_type())?, SCHEMA)?;
    Ok((schema, PyCapsule::new_with_value(py, FFI_ArrowArray::new(data), ARRAY)?))
}

/// A name, a format of the C interface, the bits of the rows that are not null, and the other buffers.
type RawColumn = (String, String, Option<PyBackedBytes>, Vec<PyBackedBytes>);

/// The capsules of a table that is copied from `columns`.
#[pyfunction]
pub fn table(py: Python<'_>, rows: usize, columns: Vec<RawColumn>) -> Result<Capsules<'_>> {
    let (mut fields, mut children) = (Vec::new(), Vec::new());
    for (name, format, valid, buffers) in columns {
        let data_type = DataType::try_from(&FFI_ArrowSchema::try_new(&format, Vec::new(), None)?)?;
        fields.push(Field::new(name, data_type.clone(), true));
        let copy = |bytes: &PyBackedBytes| Buffer::from_slice_ref::<u8, _>(bytes);
        let column =
            ArrayData::builder(data_type).len(rows).null_bit_buffer(valid.as_ref().map(copy));
        children.push(column.buffers(buffers.iter().map(copy).collect()).build()?);
    }
    let table = ArrayData::builder(DataType::Struct(fields.into())).len(rows).child_data(children);
    array_capsules(py, &table.build()?)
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
