"""Random tables as each library makes, writes, reads and compares them.

Each has a key `k`, with ties, and its rows' numbers in `row`.
"""

import datetime
import decimal
import math

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

FLOATS = [0.0, -0.0, math.nan, math.inf, -math.inf, 1.5, -0.1]
WORDS = ["", "a", "Zürich", "東京", "a value that is too long to be inline", "z"]
NAMES = ["c{}", "Trip {}", "a.b{}", "größe,{}", 'q"{}']
#: What may stand for a type at the top. PyArrow's writer can fail on these within other types.
AT_THE_TOP = {
    pa.string(): pa.string_view(),
    pa.binary(): pa.binary_view(),
    pa.large_string(): pa.dictionary(pa.int16(), pa.string()),
}


def names(rng):
    return [rng.choice(NAMES).format(number) for number in range(rng.randint(1, 5))]


def keys(rng, rows):
    return [rng.randint(-5, 5) for _ in range(rows)]


def with_nulls(rng, draw):
    share = rng.choice([0, 0, 0.2, 0.2, 1])
    return lambda: None if rng.random() < share else draw()


def decimals(rng, precision):
    most = 10**precision - 1
    return lambda: decimal.Decimal(f"{rng.choice([most, -most, rng.randint(-most, most)])}e-2")


def integers(rng, low, high):
    return lambda: rng.choice([low, high, rng.randint(low, high)])


def arrow_leaf(rng):
    bits, unit = rng.choice([8, 16, 32, 64]), rng.choice(["s", "ms", "us", "ns"])
    precision = rng.choice([3, 9, 10, 18, 19, 28, 38])
    time = pa.time32(unit) if unit in ("s", "ms") else pa.time64(unit)
    texts = [pa.string(), pa.large_string()]
    binaries = [pa.binary(), pa.large_binary()]
    return rng.choice(
        [
            (
                pa.type_for_alias(f"int{bits}"),
                integers(rng, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1),
            ),
            (pa.type_for_alias(f"uint{bits}"), integers(rng, 0, 2**bits - 1)),
            (pa.type_for_alias(f"float{max(bits, 16)}"), lambda: rng.choice(FLOATS)),
            (pa.bool_(), lambda: rng.random() < 0.5),
            (pa.null(), lambda: None),
            (rng.choice(texts), lambda: rng.choice(WORDS)),
            (rng.choice(binaries), lambda: rng.randbytes(rng.choice([0, 2, 20]))),
            (pa.binary(3), lambda: rng.randbytes(3)),
            (pa.decimal128(precision, 2), decimals(rng, precision)),
            (pa.decimal256(precision * 2, 2), decimals(rng, precision * 2)),
            (
                rng.choice([pa.date32(), pa.date64()]),
                lambda: datetime.date(rng.randint(1, 9999), 2, 3),
            ),
            (time, integers(rng, 0, 86_399)),
            (pa.timestamp(unit, rng.choice([None, "UTC", "Asia/Tokyo"])), integers(rng, -9, 2**31)),
            (pa.duration(unit), integers(rng, -9, 2**31)),
        ]
    )


def polars_leaf(rng):
    unit, precision = rng.choice(["ms", "us", "ns"]), rng.choice([3, 18, 20, 38])
    return rng.choice(
        [
            (rng.choice([pl.Int8, pl.Int16, pl.Int32, pl.Int64]), integers(rng, -128, 127)),
            (rng.choice([pl.UInt8, pl.UInt16, pl.UInt32]), integers(rng, 0, 255)),
            (pl.UInt64, integers(rng, 0, 2**64 - 1)),
            (rng.choice([pl.Float32, pl.Float64]), lambda: rng.choice(FLOATS)),
            (pl.Boolean, lambda: rng.random() < 0.5),
            (pl.Null, lambda: None),
            (pl.String, lambda: rng.choice(WORDS)),
            (pl.Categorical, lambda: rng.choice(WORDS)),
            (pl.Enum(rng.sample(WORDS, len(WORDS))), lambda: rng.choice(WORDS[1:])),
            (pl.Binary, lambda: rng.randbytes(rng.choice([0, 2, 20]))),
            (pl.Decimal(precision, 2), decimals(rng, precision)),
            (pl.Date, lambda: datetime.date(rng.randint(1, 9999), 2, 3)),
            (pl.Time, lambda: datetime.time(rng.randint(0, 23), 1, 2, 3)),
            (pl.Datetime(unit, rng.choice([None, "Asia/Tokyo"])), integers(rng, -9, 2**40)),
            (pl.Duration(unit), integers(rng, -9, 2**40)),
        ]
    )


