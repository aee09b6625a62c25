"""Several inputs are united or refused by name, and no row is doubled or lost."""

import datetime
import decimal
import os
import subprocess
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import (
    COMMAND,
    OUT,
    as_text,
    fails,
    notes,
    refusal,
    run,
    sort,
    write,
    write_ipc,
    write_query,
)

pytestmark = pytest.mark.usefixtures("in_a_folder")
ROWS = pa.table({"k": [2, 1]})


def test_harmless_differences_are_united():
    def lists(*fields):
        return pa.list_(pa.struct(fields))

    x, y = pa.field("x", pa.int64()), pa.field("y", pa.string())
    strict = pa.schema([pa.field("k", pa.int64(), False), ("l", lists(x.with_nullable(False), y))])
    loose = pa.schema([("l", lists(y.with_type(pa.large_string()), x)), ("k", pa.int64())])
    rows = [{"k": k, "l": [{"x": x, "y": "a"}]} for k, x in [(1, 1), (2, None), (3, 3), (4, 4)]]
    rows.append({"k": 5, "l": None})
    paths = [
        write(pa.Table.from_pylist(rows[:1], strict), "strict"),
        write(pa.Table.from_pylist(rows[1:2], loose), "loose", use_compliant_nested_type=False),
        write_ipc(pa.Table.from_pylist(rows[2:3], loose), "ipc"),
        write_query("SELECT 4::BIGINT AS k, [{'x': 4::BIGINT, 'y': 'a'}] AS l", "duck.parquet"),
        write(pa.Table.from_pylist(rows[4:]), "nulls"),
    ]
    for first in range(len(paths)):
        assert sort(*paths[first:], *paths[:first]).to_pylist() == rows
        assert pl.read_parquet(OUT).to_dicts() == rows


def test_each_file_is_decoded_by_its_own_schema():
    def prices(k):
        return {"k": [k], "d": pa.array([decimal.Decimal(k) / 4], pa.decimal128(18, 2))}

    duck = write_query("SELECT 3::BIGINT AS k, 0.75::DECIMAL(18, 2) AS d", "duck.parquet")
    paths = [write_ipc(prices(1)), write(prices(2)), duck]
    for order in [paths, paths[1:] + paths[:1]]:
        sort(*order)
        assert as_text(OUT) == [("1", "0.25"), ("2", "0.50"), ("3", "0.75")]


def test_other_meanings_are_refused_by_name():
    def file(name, kind, **metadata):
        schema = pa.schema([("k", pa.int64()), pa.field("v", kind, metadata=metadata)])
        return write(pa.table([[1], pa.nulls(1, kind)], schema), name)

    for one, other in [
        (pa.duration("us"), pa.duration("ns")),
        (pa.list_(pa.duration("s")), pa.list_(pa.int64())),
        (pa.timestamp("us", "Asia/Tokyo"), pa.timestamp("us", "UTC")),
        (pa.timestamp("us"), pa.timestamp("us", "UTC")),
        (pa.decimal128(9, 2), pa.decimal128(9, 3)),
        (pa.uuid(), pa.binary(16)),
        (pa.bool8(), pa.int8()),
        (pa.struct([("a", pa.int8())]), pa.struct([("b", pa.int8())])),
    ]:
        said = refusal(file("a", one), file("b", other))
        assert "b has another schema than a" in said and "column v" in said
    ids = [file(name, pa.int8(), **{"PARQUET:field_id": name}) for name in "23"]
    assert "field id 3, and not 2" in refusal(*ids)
    assert "no column v" in refusal("a", write(ROWS))
    assert "metadata unit of the column v" in notes(*[file(u, pa.int8(), unit=u) for u in "ms"])
    assert not pq.read_schema(OUT).field("v").metadata


