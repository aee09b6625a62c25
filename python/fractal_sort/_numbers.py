"""Reading counts and sizes, such as ``1e6``, ``100k``, ``2GiB`` and ``50%``."""

import math
import numbers
import operator
import re
from fractions import Fraction
from typing import SupportsIndex

from . import _machine

#: More than any machine has, and small enough for the native part to add to.
_LARGEST = 2**62
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4, "p": 5}
_DIGITS = r"\d+(?:_\d+)*"
_QUANTITY = re.compile(
    rf"(?P<number>[+-]?(?:{_DIGITS}\.?\d*|\.\d+)(?:e[+-]?\d\d?)?)\s*"
    r"(?:(?P<prefix>[kmgtp])(?P<binary>i)?)?(?P<bytes>b|bytes?)?",
    re.IGNORECASE,
)


def count(name: str, value: object, least: int) -> int:
    """`value`, which must be a whole number."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(operator.index(value), _LARGEST)


def parse_count(text: str) -> int:
    """The whole number that `text` spells."""
    value, match = _quantity(text, "a number such as 5000, 100k or 1e6")
    if match["bytes"]:
        raise ValueError(f"{text!r} is a size in bytes, and this is a count")
    if re.fullmatch(r"\s*\d+\.\d{3}\s*", text):
        raise ValueError(f"the point in {text!r} may mark thousands or decimals; leave it out")
    if value.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number")
    return int(value)


def size(name: str, value: object) -> int:
    """The bytes of a number, or of a text such as ``2GB``."""
    if isinstance(value, str):
        try:
            value, _ = _quantity(value, "a size such as 500MB or 2GiB")
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real | SupportsIndex):
        raise TypeError(f"{name} must be a number of bytes or a size such as '2GB', not {value!r}")
    if isinstance(value, SupportsIndex):
        return count(name, value, least=1)
    if value < 1 or not value < math.inf:
        raise ValueError(f"{name} must be at least 1 byte and finite, not {float(value):g}")
    return count(name, math.floor(value), least=1)


def memory(value: object) -> int:
    """The bytes of a memory limit, which may be a share of what is available."""
    name = "the memory limit"
    if isinstance(value, str) and (share := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value)):
        if not 0 < Fraction(share[1]) <= 100:
            raise ValueError(f"{name} must be above 0% and at most 100%, not {value!r}")
        return _machine.memory_limit(share=Fraction(share[1]) / 100)
    if re.fullmatch(r"\s*0?\.\d*[1-9]\d*\s*", str(value)):
        raise ValueError(f"{name} {value} is less than a byte; write a share as '50%'")
    return size(name, value)


def _quantity(text: str, expected: str) -> tuple[Fraction, re.Match[str]]:
    plain = text.strip()
    # Without a unit there are no decimals, so a comma can only mark thousands.
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", plain):
        plain = plain.replace(",", "")
    if re.search(r"\d,\d", plain):
        raise ValueError(
            f"the comma in {text!r} may mark thousands or decimals; write it as 1500 or as 1.5"
        )
    match = _QUANTITY.fullmatch(plain)
    if not match:
        raise ValueError(f"{text!r} is not {expected}")
    unit = (1024 if match["binary"] else 1000) ** _POWERS[(match["prefix"] or "").casefold()]
    return Fraction(match["number"].replace("_", "")) * unit, match
