//! The workloads: their tables and queries.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    UInt16Array, UInt32Array,
};
use datafusion::common::Result;

use crate::groups;
use crate::patterns::Pattern;
use crate::tpch::{self, BATCH_ROWS};

pub struct Workload {
    pub name: &'static str,
    pub sql: &'static str,
    pub data: Data,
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
    Urls,
    Tpch,
    /// So many `percent` of a generated table's rows, in so many groups.
    Visits {
        percent: usize,
        ids: u64,
    },
    Wide,
}

pub const KEYS: &str = "SELECT k FROM t ORDER BY k";
pub const PAIR: &str = "SELECT k, v FROM t ORDER BY k";
pub const TWO_KEYS: &str = "SELECT a, k, v FROM t ORDER BY a, k";
pub const LINEITEM_BY_SUPPLIER: &str = "SELECT * FROM lineitem ORDER BY l_suppkey";
pub const UNIFORM: Data = Data::I64(Pattern::Uniform);

pub const fn workload(name: &'static str, sql: &'static str, data: Data) -> Workload {
    Workload { name, sql, data, pool_megabytes: None }
}

const fn tpch(name: &'static str, sql: &'static str) -> Workload {
    workload(name, sql, Data::Tpch)
}

pub const WORKLOADS: [Workload; 22] = [
    workload("u16", KEYS, Data::U16),
    workload("u32", KEYS, Data::U32),
    workload("ids", KEYS, Data::I64(Pattern::Ids)),
    workload("zipf", KEYS, Data::I64(Pattern::Zipf)),
    workload("sorted", KEYS, Data::I64(Pattern::Sorted)),
    workload("i64", KEYS, UNIFORM),
    workload("pair", PAIR, UNIFORM),
    workload("big_limit", "SELECT k, v FROM t ORDER BY k LIMIT 1000000", UNIFORM),
    Workload { pool_megabytes: Some(80), ..workload("spill", PAIR, UNIFORM) },
    workload("nulls_desc", "SELECT k, v FROM t ORDER BY k DESC NULLS LAST", Data::NullableI32),
    workload("events", PAIR, Data::Events),
    workload("two_keys", TWO_KEYS, Data::TwoKeys),
    workload("text_urls", PAIR, Data::Urls),
    tpch("text_comment", "SELECT l_comment, l_partkey FROM lineitem ORDER BY l_comment"),
    tpch("text_few", "SELECT l_shipmode, l_comment, l_partkey FROM lineitem ORDER BY l_shipmode"),
    tpch(
        "text_tags",
        "SELECT l_shipinstruct, l_shipmode, l_partkey FROM lineitem ORDER BY l_shipinstruct, l_shipmode, l_partkey",
    ),
    tpch(
        "int_then_text",
        "SELECT l_suppkey, l_comment FROM lineitem ORDER BY l_suppkey, l_comment",
    ),
    tpch(
        "lineitem_3",
        "SELECT l_partkey, l_orderkey, l_extendedprice FROM lineitem ORDER BY l_partkey",
    ),
    tpch("lineitem_all", "SELECT * FROM lineitem ORDER BY l_partkey"),
    Workload { pool_megabytes: Some(300), ..tpch("lineitem_spill", LINEITEM_BY_SUPPLIER) },
    tpch(
        "window",
        "SELECT sum(n) FROM (SELECT row_number() OVER (PARTITION BY l_suppkey ORDER BY l_partkey) AS n FROM lineitem)",
    ),
    tpch(
        "merge_join",
        "SELECT count(*), sum(l_extendedprice) FROM lineitem JOIN part ON l_partkey = p_partkey",
    ),
];

