//! The node for all work on groups. It is named after that work.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, DisplayAs, DisplayFormatType, Distribution, ExecutionPlan,
    ExecutionPlanProperties, InputDistributionRequirements, PlanProperties, ReplaceChildrenOptions,
    StatisticsArgs, apply_expression_roots,
};
use futures::{StreamExt, TryStreamExt};

use super::aggregate::first_stage;
use super::{Plan, others, window};
use crate::execution::{Ledger, SortMetrics};
use crate::groups::{
    Aggregates, Expr, FirstRows, Kernel, Others, RecordBatches, Resources, Windows,
};
use crate::plan::keys::output;
use crate::plan::stock::estimated_rows;
use crate::spill::SharedFiles;
use crate::version::input_context;
use datafusion::physical_plan::filter::FilterExec;

/// The rows that an input without statistics is taken to have.
const GUESSED_ROWS: usize = 1 << 25;

#[derive(Clone, Debug)]
pub(super) enum Work {
    Windows(Arc<Windows>),
    Aggregates(Arc<Aggregates>),
    /// It stands for no stock node, and only drops rows that those above it would.
    FirstRows(Arc<FirstRows>),
}

#[derive(Clone)]
pub(in crate::plan) struct GroupsExec {
    work: Work,
    /// The nodes that it stands for, from the top down. They are never run.
    stock: Vec<Plan>,
    input: Plan,
    ledger: Arc<Ledger>,
    files: Arc<SharedFiles>,
    metrics: ExecutionPlanMetricsSet,
}

impl GroupsExec {
    /// `input` is that of the last of `stock`.
    pub(super) fn new(work: Work, stock: Vec<Plan>, input: Plan) -> Self {
        let (ledger, files, metrics) = Default::default();
        Self { work, stock, input, ledger, files, metrics }
    }

    /// The plan that gives the same answer without this node.
    pub fn stock(&self) -> &Plan {
        self.stock.first().unwrap_or(&self.input)
    }

    /// The stock node whose requirements are those of this one.
    fn reader(&self) -> Option<&Plan> {
        self.stock.iter().rfind(|node| node.is::<AggregateExec>()).or(self.stock.first())
    }

    fn keeps_order(&self) -> bool {
        !matches!(self.work, Work::Aggregates(_))
    }

    fn run(&self, partitions: Range<usize>, resources: &Resources) -> Result<RecordBatches> {
        let context = match self.work {
            Work::Aggregates(_) => input_context(&self.input, &resources.context)?,
            _ => Arc::clone(&resources.context),
        };
        let read = |partition| {
            Ok(make_cooperative(self.input.execute(partition, Arc::clone(&context))?).boxed())
        };
        match &self.work {
            Work::Windows(windows) => {
                Ok(windows.run(read(partitions.start)?, self.schema(), resources))
            }
            Work::FirstRows(first) => Ok(first.run(read(partitions.start)?, resources)),
            Work::Aggregates(aggregates) => {
                let others: Others<'_> = &|inputs, added| {
                    others::run(
                        &self.stock,
                        (&aggregates.others(), added),
                        (&self.input, partitions.clone()),
                        inputs,
                        &context,
                    )
                };
                let inputs = partitions.clone().map(read).collect::<Result<_>>()?;
                let rows = || most_rows(&self.input).unwrap_or(GUESSED_ROWS);
                aggregates.run(inputs, others, &rows, self.schema(), resources)
            }
        }
    }

    /// What `EXPLAIN` says of it.
    fn details(&self) -> Vec<(&'static str, String)> {
        fn list(items: impl IntoIterator<Item: ToString>) -> String {
            format!(
                "[{}]",
                items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
            )
        }
        match (&self.work, first_stage(&self.stock)) {
            (Work::FirstRows(first), _) => vec![
                ("keys", list(&first.group_keys)),
                ("order", list(&first.order)),
                ("ranking", format!("{:?}", first.ranking)),
                ("most", first.most.to_string()),
            ],
            (Work::Aggregates(aggregates), Some(stage)) => {
                let names = |are_ours: bool| {
                    let all = stage.aggr_expr().iter().zip(&aggregates.results);
                    list(
                        all.filter(|(_, (branch, _))| {
                            (*branch < aggregates.branches.len()) == are_ours
                        })
                        .map(|(each, _)| each.name()),
                    )
                };
                vec![
                    ("gby", list(stage.group_expr().input_exprs())),
                    ("aggr", names(true)),
                    ("stock_aggr", names(false)),
                ]
            }
            _ => vec![(
                "wdw",
                list(
                    window::expressions(self.stock()).into_iter().flatten().map(|each| each.name()),
                ),
            )],
        }
    }
}

