//! The workloads: their tables, queries and targets.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, RecordBatch, TimestampMicrosecondArray, UInt16Array,
    UInt32Array,
};
use datafusion::common::Result;

use crate::patterns::Pattern;
use crate::tpch::{self, BATCH_ROWS};

pub struct Workload {
    pub name: &'static str,
    pub sql: &'static str,
    pub data: Data,
    /// The speed-up over stock that the project aims for.
    pub target: f64,
    /// The size of a `FairSpillPool` for the fractal sort. Stock always runs without a limit.
    pub pool_megabytes: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Data {
    U16,
    U32,
    I64(Pattern),
    NullableI32,
    Events,
    TwoKeys,
    Tpch,
}

pub const KEYS: &str = "SELECT k FROM t ORDER BY k";
pub const PAIR: &str = "SELECT k, v FROM t ORDER BY k";
pub const TWO_KEYS: &str = "SELECT a, k, v FROM t ORDER BY a, k";
const LINEITEM_ALL: &str = "SELECT * FROM lineitem ORDER BY l_partkey";
pub const UNIFORM: Data = Data::I64(Pattern::Uniform);

const fn workload(name: &'static str, sql: &'static str, data: Data, target: f64) -> Workload {
    Workload { name, sql, data, target, pool_megabytes: None }
}

pub const WORKLOADS: [Workload; 18] = [
    workload("u16", KEYS, Data::U16, 30.0),
    workload("u32", KEYS, Data::U32, 12.0),
    workload("i64", KEYS, UNIFORM, 12.0),
    workload("ids", KEYS, Data::I64(Pattern::Ids), 12.0),
    workload("zipf", KEYS, Data::I64(Pattern::Zipf), 12.0),
    workload("sorted", KEYS, Data::I64(Pattern::Sorted), 15.0),
    workload("pair", PAIR, UNIFORM, 10.0),
    workload("nulls_desc", "SELECT k FROM t ORDER BY k DESC NULLS LAST", Data::NullableI32, 10.0),
    workload("events", PAIR, Data::Events, 10.0),
    workload("two_keys", TWO_KEYS, Data::TwoKeys, 15.0),
    workload("big_limit", "SELECT k, v FROM t ORDER BY k LIMIT 1000000", UNIFORM, 50.0),
    Workload { pool_megabytes: Some(80), ..workload("spill", PAIR, UNIFORM, 4.0) },
    workload(
        "lineitem_3",
        "SELECT l_partkey, l_orderkey, l_extendedprice FROM lineitem ORDER BY l_partkey",
        Data::Tpch,
        7.0,
    ),
    workload("lineitem_all", LINEITEM_ALL, Data::Tpch, 3.0),
    workload(
        "int_then_text",
        "SELECT l_suppkey, l_comment FROM lineitem ORDER BY l_suppkey, l_comment",
        Data::Tpch,
        4.0,
    ),
    workload(
        "window",
        "SELECT sum(n) FROM (SELECT row_number() OVER (PARTITION BY l_suppkey ORDER BY l_partkey) AS n FROM lineitem)",
        Data::Tpch,
        2.5,
    ),
    workload(
        "merge_join",
        "SELECT count(*), sum(l_extendedprice) FROM lineitem JOIN part ON l_partkey = p_partkey",
        Data::Tpch,
        2.0,
    ),
    Workload {
        pool_megabytes: Some(300),
        ..workload("lineitem_spill", LINEITEM_ALL, Data::Tpch, 1.0)
    },
];

pub type Tables = Vec<(&'static str, Vec<RecordBatch>)>;

impl Data {
    /// Generated tables have `rows` rows. TPC-H is at scale 1 for 20 million, and in proportion.
    pub fn tables(self, rows: usize) -> Result<Tables> {
        let uniform = |seed| Pattern::Uniform.words::<u64>(rows, seed).into_iter();
        match self {
            Self::U16 => keyed(vec![(
                "k",
                Arc::new(UInt16Array::from(Pattern::Uniform.words::<u16>(rows, 1))),
            )]),
            Self::U32 => keyed(vec![(
                "k",
                Arc::new(UInt32Array::from(Pattern::Uniform.words::<u32>(rows, 1))),
            )]),
            Self::I64(pattern) => {
                keyed(vec![("k", Arc::new(Int64Array::from(pattern.words::<i64>(rows, 1))))])
            }
            Self::NullableI32 => {
                let key = |(value, null): (u64, u64)| {
                    (null % 10 != 0).then_some((value % 2_000_001) as i32 - 1_000_000)
                };
                keyed(vec![(
                    "k",
                    Arc::new(uniform(1).zip(uniform(2)).map(key).collect::<Int32Array>()),
                )])
            }
            Self::Events => keyed(vec![(
                "k",
                Arc::new(TimestampMicrosecondArray::from(Pattern::Events.words::<i64>(rows, 1))),
            )]),
            Self::TwoKeys => keyed(vec![
                ("a", Arc::new(Int32Array::from(Pattern::Dense.words::<i32>(rows, 1)))),
                (
                    "k",
                    Arc::new(Int64Array::from_iter_values(
                        uniform(2).map(|key| (key >> 24) as i64),
                    )),
                ),
            ]),
            Self::Tpch => tpch_tables(&["lineitem", "part"], rows),
        }
    }
}

pub fn tpch_tables(names: &[&'static str], rows: usize) -> Result<Tables> {
    names
        .iter()
        .map(|&name| Ok((name, tpch::generate(name, (rows as f64 / 20e6).max(0.001))?)))
        .collect()
}

/// The table `t`: `keys`, and the row number `v`. Each batch owns its buffers, as a scan's would:
/// stock's sort charges a slice for its whole parent.
pub fn keyed(mut keys: Vec<(&'static str, ArrayRef)>) -> Result<Tables> {
    let rows = keys[0].1.len();
    keys.push(("v", Arc::new(Int64Array::from_iter_values(0..rows as i64))));
    let whole = RecordBatch::try_from_iter(keys)?;
    let batch = |start: usize| {
        let indices =
            UInt32Array::from_iter_values(start as u32..rows.min(start + BATCH_ROWS) as u32);
        datafusion::arrow::compute::take_record_batch(&whole, &indices)
    };
    Ok(vec![("t", (0..rows).step_by(BATCH_ROWS).map(batch).collect::<Result<_, _>>()?)])
}
