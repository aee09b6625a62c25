//! Aggregates that need the rows of each group in order.
//!
//! Each order is a branch with a sort of its own. Any other aggregates are DataFusion's, in one more
//! branch whose results are sorted. So all branches give the same groups in the same order:
//!
//! ```text
//!         ┌─ sort ─ whole groups ─ kernel ──┐
//! input ──┼─ sort ─ whole groups ─ kernel ──┼─ side by side
//!         └─ DataFusion's aggregate ─ sort ─┘
//! ```
//!
//! Percentiles need only a few ranks, so they sort only if their values do not fit in memory.

// Each imports only from those below it.
mod binned;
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

use arrow::array::{AsArray, new_null_array};
use arrow::datatypes::SchemaRef;
use binned::Binned;
pub(crate) use branch::{Branch, Kernel};
use datafusion::common::Result;
use datafusion::logical_expr::AggregateUDF;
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
use crate::tasks;
use crate::version::disk_manager;

/// Values are binned if the pool has this much free for each, which leaves a third for all else.
const ROOM_PER_VALUE: usize = binned::VALUE_BYTES * 3 / 2;

/// More rows fit in no pool, and would overflow the sum of their sizes.
const MAX_GUESSED_ROWS: usize = usize::MAX >> 24;

/// The aggregates of one node.
#[derive(Debug)]
pub(crate) struct Aggregates {
    /// There is at least one.
    pub branches: Vec<Arc<Branch>>,
    /// For each aggregate, its branch and its place among the results of that. DataFusion's own come
    /// from the branch after the last.
    pub results: Vec<(usize, usize)>,
}

/// Makes DataFusion's aggregate over some inputs, with these functions of these columns after its
/// own. Its partitions have the keys, and then the results.
pub(crate) type Others<'a> = &'a dyn Fn(
    Vec<RecordBatches>,
    Vec<(AggregateUDF, Expr)>,
) -> Result<(Vec<RecordBatches>, SchemaRef)>;

/// Where the results of a branch are.
#[derive(Clone, Copy)]
enum Home {
    /// After the keys, in this one of the parts that are put side by side.
    Part(usize),
    /// In a struct, which is this column of DataFusion's aggregate.
    Fields(usize),
}

impl Aggregates {
    /// Which of the aggregates are DataFusion's own.
    pub fn others(&self) -> Vec<usize> {
        (0..self.results.len()).filter(|&at| self.results[at].0 == self.branches.len()).collect()
    }

