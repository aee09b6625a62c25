"""NumPy's arrays as Arrow's, without PyArrow."""

import importlib
from collections.abc import Iterator
from typing import Any

from . import _native

#: Rows are copied, so only this many at a time: the array may be mapped from a huge file.
_PART_ROWS = 1 << 16
#: Formats of Arrow's C interface.
_NUMBERS = {"i1": "c", "i2": "s", "i4": "i", "i8": "l", "f2": "e", "f4": "f", "f8": "g"}
_NUMBERS |= {"u1": "C", "u2": "S", "u4": "I", "u8": "L"}
_UNITS = {"s": "s", "ms": "m", "us": "u", "ns": "n"}


class _Part:
    def __init__(self, rows: Any) -> None:
        self._rows = rows

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        rows, names = self._rows, self._rows.dtype.names
        columns = [(name, rows[name]) for name in names] if names else [("", rows)]
        return _native.table(len(rows), [(name, *_column(values)) for name, values in columns])


def parts(array: Any) -> Iterator[object]:
    """An array is one column, or with a structured type one for each field."""
    if array.ndim != 1:
        raise TypeError(f"a NumPy array must have one dimension, and this has {array.ndim}")
    return (_Part(array[at : at + _PART_ROWS]) for at in range(0, len(array) or 1, _PART_ROWS))


def _column(values: Any) -> tuple[str, bytes | None, list[bytes]]:
    """The format, the bits of the rows that are not null, and the other buffers."""
    np = importlib.import_module("numpy")
    kind = values.dtype.kind
    if values.ndim != 1 or kind == "V":
        raise _unknown(values)
    is_null, values = np.ma.getmaskarray(values), np.asarray(values)
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if kind == "b":
        form, buffers = "b", [np.packbits(values, bitorder="little")]
    elif kind in "mM":
        is_null = is_null | np.isnat(values)
        form, buffers = _times(np, values)
    elif kind in "SUTO":
        items = [
            None if null else item for item, null in zip(values.tolist(), is_null, strict=True)
        ]
        if not all(isinstance(item, (bytes if kind == "S" else str) | None) for item in items):
            raise _unknown(values)
        is_null = np.array([item is None for item in items], bool)
        texts = [item.encode() if isinstance(item, str) else item or b"" for item in items]
        offsets = np.cumsum([0, *map(len, texts)], dtype="i8")
        form, buffers = "Z" if kind == "S" else "U", [offsets, np.frombuffer(b"".join(texts), "u1")]
    elif values.dtype.str[1:] in _NUMBERS:
        form, buffers = _NUMBERS[values.dtype.str[1:]], [values]
    else:
        raise _unknown(values)
    valid = np.packbits(~is_null, bitorder="little").tobytes() if is_null.any() else None
    return form, valid, [buffer.tobytes() for buffer in buffers]


def _times(np: Any, values: Any) -> tuple[str, list[Any]]:
    kind, (unit, _) = values.dtype.kind, np.datetime_data(values.dtype)
    if kind == "M" and unit in ("Y", "M", "W", "D"):
        days = np.where(np.isnat(values), 0, values.astype("M8[D]").view("i8"))
        if (days.astype("i4") == days).all():
            return "tdD", [days.astype("i4")]
    elif unit in ("W", "D", "h", "m", *_UNITS):
        unit = unit if unit in _UNITS else "s"
        form = f"ts{_UNITS[unit]}:" if kind == "M" else f"tD{_UNITS[unit]}"
        return form, [values.astype(f"{kind}8[{unit}]")]
    raise _unknown(values)


def _unknown(values: Any) -> TypeError:
    return TypeError(
        f"a NumPy array of {values.dtype} is not one of numbers, booleans, times or text; "
        "convert it first, as with pyarrow.array"
    )