def nested(rng, leaf, lists, pair, struct, depth=2):
    """A type, and what draws its values. The other arguments make a library's types."""
    shape = rng.choice(["leaf"] * 4 + ["list", "struct", "pair"]) if depth else "leaf"
    if shape == "leaf":
        kind, draw = leaf(rng)
        return kind, with_nulls(rng, draw)
    (one, first), (other, second) = (
        nested(rng, leaf, lists, pair, struct, depth - 1) for _ in "ab"
    )
    kind, draw = {
        "list": (lists(one), lambda: [first() for _ in range(rng.randint(0, 3))]),
        "struct": (struct({"a": one, "b": other}), lambda: {"a": first(), "b": second()}),
        "pair": pair(one, first),
    }[shape]
    return kind, with_nulls(rng, draw)


class PyArrow:
    def make(self, rng, rows):
        def pair(kind, draw):
            return pa.map_(pa.string(), kind), lambda: [("x", draw()), ("y", draw())]

        columns = {"k": pa.array(keys(rng, rows), pa.int8()), "row": pa.array(range(rows), "int64")}
        for name in names(rng):
            kind, draw = nested(
                rng, arrow_leaf, rng.choice([pa.list_, pa.large_list]), pair, pa.struct
            )
            kind = rng.choice([kind, AT_THE_TOP.get(kind, kind)])
            columns[name] = pa.array([draw() for _ in range(rows + 3)], kind)[3:]
        columns["uuid"] = pa.array([rng.randbytes(16) for _ in range(rows)], pa.uuid())
        fields = [
            pa.field(
                name,
                column.type,
                column.null_count > 0 or column.type == pa.null() or rng.random() < 0.7,
                rng.choice([None, {"PARQUET:field_id": str(number)}, {"unit": "m"}]),
            )
            for number, (name, column) in enumerate(rng.sample(list(columns.items()), len(columns)))
        ]
        schema = pa.schema(fields, rng.choice([None, {"origin": "ü"}, {"model": b"\x80\xff"}]))
        return pa.table([columns[name] for name in schema.names], schema)

    def write(self, rng, table, path):
        choices = {
            "compression": ["none", "snappy", "zstd"],
            "data_page_version": ["1.0", "2.0"],
            "row_group_size": [None, 17],
            "store_decimal_as_integer": [False, True],
            "store_schema": [True, True, False],
            "use_compliant_nested_type": [True, False],
            "use_deprecated_int96_timestamps": [False, False, True],
            "use_dictionary": [True, False],
            "write_page_checksum": [False, True],
        }
        pq.write_table(table, path, **{name: rng.choice(of) for name, of in choices.items()})

    def read(self, path):
        return pq.read_table(path)

    def give(self, table):
        return table

    def take(self, stream):
        return pa.table(stream)

    def column(self, table, name):
        return table[name].to_pylist()

    def names(self, table):
        return table.column_names

    def assert_reordered(self, before, after, order):
        after.validate(full=True)
        assert after.schema.equals(before.schema, check_metadata=True)
        rows = before.to_pylist()
        # As text, NaN equals itself and the two zeros differ.
        assert list(map(str, after.to_pylist())) == [str(rows[row]) for row in order]


