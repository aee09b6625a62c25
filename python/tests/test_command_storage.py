"""One Parquet file keeps its types, its encodings and all else that a reader can see."""

import decimal
import math
import os
import struct
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import (
    OUT,
    as_text,
    chunks,
    elements,
    notes,
    patch,
    refusal,
    shuffled,
    sort,
    write,
    write_query,
)
from fractal_sort import _dataset, _inputs, _keys, _options, _output

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.mark.parametrize("values", ["range", "range % 5"])
def test_decimals_keep_a_width_that_they_do_not_need(values):
    wide = f"({values} * -1.25)::DECIMAL(20, 2)"
    write_query(f"SELECT range AS k, {wide} AS d, [{{'d': {wide}}}] AS l FROM range(500)")
    schema, rows = elements("in.parquet"), as_text("in.parquet", "ORDER BY d, k")
    notes("in.parquet", "--by", "d", output="in.parquet")
    assert (elements("in.parquet"), as_text("in.parquet")) == (schema, rows)
    statistics = chunks("in.parquet")[1].statistics
    assert (statistics.min, statistics.max) == (decimal.Decimal(rows[0][1]), 0)


def test_decimals_of_every_precision():
    def column(digits):
        kind = (pa.decimal128 if digits <= 38 else pa.decimal256)(digits, 0)
        return pa.array([10**digits - 1, None, 1 - 10**digits], kind)

    table = pa.table({"k": [3, 2, 1], **{f"d{digits}": column(digits) for digits in range(1, 77)}})
    assert sort(write(table)) == table.take([2, 1, 0])


def test_the_schema_is_spelt_as_it_was():
    columns = {
        "k": [2, 1],
        "local": pa.array([1, 2], pa.time64("us")),
        "json": pa.array(["1", "{}"], pa.json_()),
        "null": pa.nulls(2),
        "map": pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
    }
    assert sort(write(columns)) == pq.read_table("in.parquet").take([1, 0])
    assert elements(OUT) == elements("in.parquet")


def test_a_logical_type_from_the_future_is_kept():
    write({"k": [2, 1], "future": pa.array([b"a" * 16, b"b" * 16], pa.uuid())}, store_schema=False)
    # The union's member 14 becomes 99.
    patch("in.parquet", b"future\x6c\xec\0\0", b"future\x6c\x0c\xc6\x01\0\0")
    assert sort("in.parquet")["future"].to_pylist() == [b"b" * 16, b"a" * 16]
    assert b"future\x6c\x0c\xc6\x01\0\0" in Path(OUT).read_bytes()
    assert not chunks(OUT)[1].is_stats_set


def test_int96_times_within_a_struct_can_be_keys():
    times = pa.array([256, 1, -5], pa.timestamp("us"))
    table = {"s": pa.StructArray.from_arrays([times, [1, 3, 2]], ["time", "n"])}
    write(table, use_deprecated_int96_timestamps=True)
    for key, expected in [("s.time", [2, 3, 1]), ("s", [2, 3, 1]), ("s.n", [1, 2, 3])]:
        assert [row["n"] for row in sort("in.parquet", "--by", key)["s"].to_pylist()] == expected


@pytest.mark.parametrize(
    ("values", "promised"),
    [([1, -0.0, None], 3), ([1, 0.0, 2], 3), ([0.0, 1, -0.0], 1), ([math.nan, 1, 2], 1)],
)
@pytest.mark.parametrize("kind", [pa.float16(), pa.float64()])
def test_floats_are_promised_only_where_readers_agree(values, promised, kind):
    sort(write({"a": [1] * 3, "x": pa.array(values, kind), "b": [1] * 3}), "--by", "a,x,b")
    assert len(pq.read_metadata(OUT).row_group(0).sorting_columns) == promised


def test_no_promise_for_ordered_categories_or_a_field():
    sizes = pa.DictionaryArray.from_arrays([0, 1], ["small", "large"], ordered=True)
    write({"size": sizes, "s": [{"k": 2}, {"k": 1}], "k": [1, 2]})
    for keys in ["size,k", "s.k,k"]:
        sort("in.parquet", "--by", keys)
        assert pq.read_metadata(OUT).row_group(0).sorting_columns == ()


