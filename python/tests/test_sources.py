import pickle
import subprocess
import sys

import fractal_sort
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

TABLE = pa.table({"k": [3, 1, 2], "name": ["c", "a", "b"]})


def sort(*arguments, **options):
    table = pa.table(fractal_sort.sort(*arguments, **options))
    table.validate(full=True)
    return table


def test_the_schema_comes_back_byte_for_byte():
    odd = {b"\xfe\0": b"\x80\x04\xff", b"": b""}
    kinds = {
        "k": pa.int8(),
        "sorted": pa.map_(pa.string(), pa.int8(), keys_sorted=True),
        "list": pa.list_(pa.field("mine", pa.int8(), metadata=odd)),
    }
    schema = pa.schema([pa.field(name, kind, metadata=odd) for name, kind in kinds.items()], odd)
    table = pa.table([[2, 1], [[("a", 1)], []], [[1], None]], schema)
    stream = fractal_sort.sort(table, "k")
    assert pa.schema(stream).serialize() == schema.serialize()
    assert pa.table(stream).equals(table.take([1, 0]), check_metadata=True)


def test_later_batches_may_differ_only_harmlessly():
    def table(item="item", nullable=True, metadata=None):
        field = pa.field("l", pa.list_(pa.field(item, pa.int8())), nullable, metadata)
        return pa.table([[[1]]], pa.schema([field]))

    assert sort([table(), table("element"), table(nullable=False)]).num_rows == 3
    for parts, words in [
        ([table(nullable=False), table()], "without nulls"),
        ([table(), table(metadata={"unit": "m"})], 'other metadata on the column "l"'),
        ([TABLE, TABLE.select(["k"])], "no more columns"),
    ]:
        with pytest.raises(ValueError, match=words):
            sort(parts, parts[0].column_names)


def test_polars_null_columns_at_any_depth():
    frame = pl.DataFrame({"k": [2, 1], "n": None, "l": [[None], []], "s": [{"n": None}, None]})
    for keys in ["k", "n, s.n, k"]:
        assert pl.DataFrame(fractal_sort.sort(frame, keys)).equals(frame.reverse())


def test_slices_of_nested_types():
    deep = pa.array([{"a": {"b": {"x": row}}} if row % 4 else None for row in range(21)])[1:]
    tags = pa.array([0, 1] * 5, pa.int8())
    columns = {
        "k": range(10, 0, -1),
        "struct": deep[10:],
        "pairs": pa.FixedSizeListArray.from_arrays(deep, 2),
        "lists": pa.ListArray.from_arrays(range(5, 16), deep),
        "union": pa.UnionArray.from_sparse(tags, [deep[:10], deep[5:15]]),
        "no text": pa.ListArray.from_arrays([0] * 11, pa.array(["a", "b"])[2:]),
    }
    table = pa.table(columns)[3:9]
    for source in [table, table.to_struct_array().chunk(0)]:
        assert sort(source, "k").to_pylist() == table.to_pylist()[::-1]


def test_a_field_of_a_struct_is_null_where_the_struct_is():
    inner = [pa.array([2, 0, 1]), pa.nulls(3), pa.RunEndEncodedArray.from_arrays([1, 3], [9, 5])]
    column = pa.StructArray.from_arrays(inner, ["x", "n", "r"], mask=pa.array([False, True, False]))
    for keys in ["s.x", "s.n, s.x", "s.r", "s"]:
        order = fractal_sort.sort_indices(pa.table({"s": column}), keys)
        assert list(order) == [2, 0, 1], keys


def test_nesting_has_a_limit():
    def nested(levels):
        column = pa.array([2, 1])
        for _ in range(levels):
            column = pa.StructArray.from_arrays([column], ["a"])
        return pa.table({"s": column})

    assert sort(nested(62), "s") == nested(62).take([1, 0])
    with pytest.raises(ValueError, match="nested more than 64 deep"):
        fractal_sort.sort(nested(500), "s")