def test_what_lies_beside_the_data_is_skipped():
    write(ROWS, "in/part-0.parquet")
    write(ROWS, "in/_temporary/0/part-0.parquet")
    pq.write_metadata(ROWS.schema, "in/_common_metadata")
    for name in ["_SUCCESS", ".part-0.parquet.crc"]:
        Path("in", name).touch()
    expanded = [str(path) for path in Path("in").iterdir()]
    for arguments in [["in"], ["in/*"], ["in/**"], ["in/**/*.parquet"], ["*/p*"], expanded]:
        assert sort(*arguments) == ROWS.sort_by("k")
    assert "has not finished" in notes(*map(str, Path("in").rglob("*.parquet")))
    assert pq.read_table(OUT).num_rows == 2
    Path("in/README.md").write_text("Trips")
    assert "in/README.md is skipped" in notes("in")
    for name, words in [("more.csv", "is CSV"), ("part-1.parquet", "is empty")]:
        Path("in", name).write_text("k" if "csv" in name else "")
        assert f"in/{name} {words}" in refusal("in")
        Path("in", name).unlink()


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_with_a_log_is_refused(log):
    files = [write(ROWS, f"table/data/{name}.parquet") for name in "ab"]
    Path("table", log).parent.mkdir()
    Path("table", log).touch()
    for arguments in [["table"], ["table/data"], ["table/*/*.parquet"], files]:
        assert "log says which files count" in refusal(*arguments)
    assert "log says" in refusal(files[0], "-o", files[0], "--overwrite")
    assert sort(files[0]) == ROWS.sort_by("k")


def test_links_neither_double_nor_lose_rows():
    write(ROWS, "in/day=1/a.parquet")
    os.symlink("day=1", "in/current")
    os.symlink("..", "in/day=1/circle")
    os.symlink("a.parquet", "in/day=1/b.parquet")
    os.mkdir("in/day=2")
    os.symlink("../day=1/a.parquet", "in/day=2/a.parquet")
    assert "is read once" in notes("in")
    assert pq.read_table(OUT).to_pydict() == {"k": [1, 1, 2, 2], "day": [1, 2, 1, 2]}
    os.symlink("absent", "in/day=2/b.parquet")
    assert "link to a file that does not exist" in refusal("in")


def test_an_output_within_the_input_folder():
    write(ROWS, "in/a.parquet")
    notes("in", output="in/a.parquet")
    assert "find the rows twice" in notes("in", output="in/sorted.parquet")
    for inputs in ["in", "in/*.parquet"]:
        said = fails(inputs, "--by", "k", "-o", "in/sorted.parquet", "--overwrite")
        assert "itself among the inputs" in said


def test_a_named_output_is_merged_into_unless_it_has_the_others_rows():
    inputs = [write(ROWS, "a"), write_ipc({"k": [4, 3]}, "b")]
    sort(*inputs)
    assert "would be doubled" in fails(*inputs, OUT, "--by", "k", "-o", f"./{OUT}", "--overwrite")
    assert "was one of the inputs" in notes(OUT, write({"k": [1, 2, 3, 5]}))
    assert pq.read_table(OUT)["k"].to_pylist() == [1, 1, 2, 2, 3, 3, 4, 5]


def test_a_file_that_a_pipe_may_come_from_is_verified():
    with open(write(ROWS), "rb") as file:
        result = run("-", "--by", "k", "-o", file.name, "--overwrite", stdin=file)
    assert result.returncode == 0 and "verified" in result.stderr


def test_a_hive_folder_gives_columns():
    table = pa.table(
        {
            "k": [1, 2, 3],
            "year": [2024, -1, None],
            "day": [datetime.date(2024, 1, 2), None, datetime.date(1, 1, 1)],
            "city": ["a/b c%", "東京=", ""],
            "code": ["007", "8", "9"],
        }
    )
    pq.write_to_dataset(table, "in", partition_cols=table.column_names[1:])
    for arguments in [["in"], ["in/*/*/*/*/*.parquet"], map(str, Path("in").rglob("*.parquet"))]:
        assert sort(*arguments) == table
    assert "year=2024 gives no column" in notes("in/year=2024")
    assert pq.read_table(OUT).column_names == ["k", "day", "city", "code"]
    assert "in/stray is not" in refusal(write(ROWS, "in/stray")[:2])
    pl.from_arrow(table).write_parquet("polars", partition_by="year")
    assert sort("polars").to_pydict() == table.to_pydict()
    assert sort(write(ROWS, "lone/year=1/a")[:4])["year"].to_pylist() == [1, 1]


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_pipe(name):
    os.mkdir("spill")
    arguments = [*COMMAND, name, "--by", "k", "-o", OUT, "--overwrite", "--temp-dir", "spill"]
    for path in [write(ROWS), write_ipc(ROWS, opener=pa.ipc.new_stream)]:
        subprocess.run(arguments, input=Path(path).read_bytes(), check=True)
        assert pq.read_table(OUT) == ROWS.sort_by("k")
    assert "is empty" in fails(*arguments[3:], input="") and not os.listdir("spill")
