"""Meaning that lives in metadata stays true."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import OUT, notes, refusal, shuffled, sort, write, write_ipc

pytestmark = pytest.mark.usefixtures("in_a_folder")
SIZES = ["small", "medium", "unused", "large"]


@pytest.mark.parametrize("writer", [write, write_ipc])
def test_bytes_that_are_not_text(writer):
    field = pa.field("k", pa.int64(), metadata={b"\xfe": b"a\xc3"})
    table = pa.table([[2, 1]], pa.schema([field], {b"model": b"\x80\x04\xff", b"\xff": "東京"}))
    # The second adds a column, so that Arrow's note is written anew.
    for path in [writer(table, "in"), write(table, "hive/year=1/in")[:4]]:
        found = sort(path).schema
        assert (found.metadata, found.field("k").metadata) == (
            table.schema.metadata,
            field.metadata,
        )
        assert pq.read_metadata(OUT).metadata[b"model"] == b"\x80\x04\xff"


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, name="id"),
        pd.RangeIndex(9, 0, -3),
        pd.RangeIndex(5, 8, name="k"),
        pd.Index(list("xyz")),
    ],
)
@pytest.mark.parametrize("writer", [write, write_ipc])
def test_each_row_keeps_its_label(index, writer):
    frame = pd.DataFrame({"k": [3, 1, 2]}, index=index)
    sort(writer(frame), "--limit", "2")
    pd.testing.assert_frame_equal(pd.read_parquet(OUT), frame.iloc[[1, 2]])


def test_the_default_index_stays_the_default():
    frame = pd.DataFrame({"k": [3, 1, 2]})
    assert sort(write(frame)).schema.metadata == pq.read_schema("in.parquet").metadata
    assert sort("in.parquet", write(frame, "other")).column_names == ["k"]
    assert list(pd.read_parquet(OUT).index) == list(range(6))


def test_the_pieces_of_a_frame_keep_their_labels():
    frame = pd.DataFrame({"k": shuffled(7)})
    pieces = [frame[:2], frame[2:4], frame.iloc[[6, 4, 5]]]
    sort(*[write(piece, f"{number}") for number, piece in enumerate(pieces)])
    pd.testing.assert_frame_equal(pd.read_parquet(OUT), frame.sort_values("k"))
    table = pa.table(frame.rename_axis("id"))
    sort(write(table[:3], "0"), write(table[3:], "1"))
    pd.testing.assert_frame_equal(pd.read_parquet(OUT), frame.rename_axis("id").sort_values("k"))
    assert "no column id" in refusal(write(table), write({"k": [1]}, "other"))


@pytest.mark.parametrize("codec", ["none", "snappy", "zstd"])
@pytest.mark.parametrize("writer", [write, write_ipc])
@pytest.mark.parametrize("is_ordered", [True, False])
def test_categories_keep_their_order(writer, codec, is_ordered):
    keys = shuffled(25_000)
    names = [f"name {number}" for number in shuffled(300)]
    frame = pd.DataFrame(
        {
            "k": keys,
            "size": pd.Categorical.from_codes(
                [[3, -1, 1, 0][key // 7 % 4] for key in keys], SIZES, is_ordered
            ),
            "name": pd.Categorical.from_codes(keys // 30 * 7 % 100 * 3, names, is_ordered),
            "never": pd.Categorical.from_codes([-1] * len(keys), SIZES, is_ordered),
        }
    )
    sort(writer(frame), "--compression", codec, "--row-group-size", "24000")
    pd.testing.assert_frame_equal(pd.read_parquet(OUT), frame.sort_values("k", ignore_index=True))


def test_categories_within_a_list():
    sizes = pa.DictionaryArray.from_arrays([3, 0, 1], SIZES, ordered=True)
    found = sort(write({"k": [2, 1], "l": pa.ListArray.from_arrays([0, 1, 3], sizes)}))["l"]
    assert found.to_pylist() == [["small", "medium"], ["large"]]
    assert found.chunk(0).values.dictionary.to_pylist() == SIZES


def test_the_categories_of_several_files():
    def file(name, categories, is_ordered=True):
        return write(
            pd.DataFrame({"k": pd.Categorical(categories[-1:], categories, is_ordered)}), name
        )

    sort(file("a", SIZES[1::2]), file("b", SIZES))
    assert list(pd.read_parquet(OUT)["k"].cat.categories) == SIZES
    assert "k has other ordered categories" in refusal("a", file("b", SIZES[::-1]))
    assert "ordered categories in only one" in refusal("a", file("b", SIZES, False))
    sort(file("a", ["z", "y"], False), file("b", ["x", "y"], False))
    assert list(pd.read_parquet(OUT)["k"].cat.categories) == ["z", "y", "x"]


def test_unknown_keys_are_kept_only_where_all_agree():
    def file(name, **metadata):
        return write(pa.table({"k": [1]}, metadata=metadata), name)

    said = notes(file("a", source="x", unit="m", only="1"), file("b", source="x", unit="deg"))
    assert "metadata unit, so it is dropped" in said and "metadata only, so" in said
    assert pq.read_schema(OUT).metadata == {b"source": b"x"}
    assert set(pq.read_metadata(OUT).metadata) == {b"source", b"ARROW:schema"}
    assert "legacyDateTime" in refusal("a", file("b", **{"org.apache.spark.legacyDateTime": ""}))
    file("hive/year=1/a", **{"org.apache.spark.sql.parquet.row.metadata": "{}"})
    assert "row.metadata is dropped" in notes("hive")


def geoparquet(name, **column):
    geo = {
        "version": "1.1.0",
        "primary_column": "g",
        "columns": {"g": {"encoding": "WKB", **column}},
    }
    return write(pa.table({"k": [1], "g": [b""]}, metadata={"geo": json.dumps(geo)}), name)


def test_geoparquet_describes_the_rows_that_are_there():
    def described():
        (geo,) = {pq.read_schema(OUT).metadata[b"geo"], pq.read_metadata(OUT).metadata[b"geo"]}
        column = json.loads(geo)["columns"]["g"]
        return column.get("bbox"), column["geometry_types"]

    a = geoparquet("a", bbox=[1, 1, 2, 9], geometry_types=["Point"])
    b = geoparquet("b", bbox=[0, 5, 50, 6], geometry_types=["Polygon"])
    assert (notes(a, b), described()) == ("", ([0, 1, 50, 9], ["Point", "Polygon"]))
    assert "bbox of g is dropped" in notes(a, b, "--limit", "1") and described() == (None, [])
    assert "bbox of g is dropped" in notes(a, geoparquet("b", bbox=[170, 0, -170, 1]))
    assert "the crs of g" in refusal(
        a, geoparquet("b", crs={"id": {"authority": "EPSG", "code": 3857}})
    )
    assert "the edges of g" in refusal(a, geoparquet("b", edges="spherical"))
    assert "are geometries" in refusal(a, write({"k": [1], "g": [b""]}))
