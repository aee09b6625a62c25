"""Sort any Arrow table, on all cores and under any memory limit.

>>> table = pa.table(fractal_sort.sort(data, [("day", "descending"), "city"], memory_limit="2GB"))
>>> order = fractal_sort.sort_indices(data, "city")
"""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from . import _keys, _native, _options

__all__ = ["sort", "sort_indices"]

__version__: str = _native.VERSION

_Key = str | tuple[str, str] | tuple[str, str, str]
_Keys = _Key | Sequence[_Key] | Mapping[str, str | tuple[str, str]]


class _SortedStream:
    """Sorted rows, for whatever reads Arrow's stream capsule. They can be read once."""

    def __init__(self, native: _native.Sorted) -> None:
        self._native = native

    def __arrow_c_schema__(self) -> object:
        return self._native.schema()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._native.stream()


class _Indices:
    """Row numbers, as an Arrow array of ``uint64`` that NumPy reads too. Neither copies it."""

    def __init__(self, native: _native.Indices) -> None:
        self._native = native

    def __len__(self) -> int:
        return self._native.span()[1]

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        return self._native.array()

    @property
    def __array_interface__(self) -> dict[str, object]:
        address, length = self._native.span()
        typestr = "<u8" if sys.byteorder == "little" else ">u8"
        return {"version": 3, "shape": (length,), "typestr": typestr, "data": (address, True)}


def sort(
    data: object,
    keys: _Keys | None = None,
    *,
    limit: int | None = None,
    memory_limit: float | str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    threads: int | None = None,
) -> _SortedStream:
    """Read all of ``data``, and return its rows in PyArrow's order, equal ones as they came.

    Args:
        data: Anything with Arrow's stream or array capsule, such as a table of PyArrow, Polars,
            pandas, DuckDB or DataFusion; or an iterable of such things with the same columns.
        keys: A column's name, or a list of names, of ``(name, order)`` or of
            ``(name, order, null_placement)``. The order is ``"ascending"`` or ``"descending"``, and
            the placement ``"at_end"`` (the default) or ``"at_start"``. NaN lies beside the nulls.
            Or a mapping of names to orders, or SQL's ``"day desc, address.city"``.
            Data of one column needs none.
        limit: Return only this many of the first rows.
        memory_limit: Bytes, a size such as ``"2GB"``, or a share of the available memory such as
            ``"50%"``. Rows that do not fit go to disk.
        temp_dir: Where they go. The default is the system's temporary folder.
        threads: The default is one for each core.

    Returns:
        A stream with the schema and metadata of ``data``, which can be read once: by
        ``pyarrow.table``, ``polars.DataFrame`` or a DuckDB query, for example.

    Raises:
        KeyError: A key names no column. It is a ``ValueError`` too.
        TypeError: ``data`` is not Arrow's, or an argument has the wrong type.
        MemoryError: ``memory_limit`` is too small for a few rows.
        OSError: The disk is full, or ``temp_dir`` cannot be used.
    """
    settings = _options.settings(limit, memory_limit, temp_dir, threads)
    source = _source(data)
    return _SortedStream(source.sort(_keys.from_python(keys, source.columns()), settings))


def sort_indices(
    data: object,
    keys: _Keys | None = None,
    *,
    limit: int | None = None,
    memory_limit: float | str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    threads: int | None = None,
) -> _Indices:
    """Return the numbers of the rows of ``data`` in the order in which :func:`sort` gives them.

    The arguments are those of :func:`sort`. The result is an Arrow array of ``uint64``, for
    ``pyarrow.array`` or ``numpy.asarray``. It does not count against ``memory_limit``.
    """
    settings = _options.settings(limit, memory_limit, temp_dir, threads)
    source = _source(data)
    return _Indices(source.sort_indices(_keys.from_python(keys, source.columns()), settings))


def _has_capsule(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__")


def _source(data: Any) -> _native.Source:
    # Through its capsule, an exception in the generator behind a reader would arrive as text.
    if hasattr(data, "read_next_batch") and hasattr(data, "from_batches"):
        return _native.Source(data.from_batches(data.schema, []), iter(data))
    if _has_capsule(data):
        return _native.Source(data, iter(()))
    if not isinstance(data, Iterable) or isinstance(data, str | bytes | Mapping):
        raise _not_arrow(data)
    parts = _checked(data)
    first = next(parts, None)
    if first is None:
        raise ValueError("the data has no batch, and so no columns")
    return _native.Source(first, parts)


def _checked(parts: Iterable[object]) -> Iterator[object]:
    for part in parts:
        if not _has_capsule(part):
            raise _not_arrow(part)
        yield part


def _not_arrow(data: object) -> TypeError:
    hints = {"collect_batches": ".collect_batches()", "scanner": ".scanner().to_reader()"}
    hint = next((f"; pass its {call}" for name, call in hints.items() if hasattr(data, name)), "")
    kind = type(data).__name__
    return TypeError(f"a {kind} has no __arrow_c_stream__ or __arrow_c_array__ method{hint}")
