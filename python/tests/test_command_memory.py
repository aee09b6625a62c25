"""The process takes at most 150 MB more than its limit, whatever the shape of the file."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import COMMAND, OUT, shuffled, write, write_ipc

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.skipif(sys.platform != "linux", reason="the peak is counted in Linux's units"),
]
# A child's peak starts from its parent's, so the parent must be small.
PEAK = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(usage.ru_maxrss * 1024)
sys.exit(status != 0)
"""


def repeated(rows, values):
    return pa.DictionaryArray.from_arrays(np.arange(rows, dtype="i4") % len(values), values)


def text_that_a_dictionary_repeats():
    text = repeated(3000, [letter * 100_000 for letter in "ab"])
    lists = pa.ListArray.from_arrays(np.arange(3001, dtype="i4"), text)
    return write({"k": shuffled(3000), "l": lists}, store_schema=False)


def large_rows_after_many_small_ones():
    blobs = pa.chunked_array([pa.nulls(100_000, pa.binary()), *[[bytes(100_000)] * 100] * 30])
    return write({"k": shuffled(len(blobs)), "b": blobs}, use_dictionary=False, compression="zstd")


def large_values_in_small_dictionaries():
    blobs = [b"%d" % row + bytes(100_000) for row in range(3000)]
    return write({"k": shuffled(3000), "b": blobs}, compression="zstd", row_group_size=100)


def one_compressed_batch():
    wide = pa.FixedSizeBinaryArray.from_buffers(
        pa.binary(3000), 10_000, [None, pa.py_buffer(bytes(30_000_000))]
    )
    return write_ipc(
        {"k": shuffled(10_000), **{f"c{n}": wide for n in range(10)}}, compression="zstd"
    )


def many_columns_of_large_pages():
    text = pa.array([f"{row:0300}" for row in range(3000)])
    columns = {f"c{number}": text for number in range(300)}
    return write({"k": shuffled(3000), **columns}, use_dictionary=False, compression="zstd")


@pytest.mark.parametrize(
    "make",
    [
        text_that_a_dictionary_repeats,
        large_rows_after_many_small_ones,
        large_values_in_small_dictionaries,
        one_compressed_batch,
        many_columns_of_large_pages,
    ],
)
def test_the_limit_holds(make):
    arguments = [make(), "--by", "k", "-o", OUT, "--memory-limit", "60MB", "--temp-dir", "."]
    peak = subprocess.check_output([sys.executable, "-c", PEAK, *COMMAND, *arguments])
    assert int(peak) <= 210_000_000
    keys = pq.read_table(OUT, columns=["k"])["k"].to_pylist()
    assert keys == list(range(len(keys))) and len(keys) >= 3000
