//! Aggregates that need the rows of each group in order.
//!
//! Each order is a branch with a sort of its own. Any other aggregates are DataFusion's, in one more
//! branch whose results are sorted. So all branches give the same groups in the same order:
//!
//! ```text
//!         ┌─ first rows ─ sort ─ whole groups ─ kernel ─┐
//! input ──┼─ select, or else the same ──────────────────┼─ side by side
//!         └─ DataFusion's aggregate ─ sort ─────────────┘
//! ```

// Each imports only from those below it.
mod fork;
mod select;
mod whole;

mod bands;
mod branch;

mod bin;
mod lists;
mod percentiles;
mod words;

use std::sync::Arc;

use arrow::array::new_null_array;
use arrow::datatypes::SchemaRef;
pub(crate) use branch::{Branch, Kernel};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::Column;
use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
pub(crate) use lists::Listing;
pub(crate) use percentiles::{Percentile, Place};
use select::Selected;

use super::first_rows::{FirstRows, Ranking};
use super::resources::{Expr, RecordBatches, Resources, columns_of, evaluate, named, slices};
use crate::execution::Batches;
use crate::payload::Batch;

/// The aggregates of one node.
#[derive(Debug)]
pub(crate) struct Aggregates {
    /// There is at least one.
    pub branches: Vec<Arc<Branch>>,
    /// For each aggregate, its branch and its place among the results of that. DataFusion's own come
    /// from the branch after the last.
    pub results: Vec<(usize, usize)>,
}

/// Makes DataFusion's aggregate over some inputs. Its partitions have the keys, and then the results.
pub(crate) type Others<'a> =
    &'a dyn Fn(Vec<RecordBatches>) -> Result<(Vec<RecordBatches>, SchemaRef)>;

impl Aggregates {
    /// The keys and the results of each group of all `inputs`, under `schema`.
    pub fn run(
        &self,
        inputs: Vec<RecordBatches>,
        others: Option<Others<'_>>,
        schema: SchemaRef,
        resources: &Resources,
    ) -> Result<RecordBatches> {
        let (keys, count) =
            (self.branches[0].keys, self.branches.len() + usize::from(others.is_some()));
        let mut forks: Vec<_> =
            inputs.into_iter().map(|input| fork::fork(input, count).into_iter()).collect();
        let mut next_inputs = || forks.iter_mut().flat_map(Iterator::next).collect::<Vec<_>>();
        let ours = self.branches.iter().map(|branch| branch.run(next_inputs(), resources));
        let mut branches = ours.collect::<Result<Vec<_>>>()?;
        if keys == 0 {
            // With no keys there is one group, even of no rows.
            let types = |branch: usize| {
                let results = self.results.iter().zip(schema.fields());
                results
                    .filter(move |((of, _), _)| *of == branch)
                    .map(|(_, field)| field.data_type())
            };
            let or_nulls = |(branch, batches): (usize, Batches)| {
                let nulls = Batch {
                    columns: types(branch).map(|each| new_null_array(each, 1)).collect(),
                    rows: 1,
                };
                batches
                    .try_filter(|batch| ready(batch.rows > 0))
                    .chain(stream::once(ready(Ok(nulls))))
                    .take(1)
                    .boxed()
            };
            branches = branches.into_iter().enumerate().map(or_nulls).collect();
        }
        if let Some(others) = others {
            let batches = match others(next_inputs())? {
                (partitions, _) if keys == 0 => stream::iter(partitions).flatten().boxed(),
                (partitions, schema) => branch::sorted(partitions, &schema, keys, &[], resources)?,
            };
            branches.push(batches.map_ok(columns_of).boxed());
        }
        let results = self.results.clone();
        let assemble = move |parts: Vec<Batch>| {
            let results =
                results.iter().map(|&(branch, place)| &parts[branch].columns[keys + place]);
            let columns = parts[0].columns[..keys].iter().chain(results).cloned().collect();
            ready(named(&schema, columns, parts[0].rows))
        };
        Ok(fork::side_by_side(branches, resources.batch_rows()).and_then(assemble).boxed())
    }
}

impl Branch {
    /// The keys and the results of each group of `inputs`, in order of the keys.
    fn run(self: &Arc<Self>, inputs: Vec<RecordBatches>, resources: &Resources) -> Result<Batches> {
        let inputs: Vec<_> = inputs.into_iter().map(|input| self.read(input)).collect();
        match self.kernel {
            Kernel::Lists(_) => self.sort(inputs, resources),
            Kernel::First(_) => {
                let first = Arc::new(self.first_rows());
                self.sort(
                    inputs.into_iter().map(|input| first.run(input, resources)).collect(),
                    resources,
                )
            }
            Kernel::Percentiles(_) => {
                let (branch, resources) = (Arc::clone(self), resources.clone());
                let select = async move {
                    match select::try_select(&branch, inputs, &resources).await? {
                        Selected::Groups(batch) => Ok(stream::once(ready(Ok(batch))).boxed()),
                        Selected::Rows(inputs) => branch.sort(inputs, &resources),
                    }
                };
                Ok(stream::once(select).try_flatten().boxed())
            }
        }
    }

    /// Its own columns of `input`.
    fn read(self: &Arc<Self>, input: RecordBatches) -> RecordBatches {
        let branch = Arc::clone(self);
        let own = move |batch| {
            let Batch { columns, rows } = evaluate(&branch.columns, &batch)?;
            named(&branch.schema, columns, rows)
        };
        input
            .map_ok(move |batch| stream::iter(slices(batch).map(own.clone())))
            .try_flatten()
            .boxed()
    }

    fn first_rows(&self) -> FirstRows {
        let column =
            |column: usize| Arc::new(Column::new(self.schema.field(column).name(), column)) as Expr;
        let order =
            self.order.iter().map(|&(key, options)| PhysicalSortExpr::new(column(key), options));
        FirstRows {
            group_keys: (0..self.keys).map(column).collect(),
            order: order.collect(),
            ranking: Ranking::RowNumber,
            most: 1,
        }
    }

    fn sort(
        self: &Arc<Self>,
        inputs: Vec<RecordBatches>,
        resources: &Resources,
    ) -> Result<Batches> {
        let sorted = branch::sorted(inputs, &self.schema, self.keys, &self.order, resources)?;
        Ok(whole::finish_groups(self, sorted, resources))
    }
}