class Polars:
    def make(self, rng, rows):
        def pair(kind, draw):
            return pl.Array(kind, 2), lambda: [draw(), draw()]

        columns = [pl.Series("k", keys(rng, rows + 3)), pl.Series("row", range(-3, rows))]
        for name in names(rng):
            kind, draw = nested(rng, polars_leaf, pl.List, pair, pl.Struct)
            # Polars makes nested values reliably only from Arrow's.
            model = pa.table(pl.DataFrame(schema={name: kind})).schema[0].type
            values = pa.array([draw() for _ in range(rows + 3)], self.plain(model))
            columns.append(pl.Series(name, values).cast(kind, strict=False))
        return pl.DataFrame(rng.sample(columns, len(columns)))[3:]

    def plain(self, kind):
        if pa.types.is_struct(kind):
            return pa.struct({field.name: self.plain(field.type) for field in kind})
        if pa.types.is_nested(kind):
            return pa.large_list(self.plain(kind.value_type))
        return pa.string() if pa.types.is_dictionary(kind) else kind

    def write(self, rng, frame, path):
        codec, rows = rng.choice(["uncompressed", "lz4", "zstd"]), rng.choice([None, 17])
        frame.write_parquet(path, compression=codec, row_group_size=rows)

    def read(self, path):
        return pl.read_parquet(path)

    def give(self, frame):
        return frame

    def take(self, stream):
        return pl.DataFrame(stream)

    def column(self, frame, name):
        return frame[name].to_list()

    def names(self, frame):
        return frame.columns

    def assert_reordered(self, before, after, order):
        assert after.schema == before.schema
        rows = before.rows()
        assert list(map(str, after.rows())) == [str(rows[row]) for row in order]


class Pandas:
    def make(self, rng, rows):
        def drawn(values):
            return [rng.choice(values) for _ in range(rows)]

        numbers = drawn(range(-99, 99))
        times = pd.to_datetime(numbers, unit="D").as_unit(rng.choice(["s", "ms", "us", "ns"]))
        makers = [
            lambda: np.array(numbers).astype(rng.choice(["i1", "i4", "u8", "f2", "f4", "?"])),
            lambda: np.array(drawn(FLOATS)),
            lambda: pd.array(drawn([0, 1, None]), rng.choice(["Int16", "UInt64", "boolean"])),
            lambda: pd.array(drawn([*WORDS, None]), rng.choice(["str", "string", object])),
            lambda: pd.Categorical(
                drawn([*WORDS[1:], None]), rng.sample(WORDS, 6), rng.random() < 0.5
            ),
            lambda: pd.Categorical(drawn([3, 1, 2]), [3, 9, 1, 2], rng.random() < 0.5),
            lambda: times.tz_localize(rng.choice([None, "UTC", "Asia/Tokyo"])),
            lambda: times - times.min(),
            lambda: times.to_period("M"),
            lambda: pd.IntervalIndex.from_arrays(numbers, [100] * rows),
            lambda: drawn([decimal.Decimal("1.25"), None]),
            lambda: drawn([[1, 2], [], None]),
        ]
        columns = {name: rng.choice(makers)() for name in names(rng)}
        frame = pd.DataFrame({"k": np.array(keys(rng, rows), int), "row": range(rows), **columns})
        start, step = rng.randint(-9, 9), rng.choice([1, 3, -2])
        frame.index = rng.choice(
            [
                frame.index,
                frame.index.rename("id"),
                pd.RangeIndex(start, start + rows * step, step, name=rng.choice([None, "id"])),
                pd.Index(drawn(WORDS), "str", name="label"),
                pd.MultiIndex.from_arrays([numbers, times], names=["number", None]),
            ]
        )
        frame.attrs = rng.choice([{}, {"source": "test"}])
        return frame

    def write(self, rng, frame, path):
        frame.to_parquet(path, row_group_size=rng.choice([None, 17]))

    def read(self, path):
        return pd.read_parquet(path)

    def give(self, frame):
        return frame

    def take(self, stream):
        return pd.DataFrame.from_arrow(stream)

    def column(self, frame, name):
        return frame[name].tolist()

    def names(self, frame):
        return list(frame.columns)

    def assert_reordered(self, before, after, order):
        expected, index = before.iloc[order], before.index
        if isinstance(index, pd.RangeIndex) and (index.name, index.start, index.step) == (
            None,
            0,
            1,
        ):
            expected = expected.reset_index(drop=True)
        pd.testing.assert_frame_equal(after, expected, check_exact=True, check_freq=False)
        assert after.attrs == before.attrs


