//! Generated schemas, data and queries, against stock DataFusion.

use arrow::datatypes::DataType;
use datafusion::physical_plan::displayable;
use datafusion::prelude::{SessionConfig, SessionContext};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::patterns::Pattern;
use crate::support::arrays::*;
use crate::support::*;

/// Far longer than any of these queries takes: it only turns a hang into a failure.
const WATCHDOG: std::time::Duration = std::time::Duration::from_secs(300);

/// Runs `sql` with and without the rule. Unless `ordered`, the rows may come in any order.
async fn compare(
    stock: &SessionContext,
    fractal: &SessionContext,
    sql: &str,
    ordered: bool,
) -> Plan {
    let ((stock_plan, expected), (plan, found)) =
        (query(stock, sql).await, query(fractal, sql).await);
    check_sanity(&plan);
    assert_eq!(plan.schema(), stock_plan.schema(), "{sql}");
    let (mut expected, mut found) = (encoded_rows(&expected), encoded_rows(&found));
    if !ordered {
        expected.sort();
        found.sort();
    }
    assert!(found == expected, "{sql}");
    assert!(metric(&plan, "output_rows") > 0, "{}", displayable(plan.as_ref()).indent(true));
    plan
}

async fn sessions(
    fractal: SessionContext,
    tables: &[(&str, &Partitions)],
    settings: &[String],
) -> [SessionContext; 2] {
    let both =
        [SessionContext::new_with_config(SessionConfig::new().with_target_partitions(3)), fractal];
    for ctx in &both {
        tables.iter().for_each(|(name, table)| register(ctx, name, table));
        set(ctx, "datafusion.optimizer.prefer_hash_join = false").await;
        for setting in settings {
            set(ctx, setting).await;
        }
    }
    both
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_queries() {
    // Stock cannot merge narrow dictionaries that differ from batch to batch.
    let usable = |types: Vec<DataType>| -> Vec<_> {
        types.into_iter().filter(|data_type| !data_type.to_string().contains("Int8, ")).collect()
    };
    let usable = usable(key_types());
    for seed in 0..40 {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let types = [(); 4].map(|()| usable.choose(rng).unwrap().clone());
        let mut table = table(&types, rng.random_range(1..5), rng.random_range(2..6), 300, rng);
        table[0].extend(arrays::table(&types, 1, 1, 0, rng).remove(0));
        let settings = [
            format!("datafusion.execution.batch_size = {}", [33, 100, 8192].choose(rng).unwrap()),
            format!("datafusion.execution.target_partitions = {}", rng.random_range(1..5)),
        ];
        let [stock, fractal] = sessions(unlimited(), &[("t", &table)], &settings).await;

        let key = |column, rng: &mut SmallRng| {
            format!(
                "c{column} {} NULLS {}",
                ["ASC", "DESC"].choose(rng).unwrap(),
                ["FIRST", "LAST"].choose(rng).unwrap()
            )
        };
        // With `v` last, SQL leaves no order open.
        let keys = (0..rng.random_range(1..4))
            .map(|column| key(column, rng))
            .collect::<Vec<_>>()
            .join(", ")
            + ", v";
        let (limit, offset) = (rng.random_range(1..500), rng.random_range(0..5));
        let queries = [
            (format!("SELECT * FROM t ORDER BY {keys}"), true),
            (
                format!(
                    "SELECT c3, v * 2 FROM t WHERE v % 3 <> 1 ORDER BY {keys} LIMIT {limit} OFFSET {offset}"
                ),
                true,
            ),
            (
                format!(
                    "SELECT v, row_number() OVER (PARTITION BY v % 5 ORDER BY {keys} ROWS 1 PRECEDING), lag(v) OVER (ORDER BY {keys} ROWS 1 PRECEDING) FROM t"
                ),
                false,
            ),
            (
                format!(
                    "SELECT * FROM (SELECT * FROM t WHERE v % 2 = 0 UNION ALL SELECT * FROM t WHERE v % 2 = 1) ORDER BY {keys}"
                ),
                true,
            ),
        ];
        // On some nested keys stock's window never ends, and its TopK filters out rows that it wants.
        let nested = types.iter().any(DataType::is_nested);
        for (sql, ordered) in queries
            .into_iter()
            .filter(|(sql, _)| !(nested && (sql.contains("OVER") || sql.contains("LIMIT"))))
        {
            compare(&stock, &fractal, &sql, ordered).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_aggregates_and_subqueries() {
    let rng = &mut SmallRng::seed_from_u64(1);
    let types = [DataType::Int16, DataType::Date32, DataType::Utf8View];
    let (a, b) = (table(&types, 3, 2, 200, rng), table(&types, 2, 2, 200, rng));
    let [stock, fractal] = sessions(unlimited(), &[("a", &a), ("b", &b)], &[]).await;
    for join in
        ["INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI", "RIGHT SEMI", "RIGHT ANTI"]
    {
        for on in ["a.c0 = b.c0", "a.c1 = b.c1 AND a.c2 = b.c2 AND a.v < b.v"] {
            compare(&stock, &fractal, &format!("SELECT * FROM a {join} JOIN b ON {on}"), false)
                .await;
        }
    }
    for sql in [
        "SELECT v FROM a WHERE v < 5 OR EXISTS (SELECT 1 FROM b WHERE b.c0 = a.c0)",
        "SELECT c0, nth_value(v, 2 ORDER BY c1, v) FROM a GROUP BY c0",
        "SELECT v, (SELECT max(v) FROM b WHERE b.c0 = a.c0) FROM a",
        "SELECT sum(v) FROM (SELECT v FROM a ORDER BY c1 DESC, v LIMIT 100)",
        "SELECT v, sum(v) OVER (PARTITION BY c0 ORDER BY c2, v ROWS 2 PRECEDING) FROM a",
        "SELECT * FROM (SELECT 2 AS tag, c0, v FROM a UNION ALL SELECT 1, c0, v FROM b) ORDER BY tag, c0, v LIMIT 400",
    ] {
        compare(&stock, &fractal, sql, false).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn spilling_sorts_leave_room_for_the_operators_around_them() {
    // Batches of their own: a repartition charges a slice for its whole parent.
    let own = |batch: arrow::array::RecordBatch| {
        arrow::compute::concat_batches(&batch.schema(), &[batch.slice(0, 0), batch]).unwrap()
    };
    let table: Partitions = split(&pairs(Pattern::Ids, 150_000), 3, 2000)
        .into_iter()
        .map(|batches| batches.into_iter().map(own).collect())
        .collect();
    let pools = [greedy as fn(usize) -> _, fair, hidden];
    for (runtime, limit) in
        pools.into_iter().flat_map(|pool| [3, 5, 8].map(|limit| (pool(limit * MB), limit)))
    {
        let [stock, fractal] = sessions(
            session(runtime),
            &[("t", &table)],
            &["datafusion.execution.batch_size = 2000".into()],
        )
        .await;
        for sql in [
            "SELECT count(*), sum(a.v - b.k) FROM t a JOIN t b ON a.k = b.v",
            "SELECT sum(n * v) FROM (SELECT v, row_number() OVER (PARTITION BY k % 100 ORDER BY k) AS n FROM t)",
        ] {
            let watched = tokio::time::timeout(WATCHDOG, compare(&stock, &fractal, sql, true));
            let plan = watched.await.unwrap_or_else(|_| panic!("{sql} hangs in {limit} MB"));
            assert!(limit > 5 || metric(&plan, "spill_count") > 0, "{sql}");
        }
        assert_released(&fractal).await;
    }
}
