//! Each window function as a few terms, each of which reduces a column over a frame.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Float64Array, Int64Array, Scalar,
    UInt64Array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::binary;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};

use super::frame::{Edge, Frame};
use super::reduce::Reducer;
use crate::groups::resources::Expr;
use crate::payload::{child_types, fixed_array};

/// The sum of any number of decimals of up to this many digits fits 128 bits, with four more digits
/// for their mean. DataFusion adds longer ones in 256.
const MAX_AVERAGED_DIGITS: u8 = 24;

#[derive(Clone, Debug)]
pub(crate) enum Function {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile(u64),
    Count,
    Sum,
    Avg,
    Min,
    Max,
    /// With the value for an empty frame, unless that is null. `lag` and `lead` are this, over one row.
    First(Option<ArrayRef>),
    Last,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub function: Function,
    /// `None` for a ranking, which has no frame of its own either.
    pub argument: Option<Expr>,
    pub frame: Frame,
    pub result: DataType,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub reducer: Reducer,
    pub source: Source,
    pub frame: Frame,
}

/// The column that a term reduces. All but the first are weights of one or zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Source {
    Argument,
    EveryRow,
    PeersStarts,
    Valid,
    NotFinite,
}

impl Function {
    /// Whether it depends only on the order of the rows.
    pub fn is_ranking(&self) -> bool {
        use Function::*;
        matches!(self, RowNumber | Rank | DenseRank | PercentRank | CumeDist | Ntile(_))
    }

    /// Whether it computes what DataFusion does from an argument of this type.
    pub fn takes(&self, argument: &DataType, result: &DataType) -> bool {
        use DataType::*;
        match self {
            Self::Sum => {
                Reducer::adds(argument)
                    && std::mem::discriminant(argument) == std::mem::discriminant(result)
            }
            Self::Avg => matches!(
                (argument, result),
                (Float64, Float64) | (Decimal128(..=MAX_AVERAGED_DIGITS, 0..), Decimal128(..))
            ),
            Self::Min | Self::Max => {
                argument == result
                    && !argument.is_nested()
                    && !matches!(argument, Null | Dictionary(..) | RunEndEncoded(..))
            }
            Self::First(_) | Self::Last => argument == result && can_be_joined(argument),
            _ => true,
        }
    }
}

/// Whether any rows of this type make one array, in which any of them can be null.
fn can_be_joined(data_type: &DataType) -> bool {
    match data_type {
        DataType::Union(..) | DataType::RunEndEncoded(..) => false,
        DataType::Dictionary(index, values) => {
            index.primitive_width() >= Some(4) && can_be_joined(values)
        }
        other => child_types(other).into_iter().all(can_be_joined),
    }
}

impl Call {
    pub(super) fn terms(&self) -> Vec<Term> {
        let count = |source, frame| Term { reducer: Reducer::Count, source, frame };
        let rows_before = |edge| count(Source::EveryRow, Frame::up_to(edge));
        let size = count(Source::EveryRow, Frame::GROUP);
        let of_argument = |reducer| Term { reducer, source: Source::Argument, frame: self.frame };
        let mut terms = match &self.function {
            Function::RowNumber => vec![rows_before(Edge::Row(0))],
            Function::Rank => vec![rows_before(Edge::PeersStart)],
            Function::DenseRank => vec![count(Source::PeersStarts, Frame::up_to(Edge::Row(1)))],
            Function::PercentRank => vec![rows_before(Edge::PeersStart), size],
            Function::CumeDist => vec![rows_before(Edge::PeersEnd), size],
            Function::Ntile(_) => vec![rows_before(Edge::Row(0)), size],
            Function::Count => vec![count(Source::Valid, self.frame)],
            Function::Sum => vec![of_argument(Reducer::Sum)],
            Function::Avg => vec![of_argument(Reducer::Sum), count(Source::Valid, self.frame)],
            Function::Min => vec![of_argument(Reducer::Min)],
            Function::Max => vec![of_argument(Reducer::Max)],
            Function::First(None) => vec![of_argument(Reducer::First)],
            Function::First(Some(_)) => {
                vec![of_argument(Reducer::First), count(Source::EveryRow, self.frame)]
            }
            Function::Last => vec![of_argument(Reducer::Last)],
        };
        if self.subtracts_floats() {
            terms.push(count(Source::NotFinite, Frame::up_to(self.frame.start)));
        }
        terms
    }

    /// DataFusion subtracts the values that leave a frame. Once one of those is NaN or infinite, its
    /// sums are NaN for the rest of the group, and so are ours.
    fn subtracts_floats(&self) -> bool {
        self.adds_floats() && self.frame.start != Edge::GroupStart
    }

