"""Forks, exits and other libraries' threads. Each runs in an interpreter of its own."""

import subprocess
import sys
import textwrap

import pytest

START = """
import os, sys, threading, time
import fractal_sort, numpy as np, pyarrow as pa

ROWS = 300_000

def batches():
    for part in np.split(np.random.default_rng(0).permutation(ROWS), 30):
        yield pa.record_batch({"k": part.copy(), "v": -part})

def spilled(source=None):
    return fractal_sort.sort(source or batches(), "k", memory_limit="2MB", temp_dir=".")

def is_sorted(stream):
    return np.array_equal(pa.table(stream)["k"], np.arange(ROWS))
"""


@pytest.fixture
def ends_well(tmp_path):
    """The script ends with no error, in silence, and leaves no file."""

    def run(script):
        command = [sys.executable, "-W", "ignore", "-c", START + textwrap.dedent(script)]
        result = subprocess.run(
            command, cwd=tmp_path, capture_output=True, timeout=120, check=False
        )
        assert (result.returncode, result.stderr.decode()) == (0, "")
        assert not list(tmp_path.iterdir())

    return run


@pytest.mark.parametrize(
    "child",
    [
        "del stream",
        "assert is_sorted(spilled())",
        "pytest.raises(Exception, pa.table, stream).match('the process that made it')",
    ],
)
def test_a_forked_child_leaves_the_parents_stream_alone(ends_well, child):
    ends_well(f"""
        import pytest, signal
        stream = spilled()
        if os.fork() == 0:
            signal.alarm(100)
            {child}
            sys.exit()
        assert os.wait()[1] == 0 and is_sorted(stream)
    """)


@pytest.mark.parametrize(
    "script",
    [
        "stream = fractal_sort.sort(batches(), 'k')",
        "stream = fractal_sort.sort(pa.table({'k': np.arange(9)}))",
        "reader = pa.RecordBatchReader.from_stream(spilled()); reader.read_next_batch()",
        "import ctypes; ctypes.pythonapi.Py_IncRef(ctypes.py_object(spilled()))",
    ],
)
def test_an_exit_with_rows_unread(ends_well, script):
    ends_well(script)


def test_an_exit_while_a_daemon_spills(ends_well):
    ends_well("""
        import itertools
        endless = itertools.cycle(list(batches()))
        threading.Thread(target=spilled, args=[endless], daemon=True).start()
        while not any(names for _, _, names in os.walk(".")):
            time.sleep(0.01)
    """)


def test_a_failed_call_may_be_forgotten_on_another_thread(ends_well):
    ends_well("""
        import concurrent.futures, gc
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            future = pool.submit(fractal_sort.sort, batches(), "absent")
        assert isinstance(future.exception(), KeyError)
        del future
        gc.collect()
    """)


def test_through_duckdb_and_polars_and_back(ends_well):
    ends_well("""
        import duckdb, polars as pl
        stream = pa.RecordBatchReader.from_batches(next(batches()).schema, batches())
        for options in [{"memory_limit": "4MB"}, {"threads": 1}, {}]:
            stream = fractal_sort.sort(duckdb.connect().from_arrow(stream), "v", **options)
        assert is_sorted(pl.DataFrame(fractal_sort.sort(stream, "k", threads=1)))
    """)
