//! The node that merges sorted partitions on all cores.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_datafusion_err, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, DisplayAs, DisplayFormatType, ExecutionPlan,
    ExecutionPlanProperties, PlanProperties, ReplaceChildrenOptions, StatisticsArgs,
};

use super::keys::{SortKeys, counting, output, record_batch};
use super::options::is_distributed;
use super::readers::Reader;
use crate::execution::{Holder, Ledger, Sort, SortMetrics};
use crate::tasks;
use crate::version::input_context;

/// Does the work of a `SortPreservingMergeExec` by key ranges, which tasks finish alone. Equal keys
/// come from the lower partition first.
#[derive(Clone, Debug)]
pub(super) struct FractalMergeExec {
    /// Never run.
    stock: Arc<dyn ExecutionPlan>,
    /// Whether the stock node stays in the plan, as this one's child. A distributed planner cuts
    /// its stages there.
    shows_stock: bool,
    reader: Reader,
    keys: SortKeys,
    metrics: ExecutionPlanMetricsSet,
}

impl FractalMergeExec {
    /// Fails with the reason if `stock` is no merge, or has a key with no order.
    pub fn try_new(
        stock: Arc<dyn ExecutionPlan>,
        shows_stock: bool,
        reader: Reader,
    ) -> Result<Self, String> {
        let merge = stock.downcast_ref::<SortPreservingMergeExec>().ok_or("it is not a merge")?;
        let keys = SortKeys::try_new(&stock.schema(), merge.expr())?;
        Ok(Self { stock, shows_stock, reader, keys, metrics: ExecutionPlanMetricsSet::new() })
    }

    pub fn stock(&self) -> &Arc<dyn ExecutionPlan> {
        &self.stock
    }

    fn merge(&self) -> &SortPreservingMergeExec {
        self.stock.downcast_ref().expect("`try_new` found a merge there")
    }
}

impl DisplayAs for FractalMergeExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format == DisplayFormatType::TreeRender {
            return self.stock.fmt_as(format, f);
        }
        write!(f, "FractalMergeExec: [{}]", self.merge().expr())?;
        self.fetch().map_or(Ok(()), |fetch| write!(f, ", fetch={fetch}"))
    }
}

impl ExecutionPlan for FractalMergeExec {
    fn name(&self) -> &str {
        "FractalMergeExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.stock.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![if self.shows_stock { &self.stock } else { self.merge().input() }]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.stock.required_input_ordering()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(f)
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        options: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stock = match self.shows_stock {
            true => children
                .pop()
                .ok_or_else(|| internal_datafusion_err!("FractalMergeExec has one child"))?,
            false => Arc::clone(&self.stock).replace_children(children, options)?,
        };
        Ok(Self::try_new(Arc::clone(&stock), self.shows_stock, self.reader.clone())
            .map_or(stock, |merge| Arc::new(merge)))
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.replace_children(
            children,
            ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute),
        )
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition != 0 {
            return internal_err!(
                "FractalMergeExec has one output partition, and none numbered {partition}"
            );
        }
        let (input, schema, config) =
            (self.merge().input(), self.schema(), context.session_config());
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let sort = Sort {
            shape: Arc::clone(&self.keys.shape),
            metrics: SortMetrics::new(&self.metrics, &baseline, partition),
            project: counting(baseline, move |batch| record_batch(&schema, batch)),
            batch_rows: config.batch_size().max(1),
            threads: config.target_partitions().max(1),
            one_dictionary: self.reader.one_dictionary(self),
            idle: Default::default(),
        };
        let name = std::iter::once("FractalMergeExec".to_string());
        let mut claims = Arc::new(Ledger::default()).open(
            &context,
            name,
            1,
            Holder::Merge,
            &sort.metrics.peak_memory,
        );
        let context = input_context(input, &context)?;
        // A worker's partitions share a connection, so one that is not read holds up the others.
        let is_remote = is_distributed(config.options());
        let ahead = if is_remote { tasks::ahead } else { tasks::ahead_from_the_second };
        let partitions = 0..input.output_partitioning().partition_count();
        let inputs = partitions
            .map(|partition| self.keys.read(input, partition, &context).map(ahead))
            .collect::<Result<_>>()?;
        Ok(output(self.schema(), sort.merge(inputs, claims.remove(0), self.fetch())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        input_stats: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.stock.statistics_from_inputs(input_stats, args)
    }

    fn fetch(&self) -> Option<usize> {
        self.stock.fetch()
    }

    /// It travels as the stock merge, which every reader knows.
    #[cfg(codec)]
    fn try_to_proto(
        &self,
        context: &datafusion::physical_plan::proto::ExecutionPlanEncodeCtx<'_>,
    ) -> Result<Option<datafusion_proto::protobuf::PhysicalPlanNode>> {
        self.stock.try_to_proto(context)
    }
}
