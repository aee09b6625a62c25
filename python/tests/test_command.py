import datetime
import os
import pty
import resource
import signal
import subprocess
import time

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import COMMAND, fails, run, sort, write_large
from fractal_sort import __version__, _machine

pytestmark = pytest.mark.usefixtures("in_a_folder")
TRIPS = pa.table({"day": [1, 2, None, 2], "city": ["b", "z", "a", "c"]})


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_the_schema_the_metadata_and_the_codec_are_kept(random_table, codec):
    table = random_table(1, 500)
    fields = [f.with_metadata({"PARQUET:field_id": str(n)}) for n, f in enumerate(table.schema)]
    table = table.cast(pa.schema(fields, {"geo": "{}"}))
    pq.write_table(table, "in.parquet", compression=codec)
    found = sort("in.parquet", "--by", "c5:desc,row:nulls-first", "--row-group-size", "200")
    expected = pq.read_table("in.parquet").sort_by([("c5", "descending"), ("row", "ascending")])
    assert str(found.to_pylist()) == str(expected.to_pylist())
    assert found.schema.equals(expected.schema, check_metadata=True)

    before, after = pq.read_metadata("in.parquet"), pq.read_metadata("out.parquet")
    assert after.schema.equals(before.schema) and after.metadata == before.metadata
    assert [after.row_group(n).num_rows for n in range(after.num_row_groups)] == [200, 200, 100]
    # The struct before `row` has two leaves.
    keys = (pq.SortingColumn(5, descending=True), pq.SortingColumn(13, nulls_first=True))
    assert after.row_group(0).sorting_columns == keys
    column = after.row_group(0).column(5)
    assert column.compression == before.row_group(0).column(5).compression
    assert column.statistics.has_min_max and column.has_column_index and column.has_offset_index


def test_int96_times_stay_as_they_are():
    times = [datetime.datetime(year, 1, 1, hour) for year, hour in [(9999, 0), (1, 5), (1, 4)]]
    table = pa.table({"time": pa.array([*times, None], pa.timestamp("us"))})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    sort("in.parquet", "--by", "time")
    assert pq.read_metadata("out.parquet").schema.column(0).physical_type == "INT96"
    found = pq.read_table("out.parquet", coerce_int96_timestamp_unit="us")
    assert found["time"].to_pylist() == [*sorted(times), None]


def test_files_of_other_writers_and_of_no_rows():
    duckdb.sql(
        "COPY (SELECT 3 - range AS k, [range] AS l, {'a': range} AS s, uuid() AS u,"
        " to_months(range::int) AS i FROM range(3)) TO 'duck.parquet'"
    )
    sort("duck.parquet", "--by", "i:desc")
    expected = duckdb.sql("FROM 'duck.parquet' ORDER BY k").fetchall()
    assert duckdb.sql("FROM 'out.parquet'").fetchall() == expected
    frame = pl.from_arrow(TRIPS).with_columns(pl.col("city").cast(pl.Categorical))
    frame.write_parquet("polars.parquet")
    sort("polars.parquet", "--by", "city")
    assert pl.read_parquet("out.parquet").equals(frame[[2, 0, 3, 1]])
    pq.write_table(TRIPS[:0], "empty.parquet")
    assert sort("empty.parquet", "--by", "day") == TRIPS[:0]