/// Statistics tend to overrate a filter, so the rows below one count in full.
fn most_rows(plan: &Plan) -> Option<usize> {
    match plan.children()[..] {
        [input]
            if plan.is::<FilterExec>()
                || matches!(plan.cardinality_effect(), CardinalityEffect::Equal) =>
        {
            most_rows(input)
        }
        _ => estimated_rows(plan),
    }
}

impl fmt::Debug for GroupsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.name()).field(self.stock()).finish()
    }
}

impl DisplayAs for GroupsExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let details: Vec<_> =
            self.details().iter().map(|(name, value)| format!("{name}={value}")).collect();
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "{}", details.join("\n")),
            _ => write!(f, "{}: {}", self.name(), details.join(", ")),
        }
    }
}

impl ExecutionPlan for GroupsExec {
    fn name(&self) -> &str {
        match &self.work {
            Work::Windows(_) => "FractalWindowExec",
            Work::Aggregates(all) if !matches!(all.branches[0].kernel, Kernel::First(_)) => {
                "FractalAggregateExec"
            }
            _ => "FractalFirstRowsExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.stock().properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        match self.reader() {
            Some(reader) => reader.input_distribution_requirements(),
            None => InputDistributionRequirements::new(vec![Distribution::UnspecifiedDistribution]),
        }
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.stock.last().map_or(vec![None], |last| last.required_input_ordering())
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.keeps_order()]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        self.reader().map_or(vec![false], |reader| reader.benefits_from_input_partitioning())
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        match (&self.work, self.reader()) {
            (Work::FirstRows(first), _) => apply_expression_roots(
                first.group_keys.iter().chain(first.order.iter().map(|key| &key.expr)),
                f,
            ),
            (_, reader) => {
                reader.map_or(Ok(TreeNodeRecursion::Continue), |reader| reader.apply_expressions(f))
            }
        }
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Plan>,
        options: ReplaceChildrenOptions,
    ) -> Result<Plan> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("{} has exactly one child", self.name());
        };
        let (mut stock, mut child) = (self.stock.clone(), Arc::clone(&input));
        for node in stock.iter_mut().rev() {
            child = Arc::clone(node).replace_children(vec![child], options)?;
            *node = Arc::clone(&child);
        }
        // A new input may let DataFusion's aggregate stream, and promise an order that ours lacks.
        if !self.keeps_order()
            && child.output_ordering().is_some()
            && self.stock().output_ordering().is_none()
        {
            return Ok(child);
        }
        Ok(Arc::new(Self::new(self.work.clone(), stock, input)))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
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
        let outputs = self.properties().output_partitioning().partition_count();
        if partition >= outputs {
            return internal_err!(
                "{} has {outputs} output partitions, and none numbered {partition}",
                self.name()
            );
        }
        let (inputs, baseline) = (
            self.input.output_partitioning().partition_count(),
            BaselineMetrics::new(&self.metrics, partition),
        );
        let resources = Resources {
            name: format!("{}[{partition}]", self.name()),
            threads: (context.session_config().target_partitions() / outputs).max(1),
            partitions: inputs,
            beside_aggregate: false,
            ledger: Arc::clone(&self.ledger),
            files: Arc::clone(&self.files),
            metrics: SortMetrics::new(&self.metrics, &baseline, partition),
            context,
        };
        let batches =
            self.run(if outputs == 1 { 0..inputs } else { partition..partition + 1 }, &resources)?;
        Ok(output(
            self.schema(),
            batches.map_ok(move |batch| batch.record_output(&baseline)).boxed(),
        ))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock
            .first()
            .map_or(vec![ChildStats::At(partition)], |top| top.child_stats_requests(partition))
    }

    fn statistics_from_inputs(
        &self,
        input_stats: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match input_stats {
            [input] if self.stock.is_empty() => Ok(Arc::new(Statistics::clone(input).to_inexact())),
            [input] => self.stock.iter().rev().try_fold(Arc::clone(input), |child, node| {
                node.statistics_from_inputs(&[child], args)
            }),
            _ => internal_err!("{} has exactly one child", self.name()),
        }
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        self.reader().map_or(CardinalityEffect::LowerEqual, |reader| reader.cardinality_effect())
    }

    /// It travels as the stock nodes, which every reader knows. But a reader of our sort has the codec,
    /// and would run a stock window above that on one task.
    #[cfg(codec)]
    fn try_to_proto(
        &self,
        context: &datafusion::physical_plan::proto::ExecutionPlanEncodeCtx<'_>,
    ) -> Result<Option<datafusion_proto::protobuf::PhysicalPlanNode>> {
        if let (Work::Windows(_), Some(sort)) =
            (&self.work, self.input.downcast_ref::<crate::FractalSortExec>())
            && sort.needs_codec()?
            && !crate::plan::codec::has_subquery(self)?
        {
            return Ok(None);
        }
        context.encode_child(self.stock()).map(Some)
    }
}
