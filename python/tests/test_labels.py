import fractal_sort
import pandas as pd
import pyarrow as pa
import pytest

KEYS = [5, 3, 4, 1, 2, 0]


def frame(index=None):
    return pd.DataFrame({"k": KEYS}, index=index)


def sort(data, **options):
    return pa.table(fractal_sort.sort(data, "k", **options)).to_pandas()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(6, name="id"),
        pd.RangeIndex(100, 106),
        pd.RangeIndex(9, -9, -3),
        pd.RangeIndex(1, 7, name=7),
        pd.Index(list("abcdef"), name="label"),
    ],
)
@pytest.mark.parametrize("limit", [None, 0, 2])
def test_each_row_keeps_its_label(index, limit):
    data = frame(index)
    table, expected = pa.table(data), data.sort_values("k")[:limit]
    expected.index.name = table.to_pandas().index.name
    for source in [data, table, table.to_batches(4), table.to_reader(2), [data[:2], data[2:]]]:
        pd.testing.assert_frame_equal(sort(source, limit=limit), expected)


def test_an_index_with_a_columns_name():
    data = frame(pd.RangeIndex(1, 7, name="k"))
    pd.testing.assert_frame_equal(sort(data), data.iloc[[5, 3, 4, 1, 2, 0]])


def test_the_default_index_stays_the_default():
    data = frame()
    for source in [data, [data[:2], data[2:]], [data[:2], data[2:].reset_index(drop=True)]]:
        assert pa.table(fractal_sort.sort(source, "k")).column_names == ["k"]
        pd.testing.assert_frame_equal(sort(source), data.sort_values("k", ignore_index=True))


def test_each_frame_brings_its_own_labels():
    data = frame()
    for parts in [[data[:2], data[4:]], [data[1:], data[1:]]]:
        pd.testing.assert_frame_equal(sort(parts), pd.concat(parts).sort_values("k", kind="stable"))


def test_a_range_that_does_not_fit_the_rows_labels_none():
    table = pa.table(frame(pd.RangeIndex(100, 106)))
    assert sort(table[2:]).index.tolist() == [0, 1, 2, 3]
    assert sort(pa.concat_tables([table] * 2), limit=6).index.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("text", [b"\xff", b"[]", b'{"index_columns": [{"kind": "range"}]}'])
def test_metadata_that_pandas_did_not_write_is_left_alone(text):
    table = pa.table({"k": KEYS}, metadata={"pandas": text})
    assert pa.table(fractal_sort.sort(table)).schema.equals(table.schema, check_metadata=True)
