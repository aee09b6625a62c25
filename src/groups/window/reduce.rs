//! One value from each of many frames of a column, in time that does not depend on their length.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, Float64Array, Int64Array, UInt32Array,
    make_comparator,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::{SortOptions, sum, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type, i256};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;

use crate::payload::fixed_array;

/// Each gives a value of its column's type, and gives the same if some neighbouring rows are
/// replaced by their own result. So one row can stand for any number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reducer {
    /// Adds weights, which are never null.
    Count,
    /// Integers wrap, as DataFusion's sums do.
    Sum,
    Min,
    Max,
    First,
    Last,
}

/// Ranges of this many rows are worth a call to a vectorised kernel each.
pub(super) const LONG_FRAME_ROWS: usize = 128;

/// In place of a row, for a frame that has no value.
const NO_ROW: u32 = u32::MAX;

impl Reducer {
    /// Whether `Sum` can add values of this type.
    pub fn adds(data_type: &DataType) -> bool {
        use DataType::*;
        data_type.is_decimal() || matches!(data_type, Int64 | UInt64 | Float64 | Duration(_))
    }

    /// The result for the rows of `column` between each two of `cuts`, which cover it and are not empty.
    pub fn reduce_runs(self, column: &ArrayRef, cuts: &[u32]) -> Result<ArrayRef> {
        let (data_type, count) = (column.data_type(), cuts.len() - 1);
        let runs =
            cuts.windows(2).map(|run| column.slice(run[0] as usize, (run[1] - run[0]) as usize));
        let extreme = |run: ArrayRef| {
            let mut best: Box<dyn Accumulator> = match self {
                Self::Min => Box::new(MinAccumulator::try_new(data_type)?),
                _ => Box::new(MaxAccumulator::try_new(data_type)?),
            };
            best.update_batch(&[run]).and_then(|()| best.evaluate())
        };
        match (self, data_type) {
            _ if column.len() < LONG_FRAME_ROWS * count => {
                self.reduce(column, &cuts[..count], &cuts[1..])
            }
            (Self::Min | Self::Max, _) => {
                ScalarValue::iter_to_array(runs.map(extreme).collect::<Result<Vec<_>>>()?)
            }
            (Self::Count | Self::Sum, DataType::Int64) => Ok(Arc::new(Int64Array::from_iter(
                runs.map(|run| sum(run.as_primitive::<Int64Type>())),
            ))),
            (Self::Sum, DataType::Float64) => Ok(Arc::new(Float64Array::from_iter(
                runs.map(|run| sum(run.as_primitive::<Float64Type>())),
            ))),
            _ => self.reduce(column, &cuts[..count], &cuts[1..]),
        }
    }

    /// The result for each range of `column` from one of `starts` to one of `ends`. Both ascend.
    pub fn reduce(self, column: &ArrayRef, starts: &[u32], ends: &[u32]) -> Result<ArrayRef> {
        let frames = || starts.iter().zip(ends).map(|(&start, &end)| (start, end));
        let rows = match self {
            Self::Count => {
                let weights = column.as_primitive::<Int64Type>().values().iter().copied();
                return Ok(Arc::new(Int64Array::from(totals(weights, starts, ends))));
            }
            Self::Sum => return sums(column, starts, ends),
            Self::Min | Self::Max => extremes(column, self == Self::Max, starts, ends)?,
            Self::First => {
                frames().map(|(start, end)| if start < end { start } else { NO_ROW }).collect()
            }
            Self::Last => {
                frames().map(|(start, end)| if start < end { end - 1 } else { NO_ROW }).collect()
            }
        };
        let nulls = nulls_unless(rows.len(), |frame| rows[frame] != NO_ROW);
        let rows: Vec<u32> =
            rows.into_iter().map(|row| if row == NO_ROW { 0 } else { row }).collect();
        Ok(take(column, &UInt32Array::new(rows.into(), nulls), None)?)
    }
}

pub(super) fn nulls_unless(len: usize, is_valid: impl FnMut(usize) -> bool) -> Option<NullBuffer> {
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(len, is_valid));
    (nulls.null_count() > 0).then_some(nulls)
}

