"""How each peer's own users would write the workloads about groups. The fastest way counts.

SQL is listed only where the peer has a way of its own; `SAME` stands for the workload's query.
"""

from collections.abc import Callable
from typing import Any

SAME = "the workload's query"

_LATEST = "SELECT id, max(stamp), {}(v, stamp) FROM t GROUP BY id"
_WHOLE = "(SELECT id, sum(n) AS whole FROM t GROUP BY id) AS wholes"
_SHARE = f"SELECT sum(v) FROM t JOIN {_WHOLE} USING (id) WHERE 100 * n > whole"
_WIDE = (
    "SELECT * FROM t WHERE (id, stamp) IN (SELECT id, max(stamp) FROM t GROUP BY id) ORDER BY id"
)

DUCKDB = {
    "latest_per_key": [SAME, _LATEST.format("arg_max")],
    "distinct_on": [SAME, _LATEST.format("arg_max") + " ORDER BY id"],
    "latest_of_wide": [SAME, _WIDE],
    "share_of_group": [SAME, _SHARE],
    "ordered_lists": [
        SAME,
        "SELECT id, [p.v FOR p IN list_sort(list({stamp: stamp, v: v}))] FROM t GROUP BY id",
    ],
    "median_spills": ["SELECT quantile_cont(x, [0.5, 0.99]) FROM t"],
    "percentiles_by_group": ["SELECT id, quantile_cont(x, [0.5, 0.95, 0.99]) FROM t GROUP BY id"],
}

CLICKHOUSE = {
    "latest_per_key": [_LATEST.format("argMax")],
    "distinct_on": [_LATEST.format("argMax") + " ORDER BY id"],
    "top_3_of_few": [
        "SELECT id, stamp, v FROM t ORDER BY stamp DESC LIMIT 3 BY id",
        "SELECT id, -(arrayJoin(groupArraySorted(3)((-stamp, v))) AS p).1, p.2 FROM t GROUP BY id",
    ],
    "latest_of_wide": ["SELECT * FROM t ORDER BY id, stamp DESC LIMIT 1 BY id", _WIDE],
    "lag_per_user": [
        (
            "SELECT sum(stamp - earlier) FROM"
            " (SELECT stamp, lag(stamp, 1, stamp) OVER (PARTITION BY id ORDER BY stamp) AS earlier FROM t)"
        ),
        (
            "SELECT sum(gaps) FROM"
            " (SELECT arraySum(arrayDifference(arraySort(groupArray(stamp)))) AS gaps FROM t GROUP BY id)"
        ),
    ],
    "running_total": [
        SAME,
        (
            "SELECT max(arrayMax(so_far)) FROM (SELECT arrayCumSum("
            "arraySort((a, s) -> s, groupArray(n), groupArray(stamp))) AS so_far FROM t GROUP BY id)"
        ),
    ],
    "share_of_group": [SAME, _SHARE],
    "ordered_lists": [
        "SELECT id, arraySort((a, s) -> s, groupArray(v), groupArray(stamp)) FROM t GROUP BY id"
    ],
    "median_all": ["SELECT quantileExactInclusive(0.5)(stamp) FROM t"],
    "median_spills": ["SELECT quantilesExactInclusive(0.5, 0.99)(x) FROM t"],
    "percentiles_by_group": [
        "SELECT id, quantilesExactInclusive(0.5, 0.95, 0.99)(x) FROM t GROUP BY id"
    ],
}


def polars_queries(polars: Any) -> dict[str, list[Callable[[Any], Any]]]:
    """Each takes the lazy frame of the table, and gives that of the result."""
    key, stamp, n, v, x = (polars.col(name) for name in ("id", "stamp", "n", "v", "x"))

    def latest(table: Any) -> Any:
        return table.group_by("id").agg(stamp.max(), v.max_by(stamp))

    def latest_rows(table: Any) -> Any:
        return table.filter(stamp == stamp.max().over("id"))

    def quantiles(*shares: float) -> list[Any]:
        return [x.quantile(share, "linear").alias(str(share)) for share in shares]

    return {
        "latest_per_key": [latest, latest_rows],
        "distinct_on": [lambda t: latest(t).sort("id"), lambda t: latest_rows(t).sort("id")],
        "top_3_of_few": [
            lambda t: (
                t.group_by("id")
                .agg(polars.col("stamp", "v").top_k_by(stamp, 3))
                .explode("stamp", "v")
            )
        ],
        "latest_of_wide": [lambda t: latest_rows(t).sort("id")],
        "lag_per_user": [
            lambda t: t.sort(key, stamp).select(stamp.diff().filter(key == key.shift()).sum()),
            lambda t: t.group_by("id").agg(stamp.sort().diff().sum()).select(stamp.sum()),
        ],
        "rank_all": [lambda t: t.select(key.rank("min").cast(polars.UInt64).sum())],
        "running_total": [lambda t: t.select(n.cum_sum().over("id", order_by=stamp).max())],
        "share_of_group": [lambda t: t.filter(100 * n > n.sum().over("id")).select(v.sum())],
        "ordered_lists": [lambda t: t.group_by("id").agg(v.sort_by(stamp))],
        "median_all": [lambda t: t.select(stamp.median())],
        "median_spills": [lambda t: t.select(quantiles(0.5, 0.99))],
        "percentiles_by_group": [lambda t: t.group_by("id").agg(quantiles(0.5, 0.95, 0.99))],
    }
