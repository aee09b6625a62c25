//! The aggregates that want the rows of each group in the same order.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt};

use super::lists::Listing;
use super::percentiles::{self, Percentile};
use crate::execution::{Holder, Input, Sort};
use crate::groups::resources::{Expr, RecordBatches, Resources, named};
use crate::payload::{Batch, Copying, Rows};
use crate::sorter::Shape;
use crate::spill::Spill;

/// The order of groups in every branch.
const GROUP_ORDER: SortOptions = SortOptions { descending: false, nulls_first: false };

#[derive(Debug)]
pub(crate) struct Branch {
    /// The group's keys, and then any other columns that it needs.
    pub columns: Vec<Expr>,
    /// That of those.
    pub schema: SchemaRef,
    pub keys: usize,
    /// The columns by which each group's rows are ordered.
    pub order: Vec<(usize, SortOptions)>,
    pub kernel: Kernel,
}

#[derive(Debug)]
pub(crate) enum Kernel {
    /// These columns of each group's first row.
    First(Vec<usize>),
    /// Each with its column.
    Lists(Vec<(usize, Listing)>),
    /// Of the one column after the keys, which is in ascending order with its nulls last.
    Percentiles(Vec<Percentile>),
}

impl Branch {
    pub(super) fn percentiles(&self) -> &[Percentile] {
        if let Kernel::Percentiles(percentiles) = &self.kernel { percentiles } else { &[] }
    }

    /// The keys and the results of whole groups. They lie between each two of `offsets`, counting
    /// through `parts` end to end.
    pub(super) fn finish(&self, parts: &[Batch], offsets: &[usize]) -> Result<Batch> {
        let gather = |columns: &[usize], rows: Option<&[u32]>| -> Result<Vec<ArrayRef>> {
            let narrowed = |part: &Batch| Batch {
                columns: columns.iter().map(|&column| Arc::clone(&part.columns[column])).collect(),
                rows: part.rows,
            };
            let parts: Vec<_> = parts.iter().map(narrowed).collect();
            Ok(Rows::of(&parts).to_batch(rows, Copying::NOTHING)?.columns)
        };
        let starts: Vec<u32> =
            offsets[..offsets.len() - 1].iter().map(|&start| start as u32).collect();
        let mut columns = gather(&Vec::from_iter(0..self.keys), Some(&starts))?;
        match &self.kernel {
            Kernel::First(wanted) => columns.extend(gather(wanted, Some(&starts))?),
            Kernel::Lists(lists) => {
                for (column, listing) in lists {
                    columns.push(listing.of(&gather(&[*column], None)?[0], offsets)?);
                }
            }
            Kernel::Percentiles(wanted) => {
                columns.extend(percentiles::of_sorted(
                    wanted,
                    &gather(&[self.keys], None)?[0],
                    offsets,
                )?);
            }
        }
        Ok(Batch { columns, rows: starts.len() })
    }
}

/// The rows of `inputs`, in order of their first `keys` columns and then of `order`.
pub(super) fn sorted(
    inputs: Vec<RecordBatches>,
    schema: &SchemaRef,
    keys: usize,
    order: &[(usize, SortOptions)],
    resources: &Resources,
) -> Result<RecordBatches> {
    let order: Vec<_> =
        (0..keys).map(|key| (key, GROUP_ORDER)).chain(order.iter().copied()).collect();
    let types: Vec<_> = schema.fields().iter().map(|field| field.data_type().clone()).collect();
    let described =
        order.iter().map(|&(column, options)| (types[column].clone(), options, Some(column)));
    let shape = Arc::new(Shape::try_new(types.clone(), described)?);
    let spill = Spill::new(&shape, &resources.files, &resources.context);
    let holder = match spill {
        Some(_) if resources.beside_aggregate => Holder::SortBesideAggregate,
        Some(_) => Holder::Sort,
        None => Holder::SortWithoutDisk,
    };
    let claims = resources.claims(inputs.len(), holder);
    let input = |(partition, (batches, claim)): (usize, (RecordBatches, _))| {
        let (shape, order) = (Arc::clone(&shape), order.clone());
        let prepare = move |batch: RecordBatch| {
            let keys: Vec<_> =
                order.iter().map(|&(column, _)| Arc::clone(batch.column(column))).collect();
            std::future::ready(shape.prepare(batch.into_parts().1, &keys).map_err(Into::into))
        };
        Input { partition, batches: batches.and_then(prepare).boxed(), claim }
    };
    let inputs = inputs.into_iter().zip(claims).enumerate().map(input).collect();
    let schema = Arc::clone(schema);
    let sort = Sort {
        one_dictionary: (0..types.len()).collect(),
        shape,
        project: Box::new(move |batch| {
            named(&schema, batch.columns[..types.len()].to_vec(), batch.rows)
        }),
        batch_rows: resources.batch_rows(),
        threads: resources.threads,
        metrics: resources.metrics.clone(),
        idle: Default::default(),
    };
    Ok(sort.run(inputs, spill, None, Box::new(|| None)))
}
