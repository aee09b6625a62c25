//! How a query is run.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryPool, UnboundedMemoryPool,
};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::choice::Choice;
use crate::pool::Watched;
use crate::relation::Relation;

/// A limit that no table comes near.
const ROOMY: usize = 1 << 30;

const SWITCHES: [&str; 4] = [
    "fractal_sort.first_rows",
    "fractal_sort.windows",
    "fractal_sort.ordered_aggregates",
    "fractal_sort.percentiles",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Absent,
    /// By `with_fractal_sort`.
    Installed,
    AddedByHand,
}

#[derive(Clone, Copy, Debug)]
pub enum PoolKind {
    Fair,
    Greedy,
    HidesLimit,
}

#[derive(Clone)]
pub struct Settings {
    pub rule: Rule,
    pub optimizes_twice: bool,
    /// With its limit in bytes.
    pub pool: Option<(PoolKind, usize)>,
    /// The batches after which the reader drops the stream.
    pub drops_after: Option<usize>,
    /// As for `SET`.
    pub options: Vec<(&'static str, String)>,
}

impl Settings {
    pub fn random(rng: &mut SmallRng, input: &Relation) -> Self {
        let partitions = rng.weighted(&[(3, 1), (4, 2), (2, 3), (3, 4), (1, 8)]);
        let batch_size = rng.pick(&[1, 7, 32, 64, 100, 256, 1024, 8192]).max(input.rows / 60);
        let kind = rng.pick(&[PoolKind::Fair, PoolKind::Greedy, PoolKind::HidesLimit]);
        let least = partitions * (rng.pick(&[64, 128, 256, 512]) << 10);
        let tight = least.max(input.bytes / 8 * rng.pick(&[1, 2, 4, 8, 24]));
        let limit = rng.weighted(&[(3, None), (1, Some(ROOMY)), (7, Some(tight))]);

        let mut options = vec![
            ("datafusion.execution.target_partitions", partitions.to_string()),
            ("datafusion.execution.batch_size", batch_size.to_string()),
            // With the default of 10 MB stock fails in every small pool, and sets no standard.
            (
                "datafusion.execution.sort_spill_reservation_bytes",
                (least / partitions / 4).to_string(),
            ),
            ("datafusion.optimizer.prefer_hash_join", rng.random_bool(0.25).to_string()),
            // Or a hash join of small tables would not rely on their partitions.
            ("datafusion.optimizer.hash_join_single_partition_threshold", "0".into()),
            ("datafusion.optimizer.hash_join_single_partition_threshold_rows", "0".into()),
        ];
        let min_limit = rng.pick(&[None, None, None, Some("0"), Some("100"), Some("1000")]);
        options.extend(min_limit.map(|rows| ("fractal_sort.min_limit", rows.into())));
        let rare = [
            ("datafusion.optimizer.prefer_existing_sort", "true"),
            ("datafusion.optimizer.repartition_sorts", "false"),
            ("datafusion.optimizer.repartition_windows", "false"),
            ("datafusion.optimizer.enable_round_robin_repartition", "false"),
            ("datafusion.optimizer.repartition_file_min_size", "1"),
            ("datafusion.execution.parquet.pushdown_filters", "true"),
            ("datafusion.optimizer.repartition_aggregations", "false"),
            ("datafusion.optimizer.enable_window_topn", "true"),
            ("datafusion.execution.skip_partial_aggregation_probe_rows_threshold", "10"),
        ];
        let chosen = rare.into_iter().filter(|_| rng.random_bool(0.12));
        options.extend(chosen.map(|(name, value)| (name, value.into())));
        let switched_off = SWITCHES.into_iter().filter(|_| rng.random_bool(0.05));
        options.extend(switched_off.map(|name| (name, "false".into())));
        let (rule, optimizes_twice) = rng.weighted(&[
            (6, (Rule::Installed, false)),
            (1, (Rule::Installed, true)),
            (1, (Rule::AddedByHand, false)),
            (2, (Rule::AddedByHand, true)),
        ]);
        Self {
            rule,
            optimizes_twice,
            pool: limit.map(|limit| (kind, limit)),
            drops_after: rng.random_bool(0.08).then(|| rng.pick(&[0, 1, 1, 3])),
            options,
        }
    }

    /// Stock DataFusion at its simplest: one partition, one batch, hash joins, and no memory limit.
    pub fn plain() -> Self {
        let options = vec![
            ("datafusion.execution.target_partitions", "1".into()),
            ("datafusion.execution.batch_size", "131072".into()),
        ];
        Self { rule: Rule::Absent, optimizes_twice: false, pool: None, drops_after: None, options }
    }

    pub fn limit(&self) -> Option<usize> {
        self.pool.map(|(_, limit)| limit)
    }

    pub fn new_pool(&self) -> Arc<dyn MemoryPool> {
        match self.pool {
            None => Arc::new(UnboundedMemoryPool::default()),
            Some((PoolKind::Fair, limit)) => Arc::new(FairSpillPool::new(limit)),
            Some((PoolKind::Greedy, limit)) => Arc::new(GreedyMemoryPool::new(limit)),
            Some((PoolKind::HidesLimit, limit)) => Watched::new(limit, usize::MAX, false),
        }
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rule, optimizes_twice: twice, pool, drops_after: batches, options } = self;
        write!(
            f,
            "{rule:?}, optimized twice: {twice}, pool: {pool:?}, dropped after: {batches:?}\n "
        )?;
        options.iter().try_for_each(|(name, value)| write!(f, " SET {name} = {value};"))
    }
}
