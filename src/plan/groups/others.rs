//! The aggregates that have no kernel. They run in a copy of DataFusion's own nodes, so their answers,
//! errors and spilling are DataFusion's.

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    replace_children_if_necessary,
};
use futures::StreamExt;

use super::Plan;
use super::aggregate::first_stage;
use crate::FractalSortExec;
use crate::groups::{Expr, RecordBatches};
use crate::plan::readers::Reader;
use crate::tasks::lock;
use crate::version::input_context;

/// Runs `stock`, with only the aggregates at `wanted` and then the `added` ones, on `inputs`: the
/// `partitions` of `input`.
pub(super) fn run(
    stock: &[Plan],
    (wanted, added): (&[usize], Vec<(AggregateUDF, Expr)>),
    (input, partitions): (&Plan, Range<usize>),
    inputs: Vec<RecordBatches>,
    context: &Arc<TaskContext>,
) -> Result<(Vec<RecordBatches>, SchemaRef)> {
    let first =
        first_stage(stock).ok_or_else(|| internal_datafusion_err!("an aggregate has no stage"))?;
    let mut filters: Vec<_> = wanted.iter().map(|&at| first.filter_expr()[at].clone()).collect();
    filters.resize(wanted.len() + added.len(), None);
    let needs_sort = !wanted.iter().all(|&at| ignores_order(&first.aggr_expr()[at]));
    let build = |(number, (function, argument)): (usize, (AggregateUDF, Expr))| {
        let builder =
            AggregateExprBuilder::new(Arc::new(function), vec![argument]).schema(input.schema());
        builder.alias(format!("added {number}")).build().map(Arc::new)
    };
    let added = added.into_iter().enumerate().map(build).collect::<Result<Vec<_>>>()?;
    // A stage may reverse an aggregate to suit its input's order, and the next must then follow.
    let mut reversed = vec![None; filters.len()];
    let is_all = partitions.len() == input.output_partitioning().partition_count();
    let streams = Mutex::new(partitions.clone().zip(inputs).collect());
    let mut plan: Plan = Arc::new(Forked { properties: Arc::clone(input.properties()), streams });

    let stages = stock.iter().skip_while(|node| !node.is::<AggregateExec>());
    for node in stages.collect::<Vec<_>>().into_iter().rev() {
        if node.is::<SortExec>() && !needs_sort {
            continue;
        }
        plan = match node.downcast_ref::<AggregateExec>() {
            Some(stage) => {
                let (mode, keys) = (*stage.mode(), stage.group_expr().clone());
                // Each stage has its own, as only the first may rely on the order of its input.
                let own =
                    wanted.iter().map(|&at| &stage.aggr_expr()[at]).chain(&added).zip(&reversed);
                let given: Vec<_> = own
                    .map(|(own, reversed)| Arc::clone(reversed.as_ref().unwrap_or(own)))
                    .collect();
                let stage = AggregateExec::try_new(
                    mode,
                    keys,
                    given.clone(),
                    filters.clone(),
                    plan,
                    stage.input_schema(),
                )?;
                let built = stage.aggr_expr().iter().zip(&given);
                reversed = built
                    .map(|(built, given)| {
                        (built.order_bys() != given.order_bys()).then(|| Arc::clone(built))
                    })
                    .collect();
                Arc::new(stage)
            }
            None => replace_children_if_necessary(Arc::clone(node), vec![plan])?,
        };
        if plan.is::<SortExec>() {
            plan = FractalSortExec::replacing(&plan, Reader::unknown())
                .map_or(plan, |sort| Arc::new(sort));
        }
    }
    let context = input_context(&plan, context)?;
    let outputs = if is_all { 0..plan.output_partitioning().partition_count() } else { partitions };
    let outputs =
        outputs.map(|partition| Ok(plan.execute(partition, Arc::clone(&context))?.boxed()));
    Ok((outputs.collect::<Result<_>>()?, plan.schema()))
}

fn ignores_order(aggregate: &AggregateFunctionExpr) -> bool {
    let function: &dyn Any = aggregate.fun().inner().as_ref();
    function.is::<Count>()
        || function.is::<Sum>()
        || function.is::<Avg>()
        || function.is::<Min>()
        || function.is::<Max>()
}

/// A leaf that has the properties of some input, and hands out one stream of each of its partitions.
struct Forked {
    properties: Arc<PlanProperties>,
    streams: Mutex<Vec<(usize, RecordBatches)>>,
}

impl fmt::Debug for Forked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Forked {
    fn fmt_as(&self, _format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Forked {
    fn name(&self) -> &str {
        "Forked"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _children: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        _context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut streams = lock(&self.streams);
        let found = streams.iter().position(|(own, _)| *own == partition);
        let found = found
            .ok_or_else(|| internal_datafusion_err!("partition {partition} was read twice"))?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), streams.swap_remove(found).1)))
    }
}