def test_folders_globs_and_ipc():
    os.makedirs("parts/more")
    pq.write_table(TRIPS[:2], "parts/a.parquet")
    pq.write_table(TRIPS[2:], "parts/more/b.parquet")
    open("parts/_SUCCESS", "w").close()
    for name, opener in [("file.arrow", pa.ipc.new_file), ("stream.arrows", pa.ipc.new_stream)]:
        with opener(name, TRIPS.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as file:
            file.write(TRIPS)
    for name in ["parts", "parts/**/*.parquet", "file.arrow", "stream.arrows"]:
        assert sort(name, "--by", "day:desc") == TRIPS.take([1, 3, 0, 2])
    assert sort("parts", "file.arrow", "--by", "city", "--limit", "3") == TRIPS.take([2, 2, 0])


def test_it_spills_stably_in_place_and_says_so():
    table = write_large("in.parquet")
    os.mkdir("spill")
    os.chmod("in.parquet", 0o640)
    options = ["--memory-limit", "8MB", "--temp-dir", "spill", "--compression", "zstd:2"]
    result = run("in.parquet", "--by", "k", "-o", "in.parquet", "--overwrite", *options)
    assert "Sorted 600,000 rows" in result.stderr and "spilled" in result.stderr
    assert pq.read_table("in.parquet") == table.sort_by("k")
    assert pq.read_metadata("in.parquet").row_group(0).column(0).compression == "ZSTD"
    assert os.stat("in.parquet").st_mode & 0o777 == 0o640
    assert sorted(os.listdir()) == ["in.parquet", "spill"] and not os.listdir("spill")


def test_parts_of_one_file_keep_ties_in_order():
    table = write_large("in.parquet", 300_000)
    assert sort("in.parquet", "--by", "k", "--threads", "4") == table.sort_by("k")


def test_odd_column_names():
    table = pa.table({"a,b": [2, 1], "x:y": [1, 1], 'Pick "up" time': [1, 2]})
    pq.write_table(table, "in.parquet")
    for keys in ["a,b", '"x:y", "a,b":asc', 'Pick "up" time:DESC', '"Pick ""up"" time":desc']:
        assert sort("in.parquet", "--by", keys) == table.take([1, 0])
    assert "double quotes" in fails("in.parquet", "--by", "a,b:desc", "-o", "new")
    assert "Did you mean" in fails("in.parquet", "--by", "pick up time", "-o", "new")


def test_faults_name_the_file_and_the_cause():
    pq.write_table(TRIPS, "in.parquet")
    pq.write_table(TRIPS.cast(pa.schema([("day", "int32"), ("city", "string")])), "other.parquet")
    write_large("large.parquet", 20_000)
    with pa.ipc.new_stream("cut.arrows", TRIPS.schema) as file:
        file.write(TRIPS)
    os.truncate("cut.arrows", os.path.getsize("cut.arrows") - 8)
    with open("large.parquet", "rb") as file:
        whole = file.read()
    damaged = whole[:100] + bytes(len(whole) // 2) + whole[100 + len(whole) // 2 :]
    for name, content in [("cut.parquet", whole[:-9]), ("bad.parquet", damaged), ("a.csv", b"k")]:
        with open(name, "wb") as file:
            file.write(content)
    for arguments, words in [
        (["absent.parquet"], "absent.parquet: there is no such file"),
        (["a.csv"], "a.csv is CSV"),
        (["cut.parquet"], "cannot read cut.parquet"),
        (["cut.arrows"], "cut short"),
        (["in.parquet", "-o", "-"], "cannot be the standard output"),
        (["in.parquet", "other.parquet"], "other.parquet has another schema than in.parquet"),
        (["in.parquet", "--compression", "rar"], "no codec 'rar'"),
        (["in.parquet", "--compression", "zstd:99"], "compression cannot be used"),
        (["in.parquet", "--row-group-size", "0"], "at least 1"),
        (["in.parquet", "-o", "other.parquet"], "pass --overwrite"),
        (["in.parquet", "-o", "absent/new"], "cannot write absent/new"),
    ]:
        assert words in fails("--by", "day", "-o", "new", *arguments)
    assert "cannot read bad.parquet" in fails("bad.parquet", "--by", "k", "-o", "new")


def test_a_full_disk_keeps_the_old_file():
    table = write_large("in.parquet", 100_000)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    arguments = ["in.parquet", "--by", "k", "-o", "in.parquet", "--overwrite"]
    assert "cannot write in.parquet" in fails(*arguments, preexec_fn=limit_files)
    assert "cannot spill" in fails(*arguments, "--memory-limit", "2MB", preexec_fn=limit_files)
    assert pq.read_table("in.parquet") == table


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_kill_leaves_no_output(number):
    write_large("in.parquet", 2_000_000)
    arguments = ["in.parquet", "--by", "text", "-o", "out.parquet", "--compression", "gzip:9"]
    process = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True)
    while process.poll() is None and len(os.listdir()) == 1:
        time.sleep(0.005)
    for _ in range(3):
        process.send_signal(number)
        time.sleep(0.01)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (128 + number if number == signal.SIGTERM else -number)
    left = [name for name in os.listdir() if number != signal.SIGKILL or name[0] != "."]
    assert left == ["in.parquet"]


def test_a_bar_on_a_terminal_and_silence_when_asked():
    write_large("in.parquet")
    arguments = ["in.parquet", "--by", "text", "-o", "out", "--overwrite", "--compression", "gzip"]
    for quiet in [[], ["--quiet"]]:
        reader, terminal = pty.openpty()
        subprocess.run([*COMMAND, *arguments, *quiet], stderr=terminal, check=True)
        os.write(terminal, b"end")
        shown = os.read(reader, 1 << 16).decode()
        assert shown == "end" if quiet else "% " in shown


def test_the_default_limit_follows_the_cgroup(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    write("proc/meminfo", "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB\n")
    assert _machine.memory_limit(tmp_path) == (8_192_000_000 - 150_000_000) * 3 // 4
    write("proc/self/cgroup", "0::/jobs/mine\n")
    write("sys/fs/cgroup/jobs/mine/memory.max", "max\n")
    write("sys/fs/cgroup/jobs/memory.max", "1150000000\n")
    assert _machine.memory_limit(tmp_path) == 750_000_000
    write("sys/fs/cgroup/jobs/memory.current", "900000000\n")
    write(
        "sys/fs/cgroup/jobs/memory.stat", "anon 1\nactive_file 200000000\ninactive_file 300000000\n"
    )
    assert _machine.memory_limit(tmp_path) == 450_000_000
    write("sys/fs/cgroup/jobs/mine/memory.high", "550000000\n")
    assert _machine.memory_limit(tmp_path) == 300_000_000
    write("proc/self/cgroup", "4:cpu,memory:/old\n")
    write("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "950000000\n")
    write("sys/fs/cgroup/memory/old/memory.usage_in_bytes", "500000000\n")
    write("sys/fs/cgroup/memory/old/memory.stat", "total_inactive_file 100000000\n")
    assert _machine.memory_limit(tmp_path) == 300_000_000


def test_the_version():
    assert run("--version").stdout == f"fractal-sort {__version__}\n"


def test_it_needs_no_standard_error():
    pq.write_table(TRIPS, "in.parquet")
    result = run("in.parquet", "--by", "day", "-o", "out", preexec_fn=lambda: os.close(2))
    assert (result.returncode, result.stdout) == (0, "") and pq.read_table("out") == TRIPS.sort_by(
        "day"
    )
