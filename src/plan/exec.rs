//! The plan node.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err, plan_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, DisplayAs, DisplayFormatType, ExecutionPlan,
    ExecutionPlanProperties, InputDistributionRequirements, PlanProperties, ReplaceChildrenOptions,
    StatisticsArgs, apply_expression_roots,
};

use super::dynamic_filter::Filter;
use super::keys::{SortKeys, counting, output, record_batch};
use super::readers::Reader;
use super::stock::{StockSort, estimated_rows};
use crate::execution::{
    Claim, ExpectedRows, Holder, Input, Ledger, Limit, Project, Sort, SortMetrics,
};
use crate::payload::Batch;
use crate::spill::{SharedFiles, Spill};
use crate::version::input_context;

/// Sorts by folding its batches into a fractal histogram and reconstructing the rows from its bins.
///
/// It gives the rows, schema and key order of the stock nodes that it replaces, and it is stable:
/// equal keys keep their arrival order, those of the lower partition first. It has two forms:
///
/// - **one-for-one**, in place of a `SortExec`: each row stays in its partition;
/// - **fused**, in place of a `SortPreservingMergeExec` over a `SortExec`, with any projection between
///   them: all partitions are folded into one histogram, and the one output is reconstructed in parallel.
///
/// Its memory is reserved from the session's pool. When that runs out, it spills through the disk
/// manager. [`FractalSortRule`](crate::FractalSortRule) is the usual way to get one.
#[derive(Clone)]
pub struct FractalSortExec {
    stock: StockSort,
    keys: SortKeys,
    /// How many of the first keys the input is declared to be in order of.
    ordered_keys: usize,
    filter: Option<Arc<Filter>>,
    ledger: Arc<Ledger>,
    files: Arc<SharedFiles>,
    metrics: ExecutionPlanMetricsSet,
    /// Whether `datafusion-proto` is to write the stock sort in this node's place.
    ships_as_stock: bool,
    reader: Reader,
}

impl FractalSortExec {
    /// The one-for-one replacement for `sort`, with its input, keys, partitioning and limit.
    ///
    /// Fails if a key has a type that cannot be compared.
    pub fn try_new(sort: SortExec) -> Result<Self> {
        Self::replacing(&(Arc::new(sort) as Arc<dyn ExecutionPlan>), Reader::default())
    }

    /// The replacement for the stock nodes that `plan` starts with.
    pub(super) fn replacing(plan: &Arc<dyn ExecutionPlan>, reader: Reader) -> Result<Self> {
        let stock = StockSort::of(plan).ok_or_else(|| format!("{} is not a sort", plan.name()));
        stock
            .and_then(|stock| Self::for_stock(stock, false, reader))
            .map_err(|reason| plan_datafusion_err!("FractalSortExec cannot sort this: {reason}"))
    }

    pub(super) fn for_stock(
        stock: StockSort,
        ships_as_stock: bool,
        reader: Reader,
    ) -> Result<Self, String> {
        let keys = SortKeys::try_new(&stock.sort().input().schema(), stock.sort().expr())?;
        let outputs = stock.top().output_partitioning().partition_count();
        Ok(Self {
            ordered_keys: stock.ordered_keys(&reader),
            filter: Filter::of(stock.sort(), &keys.shape, outputs),
            ledger: Arc::default(),
            stock,
            keys,
            files: Arc::default(),
            metrics: ExecutionPlanMetricsSet::new(),
            ships_as_stock,
            reader,
        })
    }

    /// The plan whose rows are sorted.
    pub fn input(&self) -> &Arc<dyn ExecutionPlan> {
        self.stock.sort().input()
    }

    /// The keys, in terms of the input's schema.
    pub fn expr(&self) -> &LexOrdering {
        self.stock.sort().expr()
    }

    /// Whether this node sorts all the partitions of its input into one.
    pub fn is_fused(&self) -> bool {
        self.stock.merge().is_some()
    }

    pub(super) fn stock(&self) -> &StockSort {
        &self.stock
    }

    /// The input's columns that are promised one dictionary. The fused projection reads them first.
    fn one_dictionary(&self) -> Vec<usize> {
        let below = self.stock.projection().map(|projection| self.reader.below(projection));
        below.as_ref().unwrap_or(&self.reader).one_dictionary(self.input().as_ref())
    }

    fn ordered_names(&self) -> Vec<String> {
        let name = |key: &Arc<dyn PhysicalExpr>| {
            key.downcast_ref::<Column>().map_or_else(|| key.to_string(), |key| key.name().into())
        };
        self.expr()[..self.ordered_keys].iter().map(|key| name(&key.expr)).collect()
    }

    fn expected_rows(&self) -> ExpectedRows {
        let input = Arc::clone(self.input());
        Box::new(move || {
            estimated_rows(&input)?.checked_div(input.output_partitioning().partition_count())
        })
    }

    /// Restores the input's schema, and applies the fused projection.
    fn projector(&self, baseline: BaselineMetrics) -> Result<Project> {
        let (input, output) = (self.input().schema(), self.schema());
        let projection = self
            .stock
            .projection()
            .map(|projection| projection.projection_expr().make_projector(&input))
            .transpose()?;
        Ok(counting(baseline, move |sorted| {
            let batch = record_batch(&input, sorted)?;
            let Some(projection) = &projection else { return Ok(batch) };
            let (_, columns, rows) = projection.project_batch(&batch)?.into_parts();
            record_batch(&output, Batch { columns, rows })
        }))
    }

