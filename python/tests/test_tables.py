import random
import subprocess
import sys
import threading
import time

import duckdb
import fractal_sort
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest


def shuffled(rows, seed=0):
    return np.random.default_rng(seed).permutation(rows)


@pytest.mark.parametrize("seed", range(30))
def test_the_order_is_pyarrows_row_for_row(random_table, seed):
    rng = random.Random(seed)
    table = random_table(seed, rng.choice([0, 1, 50, 3000]))
    keys = [
        (name, rng.choice(["ascending", "descending"]), rng.choice(["at_end", "at_start"]))
        for name in rng.sample(table.column_names[:-1], rng.randint(1, 3))
    ]
    # PyArrow's null placement within a struct follows no key's setting, so its fields are spelt out.
    flat = table.flatten()
    spelt = [(n, *key[1:]) for key in keys for n in flat.column_names if n.split(".")[0] == key[0]]
    expected = pc.sort_indices(flat, spelt)
    limit = rng.choice([None, 0, 7, 10**6])
    found = pa.table(fractal_sort.sort(table, keys, limit=limit, threads=rng.randint(1, 3)))
    found.validate(full=True)
    assert found.schema == table.schema
    assert found["row"].to_pylist() == expected[:limit].to_pylist()
    assert pa.array(fractal_sort.sort_indices(table, keys, limit=limit)) == expected[:limit]


def test_types_and_metadata_come_back():
    order = [2, 0, 1]
    columns = {
        "k": pa.array([1, 2, 0], pa.float16()),
        "view": pa.array(["a long value, kept apart", None, "c"], pa.string_view()),
        "tags": pa.array(["x", "y", "x"]).dictionary_encode(),
        "list": pa.array([[1], [], None], pa.large_list(pa.int8())),
        "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int32())),
        "uuid": pa.array([bytes([n]) * 16 for n in range(3)], pa.uuid()),
    }
    fields = [pa.field(n, c.type, n != "k", {"note": n}) for n, c in columns.items()]
    table = pa.table(list(columns.values()), pa.schema(fields, {"origin": "test"}))
    found = pa.table(fractal_sort.sort(table, "k"))
    assert found.schema.equals(table.schema, check_metadata=True)
    assert found.to_pylist() == [table.to_pylist()[row] for row in order]
    for key, rows in [("view", [0, 2, 1]), ("tags", [0, 2, 1]), ("list", [1, 0, 2])]:
        assert np.asarray(fractal_sort.sort_indices(table, key)).tolist() == rows


def test_each_library_gives_and_takes():
    data = {"k": [3, 1, 2], "name": ["c", "a name that is not inline", "b"]}
    table, expected = pa.table(data), [1, 2, 3]
    sources = [
        table,
        table.to_batches()[0],
        table.to_reader(),
        table.to_batches(1),
        pl.DataFrame(data),
        pl.LazyFrame(data).collect_batches(),
        pd.DataFrame(data),
        duckdb.from_arrow(table),
    ]
    for source in sources:
        assert pa.table(fractal_sort.sort(source, ["k"]))["k"].to_pylist() == expected
    assert pl.DataFrame(fractal_sort.sort(table, "k"))["k"].to_list() == expected
    assert pd.DataFrame.from_arrow(fractal_sort.sort(table, "k"))["k"].tolist() == expected
    assert [k for k, _ in duckdb.from_arrow(fractal_sort.sort(table, "k")).fetchall()] == expected
    for column in [table["k"], table["k"].chunk(0), pl.Series("k", data["k"])]:
        indices = np.asarray(fractal_sort.sort_indices(column))
        assert (indices.dtype, indices.tolist()) == (np.uint64, [1, 2, 0])


def test_a_stream_larger_than_memory_sorts_and_leaves_no_file(tmp_path):
    keys, threads = shuffled(1_000_000), set()

    def batches():
        for part in np.split(keys, 100):
            threads.add(threading.get_ident())
            yield pa.record_batch({"k": part, "twice": 2 * part})

    stream = fractal_sort.sort(batches(), "k", memory_limit="4MB", temp_dir=tmp_path)
    assert any(path.is_file() for path in tmp_path.rglob("*"))
    found = pa.table(stream)
    assert np.array_equal(found["twice"], 2 * np.arange(len(keys)))
    assert threads == {threading.get_ident()}
    assert not list(tmp_path.iterdir())


