import random

import numpy as np
import pytest
from fractal_sort import _machine
from fractal_sort._numbers import count, memory, parse_count, size

UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "gi": 2**30}


def spelt(rng, thousandths):
    whole, part = divmod(thousandths, 1000)
    return rng.choice([f"{whole}.{part:03}0", f"{thousandths}e-3", f"{whole:_}.{part:03}E0"])


@pytest.mark.parametrize("seed", range(3))
def test_a_number_and_a_unit_multiply_exactly(seed):
    rng = random.Random(seed)
    for _ in range(1000):
        thousandths, unit = rng.randint(1, 10**6) * rng.choice([1, 1000]), rng.choice(list(UNITS))
        case = rng.choice([str.lower, str.upper, str.title])
        text = f" {spelt(rng, thousandths)}{rng.choice(['', ' '])}{case(unit)}"
        expected, rest = divmod(thousandths * UNITS[unit], 1000)
        if expected:
            assert size("it", text + case(rng.choice(["", "b"]))) == expected, text
        if rest:
            with pytest.raises(ValueError, match="not a whole number"):
                parse_count(text)
        else:
            assert parse_count(text) == parse_count(f"{expected:,}") == expected, text


@pytest.mark.parametrize("seed", range(3))
def test_any_text_gives_a_size_or_a_refusal(seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(3000):
        text = "".join(rng.choices("00119.,_e-+ kGib%٣", k=rng.randint(0, 6)))
        try:
            assert 1 <= memory(text) <= 2**62
            outcomes.add("read")
        except ValueError as error:
            assert str(error).startswith("the memory limit"), text
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_share_is_of_the_available_memory(monkeypatch):
    monkeypatch.setattr(_machine, "memory_limit", lambda share: int(8000 * share))
    assert [memory(text) for text in ["50%", " 12.5 % ", "100%"]] == [4000, 1000, 8000]


def test_pythons_numbers():
    assert {memory(value) for value in [2e9, 2 * 10**9, np.int64(2e9), np.float32(2e9)]} == {2e9}
    assert count("limit", 1e6, least=0) == 10**6
    with pytest.raises(TypeError):
        memory(True)


@pytest.mark.parametrize(
    ("read", "value", "words"),
    [
        (memory, "1,5GB", "thousands or decimals"),
        (memory, "1,500MB", "thousands or decimals"),
        (memory, 0.5, "write a share as '50%'"),
        (memory, "150%", "at most 100%"),
        (memory, "-1GB", "at least 1"),
        (memory, float("nan"), "finite"),
        (memory, float("inf"), "finite"),
        (parse_count, "128MB", "size in bytes"),
        (parse_count, "10.000", "thousands or decimals"),
        (parse_count, "10%", "such as 5000"),
    ],
)
def test_a_refusal_names_its_cause(read, value, words):
    with pytest.raises(ValueError, match=words):
        read(value)
