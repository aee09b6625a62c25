//! Where groups start: at each row whose keys differ from those of the row before.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::DataType;
use datafusion::common::Result;

use crate::payload::Batch;

/// Whether keys of this type can be told apart here. DataFusion's operators disagree among
/// themselves on when two nested values are equal, so those stay with them.
pub(crate) fn is_comparable(data_type: &DataType) -> bool {
    let is_plain = |plain: &DataType| {
        !plain.is_nested()
            && !matches!(plain, DataType::Dictionary(..) | DataType::RunEndEncoded(..))
    };
    match data_type {
        DataType::Dictionary(_, values) => is_plain(values),
        other => is_plain(other),
    }
}

/// A flag for each row of `keys`, counted end to end. The first is set. No batch may be empty.
pub(super) fn starts(keys: &[Batch]) -> Result<BooleanBuffer> {
    let mut flags = BooleanBufferBuilder::new(keys.iter().map(|batch| batch.rows).sum());
    for (position, batch) in keys.iter().enumerate() {
        flags.append(position == 0 || !continues(&keys[position - 1], batch)?);
        if batch.rows > 1 {
            let (earlier, later) = (batch.slice(0..batch.rows - 1), batch.slice(1..batch.rows));
            flags.append_buffer(&differences(&earlier, &later)?);
        }
    }
    Ok(flags.finish())
}

/// Whether the first row of `keys` is in the group of the last row of `before`.
pub(super) fn continues(before: &Batch, keys: &Batch) -> Result<bool> {
    Ok(!differences(&before.slice(before.rows - 1..before.rows), &keys.slice(0..1))?.value(0))
}

fn differences(left: &Batch, right: &Batch) -> Result<BooleanBuffer> {
    let mut any = BooleanBuffer::new_unset(left.rows);
    for (left, right) in left.columns.iter().zip(&right.columns) {
        any = &any | distinct(left, right)?.values();
    }
    Ok(any)
}
