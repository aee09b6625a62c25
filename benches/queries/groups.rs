//! Workloads that sort in order to do something with each group, and their tables.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, StringViewArray};

use crate::patterns::Pattern;
use crate::workloads::{Data, Workload, workload};

const MANY_IDS: Data = Data::Visits { percent: 50, ids: 1_000_000 };
const FEW_IDS: Data = Data::Visits { percent: 50, ids: 100 };
const ALL_ROWS: Data = Data::Visits { percent: 100, ids: 1000 };

const fn in_pool(megabytes: usize, workload: Workload) -> Workload {
    Workload { pool_megabytes: Some(megabytes), ..workload }
}

pub const GROUPS: [Workload; 14] = [
    workload(
        "latest_per_key",
        "SELECT id, stamp, v FROM t QUALIFY row_number() OVER (PARTITION BY id ORDER BY stamp DESC) = 1",
        MANY_IDS,
    ),
    workload(
        "distinct_on",
        "SELECT DISTINCT ON (id) id, stamp, v FROM t ORDER BY id, stamp DESC",
        MANY_IDS,
    ),
    workload(
        "lag_per_user",
        "SELECT sum(stamp - earlier) FROM (SELECT stamp, lag(stamp) OVER (PARTITION BY id ORDER BY stamp) AS earlier FROM t)",
        MANY_IDS,
    ),
    workload(
        "top_3_of_few",
        "SELECT id, stamp, v FROM t QUALIFY row_number() OVER (PARTITION BY id ORDER BY stamp DESC) <= 3",
        FEW_IDS,
    ),
    workload("newest_100", "SELECT v, stamp FROM t ORDER BY v DESC LIMIT 100", FEW_IDS),
    in_pool(
        200,
        workload(
            "latest_of_wide",
            "SELECT DISTINCT ON (id) * FROM t ORDER BY id, stamp DESC",
            Data::Wide,
        ),
    ),
    workload(
        "rank_all",
        "SELECT sum(place) FROM (SELECT rank() OVER (ORDER BY id) AS place FROM t)",
        Data::Visits { percent: 50, ids: 5_000_000 },
    ),
    workload(
        "running_total",
        "SELECT max(so_far) FROM (SELECT sum(n) OVER (PARTITION BY id ORDER BY stamp) AS so_far FROM t)",
        Data::Visits { percent: 50, ids: 10_000 },
    ),
    in_pool(
        60,
        workload(
            "share_of_group",
            "SELECT sum(v) FROM (SELECT n, v, sum(n) OVER (PARTITION BY id) AS whole FROM t) WHERE 100 * n > whole",
            Data::Visits { percent: 50, ids: 100_000 },
        ),
    ),
    workload(
        "ordered_lists",
        "SELECT id, array_agg(v ORDER BY stamp) FROM t GROUP BY id",
        Data::Visits { percent: 25, ids: 100_000 },
    ),
    workload("top_10", "SELECT stamp, v FROM t ORDER BY stamp LIMIT 10", ALL_ROWS),
    workload("median_all", "SELECT median(stamp) FROM t", ALL_ROWS),
    in_pool(
        24,
        workload("median_spills", "SELECT median(x), percentile_cont(x, 0.99) FROM t", ALL_ROWS),
    ),
    workload(
        "percentiles_by_group",
        "SELECT id, percentile_cont(x, 0.5), percentile_cont(x, 0.95), percentile_cont(x, 0.99) FROM t GROUP BY id",
        ALL_ROWS,
    ),
];

/// A uniform `id` below `ids`, a `stamp` that no two rows share, `n` below 100, and a float `x`.
pub fn visits(rows: usize, ids: u64) -> Vec<(String, ArrayRef)> {
    let floats = below(1 << 30, rows, 4).map(|value| value as f64 / 1000.0);
    vec![
        ("id".into(), integers(below(ids, rows, 1))),
        stamps(rows),
        ("n".into(), integers(below(100, rows, 3))),
        ("x".into(), Arc::new(Float64Array::from_iter_values(floats))),
    ]
}

/// An `id` of 32 hex digits, of which there are two for five rows, a `stamp`, and 50 more columns.
pub fn wide(rows: usize) -> Vec<(String, ArrayRef)> {
    let names = Pattern::Uniform.words::<u128>((rows * 2).div_ceil(5), 1);
    let id = below(names.len() as u64, rows, 3).map(|at| format!("{:032x}", names[at as usize]));
    let number = |at: u64| (format!("n{at}"), integers(below(1 << 30, rows, 10 + at)));
    let note = |at: u64| {
        let notes = below(100 * at, rows, 100 + at).map(|note| format!("note {note}"));
        (format!("s{at}"), text(notes))
    };
    let first = [("id".into(), text(id)), stamps(rows)];
    first.into_iter().chain((1..=40).map(number)).chain((1..=10).map(note)).collect()
}

fn stamps(rows: usize) -> (String, ArrayRef) {
    let ranks = Pattern::Ids.words::<u64>(rows, 2);
    ("stamp".into(), integers(ranks.into_iter().map(|rank| rank * 97)))
}

fn below(end: u64, rows: usize, seed: u64) -> impl Iterator<Item = u64> {
    Pattern::Uniform.words::<u64>(rows, seed).into_iter().map(move |word| word % end)
}

fn integers(values: impl Iterator<Item = u64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values.map(u64::cast_signed)))
}

fn text(values: impl Iterator<Item = String>) -> ArrayRef {
    Arc::new(StringViewArray::from_iter_values(values))
}