def test_an_unread_result_leaves_no_file(tmp_path):
    table = pa.table({"k": shuffled(500_000), "v": shuffled(500_000)})
    stream = fractal_sort.sort(table, "k", memory_limit="2MB", temp_dir=tmp_path)
    reader = pa.RecordBatchReader.from_stream(stream)
    reader.read_next_batch()
    with pytest.raises(ValueError, match="read already"):
        pa.table(stream)
    del stream, reader
    assert not list(tmp_path.iterdir())


def test_the_generators_exception_comes_through(tmp_path):
    batch = pa.record_batch({"k": shuffled(100_000), "v": shuffled(100_000)})

    def batches():
        yield from [batch] * 5
        raise ZeroDivisionError("mine")

    for source in [batches(), pa.RecordBatchReader.from_batches(batch.schema, batches())]:
        with pytest.raises(ZeroDivisionError, match="mine"):
            fractal_sort.sort(source, "k", memory_limit="2MB", temp_dir=tmp_path)
        assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"keys": "citty"}, KeyError, "Did you mean 'city'.*'day', 'city'"),
        ({"keys": "town"}, ValueError, "no column 'town'"),
        ({"keys": []}, ValueError, "at least one key"),
        ({"keys": None}, TypeError, "keys must be"),
        ({"keys": [1]}, TypeError, "a key must be"),
        ({"keys": [("day", "down")]}, ValueError, "'ascending' or 'descending'"),
        ({"keys": [("day", "ascending", "first")]}, ValueError, "'at_end' or 'at_start'"),
        ({"limit": -1}, ValueError, "limit must be at least 0"),
        ({"limit": 1.5}, TypeError, "limit must be an integer"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"memory_limit": "plenty"}, ValueError, "such as 500MB"),
        ({"memory_limit": 10}, MemoryError, "memory limit is too small"),
        ({"temp_dir": "no such folder"}, FileNotFoundError, "no such folder"),
        ({"data": {"day": [1]}}, TypeError, "dict has no __arrow_c_stream__"),
        ({"data": [1]}, TypeError, "int has no __arrow_c_stream__"),
        ({"data": []}, ValueError, "no batch"),
        ({"data": pl.DataFrame({"day": [1]}, {"day": pl.Int128})}, TypeError, "not Arrow's"),
        ({"data": [pa.table({"day": [1]}), pa.table({"day": [""]})]}, ValueError, "earlier one"),
        ({"data": pa.table([[1], [2]], ["day", "day"])}, ValueError, "2 columns are named"),
    ],
)
def test_mistakes_name_their_cause(arguments, error, words):
    table = pa.table({"day": [2, 1], "city": ["a", "b"]})
    with pytest.raises(error, match=words):
        fractal_sort.sort(**{"data": table, "keys": "day", **arguments})


def test_other_threads_run_meanwhile():
    table, ticks, done = pa.table({"k": shuffled(3_000_000)}), [], threading.Event()

    def tick():
        while not done.wait(0.001):
            ticks.append(None)

    thread = threading.Thread(target=tick)
    # No thread is then made to give way, so only the sort's own letting go can run the other.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        before = len(ticks)
        fractal_sort.sort_indices(table, "k", threads=1)
        assert len(ticks) > before
    finally:
        sys.setswitchinterval(interval)
        done.set()
        thread.join()


ENDLESS = """
import sys, duckdb, fractal_sort
rows = duckdb.sql("SELECT hash(range) AS k, range AS v FROM range(1000000000000)")
try:
    fractal_sort.sort(rows, "k", memory_limit="8MB", temp_dir=sys.argv[1])
except KeyboardInterrupt:
    sys.exit(42)
"""


def test_ctrl_c_stops_it_and_leaves_no_file(tmp_path):
    process = subprocess.Popen([sys.executable, "-c", ENDLESS, tmp_path])
    try:
        while process.poll() is None and not any(path.is_file() for path in tmp_path.rglob("*")):
            time.sleep(0.01)
        process.send_signal(2)
        assert process.wait(60) == 42
    finally:
        process.kill()
    assert not list(tmp_path.iterdir())
