#!/usr/bin/env python3
"""Time the Python package and its command beside PyArrow, Polars and DuckDB, on two threads.

Install first: pip install ./python duckdb numpy polars pyarrow tpchgen-cli
"""

import importlib
import os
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


def run(command: list[str]) -> tuple[float, float]:
    """The best seconds and the peak megabytes of a process; infinite if it fails."""
    best, peak = float("inf"), 0.0
    for _ in range(RUNS):
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            return float("inf"), float("inf")
        best, peak = min(best, time.perf_counter() - start), max(peak, usage.ru_maxrss / 976.5625)
    return best, peak


def compare_files(source: Path, limit: list[str]) -> None:
    output = source.with_name("sorted.parquet")
    command = [sys.executable, "-m", "fractal_sort", str(source), "--by", "l_shipdate"]
    command += ["--output", str(output), "--overwrite", "--threads", str(THREADS)]
    ours, our_peak = run(command + [f"--memory-limit={size}" for size in limit])
    print(f"| {f'{int(limit[0]) / 1e6:.0f} MB' if limit else 'none'} |", end="")
    print(f" {ours:.2f} | {our_peak:.0f} |", end="")
    for script in (DUCKDB, POLARS):
        arguments = [str(source), str(output), str(THREADS), *limit]
        seconds, peak = run([sys.executable, "-c", script, *arguments])
        print(f" {seconds:.2f} ({seconds / ours:.1f}×) | {peak:.0f} |", end="")
    print(flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        generator = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.check_call(
            [generator, "parquet", "-s", "1", "--tables", "lineitem", "--output-dir", folder]
        )
        source = Path(folder) / "lineitem.parquet"
        # Before this process is large: a child's peak starts from its parent's.
        print("| limit | fractal s | MB | DuckDB s | MB | Polars s | MB |\n|---|" + "--:|" * 6)
        size = sum(batch.nbytes for batch in parquet.ParquetFile(source).iter_batches(8192))
        for limit in ([], [str(size // 4)]):
            compare_files(source, limit)
        help_seconds, _ = run([sys.executable, "-m", "fractal_sort", "--help"])
        print(f"\n--help: {help_seconds:.3f} s\n")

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