    /// Whether it travels through a codec, and not as the stock nodes.
    #[cfg(codec)]
    pub(super) fn needs_codec(&self) -> Result<bool> {
        Ok(!self.ships_as_stock && !super::codec::has_subquery(self)?)
    }
}

impl fmt::Debug for FractalSortExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FractalSortExec").field(self.stock.top()).finish()
    }
}

impl DisplayAs for FractalSortExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let projection = self.stock.projection().map(|projection| {
            let columns = projection
                .expr()
                .iter()
                .map(|column| format!("{} as {}", column.expr, column.alias));
            columns.collect::<Vec<_>>().join(", ")
        });
        if format == DisplayFormatType::TreeRender {
            writeln!(f, "{}", self.expr())?;
            return self.fetch().map_or(Ok(()), |fetch| writeln!(f, "limit={fetch}"));
        }
        write!(f, "FractalSortExec: expr=[{}]", self.expr())?;
        match self.is_fused() {
            true => write!(
                f,
                ", fused_partitions={}",
                self.input().output_partitioning().partition_count()
            )?,
            false => write!(
                f,
                ", preserve_partitioning=[{}]",
                self.stock.sort().preserve_partitioning()
            )?,
        }
        self.fetch().map_or(Ok(()), |fetch| write!(f, ", fetch={fetch}"))?;
        if self.ordered_keys > 0 {
            write!(f, ", ordered_keys={}", self.ordered_keys)?;
        }
        projection.map_or(Ok(()), |projection| write!(f, ", projection=[{projection}]"))
    }
}

impl ExecutionPlan for FractalSortExec {
    fn name(&self) -> &str {
        "FractalSortExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.stock.top().properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![self.input()]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.stock.sort().input_distribution_requirements()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let keys = self.expr().iter().map(|key| Arc::clone(&key.expr));
        let projected = self
            .stock
            .projection()
            .into_iter()
            .flat_map(|projection| projection.projection_expr().expr_iter());
        let expressions: Vec<_> =
            keys.chain(projected).chain(self.dynamic_expressions_produced()).collect();
        apply_expression_roots(&expressions, f)
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.stock.sort().dynamic_expressions_produced()
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        options: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("FractalSortExec has exactly one child");
        };
        let stock = self.stock.with_input(input, options)?;
        let replaced = Self::replacing(stock.top(), self.reader.clone())?;
        Ok(Arc::new(Self { ships_as_stock: self.ships_as_stock, ..replaced }))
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

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        self.filter.iter().try_for_each(|filter| filter.reset())?;
        Ok(Arc::new(Self { metrics: ExecutionPlanMetricsSet::new(), ..Self::clone(&self) }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let outputs = self.properties().output_partitioning().partition_count();
        if partition >= outputs {
            return internal_err!(
                "FractalSortExec has {outputs} output partitions, and none numbered {partition}"
            );
        }
        let siblings = self.input().output_partitioning().partition_count();
        // A sort that does not preserve partitioning has one output, and reads every input.
        let partitions = if outputs == 1 { 0..siblings } else { partition..partition + 1 };

        let (baseline, config) =
            (BaselineMetrics::new(&self.metrics, partition), context.session_config());
        let sort = Sort {
            shape: Arc::clone(&self.keys.shape),
            metrics: SortMetrics::new(&self.metrics, &baseline, partition),
            project: self.projector(baseline)?,
            batch_rows: config.batch_size().max(1),
            threads: (config.target_partitions() / outputs).max(1),
            one_dictionary: self.one_dictionary(),
            idle: Default::default(),
        };
        let spill = Spill::new(&self.keys.shape, &self.files, &context);
        let holder = if spill.is_some() { Holder::Sort } else { Holder::SortWithoutDisk };
        let names = partitions.clone().map(|partition| format!("FractalSortExec[{partition}]"));
        let claims = self.ledger.open(&context, names, siblings, holder, &sort.metrics.peak_memory);
        let may_run_out = claims.iter().any(Claim::is_bounded);
        let context = input_context(self.input(), &context)?;
        let input = |(partition, claim)| {
            Ok(Input {
                partition,
                batches: self.keys.read(self.input(), partition, &context)?,
                claim,
            })
        };
        let mut inputs = partitions.clone().zip(claims).map(input).collect::<Result<Vec<_>>>()?;
        let sorted = if self.ordered_keys > 0 && inputs.len() == 1 && may_run_out {
            sort.run_presorted(inputs.remove(0), spill, self.ordered_names())
        } else {
            let limit =
                |rows| Limit::new(rows, partitions, self.filter.as_ref().map(Filter::listener));
            sort.run(inputs, spill, self.fetch().map(limit), self.expected_rows())
        };
        Ok(output(self.schema(), sorted))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock.top().child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        input_stats: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match input_stats {
            [input] => self.stock.statistics(input, args),
            _ => internal_err!("FractalSortExec has exactly one child"),
        }
    }

    fn fetch(&self) -> Option<usize> {
        self.stock.fetch()
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        if self.fetch().is_some() {
            CardinalityEffect::LowerEqual
        } else {
            CardinalityEffect::Equal
        }
    }

    #[cfg(codec)]
    fn try_to_proto(
        &self,
        context: &datafusion::physical_plan::proto::ExecutionPlanEncodeCtx<'_>,
    ) -> Result<Option<datafusion_proto::protobuf::PhysicalPlanNode>> {
        if self.needs_codec()? { Ok(None) } else { self.stock.top().try_to_proto(context) }
    }
}