DUCKDB_LEAVES = [
    *(f"(# % 100)::{kind}" for kind in ["TINYINT", "USMALLINT", "INTEGER", "HUGEINT"]),
    *(
        f"((# % 1999)::INT * 0.05 - 50)::DECIMAL({precision}, 2)"
        for precision in [4, 9, 18, 20, 38]
    ),
    *(
        f"['nan', '-0.0', '0', 'inf', '0.1'][1 + (# % 5)::INT]::{kind}"
        for kind in ["FLOAT", "DOUBLE"]
    ),
    *(
        f"make_timestamp((# >> 14)::BIGINT)::{kind}"
        for kind in [
            "DATE",
            "TIME",
            "TIMESTAMP",
            "TIMESTAMP_S",
            "TIMESTAMP_MS",
            "TIMESTAMP_NS",
            "TIMESTAMPTZ",
        ]
    ),
    "#",
    "# % 2 = 0",
    "repeat('ü', (# % 20)::INT)",
    "encode(#::VARCHAR)",
    "md5(#::VARCHAR)::UUID",
    "to_json({a: # % 9})",
    "['b', 'a'][1 + (# % 2)::INT]::ENUM('c', 'b', 'a')",
    "to_months((# % 30)::INT) + to_days((# % 40)::INT) + to_milliseconds(# % 999)",
    "'01:02:03+00'::TIMETZ",
]


class DuckDB:
    """A table is the name of one in the connection."""

    def __init__(self):
        self.connection, self.tables = duckdb.connect(config={"threads": 1}), 0

    def store(self, relation):
        self.tables += 1
        relation.create(f"t{self.tables}")
        return f"t{self.tables}"

    def value(self, rng, depth=2):
        number = f"hash(range, {rng.randrange(1000)})"
        shape = rng.choice(["#"] * 5 + ["[@, @][:(# % 3)::INT]", "{a: @, b: ~}", "map(['x'], [@])"])
        if shape == "#" or not depth:
            value = rng.choice(DUCKDB_LEAVES).replace("#", number)
        else:
            value = shape.replace("#", number)
            for mark in "@~":
                value = value.replace(mark, self.value(rng, depth - 1))
        return f"CASE WHEN {number} // 7 % 5 >= {rng.choice([0, 0, 1, 1, 5])} THEN {value} END"

    def make(self, rng, rows):
        columns = [f"(hash(range, {rng.randrange(1000)}) % 11)::INT AS k", "range AS row"]
        columns += [f"{self.value(rng)} AS {quoted(name)}" for name in names(rng)]
        rng.shuffle(columns)
        return self.store(self.connection.sql(f"SELECT {', '.join(columns)} FROM range({rows})"))

    def write(self, rng, table, path):
        options = rng.choice(
            ["", ", FIELD_IDS 'auto'", ", PARQUET_VERSION v2", ", COMPRESSION zstd"]
        )
        self.connection.execute(f"COPY {table} TO ? (FORMAT parquet{options})", [str(path)])

    def read(self, path):
        return self.store(self.connection.read_parquet(str(path)))

    def give(self, table):
        return self.connection.cursor().table(table)

    def take(self, stream):
        return self.store(self.connection.from_arrow(stream))

    def column(self, table, name):
        return [value for (value,) in self.connection.table(table).select(name).fetchall()]

    def names(self, table):
        return self.connection.table(table).columns

    def assert_reordered(self, before, after, order):
        def rows(query):
            return self.connection.sql(query).fetchall()

        assert rows(f"DESCRIBE {after}") == rows(f"DESCRIBE {before}")
        old, new = (rows(f"SELECT COLUMNS(*)::VARCHAR FROM {table}") for table in (before, after))
        assert new == [old[row] for row in order]


def quoted(name):
    return '"' + name.replace('"', '""') + '"'
