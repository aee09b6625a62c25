"""Sort any Arrow table, on all cores and under any memory limit.

>>> table = pa.table(fractal_sort.sort(data, [("day", "descending"), "city"], memory_limit="2GB"))
>>> order = fractal_sort.sort_indices(data, "city")
"""

import atexit
import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence

from . import _keys, _labels, _native, _options, _results, _sources

__all__ = ["sort", "sort_indices"]

__version__: str = _native.VERSION

_Key = str | tuple[str, str] | tuple[str, str, str]
_Keys = _Key | Sequence[_Key] | Mapping[str, str | tuple[str, str]]

atexit.register(_native.close_all)


def sort(
    data: object,
    keys: _Keys | None = None,
    *,
    limit: int | None = None,
    memory_limit: float | str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    threads: int | None = None,
) -> _results.SortedStream:
    """Read all of ``data``, and return its rows in PyArrow's order, equal ones as they came.

    Args:
        data: Anything with Arrow's stream or array capsule, such as a table of PyArrow, Polars,
            pandas, DuckDB or DataFusion; a LazyFrame, a Dataset or a NumPy array; or an iterable
            of such things with the same columns.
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
        ``pyarrow.table``, ``polars.DataFrame`` or a DuckDB query, for example. A range index of
        pandas that is not the default one becomes a last column, so that rows keep their labels.

    Raises:
        KeyError: A key names no column. It is a ``ValueError`` too.
        TypeError: ``data`` is not Arrow's, or an argument has the wrong type.
        MemoryError: ``memory_limit`` is too small for a few rows.
        OSError: The disk is full, or ``temp_dir`` cannot be used.
    """
    settings = _options.settings(limit, memory_limit, temp_dir, threads)
    parts, are_separate = _sources.parts(data)
    part = _first(parts)
    with contextlib.closing(_native.Source(_sources.capsules(part))) as source:
        columns = source.columns()
        names = [names[0] for _, names in columns if len(names) == 1]
        # Separate tables have an index each. Batches share their table's.
        may_differ = are_separate and not hasattr(part, "__arrow_c_array__")
        labels = _labels.Labels.of(source.metadata(_labels.KEY), may_differ)
        found = _keys.from_python(keys, columns)
        source.start(range(len(names)), labels is not None, found, settings)
        _feed(source, part, parts, labels or _labels.Positions())
        index, metadata = labels.finish(names, settings.limit) if labels else (None, [])
        return _results.SortedStream(source.rows(index, metadata))


def sort_indices(
    data: object,
    keys: _Keys | None = None,
    *,
    limit: int | None = None,
    memory_limit: float | str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    threads: int | None = None,
) -> _results.Indices:
    """Return the numbers of the rows of ``data`` in the order in which :func:`sort` gives them.

    The arguments are those of :func:`sort`. The result is an Arrow array of ``uint64``. Where NumPy
    is installed it is a read-only NumPy array too, which ``take``, ``iloc`` and ``[]`` accept. It
    does not count against ``memory_limit``.
    """
    settings = _options.settings(limit, memory_limit, temp_dir, threads)
    parts, _ = _sources.parts(data)
    part, positions = _first(parts), _labels.Positions()
    with contextlib.closing(_native.Source(_sources.capsules(part))) as source:
        found = _keys.from_python(keys, source.columns())
        own = [key._replace(column=at) for at, key in enumerate(found)]
        source.start([key.column for key in found], True, own, settings)
        _feed(source, part, parts, positions)
        count = positions.rows if settings.limit is None else min(positions.rows, settings.limit)
        return _results.indices(source.indices(count))


def _first(parts: Iterator[object]) -> object:
    for part in parts:
        return part
    raise ValueError("the data has no batch, and so no columns")


def _feed(
    source: _native.Source, part: object, rest: Iterator[object], numbers: _labels.Positions
) -> None:
    while (rows := source.feed(*numbers.begin(part, source.metadata(_labels.KEY)))) is not None:
        numbers.advance(rows)
        if (part := next(rest, None)) is None:
            return
        source.open(_sources.capsules(part))
