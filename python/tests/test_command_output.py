"""The output is checked, and appears whole or not at all: as a file, in partitions, or in sizes."""

import datetime
import decimal
import itertools
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import COMMAND, OUT, fails, notes, refusal, shuffled, sort, write, write_large

pytestmark = pytest.mark.usefixtures("in_a_folder")
ROWS = pa.table({"k": [2, 1], "p": ["a", "b"]})


def while_writing(arguments, interfere):
    """Runs the command, and stops it for `interfere` once it has begun to write."""
    options = ["--by", "k", "--compression", "gzip:9", "--row-group-size", "50000"]
    process = subprocess.Popen([*COMMAND, *arguments, *options], stderr=subprocess.PIPE, text=True)
    while not (begun := [path for path in Path().glob(".fractal-sort-*") if path.stat().st_size]):
        assert process.poll() is None
        time.sleep(0.002)
    process.send_signal(signal.SIGSTOP)
    interfere(begun[0])
    process.send_signal(signal.SIGCONT)
    said = process.communicate()[1]
    assert process.returncode == 1 and not list(Path().glob(".fractal-sort-*"))
    return said


@pytest.mark.parametrize("fault", ["a value", "a row", "two values swapped"])
def test_an_input_is_not_replaced_by_other_rows(fault):
    table = write_large("in.parquet", 300_000)
    text = table["text"].to_pylist()
    text[:2] = ["other", text[1]] if fault == "a value" else text[1::-1]
    wrong = write(table[1:] if fault == "a row" else table.set_column(1, "text", [text]), "wrong")
    said = while_writing(["in.parquet", "-o", "in.parquet", "--overwrite"], Path(wrong).replace)
    assert "differ from those that were read" in said and pq.read_table("in.parquet") == table


def test_what_others_write_meanwhile_is_not_replaced():
    write_large("in.parquet", 300_000)
    assert "exists" in while_writing(["in.parquet", "-o", OUT], lambda _: write(ROWS, OUT))
    said = while_writing(["in.parquet", "-o", "in.parquet", "--overwrite"], lambda _: write(ROWS))
    assert "was changed" in said and pq.read_table(OUT) == pq.read_table("in.parquet") == ROWS


def test_a_replaced_file_keeps_its_link_its_owner_and_no_stale_checksum():
    os.symlink(write(ROWS, "store/a"), "link")
    Path("store/.a.crc").touch()
    owner = (4321, 4322) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown("store/a", *owner)
    os.chmod("store/a", 0o604)
    assert ".a.crc, is removed" in notes("link", output="link")
    about = os.stat("store/a")
    assert (about.st_uid, about.st_gid, about.st_mode & 0o777) == (*owner, 0o604)
    assert os.path.islink("link") and os.listdir("store") == ["a"]
    assert pq.read_table("store/a") == ROWS.sort_by("k")


def test_all_readers_find_the_same_partitions():
    cities = [
        "../../up",
        "a/b",
        "..",
        "a b+c",
        "50%25",
        "x=y",
        "東京",
        "a\nb",
        "null",
        "*?[a]",
        None,
    ]
    rows = [
        {"k": int(k), "city": cities[k % len(cities)], "year": int(k % 2), "l": [str(k)]}
        for k in shuffled(200)
    ]
    table = pa.Table.from_pylist(rows)
    said = notes(write(table), "--partition-by", "year,city", "--by", "k desc", output="out")
    assert "city has nulls" in said and "\n" not in said
    files = list(Path("out").rglob("*.parquet"))
    assert sorted(os.listdir()) == ["in.parquet", "out"] and {
        len(file.parts) for file in files
    } == {4}
    assert Path("out/year=0/city=..%2F..%2Fup/part-000000.parquet") in files
    for file in files:
        keys = pq.ParquetFile(file).read()["k"].to_pylist()
        assert keys == sorted(keys, reverse=True)
        assert pq.read_metadata(file).row_group(0).sorting_columns == (pq.SortingColumn(0, True),)
    for found in [
        pq.read_table("out", partitioning="hive", schema=table.schema),
        pl.read_parquet("out", hive_partitioning=True).to_arrow(),
        pa.table(duckdb.sql("FROM read_parquet('out/**/*.parquet', hive_partitioning = true)")),
        sort("out"),
    ]:
        assert sorted(found.to_pylist(), key=lambda row: row["k"]) == table.sort_by("k").to_pylist()


def test_the_names_of_other_types():
    columns = {
        "flag": (pa.array([True]), "true"),
        "day": (pa.array([datetime.date(2024, 1, 2)]), "2024-01-02"),
        "time": (
            pa.array([1500], pa.timestamp("ms", "Asia/Tokyo")),
            "1970-01-01 00%3A00%3A01.500Z",
        ),
        "price": (pa.array([decimal.Decimal("1.50")]), "1.50"),
        "id": (pa.array([b"\xab" * 16], pa.uuid()), "abababab-abab-abab-abab-abababababab"),
    }
    write({"k": [1], **{name: values for name, (values, _) in columns.items()}})
    notes("in.parquet", "--partition-by", ",".join(columns), output="out")
    assert Path("out", *[f"{name}={text}" for name, (_, text) in columns.items()]).is_dir()
    notes(write({"k": [1, 2, 3], "x": [0.0, -0.0, 0.0]}), "--partition-by", "x", output="zeros")
    assert sorted(os.listdir("zeros")) == ["x=-0.0", "x=0.0"]


