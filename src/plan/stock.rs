//! The stock nodes that one `FractalSortExec` stands for.
//!
//! They are kept, and never run. Properties, statistics and serialisation all come from them, so
//! the plan above cannot tell the difference, and they can be put back at any time.

use std::sync::Arc;

use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, ReplaceChildrenOptions, StatisticsArgs,
    StatisticsContext,
};

use super::lineage::is_declared;
use super::readers::Reader;

/// A sort; or a merge over a sort, perhaps with a projection between them.
#[derive(Clone, Debug)]
pub(super) struct StockSort {
    /// From the top down. Each is the parent of the next, and the last is the sort.
    nodes: Vec<Arc<dyn ExecutionPlan>>,
}

impl StockSort {
    /// `None` unless `plan` starts with such nodes.
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let mut nodes = vec![Arc::clone(plan)];
        if let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>() {
            nodes.push(Arc::clone(merge.input()));
            nodes.extend(
                merge
                    .input()
                    .downcast_ref::<ProjectionExec>()
                    .map(|projection| Arc::clone(projection.input())),
            );
        }
        nodes.last()?.is::<SortExec>().then_some(Self { nodes })
    }

    pub fn top(&self) -> &Arc<dyn ExecutionPlan> {
        &self.nodes[0]
    }

    pub fn merge(&self) -> Option<&SortPreservingMergeExec> {
        self.top().downcast_ref()
    }

    pub fn projection(&self) -> Option<&ProjectionExec> {
        self.nodes.get(1)?.downcast_ref()
    }

    pub fn sort(&self) -> &SortExec {
        self.nodes.last().and_then(|node| node.downcast_ref()).expect("`of` found a sort there")
    }

    /// How many of the first keys the input is declared to be in order of. With a limit it is none:
    /// that sort holds few rows anyway. Nor may rows be passed on early to a reader who might stop
    /// before the error that takes them back.
    pub fn ordered_keys(&self, reader: &Reader) -> usize {
        let (sort, input) = (self.sort(), self.sort().input());
        if self.fetch().is_some() || reader.may_stop_early {
            return 0;
        }
        let known = input.equivalence_properties();
        let is_ordered = |&keys: &usize| {
            let last = &sort.expr()[keys - 1].expr;
            known.ordering_satisfy(sort.expr()[..keys].to_vec()).unwrap_or(false)
                && (known.is_expr_constant(last).is_some() || is_declared(input, last))
        };
        let keys = (1..sort.expr().len()).take_while(is_ordered).last();
        keys.filter(|&keys| self.varies_in(keys)).unwrap_or(0)
    }

    /// Whether one of the first `keys` may vary within a partition. Any input is in order of
    /// constants, and nothing is gained by it.
    pub fn varies_in(&self, keys: usize) -> bool {
        let known = self.sort().input().equivalence_properties();
        self.sort().expr()[..keys].iter().any(|key| known.is_expr_constant(&key.expr).is_none())
    }

    /// The most rows in an output partition.
    pub fn fetch(&self) -> Option<usize> {
        self.nodes.iter().filter_map(|node| node.fetch()).min()
    }

    pub fn with_input(
        &self,
        input: Arc<dyn ExecutionPlan>,
        options: ReplaceChildrenOptions,
    ) -> Result<Self> {
        let top = self.nodes.iter().rev().try_fold(input, |child, node| {
            Arc::clone(node).replace_children(vec![child], options)
        })?;
        Self::of(&top).ok_or_else(|| {
            internal_datafusion_err!("a sort became {} with a new input", top.name())
        })
    }

    pub fn statistics(
        &self,
        input: &Arc<Statistics>,
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.nodes
            .iter()
            .rev()
            .try_fold(Arc::clone(input), |child, node| node.statistics_from_inputs(&[child], args))
    }
}

/// The rows in all partitions of `plan`, if its statistics say.
pub(super) fn estimated_rows(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new());
    statistics.ok()?.num_rows.get_value().copied()
}
