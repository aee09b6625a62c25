//! One call, and `ORDER BY` runs through the fractal histogram.

use datafusion::prelude::SessionContext;
use datafusion_fractal_sort::FractalSortExt;

#[tokio::main]
async fn main() -> datafusion::error::Result<()> {
    let ctx = SessionContext::new().with_fractal_sort();
    let sql = "SELECT value * 7 % 10 AS k FROM range(10) ORDER BY k DESC";
    ctx.sql(sql).await?.show().await
}
