"""What the functions take as data, as parts that each have one of Arrow's capsules."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from . import _numpy


def parts(data: object) -> tuple[Iterator[object], bool]:
    """The parts of `data`, and whether the caller gave them one by one."""
    if (whole := _whole(data)) is not None:
        return whole, False
    if not isinstance(data, Iterable) or isinstance(data, str | bytes | Mapping):
        raise _not_arrow(data)
    return _each(data), True


def capsules(part: Any) -> object:
    """A stream's capsule, or else those of a schema and an array."""
    is_stream = hasattr(part, "__arrow_c_stream__")
    return part.__arrow_c_stream__() if is_stream else tuple(part.__arrow_c_array__())


def _each(given: Iterable[object]) -> Iterator[object]:
    for data in given:
        if (whole := _whole(data)) is None:
            raise _not_arrow(data)
        yield from whole


def _whole(data: Any) -> Iterator[object] | None:
    """The parts of one table. No library is imported, since whoever has its objects has done so."""
    kind = type(data)
    # Through its capsule, an exception in the generator behind a reader would arrive as text.
    if hasattr(kind, "read_next_batch") and hasattr(kind, "from_batches"):
        return _batches(data)
    if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        return iter([data])
    if "numpy" in sys.modules and isinstance(data, sys.modules["numpy"].ndarray):
        return _numpy.parts(data)
    # Polars' LazyFrame, and PyArrow's Dataset and Scanner.
    for method in ("collect_batches", "scanner", "to_reader"):
        if hasattr(kind, method):
            return _whole(getattr(data, method)())
    return None


def _batches(reader: Any) -> Iterator[object]:
    yield reader.from_batches(reader.schema, [])
    yield from reader


def _not_arrow(data: object) -> TypeError:
    kind = type(data).__name__
    hint = "; make a table of it, as with pyarrow.table" if isinstance(data, Mapping) else ""
    return TypeError(
        f"an object of type {kind} has no __arrow_c_stream__ or __arrow_c_array__ method{hint}"
    )
