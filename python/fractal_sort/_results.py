"""What the functions return."""

import functools
import importlib
import sys
from collections.abc import Sequence
from typing import Any, cast, overload

from . import _native


class SortedStream:
    """Sorted rows, for whatever reads Arrow's stream capsule. They can be read once."""

    def __init__(self, native: _native.Sorted) -> None:
        self._native = native

    def __arrow_c_schema__(self) -> object:
        return self._native.schema()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._native.stream()


class Indices(Sequence[int]):
    """Row numbers, as an Arrow array of ``uint64`` that NumPy reads too. Neither copies it."""

    def __init__(self, native: _native.Indices) -> None:
        self._native = native

    def __len__(self) -> int:
        return self._native.span()[1]

    @overload
    def __getitem__(self, at: int) -> int: ...
    @overload
    def __getitem__(self, at: slice) -> Sequence[int]: ...
    def __getitem__(self, at: int | slice) -> int | Sequence[int]:
        found = range(len(self))[at]
        return (
            self._native.get(found) if isinstance(found, int) else [*map(self._native.get, found)]
        )

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        return self._native.array()

    @property
    def __array_interface__(self) -> dict[str, object]:
        address, length = self._native.span()
        typestr = "<u8" if sys.byteorder == "little" else ">u8"
        return {"version": 3, "shape": (length,), "typestr": typestr, "data": (address, True)}


def indices(native: _native.Indices) -> Indices:
    """A NumPy array where there is NumPy, since PyArrow's ``take`` accepts no protocol."""
    plain = Indices(native)
    try:
        numpy = importlib.import_module("numpy")
    except ImportError:
        return plain
    array = numpy.asarray(plain).view(_array_type(numpy.ndarray))
    # On this one alone: a slice of it has other rows.
    array.__arrow_c_array__ = plain.__arrow_c_array__
    return cast(Indices, array)


@functools.cache
def _array_type(ndarray: Any) -> type:
    """A subclass that can have attributes. What is computed or pickled from one is plain.

    As without NumPy, one is true unless it is empty, and can be hashed.
    """

    def wrap(_: object, array: Any, context: object = None, return_scalar: bool = False) -> Any:
        return array.view(ndarray)[()] if array.ndim == 0 else array.view(ndarray)

    def reduce(self: Any, protocol: int) -> Any:
        return self.view(ndarray).__reduce_ex__(protocol)

    def has_rows(self: Any) -> bool:
        return bool(self.size)

    methods = {"__array_wrap__": wrap, "__reduce_ex__": reduce, "__bool__": has_rows}
    return type("Indices", (ndarray,), {**methods, "__hash__": object.__hash__})
