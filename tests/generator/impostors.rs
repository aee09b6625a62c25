//! A user's functions that have the names of built-in ones, and other results.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::functions_aggregate::min_max::MaxAccumulator;
use datafusion::logical_expr::function::{
    AccumulatorArgs, PartitionEvaluatorArgs, StateFieldsArgs, WindowUDFFieldArgs,
};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, PartitionEvaluator, Signature, TypeSignature, Volatility,
    WindowUDFImpl,
};
use datafusion::prelude::SessionContext;

/// The window functions come first.
pub const NAMES: [&str; 9] = [
    "row_number",
    "rank",
    "ntile",
    "lag",
    "sum",
    "first_value",
    "array_agg",
    "string_agg",
    "median",
];
const WINDOW_FUNCTIONS: usize = 4;

/// As an aggregate it is `max`. As a window function it has one small number for each partition.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Impostor {
    name: &'static str,
    signature: Signature,
}

pub fn register(context: &SessionContext, name: &'static str) {
    let any = vec![TypeSignature::Nullary, TypeSignature::VariadicAny];
    let impostor = Impostor { name, signature: Signature::one_of(any, Volatility::Immutable) };
    match NAMES[..WINDOW_FUNCTIONS].contains(&name) {
        true => context.register_udwf(impostor.into()),
        false => context.register_udaf(impostor.into()),
    }
}

impl AggregateUDFImpl for Impostor {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(MaxAccumulator::try_new(arguments.return_type())?))
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(arguments.name, arguments.return_type().clone(), true).into()])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

impl WindowUDFImpl for Impostor {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(FromSize))
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(arguments.name(), DataType::UInt64, false).into())
    }
}

#[derive(Debug)]
struct FromSize;

impl PartitionEvaluator for FromSize {
    fn evaluate_all(&mut self, _: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        Ok(Arc::new(UInt64Array::from_value(rows as u64 % 3 + 1, rows)))
    }
}
