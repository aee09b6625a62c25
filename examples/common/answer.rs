//! Running a query for its time, or for a digest of its answer.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

/// Seconds from the SQL text to the last batch. Batches are dropped as they come.
pub async fn seconds(ctx: &SessionContext, sql: &str) -> Result<f64> {
    let start = Instant::now();
    let mut batches = ctx.sql(sql).await?.execute_stream().await?;
    while batches.try_next().await?.is_some() {}
    Ok(start.elapsed().as_secs_f64())
}

pub struct Answer {
    /// Whether the plan had a node of this crate.
    pub fractal: bool,
    pub rows: usize,
    digests: Vec<Digest>,
}

impl Answer {
    pub async fn of(ctx: &SessionContext, sql: &str) -> Result<Self> {
        let (mut digests, mut fractal) = (Vec::new(), false);
        // A projection may drop the sort keys; their order is then checked below it, in a run of its own.
        for depth in 0.. {
            let mut plan = ctx.sql(sql).await?.create_physical_plan().await?;
            fractal = plan.exists(|node| Ok(node.name().starts_with("Fractal")))?;
            let limited =
                plan.exists(|node| Ok(node.fetch().is_some() || node.name() == "GlobalLimitExec"))?;
            for _ in 0..depth {
                plan = Arc::clone(plan.children()[0]);
            }
            digests.push(Digest::of(ctx, &plan, limited).await?);
            let hides_order = |projection: &ProjectionExec| {
                projection.input().output_ordering().is_some() && plan.output_ordering().is_none()
            };
            if !plan.downcast_ref().is_some_and(hides_order) {
                break;
            }
        }
        Ok(Self { fractal, rows: digests[0].rows, digests })
    }

    /// Whether both have the same rows and the same keys in the same order.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.digests == other.digests
    }
}

/// What SQL fixes about a result. It leaves open the order of rows with equal keys, and under a limit,
/// which of the rows with the first and the last key are included.
#[derive(PartialEq)]
struct Digest {
    rows: usize,
    keys_in_order: u64,
    rows_in_any_order: u64,
}

impl Digest {
    async fn of(
        ctx: &SessionContext,
        plan: &Arc<dyn ExecutionPlan>,
        limited: bool,
    ) -> Result<Self> {
        let single = plan.output_partitioning().partition_count() == 1;
        let keys: Vec<_> =
            plan.output_ordering().filter(|_| single).into_iter().flatten().cloned().collect();
        let (mut rows, mut keys_in_order) =
            (0, foldhash::quality::FixedState::default().build_hasher());
        let (mut last_key, mut groups, mut group, mut settled) = (None, 0, 0_u64, 0_u64);
        let mut batches = execute_stream(Arc::clone(plan), ctx.task_ctx())?;
        while let Some(batch) = batches.try_next().await? {
            let len = batch.num_rows();
            let key_columns = keys
                .iter()
                .map(|key| key.expr.evaluate(&batch)?.into_array(len))
                .collect::<Result<Vec<_>>>()?;
            for (key, row) in
                hashes(&key_columns, len)?.into_iter().zip(hashes(batch.columns(), len)?)
            {
                key.hash(&mut keys_in_order);
                if last_key.replace(key).is_some_and(|last| last != key) {
                    settled = settled.wrapping_add(if limited && groups == 0 { 0 } else { group });
                    (groups, group) = (groups + 1, 0);
                }
                group = group.wrapping_add(row);
            }
            rows += len;
        }
        let rows_in_any_order = settled.wrapping_add(if limited { 0 } else { group });
        Ok(Self { rows, keys_in_order: keys_in_order.finish(), rows_in_any_order })
    }
}

fn hashes(columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    if columns.is_empty() {
        return Ok(vec![0; rows]);
    }
    // The last bits of a sum of doubles depend on the order in which its terms arrived.
    let rounded = |column: &ArrayRef| match column.data_type() {
        DataType::Float64 => cast(column, &DataType::Float32),
        _ => Ok(Arc::clone(column)),
    };
    let columns = columns.iter().map(rounded).collect::<Result<Vec<_>, _>>()?;
    let converter = RowConverter::new(
        columns.iter().map(|column| SortField::new(column.data_type().clone())).collect(),
    )?;
    let hasher = foldhash::quality::FixedState::default();
    Ok(converter.convert_columns(&columns)?.iter().map(|row| hasher.hash_one(row.data())).collect())
}