    /// The keys and the results of each group of all `inputs`, under `schema`. `rows` guesses how many
    /// the inputs have.
    pub fn run(
        &self,
        inputs: Vec<RecordBatches>,
        others: Others<'_>,
        rows: &dyn Fn() -> usize,
        schema: SchemaRef,
        resources: &Resources,
    ) -> Result<RecordBatches> {
        let (keys, own_count, may_bin) =
            (self.branches[0].keys, self.others().len(), self.may_bin(rows, resources));
        let (mut sorted, mut binned, mut homes) = (Vec::new(), Vec::new(), Vec::new());
        for (number, branch) in self.branches.iter().enumerate() {
            let is_wanted = may_bin && !branch.percentiles().is_empty();
            if let Some(function) =
                is_wanted.then(|| Binned::new(branch, resources.spare_claim())).flatten()
            {
                homes.push(Home::Fields(keys + own_count + binned.len()));
                binned.push((
                    AggregateUDF::new_from_impl(function),
                    Arc::clone(&branch.columns[keys]),
                ));
            } else {
                homes.push(Home::Part(sorted.len()));
                sorted.push(number);
            }
        }
        homes.push(Home::Part(sorted.len()));

        let beside_aggregate = own_count + binned.len() > 0;
        let count = sorted.len() + usize::from(beside_aggregate);
        let resources = &Resources {
            beside_aggregate,
            partitions: resources.partitions * count,
            ..resources.clone()
        };
        let mut forks: Vec<_> =
            inputs.into_iter().map(|input| fork::fork(input, count).into_iter()).collect();
        let mut next_inputs = || forks.iter_mut().flat_map(Iterator::next).collect::<Vec<_>>();
        let mut parts = Vec::new();
        for &number in &sorted {
            let batches = self.branches[number].run(next_inputs(), resources)?;
            parts.push(if keys == 0 { self.or_nulls(batches, number, &schema) } else { batches });
        }
        if beside_aggregate {
            let batches = match others(next_inputs(), binned)? {
                (mut partitions, _) if partitions.len() == 1 && (keys == 0 || parts.is_empty()) => {
                    partitions.remove(0)
                }
                (partitions, _) if parts.is_empty() => {
                    stream::select_all(partitions.into_iter().map(tasks::ahead)).boxed()
                }
                (partitions, schema) => branch::sorted(partitions, &schema, keys, &[], resources)?,
            };
            parts.push(batches.map_ok(columns_of).boxed());
        }
        let results: Vec<_> =
            self.results.iter().map(|&(branch, place)| (homes[branch], place)).collect();
        let assemble = move |parts: Vec<Batch>| {
            let results = results.iter().map(|&(home, place)| match home {
                Home::Part(part) => &parts[part].columns[keys + place],
                Home::Fields(column) => {
                    parts[parts.len() - 1].columns[column].as_struct().column(place)
                }
            });
            let columns = parts[0].columns[..keys].iter().chain(results).cloned().collect();
            ready(named(&schema, columns, parts[0].rows))
        };
        Ok(fork::side_by_side(parts, resources.batch_rows()).and_then(assemble).boxed())
    }

    /// Whether there are groups, and room for the values of their percentiles. Without a disk, a sort
    /// would only need more.
    fn may_bin(&self, rows: &dyn Fn() -> usize, resources: &Resources) -> bool {
        let columns =
            self.branches.iter().filter(|branch| !branch.percentiles().is_empty()).count();
        self.branches[0].keys > 0 && columns > 0 && {
            let mut claim = resources.spare_claim();
            !claim.is_bounded()
                || !disk_manager(&resources.context).tmp_files_enabled()
                || claim.require(rows().min(MAX_GUESSED_ROWS) * columns * ROOM_PER_VALUE).is_ok()
        }
    }

    /// With no keys there is one group, even of no rows.
    fn or_nulls(&self, batches: Batches, branch: usize, schema: &SchemaRef) -> Batches {
        let fields = self.results.iter().zip(schema.fields()).filter(|((of, _), _)| *of == branch);
        let columns = fields.map(|(_, field)| new_null_array(field.data_type(), 1)).collect();
        batches.chain(stream::once(ready(Ok(Batch { columns, rows: 1 })))).take(1).boxed()
    }
}

impl Branch {
    /// The keys and the results of each group of `inputs`, in order of the keys.
    fn run(self: &Arc<Self>, inputs: Vec<RecordBatches>, resources: &Resources) -> Result<Batches> {
        let inputs: Vec<_> = inputs.into_iter().map(|input| self.read(input)).collect();
        match self.kernel {
            Kernel::First(_) => {
                let first = Arc::new(self.first_rows());
                self.sort(
                    inputs.into_iter().map(|input| first.run(input, resources)).collect(),
                    resources,
                )
            }
            Kernel::Percentiles(_) if self.keys == 0 => {
                let (branch, resources) = (Arc::clone(self), resources.clone());
                let select = async move {
                    match select::try_select(&branch, inputs, &resources).await? {
                        Selected::Percentiles(batch) => Ok(stream::once(ready(Ok(batch))).boxed()),
                        Selected::Rows(inputs) => branch.sort(inputs, &resources),
                    }
                };
                Ok(stream::once(select).try_flatten().boxed())
            }
            _ => self.sort(inputs, resources),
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
