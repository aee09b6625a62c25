#!/usr/bin/env python3
"""Time DuckDB, Polars and ClickHouse beside the fractal sort, on the same data and threads.

It installs the peers into target/peers. Arguments choose workloads by name.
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

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / "target" / "peers"
THREADS = 2
RUNS = 3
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
PACKAGES = ("duckdb", "polars", "chdb", "pyarrow")


def best_seconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def read_tables(folder: Path, sql: str) -> dict[str, Any]:
    """Only the table and the columns that the query names."""
    words = set(re.findall(r"[\w*]+", sql))
    path = next(path for path in folder.glob("*.arrow") if path.stem in words)
    table = importlib.import_module("pyarrow.ipc").open_file(path).read_all()
    return {path.stem: table.select([name for name in table.column_names if {name, "*"} & words])}


def time_duckdb(tables: dict[str, Any], sql: str) -> float:
    """From DuckDB's own tables: to Arrow batches that are dropped, or to nowhere."""
    connection = importlib.import_module("duckdb").connect(config={"threads": THREADS})
    for name, table in tables.items():
        connection.from_arrow(table).create(name)

    def stream() -> None:
        for _batch in connection.sql(sql).to_arrow_reader(1 << 17):
            pass

    return min(
        best_seconds(stream), best_seconds(lambda: connection.execute(f"EXPLAIN ANALYZE {sql}"))
    )


def time_polars(tables: dict[str, Any], sql: str) -> float:
    """On whichever of its two engines is faster."""
    polars = importlib.import_module("polars")
    frames = {name: polars.from_arrow(table, rechunk=True) for name, table in tables.items()}
    query = polars.SQLContext(frames).execute(sql)
    return min(best_seconds(partial(query.collect, engine=e)) for e in ("in-memory", "streaming"))


def time_clickhouse(tables: dict[str, Any], sql: str) -> float:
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
    return best_seconds(lambda: session.query(sql, "Null"))


PEERS = {"DuckDB": time_duckdb, "Polars": time_polars, "ClickHouse": time_clickhouse}


def time_peer(peer: str, folder: str, sql: str) -> float:
    """Each peer gets a process of its own, so that its settings take effect."""
    command = [str(ENVIRONMENT / "bin" / "python"), __file__, "--peer", peer, folder, sql]
    environment = {**os.environ, "POLARS_MAX_THREADS": str(THREADS)}
    return float(subprocess.check_output(command, env=environment))


def time_fractal(name: str, rows: int, *options: str) -> tuple[float, str]:
    command = ["cargo", "bench", "--quiet", "--bench", "queries", "--", name]
    command += ["--suite", "alone", "--rows", str(rows), *options]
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


def compare(names: list[str], rows: int) -> None:
    print(f"| workload | fractal s | {' s | '.join(PEERS)} s | over the fastest |")
    print("|---|" + "--:|" * (len(PEERS) + 2))
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            fractal, sql = time_fractal(name, rows, "--export", folder)
            peers = [time_peer(peer, folder, sql) for peer in PEERS]
        times = " | ".join(f"{seconds:.3f}" for seconds in [fractal, *peers])
        print(f"| `{name}` | {times} | {min(peers) / fractal:.1f}× |", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--peer"]:
        peer, folder, sql = sys.argv[2:]
        print(PEERS[peer](read_tables(Path(folder), sql), sql))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=WORKLOADS)
    parser.add_argument("--rows", type=int, default=20_000_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(sorted(unknown))}; there are {', '.join(WORKLOADS)}")
    install()
    compare(arguments.workloads, arguments.rows)


if __name__ == "__main__":
    main()
