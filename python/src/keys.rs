//! PyArrow's order, as the operator's keys.
//!
//! There the two zeros of a float are equal, NaN lies beside the nulls in either direction, and a
//! struct is its fields.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array, downcast_run_array};
use arrow::compute::{SortOptions, cast, nullif, take};
use arrow::datatypes::{DataType, Field, Fields, Float32Type, Float64Type, Schema};
use arrow::error::ArrowError;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr, ScalarFunctionExpr};
use pyo3::FromPyObject;

use crate::errors::{Fault, Result};

type Expr = Arc<dyn PhysicalExpr>;

/// Turns a column that does not sort as it is stored into one that does.
pub type Decode = fn(&ArrayRef) -> std::result::Result<ArrayRef, ArrowError>;

#[derive(Clone, FromPyObject)]
pub struct Key {
    pub column: usize,
    /// The way down to a struct's field. It is empty for a whole column.
    pub fields: Vec<usize>,
    pub descending: bool,
    pub nulls_first: bool,
}

/// What a key can name: the positions that lead to a column or a struct's field, and their names.
pub type Named = (Vec<usize>, Vec<String>);

/// Each of `fields`, followed by those within it.
pub fn nameable(fields: &Fields) -> Vec<Named> {
    let mut all = Vec::new();
    for (position, field) in fields.iter().enumerate() {
        let within = match field.data_type() {
            DataType::Struct(fields) => nameable(fields),
            _ => Vec::new(),
        };
        for (mut positions, mut names) in std::iter::once(Named::default()).chain(within) {
            positions.insert(0, position);
            names.insert(0, field.name().clone());
            all.push((positions, names));
        }
    }
    all
}

/// `decoders` are for some columns, by position.
pub fn ordering(
    schema: &Schema,
    keys: &[Key],
    decoders: &[(usize, Decode)],
) -> Result<LexOrdering> {
    let mut ordering = Vec::new();
    for &Key { column, ref fields, descending, nulls_first } in keys {
        let field = schema.field(column);
        let mut key = Derived {
            expr: Arc::new(Column::new(field.name(), column)),
            data_type: field.data_type().clone(),
        };
        if let Some(&(_, decode)) = decoders.iter().find(|decoder| decoder.0 == column) {
            key = key.then(decode)?;
        }
        for &field in fields {
            key = key.then(move |array| field_of(array, field))?;
        }
        key.add_to(&mut ordering, SortOptions { descending, nulls_first })?;
    }
    LexOrdering::new(ordering).ok_or_else(|| Fault::value("the keys have nothing to sort by"))
}

struct Derived {
    expr: Expr,
    data_type: DataType,
}

impl Derived {
    fn add_to(self, ordering: &mut Vec<PhysicalSortExpr>, options: SortOptions) -> Result<()> {
        match &self.data_type {
            DataType::Struct(fields) => (0..fields.len()).try_for_each(|field| {
                self.then(move |array| field_of(array, field))?.add_to(ordering, options)
            }),
            DataType::Dictionary(_, values) if values.is_floating() => {
                self.then(unpacked)?.add_to(ordering, options)
            }
            DataType::RunEndEncoded(_, values) if values.data_type().is_floating() => {
                self.then(unpacked)?.add_to(ordering, options)
            }
            data_type => {
                let nan_is_least = options.nulls_first != options.descending;
                let key = if data_type.is_floating() {
                    self.then(move |array| canonical(array, nan_is_least))?
                } else {
                    self
                };
                ordering.push(PhysicalSortExpr::new(key.expr, options));
                Ok(())
            }
        }
    }

    fn then(
        &self,
        map: impl Fn(&ArrayRef) -> std::result::Result<ArrayRef, ArrowError> + Send + Sync + 'static,
    ) -> Result<Self> {
        let data_type = map(&arrow::array::new_empty_array(&self.data_type))?.data_type().clone();
        let call = move |arguments: &[ColumnarValue]| {
            Ok(map(&ColumnarValue::values_to_arrays(arguments)?[0])?.into())
        };
        let function = create_udf(
            "key",
            vec![self.data_type.clone()],
            data_type.clone(),
            Volatility::Immutable,
            Arc::new(call),
        );
        let (arguments, field) =
            (vec![Arc::clone(&self.expr)], Arc::new(Field::new("key", data_type.clone(), true)));
        Ok(Self {
            expr: Arc::new(ScalarFunctionExpr::new(
                "key",
                Arc::new(function),
                arguments,
                field,
                Arc::default(),
            )),
            data_type,
        })
    }
}

/// One field of a struct, null wherever that is.
fn field_of(array: &ArrayRef, field: usize) -> std::result::Result<ArrayRef, ArrowError> {
    let child = array.as_struct().column(field);
    // Runs have no bits for nulls of their own.
    let is_runs = matches!(child.data_type(), DataType::RunEndEncoded(..));
    let child = if is_runs { unpacked(child)? } else { Arc::clone(child) };
    match (array.nulls(), child.data_type()) {
        (None, _) | (_, DataType::Null) => Ok(child),
        (Some(nulls), DataType::Union(..)) => {
            let rows = UInt64Array::new((0..child.len() as u64).collect(), Some(nulls.clone()));
            take(&child, &rows, None)
        }
        (Some(nulls), _) => nullif(&child, &BooleanArray::new(!nulls.inner(), None)),
    }
}

fn unpacked(array: &ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
    let plain = array.as_ref();
    downcast_run_array!(
        plain => cast(array, plain.values().data_type()),
        _ => take(array.as_any_dictionary().values(), array.as_any_dictionary().keys(), None)
    )
}

/// With one zero, and one NaN at the end that is asked for.
fn canonical(array: &ArrayRef, nan_is_least: bool) -> std::result::Result<ArrayRef, ArrowError> {
    let sign: f32 = if nan_is_least { -1.0 } else { 1.0 };
    Ok(match array.as_primitive_opt::<Float64Type>() {
        Some(values) => {
            let nan = f64::NAN.copysign(sign.into());
            Arc::new(
                values.unary::<_, Float64Type>(
                    |value| if value.is_nan() { nan } else { value + 0.0 },
                ),
            )
        }
        None => {
            let (values, nan) = (cast(array, &DataType::Float32)?, f32::NAN.copysign(sign));
            Arc::new(
                values.as_primitive::<Float32Type>().unary::<_, Float32Type>(|value| {
                    if value.is_nan() { nan } else { value + 0.0 }
                }),
            )
        }
    })
}