/// Each is a difference of two prefix sums, which is exact for integers.
fn totals<T: ArrowNativeTypeOp>(
    values: impl ExactSizeIterator<Item = T>,
    starts: &[u32],
    ends: &[u32],
) -> Vec<T> {
    let (mut before, mut sum) = (Vec::with_capacity(values.len() + 1), T::ZERO);
    before.push(sum);
    before.extend(values.map(|value| {
        sum = sum.add_wrapping(value);
        sum
    }));
    let total =
        |(&start, &end): (&u32, &u32)| before[end as usize].sub_wrapping(before[start as usize]);
    starts.iter().zip(ends).map(total).collect()
}

fn sums(column: &ArrayRef, starts: &[u32], ends: &[u32]) -> Result<ArrayRef> {
    fn integers<T: ArrowNativeTypeOp>(column: &ArrayRef, starts: &[u32], ends: &[u32]) -> Buffer {
        Buffer::from_vec(totals(addends::<T>(column).into_iter(), starts, ends))
    }
    let values = match (column.data_type(), column.data_type().primitive_width()) {
        (DataType::Float64, _) => {
            let values = addends::<f64>(column);
            Buffer::from_vec(slide(starts, ends, 0.0, |row| values[row as usize], |a, b| a + b))
        }
        (_, Some(4)) => integers::<i32>(column, starts, ends),
        (_, Some(8)) => integers::<i64>(column, starts, ends),
        (_, Some(16)) => integers::<i128>(column, starts, ends),
        (_, Some(32)) => integers::<i256>(column, starts, ends),
        (other, _) => return internal_err!("a window cannot add values of {other}"),
    };
    let nulls = match column.nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => {
            let valid = totals(nulls.iter().map(u32::from), starts, ends);
            nulls_unless(starts.len(), |frame| valid[frame] > 0)
        }
        None => nulls_unless(starts.len(), |frame| starts[frame] < ends[frame]),
    };
    Ok(fixed_array(column.data_type(), values, nulls, starts.len())?)
}

/// The values of `column`, with zero for each null.
fn addends<T: ArrowNativeTypeOp>(column: &ArrayRef) -> Vec<T> {
    let mut values = column.to_data().buffer::<T>(0)[..column.len()].to_vec();
    if let Some(nulls) = column.nulls() {
        (!nulls.inner()).set_indices().for_each(|row| values[row] = T::ZERO);
    }
    values
}

/// The row of the least or the greatest value of each frame.
fn extremes(column: &ArrayRef, descending: bool, starts: &[u32], ends: &[u32]) -> Result<Vec<u32>> {
    let compare = make_comparator(column, column, SortOptions { descending, nulls_first: false })?;
    let better = |a: u32, b: u32| match (a, b) {
        (NO_ROW, only) | (only, NO_ROW) => only,
        _ => std::hint::select_unpredictable(compare(a as usize, b as usize).is_le(), a, b),
    };
    Ok(slide(starts, ends, NO_ROW, |row| row, better))
}

/// Combines the values of each frame, and never takes one back.
///
/// ```text
///        start          middle         end
///          | known for each start | one value |
/// ```
///
/// When a start passes the middle, the middle jumps to the end. So each row is combined at most twice.
fn slide<T: Copy>(
    starts: &[u32],
    ends: &[u32],
    empty: T,
    value: impl Fn(u32) -> T,
    combine: impl Fn(T, T) -> T,
) -> Vec<T> {
    // `front[n]` is that of the `n + 1` rows before the middle.
    let (mut front, mut middle, mut reached, mut back) = (Vec::new(), 0, 0, empty);
    let frame = |(&start, &end): (&u32, &u32)| {
        if start > middle {
            let mut later = empty;
            front.clear();
            front.extend((start..reached).rev().map(|row| {
                later = combine(value(row), later);
                later
            }));
            reached = reached.max(start);
            (middle, back) = (reached, empty);
        }
        while reached < end {
            (back, reached) = (combine(back, value(reached)), reached + 1);
        }
        if start < middle { combine(front[(middle - start - 1) as usize], back) } else { back }
    };
    starts.iter().zip(ends).map(frame).collect()
}
