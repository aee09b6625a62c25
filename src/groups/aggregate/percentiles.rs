//! `median` and `percentile_cont`: which two ranks each needs, and its value from theirs.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type};
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

/// DataFusion rounds the weight of the higher value down to a whole number of these parts.
const WEIGHT_PARTS: u32 = 1_000_000;

#[derive(Debug)]
pub(crate) struct Percentile {
    pub place: Place,
    /// What the values are cast to. A cast that keeps their order is needed only for those that are picked.
    pub data_type: DataType,
}

#[derive(Debug)]
pub(crate) enum Place {
    /// DataFusion's own is given the one or two middle values, as versions differ in how they round.
    Median(Arc<AggregateFunctionExpr>),
    /// At this fraction of the way from the least value to the greatest.
    Continuous(f64),
}

impl Percentile {
    /// Whether it computes what DataFusion does from values of its type.
    pub fn is_supported(&self) -> bool {
        let values = &self.data_type;
        match self.place {
            Place::Median(_) => values.is_floating() || values.is_decimal(),
            // The difference of two longer decimals may overflow.
            Place::Continuous(_) => matches!(
                values,
                DataType::Float32 | DataType::Float64 | DataType::Decimal128(..38, _)
            ),
        }
    }

    /// Its place among `count` values, of which there are some.
    fn position(&self, count: usize) -> f64 {
        let fraction = if let Place::Continuous(fraction) = self.place { fraction } else { 0.5 };
        fraction * (count - 1) as f64
    }

    /// From the lower and the higher value of each group in turn.
    fn of(&self, pairs: &ArrayRef, counts: &[usize]) -> Result<ArrayRef> {
        let excess = |count: usize| self.position(count.max(1)).fract();
        if let Place::Median(median) = &self.place {
            let groups: Vec<usize> = (0..pairs.len()).map(|row| row / 2).collect();
            let wanted: Vec<bool> =
                counts.iter().flat_map(|&count| [true, excess(count) > 0.0]).collect();
            let mut medians = median.create_groups_accumulator()?;
            medians.update_batch(
                &[Arc::clone(pairs)],
                &groups,
                Some(&BooleanArray::from(wanted)),
                counts.len(),
            )?;
            return medians.evaluate(EmitTo::All);
        }
        let weights = counts.iter().map(|&count| {
            (excess(count) > 0.0).then(|| (excess(count) * f64::from(WEIGHT_PARTS)) as u32)
        });
        let float = |low: f64, high: f64, parts: u32| {
            low + (high - low) * (f64::from(parts) / f64::from(WEIGHT_PARTS))
        };
        Ok(match pairs.data_type() {
            DataType::Float64 => between::<Float64Type>(pairs, weights, float),
            DataType::Float32 => between::<Float32Type>(pairs, weights, |low, high, parts| {
                float(low.into(), high.into(), parts) as f32
            }),
            _ => between::<Decimal128Type>(pairs, weights, |low, high, parts| {
                let (gap, parts, whole) =
                    (high.wrapping_sub(low), i128::from(parts), i128::from(WEIGHT_PARTS));
                low.wrapping_add(gap / whole * parts + gap % whole * parts / whole)
            }),
        })
    }
}

/// Where a weight is `None`, the result is the lower value as it is.
fn between<T: ArrowPrimitiveType>(
    pairs: &ArrayRef,
    weights: impl Iterator<Item = Option<u32>>,
    mix: impl Fn(T::Native, T::Native, u32) -> T::Native,
) -> ArrayRef {
    let values = pairs.as_primitive::<T>();
    let one = |(group, weight): (usize, Option<u32>)| {
        let (low, high) = (values.value(2 * group), values.value(2 * group + 1));
        values.is_valid(2 * group).then(|| weight.map_or(low, |weight| mix(low, high, weight)))
    };
    let mixed: PrimitiveArray<T> = weights.enumerate().map(one).collect();
    Arc::new(mixed.with_data_type(pairs.data_type().clone()))
}

/// The ranks that `percentiles` need of `count` values, two for each. `None` if there are no values.
pub(super) fn ranks(
    percentiles: &[Percentile],
    count: usize,
) -> impl Iterator<Item = Option<usize>> {
    percentiles.iter().flat_map(move |percentile| {
        let place = (count > 0).then(|| percentile.position(count));
        [f64::floor, f64::ceil].map(|round| place.map(|place| round(place) as usize))
    })
}

/// A column for each of `percentiles`. For each group in turn, `picked` has the values at its [`ranks`].
pub(super) fn finish(
    percentiles: &[Percentile],
    picked: &ArrayRef,
    counts: &[usize],
) -> Result<Vec<ArrayRef>> {
    let column = |(position, percentile): (usize, &Percentile)| {
        let lows = (2 * position..picked.len()).step_by(2 * percentiles.len());
        let pairs = UInt32Array::from_iter_values(
            lows.flat_map(|low| [low as u32, low as u32 + 1]).collect::<Vec<_>>(),
        );
        percentile.of(&cast(&take(picked, &pairs, None)?, &percentile.data_type)?, counts)
    };
    percentiles.iter().enumerate().map(column).collect()
}

/// A column for each of `percentiles`, from the `values` between each two of `offsets`, which are in
/// order with their nulls last.
pub(super) fn of_sorted(
    percentiles: &[Percentile],
    values: &ArrayRef,
    offsets: &[usize],
) -> Result<Vec<ArrayRef>> {
    let count = |group: &[usize]| match values.nulls() {
        Some(nulls) => {
            nulls.buffer().count_set_bits_offset(nulls.offset() + group[0], group[1] - group[0])
        }
        None => group[1] - group[0],
    };
    let counts: Vec<usize> = offsets.windows(2).map(count).collect();
    let rows = offsets.iter().zip(&counts).flat_map(|(&start, &count)| {
        ranks(percentiles, count).map(move |rank| rank.map(|rank| (start + rank) as u32))
    });
    finish(percentiles, &take(values, &rows.collect::<UInt32Array>(), None)?, &counts)
}