    pub(super) fn adds_floats(&self) -> bool {
        matches!(self.function, Function::Sum | Function::Avg) && self.result == DataType::Float64
    }

    /// The result, from those of its terms.
    pub(super) fn finish(&self, terms: &[ArrayRef]) -> Result<ArrayRef> {
        let counts = |term: usize| terms[term].as_primitive::<Int64Type>();
        let plus = |more: u64| -> UInt64Array { counts(0).unary(|count| count as u64 + more) };
        let share = |of: fn(i64) -> i64| -> Result<Float64Array> {
            Ok(binary(counts(0), counts(1), |part, size| part as f64 / of(size) as f64)?)
        };
        let result: ArrayRef = match &self.function {
            Function::RowNumber | Function::Rank => Arc::new(plus(1)),
            Function::DenseRank => Arc::new(plus(0)),
            Function::PercentRank => Arc::new(share(|size| (size - 1).max(1))?),
            Function::CumeDist => Arc::new(share(|size| size)?),
            &Function::Ntile(tiles) => {
                let tile = |row: i64, size: i64| tile(row as u64, size as u64, tiles);
                Arc::<UInt64Array>::new(binary(counts(0), counts(1), tile)?)
            }
            // A sum of decimals has more digits than they do.
            Function::Sum => {
                let (sums, len) = (terms[0].to_data(), terms[0].len());
                fixed_array(&self.result, sums.buffers()[0].clone(), sums.nulls().cloned(), len)?
            }
            Function::Avg => self.mean(&terms[0], counts(1))?,
            Function::First(Some(default)) => {
                let has_row = BooleanArray::from_unary(counts(1), |count| count > 0);
                zip(&has_row, &terms[0], &Scalar::new(default))?
            }
            _ => Arc::clone(&terms[0]),
        };
        if !self.subtracts_floats() {
            return Ok(result);
        }
        let spoil = |value: f64, left: i64| if left > 0 { f64::NAN } else { value };
        let values = result.as_primitive::<Float64Type>();
        Ok(Arc::<Float64Array>::new(binary(values, counts(terms.len() - 1), spoil)?))
    }

    fn mean(&self, sums: &ArrayRef, counts: &Int64Array) -> Result<ArrayRef> {
        let (&DataType::Decimal128(_, from), &DataType::Decimal128(_, to)) =
            (sums.data_type(), &self.result)
        else {
            let divide = |sum: f64, count: i64| sum / count as f64;
            return Ok(Arc::<Float64Array>::new(binary(
                sums.as_primitive::<Float64Type>(),
                counts,
                divide,
            )?));
        };
        let (sums, factor) =
            (sums.as_primitive::<Decimal128Type>(), 10_i128.pow(to.abs_diff(from).into()));
        let divide = |(sum, &count): (&i128, &i64)| {
            Some(sum.checked_mul(factor)? / i128::from(count.max(1)))
        };
        let means: Option<Vec<i128>> =
            sums.values().iter().zip(counts.values()).map(divide).collect();
        let means =
            means.ok_or_else(|| exec_datafusion_err!("Arithmetic Overflow in AvgAccumulator"))?;
        Ok(Arc::new(
            Decimal128Array::new(means.into(), sums.nulls().cloned())
                .with_data_type(self.result.clone()),
        ))
    }
}

/// The first tiles have a row more than the others.
fn tile(row: u64, size: u64, tiles: u64) -> u64 {
    let (least, larger) = (size / tiles, size % tiles);
    match row.checked_sub(larger * (least + 1)) {
        None => row / (least + 1) + 1,
        Some(later) => larger + later / least + 1,
    }
}

impl Source {
    /// Its column for some rows, of which `peers` says where runs of peers start.
    pub fn column(self, argument: Option<&ArrayRef>, peers: &BooleanBuffer) -> Result<ArrayRef> {
        let argument =
            || argument.ok_or_else(|| internal_datafusion_err!("a window lacks its argument"));
        let weights = |flags: &BooleanBuffer| flags.iter().map(i64::from).collect::<Vec<_>>();
        let weights: Vec<i64> = match self {
            Self::Argument => return argument().cloned(),
            Self::EveryRow => vec![1; peers.len()],
            Self::PeersStarts => weights(peers),
            Self::Valid => match argument()?.logical_nulls() {
                Some(nulls) => weights(nulls.inner()),
                None => vec![1; peers.len()],
            },
            Self::NotFinite => {
                let floats: &Float64Array = argument()?.as_primitive();
                let is_such =
                    |row: usize| !floats.values()[row].is_finite() && floats.is_valid(row);
                (0..floats.len()).map(|row| i64::from(is_such(row))).collect()
            }
        };
        Ok(Arc::new(Int64Array::from(weights)))
    }
}
