//! What `EXPLAIN ANALYZE` shows.

use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics, Time,
};

#[derive(Clone)]
pub(crate) struct SortMetrics {
    pub spill: SpillMetrics,
    pub(super) bins: Count,
    pub(super) refolds: Count,
    pub peak_memory: Gauge,
    elapsed_compute: Time,
    fold_time: Time,
    reconstruct_time: Time,
}

impl SortMetrics {
    pub fn new(
        set: &ExecutionPlanMetricsSet,
        baseline: &BaselineMetrics,
        partition: usize,
    ) -> Self {
        let builder = || MetricBuilder::new(set);
        Self {
            spill: SpillMetrics::new(set, partition),
            bins: builder().counter("bins", partition),
            refolds: builder().counter("refolds", partition),
            peak_memory: builder().gauge("peak_mem_used", partition),
            elapsed_compute: baseline.elapsed_compute().clone(),
            fold_time: builder().subset_time("fold_time", partition),
            reconstruct_time: builder().subset_time("reconstruct_time", partition),
        }
    }

    pub fn computing<T>(&self, work: impl FnOnce() -> T) -> T {
        let _timer = self.elapsed_compute.timer();
        work()
    }

    pub fn folding<T>(&self, work: impl FnOnce() -> T) -> T {
        let _timers = (self.elapsed_compute.timer(), self.fold_time.timer());
        work()
    }

    pub fn reconstructing<T>(&self, work: impl FnOnce() -> T) -> T {
        let _timers = (self.elapsed_compute.timer(), self.reconstruct_time.timer());
        work()
    }
}