def test_a_frame_survives_partitions():
    sizes = pd.Categorical(["l", "s", "l"], ["s", "m", "l"], ordered=True)
    columns = {
        "k": [3, 1, 2],
        "size": sizes,
        "p": pd.array([1, 2, 1], "Int64"),
        "code": ["1", "2", "3"],
    }
    frame = pd.DataFrame(columns, index=pd.RangeIndex(5, 8, name="id"))
    notes(write(frame), "--partition-by", "p,code", output="out")
    expected = frame.sort_values("k")
    pd.testing.assert_frame_equal(
        pd.read_parquet("out").sort_values("k").iloc[:, :2], expected.iloc[:, :2]
    )
    sort("out")
    assert (
        pd.read_parquet(OUT).reset_index().values.tolist() == expected.reset_index().values.tolist()
    )


def test_many_partitions_need_few_open_files():
    def limit_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))

    keys = shuffled(1000)
    arguments = [
        write({"k": keys, "p": keys % 500}),
        "--by",
        "k",
        "--partition-by",
        "p",
        "-o",
        "out",
    ]
    subprocess.run([*COMMAND, *arguments, "--verify"], check=True, preexec_fn=limit_files)
    assert len(os.listdir("out")) == 500


@pytest.mark.parametrize("codec", ["none", "zstd"])
def test_files_are_near_their_size_and_do_not_overlap(codec):
    keys = shuffled(150_000) // 40
    # The first half compresses to nothing, and the second not at all.
    noise = np.random.default_rng(0).integers(2**62, size=len(keys)) * (keys > keys.mean())
    table = pa.table(
        {
            "k": keys,
            "noise": noise,
            "text": [f"the same old text {n % 9999}" for n in range(len(keys))],
        }
    )
    write(table, use_dictionary=False)
    notes("in.parquet", "--file-size", "150kB", "--compression", codec, output="out")
    files = sorted(Path("out").iterdir())
    sizes = [file.stat().st_size for file in files]
    assert len(files) > 3 and min(sizes[:-1]) > 115_000 and max(sizes) < 175_000, sizes
    parts = [pq.read_table(file) for file in files]
    assert all(a["k"][-1].as_py() < b["k"][0].as_py() for a, b in itertools.pairwise(parts))
    assert pa.concat_tables(parts) == table.sort_by("k")


def test_sizes_within_partitions_and_no_rows():
    keys = shuffled(20_000)
    table = pa.table({"k": keys, "p": keys % 2})
    notes(write(table), "--file-size", "30kB", "--partition-by", "p", output="out")
    assert len(os.listdir("out/p=0")) > 1 and sort("out") == table.sort_by("k")
    notes(write(table[:0]), "--partition-by", "p", output="empty")
    assert sort("empty").column_names == ["k", "p"]


def test_a_folder_is_whole_or_absent_and_replaces_nothing():
    write(ROWS)
    write(ROWS, "full/a")
    os.mkdir("empty")
    by_p = ["in.parquet", "--partition-by", "p", "--overwrite"]
    assert "is not empty" in refusal(*by_p, "-o", "full")
    assert "is a file" in refusal(*by_p, "-o", "in.parquet")
    assert "of each partition" in refusal(*by_p, "--limit", "1")
    assert "every column" in refusal(*by_p, "--partition-by", "k")
    assert "give a unit" in refusal("in.parquet", "--file-size", "128")
    notes(*by_p, output="empty/")
    assert sorted(os.listdir("empty")) == ["p=a", "p=b"]
    for values, words in [
        (["A", "z" * 300], "too long"),
        (["A", "__HIVE_DEFAULT_PARTITION__"], "take for a null"),
        ([[1], [2]], "cannot partition by p"),
    ]:
        write({"k": [1, 2], "p": values})
        assert words in fails(*by_p, "--by", "k", "-o", "new")


def test_partitions_that_some_reader_mistakes_get_a_note():
    write({"k": [1, 2], "zip": ["007", "10"], "city": ["a", None], "n": [0, -1], "s": ["01", "a"]})
    zip_code, city = notes(
        "in.parquet", "--partition-by", "zip,city,n,s", output="out"
    ).splitlines()
    assert "zip=007 for a number" in zip_code and "city has nulls" in city


def test_a_partitioned_folder_without_rows_can_be_read():
    write(pa.table({"k": [1], "p": [1]})[:0])
    assert notes("in.parquet", "--partition-by", "p", output="out") == ""
    assert pq.read_table("out").to_pydict() == {"k": [], "p": []}
    assert pl.read_parquet("out").shape == duckdb.sql("FROM 'out/*/*.parquet'").df().shape == (0, 2)


def test_a_count_does_not_lose_its_unit_in_a_folders_name():
    months, spans = pd.period_range("2020", periods=2, freq="M"), pd.to_timedelta([1, 2], "s")
    write(pd.DataFrame({"k": [2, 1], "month": months, "span": spans}))
    for column in ["month", "span"]:
        assert f"cannot partition by {column}" in refusal("in.parquet", "--partition-by", column)
