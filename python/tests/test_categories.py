import fractal_sort
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

SIZES = ["small", "unused", "medium", "large"]


def sort(*arguments, **options):
    table = pa.table(fractal_sort.sort(*arguments, **options))
    table.validate(full=True)
    return table


def ordered(*names, index="int64"):
    indices = pa.array(range(len(names)), index)
    column = pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string()), ordered=True)
    return pa.record_batch({"size": column, "k": indices})


def test_an_ordered_categorical_sorts_by_its_categories():
    values = ["large", "small", None, "medium"] * 30_000
    frame = pd.DataFrame({"size": pd.Categorical(values, SIZES, ordered=True)})
    found = sort(frame, "size", memory_limit="1MB").to_pandas()
    pd.testing.assert_frame_equal(found, frame.sort_values("size", ignore_index=True))


@pytest.mark.parametrize("options", [{}, {"memory_limit": "2MB"}, {"limit": 3}, {"limit": 0}])
@pytest.mark.parametrize("is_ordered", [False, True])
def test_categories_keep_their_order_and_those_that_no_row_has(options, is_ordered):
    rng, rows = np.random.default_rng(0), 150_000
    frame = pd.DataFrame({"k": rng.permutation(rows)})
    for name, categories in [("few", SIZES), ("many", rng.permutation(9000).astype(str))]:
        codes = rng.integers(-1, len(categories) - 1, rows)
        frame[name] = pd.Categorical.from_codes(codes, categories, ordered=is_ordered)
    expected = frame.sort_values("k", ignore_index=True)[: options.get("limit")]
    pd.testing.assert_frame_equal(sort(frame, "k", **options).to_pandas(), expected)


def test_categories_of_an_extension_type():
    frame = pd.DataFrame({"k": [30, 1, 12]})
    frame["bin"] = pd.cut(frame["k"], [0, 9, 20, 50])
    found = sort(frame, "bin")
    assert found.schema == pa.table(frame).schema
    assert found == pa.table(frame).take([1, 2, 0])


def test_ordered_categories_within_other_types():
    sizes = pa.DictionaryArray.from_arrays([3, 0, 2], SIZES, ordered=True)
    columns = {
        "s": pa.StructArray.from_arrays([sizes], ["size"]),
        "l": pa.ListArray.from_arrays([0, 1, 2, 3], sizes),
    }
    table = pa.table(columns)
    for key in ["s", "s.size", "l"]:
        found = sort(table, key)
        assert found == table.take([1, 2, 0])
        assert found["l"].chunk(0).values.dictionary.to_pylist() == SIZES
    frame = pl.DataFrame({"size": pl.Series(sizes.to_pylist(), dtype=pl.Enum(SIZES))})
    frame = frame.select(s=pl.struct("size"))
    assert pl.DataFrame(fractal_sort.sort(frame, "s.size")).equals(frame[[1, 2, 0]])


def test_a_null_among_the_categories_is_a_null():
    assert sort(ordered("s", None, "l"), "size")["size"].to_pylist() == ["s", "l", None]


def test_a_keys_categories_may_grow_only_at_the_end():
    found = sort([ordered(), ordered("s", "m"), ordered("m", "l"), ordered("s", "l")], "size")
    assert found["size"].to_pylist() == ["s", "s", "m", "m", "l", "l"]
    for later in [ordered("s", "m", "l"), ordered("l", "m")]:
        with pytest.raises(ValueError, match='ordered categories of "size" differ between batches'):
            sort([ordered("m", "l"), later], "size")


def test_other_columns_categories_get_an_order_that_all_batches_agree_with():
    found = sort([ordered("m", "xl"), ordered("s", "m", "l", "xl")], "k")["size"]
    assert found.to_pylist() == ["m", "s", "xl", "m", "l", "xl"]
    assert found.chunk(0).dictionary.to_pylist() == ["s", "m", "l", "xl"]
    with pytest.raises(ValueError, match="opposite orders"):
        sort([ordered("s", "m"), ordered("m", "s")], "k")


def test_more_values_than_the_indices_can_tell_apart():
    batches = [ordered(*(f"{part} {n}" for n in range(100)), index="int8") for part in "abc"]
    with pytest.raises(ValueError, match="too many for indices of Int8"):
        sort(batches, "k")
    schema = pa.schema({"size": pa.dictionary(pa.int8(), pa.string()), "k": pa.int8()})
    found = sort([batch.cast(schema) for batch in batches], "k")
    assert found.schema == schema
    assert found["size"].to_pylist() == [f"{part} {n}" for n in range(100) for part in "abc"]
