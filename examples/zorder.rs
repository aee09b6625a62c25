//! Rewrites a table in Z-order, as a table format's `OPTIMIZE` does, so that a filter on either of two
//! columns can skip most files. The plan is built by hand, with no session and no optimizer.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BinaryArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{max, min};
use datafusion::arrow::datatypes::{DataType, Field, UInt32Type};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{PhysicalSortExpr, ScalarFunctionExpr};
use datafusion::physical_plan::collect;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::prelude::SessionConfig;
use datafusion_fractal_sort::FractalSortExec;

const SIDE: u32 = 512;
const FILE_ROWS: usize = 16_384;

/// The bits of two columns in turn, as bytes that compare in Z-order.
fn interleave(arguments: &[ColumnarValue]) -> Result<ColumnarValue> {
    let columns = ColumnarValue::values_to_arrays(arguments)?;
    let [x, y] = [0, 1].map(|column| columns[column].as_primitive::<UInt32Type>().values());
    let spread =
        |value: u32| (0..32).fold(0_u64, |key, bit| key | u64::from(value >> bit & 1) << (2 * bit));
    let keys = x.iter().zip(y).map(|(&x, &y)| (spread(x) << 1 | spread(y)).to_be_bytes());
    Ok(ColumnarValue::Array(Arc::new(BinaryArray::from_iter_values(keys))))
}

/// Every point of a square, in Z-order, as one batch for each file.
async fn rewrite() -> Result<Vec<RecordBatch>> {
    let column =
        |of: fn(u32) -> u32| Arc::new(UInt32Array::from_iter_values((0..SIDE * SIDE).map(of))) as _;
    let table = RecordBatch::try_from_iter([
        ("x", column(|row| row / SIDE)),
        ("y", column(|row| row % SIDE)),
    ])?;
    let schema = table.schema();
    let scan = MemorySourceConfig::try_new_exec(&[vec![table]], Arc::clone(&schema), None)?;

    let function = create_udf(
        "zorder",
        vec![DataType::UInt32; 2],
        DataType::Binary,
        Volatility::Immutable,
        Arc::new(interleave),
    );
    let (arguments, field) =
        (vec![col("x", &schema)?, col("y", &schema)?], Field::new("z", DataType::Binary, false));
    let key = ScalarFunctionExpr::new(
        "zorder",
        Arc::new(function),
        arguments,
        Arc::new(field),
        Arc::default(),
    );
    let sort = SortExec::new([PhysicalSortExpr::new_default(Arc::new(key))].into(), scan);

    // The one line that an engine changes.
    let sort = FractalSortExec::try_new(sort)?;

    let context =
        TaskContext::default().with_session_config(SessionConfig::new().with_batch_size(FILE_ROWS));
    collect(Arc::new(sort), Arc::new(context)).await
}

fn range(file: &RecordBatch, column: &str) -> std::ops::RangeInclusive<u32> {
    let values = file[column].as_primitive::<UInt32Type>();
    min(values).unwrap_or(0)..=max(values).unwrap_or(0)
}

#[tokio::main]
async fn main() -> Result<()> {
    for (number, file) in rewrite().await?.iter().enumerate() {
        println!("file {number:2}: x in {:?}, y in {:?}", range(file, "x"), range(file, "y"));
    }
    Ok(())
}

#[tokio::test]
async fn each_file_is_one_tile() {
    let files = rewrite().await.unwrap();
    assert_eq!(files.len(), 16);
    assert!(
        files.iter().all(|file| range(file, "x").count() == 128 && range(file, "y").count() == 128)
    );
    assert_eq!((range(&files[1], "x"), range(&files[1], "y")), (0..=127, 128..=255));
}
