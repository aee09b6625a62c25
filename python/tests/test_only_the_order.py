"""Each library finds that a sort of its own random tables changed nothing but the order.

`SEEDS=500 pytest tests/test_only_the_order.py` tries more of them.
"""

import os
import random
import subprocess
import sys

import fractal_sort
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from libraries import DuckDB, Pandas, Polars, PyArrow, quoted

pytestmark = [
    pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "8")))),
    pytest.mark.parametrize("kind", [PyArrow, DuckDB, Polars, Pandas]),
]


def draw(kind, seed):
    rng, library = random.Random(seed), kind()
    table = library.make(rng, rng.choice([0, 1, 60, 60, 60, 400]))
    return rng, library, table


def assert_sorted(library, before, after, is_stable):
    keys, order = library.column(before, "k"), library.column(after, "row")
    expected = sorted(range(len(keys)), key=lambda row: -keys[row])
    assert sorted(order) == sorted(expected)
    assert [keys[row] for row in order] == [keys[row] for row in expected]
    assert order == expected or not is_stable
    library.assert_reordered(before, after, order)


def test_a_table(kind, seed):
    rng, library, table = draw(kind, seed)
    second = rng.choice(["k", rng.choice(library.names(table))])
    after = library.take(fractal_sort.sort(library.give(table), f"k desc, {quoted(second)}"))
    # The library's own way through Arrow may change a type too.
    before = library.take(pa.RecordBatchReader.from_stream(library.give(table)))
    assert_sorted(library, before, after, is_stable=second == "k")


def test_a_file(kind, seed, tmp_path):
    rng, library, table = draw(kind, seed)
    source, target = tmp_path / "in.parquet", tmp_path / "out.parquet"
    library.write(rng, table, source)
    flat = [leaf.name for leaf in pq.read_metadata(source).schema if leaf.name == leaf.path]
    second = rng.choice(["k", rng.choice(flat)])
    options = rng.choice([[], ["--verify"], ["--row-group-size", "25"]])
    arguments = [source, "--by", f"k desc, {quoted(second)}", "--output", target, *options]
    subprocess.run([sys.executable, "-m", "fractal_sort", *arguments], check=True)
    assert_sorted(library, library.read(source), library.read(target), is_stable=second == "k")