def test_checksums_are_heeded_and_written():
    marked = 0x1122334455667788
    table = pa.table({"k": [3, 1, 2], "v": [marked, 5, 6], "s": ["a", None, "a"]})
    options = {"compression": "none", "use_dictionary": ["s"], "write_statistics": False}
    assert sort(write(table, write_page_checksum=True, **options)) == table.sort_by("k")
    for path in ["in.parquet", OUT]:
        good, bad = struct.pack("<qq", 6, marked), struct.pack("<qq", 6, 7)
        if path != OUT:
            good, bad = struct.pack("<qq", marked, 5), struct.pack("<qq", 7, 5)
        assert "CRC" in refusal(patch(path, good, bad))


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_encodings_are_kept(version):
    keys = shuffled(3000)
    text = pa.array(keys).cast(pa.string())
    columns = {
        "k": (keys, "DELTA_BINARY_PACKED"),
        "x": (keys / 7, "BYTE_STREAM_SPLIT"),
        "prefixed": (text, "DELTA_BYTE_ARRAY"),
        "lengths": (text, "DELTA_LENGTH_BYTE_ARRAY"),
        "fixed": (pa.array([b"%04d" % key for key in keys], pa.binary(4)), "DELTA_BYTE_ARRAY"),
        "plain": (keys % 2, "PLAIN"),
        "flag": (keys < 1500, "RLE"),
    }
    table = pa.table({name: values for name, (values, _) in columns.items()})
    encodings = {name: encoding for name, (_, encoding) in columns.items()}
    write(
        table,
        use_dictionary=False,
        column_encoding=encodings,
        data_page_version=version,
        compression="none",
    )
    assert sort("in.parquet") == table.sort_by("k")
    for chunk in chunks(OUT):
        assert encodings[chunk.path_in_schema] in chunk.encodings and not chunk.has_dictionary_page
    assert chunks(OUT)[-1].total_compressed_size < 3000 // 8


