#!/usr/bin/env python3
"""Time the Python package and its command beside PyArrow, Polars and DuckDB, on two threads.

Install first: pip install ./python duckdb numpy polars pyarrow tpchgen-cli
Name some of `files`, `partitions` and `tables` to time only those.
"""

import importlib
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from peers import RUNS, THREADS, best_seconds

os.environ["POLARS_MAX_THREADS"] = str(THREADS)
fractal_sort, numpy, pa, parquet, polars = map(
    importlib.import_module, ["fractal_sort", "numpy", "pyarrow", "pyarrow.parquet", "polars"]
)

# Each is given the input, the output, the threads and, if there is one, a memory limit.
DUCKDB = """
import sys, duckdb
config = {"threads": sys.argv[3], **{"memory_limit": f"{size}B" for size in sys.argv[4:]}}
rows = duckdb.connect(config=config).read_parquet(sys.argv[1])
rows.order("l_shipdate").write_parquet(sys.argv[2], compression="snappy")
"""
# With ORDER BY in the query instead, DuckDB's partitions do not come out sorted.
DUCKDB_PARTITIONS = """
import sys, duckdb
config = {"threads": sys.argv[3], **{"memory_limit": f"{size}B" for size in sys.argv[4:]}}
duckdb.connect(config=config).execute(
    "COPY (FROM read_parquet($source)) TO $target"
    " (FORMAT parquet, COMPRESSION snappy, PARTITION_BY l_shipmode, ORDER_BY l_shipdate)",
    {"source": sys.argv[1], "target": sys.argv[2]},
)
"""
POLARS = """
import os, sys
os.environ.update({"POLARS_OOC_MEMORY_BUDGET_MB": str(int(size) // 10**6) for size in sys.argv[4:]})
import polars
polars.scan_parquet(sys.argv[1]).sort("l_shipdate").sink_parquet(sys.argv[2], compression="snappy")
"""


def compare_table(name: str, table: Any, key: str) -> None:
    frame = polars.from_arrow(table, rechunk=True)
    ours = best_seconds(lambda: pa.table(fractal_sort.sort(table, key, threads=THREADS)))
    peers = [best_seconds(partial(table.sort_by, key)), best_seconds(partial(frame.sort, key))]
    print(f"| {name} | {ours:.3f} |", *(f"{s:.3f} ({s / ours:.1f}×) |" for s in peers), flush=True)


def run(command: list[str], folder: Path | None = None) -> tuple[float, float, float]:
    """The best seconds, CPU seconds and the peak megabytes of a process; infinite if it fails."""
    best, cpu, peak = math.inf, math.inf, 0.0
    for _ in range(RUNS):
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            return math.inf, math.inf, math.inf
        best = min(best, time.perf_counter() - start)
        cpu, peak = min(cpu, usage.ru_utime + usage.ru_stime), max(peak, usage.ru_maxrss / 976.5625)
    return best, cpu, peak


def compare_files(
    source: Path, limits: list[list[str]], peers: dict[str, str], partition_by: str | None
) -> None:
    output = source.with_name("partitions" if partition_by else "sorted.parquet")
    folder = output if partition_by else None
    command = [sys.executable, "-m", "fractal_sort", str(source), "--by", "l_shipdate"]
    command += ["--output", str(output), "--overwrite", "--threads", str(THREADS)]
    command += ["--partition-by", partition_by] if partition_by else []
    print("| limit |", *(f"{name} s | CPU s | MB |" for name in ["fractal", *peers]))
    print("|---|" + "--:|" * 3 * (1 + len(peers)))
    for limit in limits:
        ours, cpu, peak = run(command + [f"--memory-limit={size}" for size in limit], folder)
        print(f"| {f'{int(limit[0]) / 1e6:.0f} MB' if limit else 'none'} |", end="")
        print(f" {ours:.2f} | {cpu:.2f} | {peak:.0f} |", end="")
        for script in peers.values():
            arguments = [str(source), str(output), str(THREADS), *limit]
            seconds, cpu, peak = run([sys.executable, "-c", script, *arguments], folder)
            print(f" {seconds:.2f} ({seconds / ours:.1f}×) | {cpu:.2f} | {peak:.0f} |", end="")
        print(flush=True)
    print()


def main() -> None:
    wanted = sys.argv[1:] or ["files", "partitions", "tables"]
    with tempfile.TemporaryDirectory() as folder:
        generator = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.check_call(
            [generator, "parquet", "-s", "1", "--tables", "lineitem", "--output-dir", folder]
        )
        source = Path(folder) / "lineitem.parquet"
        # Before this process is large: a child's peak starts from its parent's.
        size = sum(batch.nbytes for batch in parquet.ParquetFile(source).iter_batches(8192))
        limits = [[], [str(size // 4)]]
        if "files" in wanted:
            compare_files(source, limits, {"DuckDB": DUCKDB, "Polars": POLARS}, None)
            print(f"--help: {run([sys.executable, '-m', 'fractal_sort', '--help'])[0]:.3f} s\n")
        if "partitions" in wanted:
            compare_files(source, limits, {"DuckDB": DUCKDB_PARTITIONS}, "l_shipmode")
        if "tables" not in wanted:
            return

        print("| table | fractal s | PyArrow s | Polars s |\n|---|--:|--:|--:|")
        lineitem = parquet.read_table(source)
        # PyArrow cannot sort a table with views.
        plain = {pa.string_view(): pa.string()}
        fields = [field.with_type(plain.get(field.type, field.type)) for field in lineitem.schema]
        lineitem = lineitem.cast(pa.schema(fields))
        keys = numpy.random.default_rng(1).integers(-(2**63), 2**63 - 1, 20_000_000)
        pairs = pa.table({"k": keys, "v": numpy.arange(len(keys))})
        compare_table("20M pairs of `int64`", pairs, "k")
        compare_table("`lineitem` by `l_partkey`", lineitem, "l_partkey")
        compare_table("two of its columns by `l_comment`", lineitem.select([15, 1]), "l_comment")


if __name__ == "__main__":
    main()
