import datetime
import decimal
import math
import random

import pyarrow as pa
import pytest

pytest.register_assert_rewrite("libraries")

FLOATS = [0.0, -0.0, math.nan, -math.nan, math.inf, -math.inf, 1.5, -1.5, 5e-324]
WORDS = ["", "a", "a\0", "ab", "Zürich", "東京", "a long start that is shared", "z"]
VALUES = {
    pa.int8(): lambda rng: rng.randint(-128, 127),
    pa.uint64(): lambda rng: rng.choice([0, 2**63, 2**64 - 1, rng.getrandbits(64)]),
    pa.float32(): lambda rng: rng.choice(FLOATS),
    pa.float64(): lambda rng: rng.choice([*FLOATS, rng.gauss(0, 1)]),
    pa.bool_(): lambda rng: rng.random() < 0.5,
    pa.string(): lambda rng: rng.choice(WORDS) + rng.choice(WORDS),
    pa.large_binary(): lambda rng: rng.randbytes(rng.randint(0, 2)),
    pa.binary(3): lambda rng: bytes(rng.choices([0, 1, 255], k=3)),
    pa.date32(): lambda rng: datetime.date(2024, 1, rng.randint(1, 9)),
    pa.timestamp("us", "Asia/Tokyo"): lambda rng: rng.randint(-50, 50),
    pa.decimal128(30, 2): lambda rng: decimal.Decimal(rng.randint(-9, 9) * 10**20),
    pa.struct([("x", pa.float64()), ("y", pa.string())]): lambda rng: {
        "x": rng.choice([*FLOATS, None]),
        "y": rng.choice(WORDS),
    },
}


@pytest.fixture
def random_table():
    """A table of every key type, with nulls, in chunks at odd offsets, and with its row numbers."""

    def make(seed, rows):
        rng = random.Random(seed)

        def column(kind):
            values = [None if rng.random() < 0.1 else VALUES[kind](rng) for _ in range(rows + 3)]
            array, cut = pa.array(values, kind)[3:], rng.randint(0, rows)
            return pa.chunked_array([array[:cut], array[cut:]], kind)

        columns = {f"c{number}": column(kind) for number, kind in enumerate(VALUES)}
        return pa.table({**columns, "row": pa.array(range(rows), pa.uint64())})

    return make


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
