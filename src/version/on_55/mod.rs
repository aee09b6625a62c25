//! DataFusion 55.

mod repartition;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SpillFile, SpillWriter};
use datafusion::physical_expr::expressions::{DynamicFilterPhysicalExpr, lit};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
pub use repartition::{disk_manager, input_context};

/// DataFusion's table of groups, for rows in no order.
pub fn group_values(keys: SchemaRef) -> Result<Box<dyn GroupValues>> {
    new_group_values(keys, &GroupOrdering::None)
}

/// Lets every row through again. Nothing here takes back that it was complete.
pub fn reset_filter(filter: &DynamicFilterPhysicalExpr) -> Result<()> {
    filter.update(lit(true))
}

/// Appends to a spill file. It blocks.
pub struct Sink(Box<dyn SpillWriter>);

impl Sink {
    pub async fn open(file: &Arc<dyn SpillFile>) -> Result<Self> {
        file.open_writer().map(Self)
    }

    #[expect(clippy::ptr_arg, reason = "later versions take the vector")]
    pub async fn write(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        Ok(self.0.write_all(bytes)?)
    }

    pub async fn flush(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    pub async fn finish(mut self) -> Result<()> {
        self.0.flush()?;
        self.0.finish()
    }
}
