#!/usr/bin/env python3
"""Time DuckDB, Polars and ClickHouse beside the fractal sort, on the same data and threads.

It installs the peers into target/peers. Arguments choose workloads by name, or all of `groups`.
"""

import argparse
import importlib
import os
import re
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from peer_queries import CLICKHOUSE, DUCKDB, SAME, polars_queries

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / "target" / "peers"
THREADS = 2
RUNS = 3
# A way that takes so many times as long as the fastest is not run again.
HOPELESS = 2
# The in-memory workloads that do nothing but sort.
WORKLOADS = [
    "u16",
    "u32",
    "i64",
    "ids",
    "zipf",
    "sorted",
    "pair",
    "nulls_desc",
    "events",
    "two_keys",
    "big_limit",
    "lineitem_3",
    "lineitem_all",
    "int_then_text",
    "text_comment",
    "text_few",
    "text_tags",
    "text_urls",
]
GROUPS = [
    "latest_per_key",
    "top_3_of_few",
    "distinct_on",
    "latest_of_wide",
    "newest_100",
    "top_10",
    "lag_per_user",
    "rank_all",
    "running_total",
    "share_of_group",
    "ordered_lists",
    "median_all",
    "median_spills",
    "percentiles_by_group",
]
PACKAGES = ("duckdb", "polars", "chdb", "pyarrow")


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best_seconds(*ways: Callable[[], object]) -> float:
    first_runs = [(seconds(run), run) for run in ways]
    best = min(first for first, _ in first_runs)
    close = [run for first, run in first_runs if first <= HOPELESS * best]
    return min(best, *(seconds(run) for run in close for _ in range(RUNS - 1)))


def in_own_words(queries: dict[str, list[str]], workload: str, sql: str) -> list[str]:
    return [sql if query == SAME else query for query in queries.get(workload, [SAME])]


def read_tables(folder: Path, sql: str) -> dict[str, Any]:
    """Only the table and the columns that the query names."""
    words = set(re.findall(r"\w+|\*(?= FROM)", sql))
    path = next(path for path in folder.glob("*.arrow") if path.stem in words)
    table = importlib.import_module("pyarrow.ipc").open_file(path).read_all()
    return {path.stem: table.select([name for name in table.column_names if {name, "*"} & words])}


def time_duckdb(tables: dict[str, Any], workload: str, sql: str) -> float:
    """From DuckDB's own tables: to Arrow batches that are dropped, or to nowhere."""
    connection = importlib.import_module("duckdb").connect(config={"threads": THREADS})
    for name, table in tables.items():
        connection.from_arrow(table).create(name)

    def stream(query: str) -> None:
        for _batch in connection.sql(query).to_arrow_reader(1 << 17):
            pass

    def drop(query: str) -> None:
        connection.execute(f"EXPLAIN ANALYZE {query}")

    queries = in_own_words(DUCKDB, workload, sql)
    return best_seconds(*(partial(read, query) for query in queries for read in (stream, drop)))


def time_polars(tables: dict[str, Any], workload: str, sql: str) -> float:
    """On whichever of its two engines is faster."""
    polars = importlib.import_module("polars")
    frames = {name: polars.from_arrow(table, rechunk=True) for name, table in tables.items()}
    queries = [make(frames["t"].lazy()) for make in polars_queries(polars).get(workload, [])]
    queries = queries or [polars.SQLContext(frames).execute(sql)]
    engines = ("in-memory", "streaming")
    return best_seconds(*(partial(query.collect, engine=e) for query in queries for e in engines))


def time_clickhouse(tables: dict[str, Any], workload: str, sql: str) -> float:
    """From its tables in memory, to the format that drops every row."""
    parquet = importlib.import_module("pyarrow.parquet")
    session = importlib.import_module("chdb.session").Session()
    session.query(f"SET max_threads = {THREADS}, max_bytes_ratio_before_external_sort = 0")
    # A column without nulls is then not nullable, which is faster.
    session.query("SET schema_inference_make_columns_nullable = 'auto'")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "table.parquet")
        for name, table in tables.items():
            fields = [
                field.with_nullable(table[field.name].null_count > 0) for field in table.schema
            ]
            schema = importlib.import_module("pyarrow").schema(fields)
            parquet.write_table(table.cast(schema), path, compression="none")
            source = "file({path:String}) SETTINGS input_format_parquet_preserve_order = 1"
            session.query(
                f"CREATE TABLE {name} ENGINE = Memory AS SELECT * FROM {source}",
                params={"path": path},
            )
    queries = in_own_words(CLICKHOUSE, workload, sql)
    return best_seconds(*(partial(session.query, query, "Null") for query in queries))


PEERS = {"DuckDB": time_duckdb, "Polars": time_polars, "ClickHouse": time_clickhouse}


def time_peer(peer: str, folder: str, workload: str, sql: str) -> float:
    """Each peer gets a process of its own, so that its settings take effect."""
    command = [str(ENVIRONMENT / "bin" / "python"), __file__, "--peer", peer, folder, workload, sql]
    environment = {**os.environ, "POLARS_MAX_THREADS": str(THREADS)}
    return float(subprocess.check_output(command, env=environment))


def time_fractal(benchmark: list[str], name: str, rows: int, folder: str) -> tuple[float, str]:
    """Also writes the workload's tables to the folder, and returns its query."""
    command = [*benchmark, name, "--suite", "alone", "--rows", str(rows), "--export", folder]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    row = next(line for line in output.splitlines() if f"`{name}`" in line).split("|")
    return float(row[2]), row[3].strip()


def install() -> None:
    if not ENVIRONMENT.exists():
        venv.create(ENVIRONMENT, with_pip=True, system_site_packages=True)
    pip = [str(ENVIRONMENT / "bin" / "python"), "-m", "pip"]
    subprocess.check_call([*pip, "install", "--quiet", *PACKAGES])
    installed = subprocess.check_output([*pip, "freeze"], text=True).split()
    print(", ".join(package for package in installed if package.split("==")[0] in PACKAGES))


def compare(benchmark: list[str], names: list[str], rows: int) -> None:
    print(f"| workload | fractal s | {' s | '.join(PEERS)} s | over the fastest |")
    print("|---|" + "--:|" * (len(PEERS) + 2))
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            fractal, sql = time_fractal(benchmark, name, rows, folder)
            peers = [time_peer(peer, folder, name, sql) for peer in PEERS]
        times = " | ".join(f"{seconds:.3f}" for seconds in [fractal, *peers])
        print(f"| `{name}` | {times} | {min(peers) / fractal:.1f}× |", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--peer"]:
        peer, folder, workload, sql = sys.argv[2:]
        print(PEERS[peer](read_tables(Path(folder), sql), workload, sql))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=WORKLOADS)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--binary", type=Path, help="the queries benchmark, if it is built already")
    arguments = parser.parse_args()
    names = [
        name for word in arguments.workloads for name in (GROUPS if word == "groups" else [word])
    ]
    known = WORKLOADS + GROUPS
    if unknown := set(names) - set(known):
        parser.error(f"no workload {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    install()
    cargo = ["cargo", "bench", "--quiet", "--bench", "queries", "--"]
    compare([str(arguments.binary.resolve())] if arguments.binary else cargo, names, arguments.rows)


if __name__ == "__main__":
    main()