/// Kinds of row: a name, how many rows for each hundred of a generated table, and the columns beside
/// a key, from a row's number `v`.
pub const ROWS: [(&str, usize, &str); 9] = [
    ("three flags", 50, "v % 2 = 0 AS a, v % 3 = 0 AS b, v % 5 = 0 AS c"),
    (
        "nullable integers",
        25,
        "nullif(v % 2, 0) AS a, nullif(v % 3, 0) AS b, nullif(v % 5, 0) AS c",
    ),
    (
        "a dictionary",
        25,
        "arrow_cast(lpad((v * 7919 % 4000)::text, 9, 'c'), 'Dictionary(Int32, Utf8)')",
    ),
    (
        "16 fixed bytes",
        20,
        "arrow_cast(arrow_cast(lpad(v::text, 16, '0'), 'Binary'), 'FixedSizeBinary(16)')",
    ),
    ("`Utf8` of 32 bytes", 20, "arrow_cast(lpad(v::text, 32, 'x'), 'Utf8')"),
    ("`Utf8` of 1 KB", 2, "arrow_cast(lpad(v::text, 1000, 'x'), 'Utf8')"),
    ("views of 1 KB", 5, "arrow_cast(lpad(v::text, 1000, 'x'), 'Utf8View')"),
    ("views of 20 KB", 0, "arrow_cast(lpad(v::text, 20000, 'x'), 'Utf8View')"),
    (
        "views that repeat 4 KB",
        10,
        "arrow_cast(arrow_cast(lpad((v % 20)::text, 4000, 'x'), 'Dictionary(Int32, Utf8)'), 'Utf8View')",
    ),
];

const THE_REST: &str = ", l_partkey, l_quantity, l_extendedprice, l_discount, l_tax, l_returnflag, l_linestatus, \
    l_shipdate, l_commitdate, l_receiptdate, l_shipinstruct, l_shipmode";

/// The keys and the other columns of the sorts in DataFusion's own `sort_tpch` benchmark.
pub const SORT_TPCH: [(&str, &str); 11] = [
    ("l_linenumber", ", l_partkey"),
    ("l_orderkey", ", l_partkey"),
    ("l_comment", ", l_partkey"),
    ("l_orderkey, l_linenumber", ", l_partkey"),
    ("l_linenumber, l_suppkey, l_orderkey", ""),
    ("l_linenumber, l_suppkey, l_orderkey", ", l_partkey"),
    ("l_linenumber, l_suppkey, l_orderkey", THE_REST),
    ("l_orderkey, l_suppkey, l_linenumber, l_comment", ""),
    ("l_orderkey, l_suppkey, l_linenumber, l_comment", ", l_partkey"),
    ("l_orderkey, l_suppkey, l_linenumber, l_comment", THE_REST),
    ("l_shipmode", ", l_comment, l_partkey"),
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
            Self::Urls => {
                let url = |id: u64| {
                    format!("https://shop.example.org/catalogue/items/{:012}", id % 10_u64.pow(12))
                };
                keyed(vec![(
                    "k",
                    Arc::new(StringArray::from_iter_values(
                        uniform(1).take(rows * 3 / 10).map(url),
                    )),
                )])
            }
            Self::Tpch => tpch_tables(&["lineitem", "part"], rows),
            Self::Visits { percent, ids } => keyed(groups::visits(rows * percent / 100, ids)),
            Self::Wide => keyed(groups::wide(rows.div_ceil(20))),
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
pub fn keyed<Name: AsRef<str> + From<&'static str>>(
    mut keys: Vec<(Name, ArrayRef)>,
) -> Result<Tables> {
    let rows = keys[0].1.len();
    keys.push(("v".into(), Arc::new(Int64Array::from_iter_values(0..rows as i64))));
    let whole = RecordBatch::try_from_iter(keys)?;
    let batch = |start: usize| {
        let indices =
            UInt32Array::from_iter_values(start as u32..rows.min(start + BATCH_ROWS) as u32);
        datafusion::arrow::compute::take_record_batch(&whole, &indices)
    };
    Ok(vec![("t", (0..rows).step_by(BATCH_ROWS).map(batch).collect::<Result<_, _>>()?)])
}
