"""Arrow IPC becomes the Parquet that PyArrow would write."""

import datetime
import decimal
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from command import OUT, as_text, notes, refusal, shuffled, sort, write, write_ipc

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_types_that_parquet_spells_otherwise():
    plain = {
        "k": [3, 2, 1],
        "seconds": pa.array([1_700_000_000, None, -1], pa.timestamp("s")),
        "zoned": pa.array([[1], None, [2]], pa.list_(pa.timestamp("s", "Asia/Tokyo"))),
        "time": pa.array([1, None, 86_399], pa.time32("s")),
        "date": pa.array([datetime.date(1960, 1, 2), None, datetime.date.max], pa.date64()),
        "span": pa.array([1, None, 3], pa.duration("s")),
        "uuid": pa.array([b"a" * 16, None, b"b" * 16], pa.uuid()),
        "json": pa.array(["1", None, "{}"], pa.json_()),
        "fixed": pa.array([b"abcd", None, b"wxyz"], pa.binary(4)).dictionary_encode(),
        "numbers": pa.array([5, None, 7]).dictionary_encode(),
        "price": pa.array([decimal.Decimal("1.5"), None, 2], pa.decimal128(20, 1)),
        "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8())),
        "nothing": pa.nulls(3),
    }
    found, truth = sort(write_ipc(plain)), write(pa.table(plain).take([2, 1, 0]), "truth.parquet")
    assert as_text(OUT) == as_text(truth)
    assert found.equals(pq.read_table(truth))


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_a_long_batch_of_every_layout_is_read_in_slices(compression):
    rows = 10_000
    keys = pa.array(shuffled(rows))
    words = [None if key % 7 == 0 else str(key) * (key % 9) for key in keys.to_pylist()]
    lists = [None if key % 5 == 0 else [key] * (key % 3) for key in keys.to_pylist()]
    pairs = [None if key % 5 == 0 else [key, -key] for key in keys.to_pylist()]
    table = pa.table(
        {
            "k": keys,
            "flag": pa.array([None if word is None else len(word) > 9 for word in words]),
            "large": pa.array(words, pa.large_string()),
            "view": pa.array(words, pa.string_view()),
            "dictionary": pa.array([word and word[:2] for word in words]).dictionary_encode(),
            "runs": pc.run_end_encode(pa.array([row // 7 or None for row in range(rows)])),
            "list": pa.array(lists, pa.large_list(pa.int32())),
            "list_view": pa.array(lists, pa.list_view(pa.int32())).take(keys),
            "pair": pa.array(pairs, pa.list_(pa.field("item", pa.int32(), nullable=False), 2)),
            "struct": pa.array([word and {"w": word, "l": [word]} or None for word in words]),
        }
    )
    assert notes(write_ipc(table, compression=compression)) == ""
    expected = sorted(table.to_pylist(), key=lambda row: row["k"])
    assert pl.read_parquet(OUT).to_dicts() == expected


def test_dictionaries_that_grow_and_streams_that_follow_one_another():
    def batch(key, names):
        column = pa.DictionaryArray.from_arrays([len(names) - 1], names, ordered=True)
        return pa.record_batch({"k": [key], "size": column})

    table = pa.Table.from_batches([batch(2, ["s", "m"]), batch(1, ["s", "m", "l"])])
    stream = Path(write_ipc(table, opener=pa.ipc.new_stream, emit_dictionary_deltas=True))
    stream.write_bytes(stream.read_bytes() * 2)
    found = sort(stream)["size"].chunk(0)
    assert (found.to_pylist(), found.dictionary.to_pylist()) == (
        ["l", "l", "m", "m"],
        ["s", "m", "l"],
    )
    other = Path(write_ipc({"k": [1]}, "other", pa.ipc.new_stream))
    other.write_bytes(stream.read_bytes() + other.read_bytes())
    assert "schemas differ" in refusal(other)
    other.write_bytes(Path(write_ipc({"k": [1]})).read_bytes() * 2)
    assert "joined end to end" in refusal(other)


def test_a_file_from_polars():
    sizes = pl.Series(["l", "s", None], dtype=pl.Enum(["s", "m", "l"]))
    frame = pl.DataFrame({"k": [3, 1, 2], "size": sizes, "text": ["a long text for a view"] * 3})
    frame.write_ipc("in.arrow")
    sort("in.arrow")
    found = pl.read_parquet(OUT)
    assert found.schema == frame.schema and found.equals(frame.sort("k"))


def test_what_parquet_cannot_hold_is_refused_by_name():
    union = pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])])
    for array, words in [
        (pa.ListArray.from_arrays([0, 1], union), "no type for a union, as in its column v"),
        (pa.array([(1, 2, 3)], pa.month_day_nano_interval()), "interval with nanoseconds"),
        (pa.array([{}]), "struct without fields"),
        (pa.array([1]).cast(pa.date64()), "column v: a Date64 has a time of day"),
        (pa.array([2**62], pa.timestamp("s")), "column v: "),
    ]:
        assert words in refusal(write_ipc({"k": [1], "v": array}))
