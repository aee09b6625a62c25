//! TPC-H tables, generated in memory.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::MemTable;
use tpchgen::generators::*;
use tpchgen_arrow::*;

pub const BATCH_ROWS: usize = 8192;

pub fn generate(table: &str, scale: f64) -> Result<Vec<RecordBatch>> {
    macro_rules! reader {
        ($arrow:ident, $generator:ident) => {
            Box::new($arrow::new($generator::new(scale, 1, 1)).with_batch_size(BATCH_ROWS))
        };
    }
    let reader: Box<dyn RecordBatchReader> = match table {
        "customer" => reader!(CustomerArrow, CustomerGenerator),
        "lineitem" => reader!(LineItemArrow, LineItemGenerator),
        "nation" => reader!(NationArrow, NationGenerator),
        "orders" => reader!(OrderArrow, OrderGenerator),
        "part" => reader!(PartArrow, PartGenerator),
        "partsupp" => reader!(PartSuppArrow, PartSuppGenerator),
        "region" => reader!(RegionArrow, RegionGenerator),
        "supplier" => reader!(SupplierArrow, SupplierGenerator),
        _ => return plan_err!("TPC-H has no table {table}"),
    };
    Ok(reader.collect::<Result<_, _>>()?)
}

/// `batches` as a table of up to `partitions` consecutive parts.
pub fn table(batches: &[RecordBatch], partitions: usize) -> Result<Arc<MemTable>> {
    let Some(first) = batches.first() else {
        return plan_err!("a table needs rows: raise the scale");
    };
    let parts = batches.chunks(batches.len().div_ceil(partitions)).map(<[_]>::to_vec).collect();
    Ok(Arc::new(MemTable::try_new(first.schema(), parts)?))
}