def test_lazy_frames_and_datasets(tmp_path):
    for row in range(3):
        pq.write_table(TABLE[row : row + 1], tmp_path / f"{row}.parquet")
    dataset, lazy = ds.dataset(tmp_path), pl.DataFrame(TABLE).lazy()
    for source in [dataset, dataset.scanner(), lazy, [lazy[:1], lazy[1:]]]:
        assert sort(source, "k").to_pydict() == TABLE.take([1, 2, 0]).to_pydict()
        assert list(fractal_sort.sort_indices(source, "k")) == [1, 2, 0]
    assert sort(lazy[:0], "k").column_names == TABLE.column_names


@pytest.mark.parametrize(
    "dtype",
    [
        *"?bBhHiIqQefd",
        ">i4",
        "U3",
        "S3",
        "T",
        "M8[D]",
        "M8[M]",
        "M8[h]",
        "M8[ns]",
        "m8[D]",
        "m8[us]",
    ],
)
def test_numpy_arrays_sort_as_numpy_does(dtype):
    array = np.random.default_rng(0).integers(0, 100, 140_000)
    array = array.astype(dtype)[::-2]
    if array.dtype.kind in "fmM":
        array[::9] = "nan" if array.dtype.kind == "f" else "NaT"
    assert np.array_equal(fractal_sort.sort_indices(array), np.argsort(array, kind="stable"))
    found = sort(array[:50]).column(0).to_numpy().astype(dtype)
    np.testing.assert_array_equal(found, np.sort(array[:50]))


def test_numpy_records_masks_and_objects():
    records = np.array([(2, "b"), (1, "é")], [("k", "i2"), ("name", "U1")])
    assert sort(records, "k").to_pydict() == {"k": [1, 2], "name": ["é", "b"]}
    assert sort(np.ma.array([1, 3, 2], mask=[1, 0, 0])).column(0).to_pylist() == [2, 3, None]
    assert sort(np.array(["b", None, ""], object)).column(0).to_pylist() == ["", "b", None]
    assert sort(np.array([], "f4")).schema.types == [pa.float32()]
    for array in [np.eye(2), np.array([1j]), np.array([1, "a"], object), np.array([1], "m8[Y]")]:
        with pytest.raises(TypeError, match="a NumPy array"):
            fractal_sort.sort(array)


def test_indices_go_where_indices_are_used():
    order = fractal_sort.sort_indices(TABLE, "k")
    assert TABLE.take(order)["k"].to_pylist() == [1, 2, 3]
    assert TABLE.to_pandas().iloc[order]["k"].tolist() == [1, 2, 3]
    assert pl.DataFrame(TABLE)[order]["k"].to_list() == [1, 2, 3]
    assert ["cab"[row] for row in order] == ["a", "b", "c"]
    assert pa.Array._import_from_c_capsule(*order.__arrow_c_array__()).to_pylist() == [1, 2, 0]
    assert pa.array(order[::-1]).to_pylist() == [0, 2, 1]
    assert pa.array(order + 1).to_pylist() == [2, 3, 1]
    assert type(order.max()) is np.uint64
    assert pickle.loads(pickle.dumps(order)).tolist() == [1, 2, 0]


def test_indices_are_true_unless_empty_and_can_be_hashed():
    orders = [fractal_sort.sort_indices(TABLE[:rows], "k") for rows in range(4)]
    assert [bool(order) for order in orders] == [False, True, True, True]
    assert len(set(orders)) == 4
    assert not orders[1] > 0


WITHOUT_NUMPY = """
import sys
sys.modules["numpy"] = None
import fractal_sort, polars
order = fractal_sort.sort_indices(polars.Series([3, 1, 2]))
print(list(order), order[-1], order[:2], polars.Series(order).to_list())
"""


def test_indices_are_a_sequence_without_numpy():
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_NUMPY], text=True)
    assert said.strip() == "[1, 2, 0] 0 [1, 2] [1, 2, 0]"
