#!/usr/bin/env python3
"""Time DuckDB, Polars and NumPy beside the fractal sort, on the same data and threads.

It installs the peers into target/peers. Arguments choose workloads by name.
"""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable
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
]
NUMPY_WORKLOADS = ("u32", "i64", "ids", "zipf")
WITHOUT_AVX512 = "X86_V4 AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR"


def best_seconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def read_tables(folder: Path) -> dict[str, Any]:
    ipc = importlib.import_module("pyarrow.ipc")
    return {path.stem: ipc.open_file(path).read_all() for path in folder.glob("*.arrow")}


def time_duckdb(tables: dict[str, Any], sql: str) -> float:
    """From DuckDB's own tables, to Arrow batches that are dropped as they come."""
    connection = importlib.import_module("duckdb").connect(config={"threads": THREADS})
    for name, table in tables.items():
        connection.from_arrow(table).create(name)

    def run() -> None:
        for _batch in connection.sql(sql).to_arrow_reader(8192):
            pass

    return best_seconds(run)


def time_polars(tables: dict[str, Any], sql: str) -> float:
    polars = importlib.import_module("polars")
    frames = {name: polars.from_arrow(table, rechunk=True) for name, table in tables.items()}
    context = polars.SQLContext(frames)
    return best_seconds(lambda: context.execute(sql).collect())


def time_numpy(tables: dict[str, Any], _sql: str) -> float:
    """In place, and without the copy that comes before it."""
    keys = tables["t"]["k"].to_numpy()
    copies = [keys.copy() for _ in range(RUNS)]
    return best_seconds(lambda: copies.pop().sort())


PEERS = {"duckdb": time_duckdb, "polars": time_polars, "numpy": time_numpy}


def time_peer(peer: str, folder: str, sql: str, **settings: str) -> float:
    """Each peer gets a process of its own, so that its settings take effect."""
    command = [str(ENVIRONMENT / "bin" / "python"), __file__, "--peer", peer, folder, sql]
    environment = {**os.environ, "POLARS_MAX_THREADS": str(THREADS), **settings}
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
    subprocess.check_call([*pip, "install", "--quiet", *PEERS, "pyarrow"])
    installed = subprocess.check_output([*pip, "freeze"], text=True).split()
    print(", ".join(package for package in installed if package.split("==")[0] in PEERS))


def compare(names: list[str], rows: int) -> None:
    print("| workload | fractal s | DuckDB s | Polars s | over the faster |", end="")
    print(" fractal s, one thread | NumPy s, AVX-512 on / off |\n|---|" + "--:|" * 6)
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            fractal, sql = time_fractal(name, rows, "--export", folder)
            duckdb, polars = (time_peer(peer, folder, sql) for peer in ("duckdb", "polars"))
            alone = " | "
            if name in NUMPY_WORKLOADS:
                wide = time_peer("numpy", folder, sql)
                narrow = time_peer("numpy", folder, sql, NPY_DISABLE_CPU_FEATURES=WITHOUT_AVX512)
                serial, _ = time_fractal(name, rows, "--threads", "1")
                alone = f"{serial:.3f} | {wide:.3f} / {narrow:.3f}"
        times = f"{fractal:.3f} | {duckdb:.3f} | {polars:.3f}"
        ratio = min(duckdb, polars) / fractal
        print(f"| `{name}` | {times} | {ratio:.1f}× | {alone} |", flush=True)


def main() -> None:
    if sys.argv[1:2] == ["--peer"]:
        peer, folder, sql = sys.argv[2:]
        print(PEERS[peer](read_tables(Path(folder)), sql))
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