@pytest.mark.parametrize("checksums", [False, True])
def test_values_of_fixed_length_keep_a_small_dictionary(checksums):
    keys = shuffled(25_000)
    few = pa.array(keys % 5, mask=keys % 7 == 0)
    price = few.cast(pa.decimal128(22, 2))
    columns = {
        "k": keys,
        "time": few.cast(pa.timestamp("ns")),
        "price": price,
        "required": price.fill_null(0),
        "prices": pa.ListArray.from_arrays(np.arange(len(keys) + 1) // 2 * 2, price),
        "none": pa.nulls(len(keys), pa.binary(3)),
    }
    schema = pa.table(columns).schema
    schema = schema.set(3, schema.field(3).with_nullable(False))
    options = {"use_deprecated_int96_timestamps": True, "write_page_checksum": checksums}
    write(pa.table(columns, schema), **options)
    assert sort("in.parquet") == pq.read_table("in.parquet").sort_by("k")
    assert as_text(OUT) == as_text("in.parquet", "ORDER BY k")
    assert all("RLE_DICTIONARY" in chunk.encodings for chunk in chunks(OUT))


def test_pages_that_count_items_as_rows():
    keys = np.arange(140_000)
    table = pa.table(
        {"k": keys, "l": pa.ListArray.from_arrays(np.arange(140_001) * 2, keys.repeat(2))}
    )
    path = Path(write(table, data_page_version="2.0", use_dictionary=False))
    # 40,000 values and no nulls, and then 20,000 rows, where older PyArrow has 40,000.
    values = b"\x15\x80\xf1\x04"
    pages = path.read_bytes().split(values + b"\x15\0\x15\xc0\xb8\x02")
    assert len(pages) == 8
    path.write_bytes((values + b"\x15\0" + values).join(pages))
    assert sort(path, "--threads", "2")["l"].equals(pq.read_table(path)["l"])


def test_a_row_group_that_counts_too_few_rows_is_refused():
    write({"k": [3, 1, 2]})
    # The row group's count of rows, and then its offset.
    assert "number of rows" in refusal(patch("in.parquet", b"\x16\x06\x26\x08", b"\x16\0\x26\x08"))


def test_required_fields_within_a_null_item():
    leaves = [pa.field("n", pa.int32(), nullable=False), pa.field("t", pa.string(), nullable=False)]
    item = pa.struct([pa.field("s", pa.struct(leaves), nullable=False)])
    lists = [[None, {"s": {"n": 1, "t": "a"}}], None, [{"s": {"n": 2, "t": "b" * 20}}, None]]
    write({"k": [3, 2, 1], "l": pa.array(lists, pa.list_(item))})
    assert sort("in.parquet")["l"].to_pylist() == lists[::-1]


def test_padding_in_a_dictionary_page_is_no_category():
    write({"k": [2, 1], "c": pa.DictionaryArray.from_arrays([0, 1], ["b", "a", ""])})
    # The page counts two entries, which leaves four zeros over.
    patch("in.parquet", b"\x4c\x15\x06", b"\x4c\x15\x04")
    assert sort("in.parquet")["c"].chunk(0).dictionary.to_pylist() == ["b", "a"]


def test_bloom_filters_are_kept_and_true():
    write_query("SELECT -range AS k, (range % 10 * 2)::VARCHAR AS s FROM range(3000)")
    sort("in.parquet")
    assert [bool(chunk.bloom_filter_offset) for chunk in chunks(OUT)] == [False, True]
    for value, is_excluded in [("4", False), ("5", True)]:
        probe = f"SELECT bloom_filter_excludes FROM parquet_bloom_probe('{OUT}', 's', '{value}')"
        assert duckdb.sql(probe).fetchall() == [(is_excluded,)]


def test_geometry_statistics_are_those_of_each_row_group():
    point = "('POINT(' || range || ' ' || -range || ')')::GEOMETRY"
    write_query(
        f"SELECT -range AS k, {point} AS g FROM range(1, 5)", options=", GEOPARQUET_VERSION 'NONE'"
    )
    sort("in.parquet", "--row-group-size", "2")
    found = [chunks(OUT, group)[1].geo_statistics for group in range(2)]
    boxes = [(one.xmin, one.xmax, one.ymin, one.ymax, one.geospatial_types) for one in found]
    assert boxes == [(3, 4, -4, -3, [1]), (1, 2, -2, -1, [1])]


def test_a_dictionary_offset_of_zero_and_a_private_field():
    write({"k": [2, 1]}, use_dictionary=False, write_statistics=False)
    # After the data page's offset come field 11 with 0, field 15 with a list, and field 13 as before.
    patch("in.parquet", b"\x26\x08\x49", b"\x26\x08\x26\x00\x49\x1c\x16\x02\x00\x09\x1a")
    assert sort("in.parquet")["k"].to_pylist() == [1, 2]


def test_files_joined_by_cat_are_refused():
    parts = [Path(write({"k": [key]})).read_bytes() for key in (1, 2)]
    Path("in.parquet").write_bytes(b"".join(parts))
    assert "joined end to end" in refusal("in.parquet")


def test_the_limits():
    def nested(levels):
        array = pa.array([1, 2])
        for _ in range(levels - 1):
            array = pa.StructArray.from_arrays([array], ["s"])
        return write({"k": [2, 1], "s": array}, store_schema=False)

    def with_schema(count, element):
        length = bytes([count & 0x7F | 0x80, count >> 7 & 0x7F | 0x80, count >> 14])
        footer = b"\x29\xfc" + length + element + b"\0"
        Path("in.parquet").write_bytes(b"PAR1" + footer + struct.pack("<I", len(footer)) + b"PAR1")
        return "in.parquet"

    assert notes(nested(128)) == ""
    assert "the limit is 128 levels" in refusal(nested(129))
    assert "the limit is 128 levels" in refusal(with_schema(200_000, b"\x55\x02\0" * 200_000))
    # The root says that it has 100,001 children.
    assert "the limit is 100000" in refusal(
        with_schema(100_002, b"\x55\xc2\x9a\x0c\0" + b"\0" * 100_001)
    )
    Path("in.parquet").write_bytes(b"PAR1" + struct.pack("<I", 2**30) + b"PAR1")
    assert "the limit is 512 MiB" in refusal("in.parquet")


def test_damage_anywhere_is_an_error_or_harmless(capfd):
    table = pa.table({"k": [3, 1, 2], "l": [["a"], None, ["b", None]]})
    rng, errors = np.random.default_rng(0), 0
    with pa.ipc.new_file("in.arrow", table.schema) as file:
        file.write(table)
    for whole in [Path(write(table)).read_bytes(), Path("in.arrow").read_bytes()] * 100:
        damaged = bytearray(whole)
        damaged[rng.integers(6, len(whole))] = rng.integers(256)
        Path("damaged").write_bytes(damaged)
        Path(OUT).write_bytes(b"")
        target = _output.Target(OUT, OUT, None, 10, [], None, True, [], False)
        try:
            files = _dataset.Dataset([_inputs.File("damaged", "damaged")]).files
            keys, settings = (
                [_keys.Key(0, (), False, False)],
                _options.settings(None, None, None, 1),
            )
            files.sort(keys, settings, target, lambda *_: None)
        except (ValueError, OSError) as error:
            assert "damaged" in str(error) or "cannot be stored" in str(error)
            errors += 1
    assert errors > 50 and capfd.readouterr().err == "" and len(os.listdir()) == 4
