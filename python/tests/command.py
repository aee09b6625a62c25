"""Running the command, and writing files for it."""

import os
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

COMMAND = [sys.executable, "-m", "fractal_sort"]
OUT = "out.parquet"


def run(*arguments, **options):
    command = [*COMMAND, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def notes(*arguments, output=OUT):
    """Sorts and verifies, by `k` unless told otherwise, and returns the notices."""
    by = [] if "--by" in arguments else ["--by", "k"]
    result = run(*arguments, *by, "--output", output, "--overwrite", "--verify")
    assert result.returncode == 0, result.stderr
    return "\n".join(result.stderr.splitlines()[:-1])


def sort(*arguments):
    assert notes(*arguments) == ""
    return pq.read_table(OUT, page_checksum_verification=True)


def fails(*arguments, **options):
    before = sorted(os.listdir())
    result = run(*arguments, **options)
    assert result.returncode == 1 and len(result.stderr.splitlines()) == 1, result.stderr
    assert sorted(os.listdir()) == before
    return result.stderr


def refusal(*arguments):
    return fails("--by", "k", "-o", "refused", *arguments)


def write(table, path="in.parquet", **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table), path, **options)
    return path


def write_ipc(table, path="in.arrow", opener=pa.ipc.new_file, **options):
    table = pa.table(table)
    with opener(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write(table)
    return path


def write_query(query, path="in.parquet", options=""):
    duckdb.sql(f"COPY ({query}) TO '{path}' (FORMAT parquet{options})")
    return path


def write_large(path, rows=600_000):
    keys = shuffled(rows)
    table = pa.table({"k": keys // 3, "text": pa.array(keys).cast(pa.string())})
    pq.write_table(table, path, row_group_size=70_001)
    return table


def shuffled(rows):
    return np.random.default_rng(1).permutation(rows)


def as_text(path, order=""):
    """The rows as DuckDB reads them."""
    return duckdb.sql(f"SELECT COLUMNS(*)::VARCHAR FROM (FROM '{path}' {order})").fetchall()


def elements(path):
    """The Parquet schema, to the last legacy type."""
    return duckdb.sql(f"SELECT * EXCLUDE file_name FROM parquet_schema('{path}')").fetchall()[1:]


def chunks(path, group=0):
    found = pq.read_metadata(path).row_group(group)
    return [found.column(leaf) for leaf in range(found.num_columns)]


def patch(path, old, new):
    """Replaces the last `old` in a file, and corrects the footer's length if that changes."""
    before, found, after = Path(path).read_bytes().rpartition(old)
    assert found
    length = int.from_bytes(after[-8:-4], "little") + len(new) - len(old)
    Path(path).write_bytes(before + new + after[:-8] + length.to_bytes(4, "little") + after[-4:])
    return path
