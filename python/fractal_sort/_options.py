"""Checking what the user asks for, before any data is read."""

import operator
import os
import re
from collections.abc import Sequence
from typing import NamedTuple, SupportsIndex

#: A column's position, whether it descends, and whether its nulls come first.
Key = tuple[int, bool, bool]

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_LARGEST = 2**62
_MOST_THREADS = 1024


class Settings(NamedTuple):
    limit: int | None
    memory_limit: int | None
    temp_dir: str | None
    threads: int


class Target(NamedTuple):
    path: str
    overwrite: bool
    compression: str | None
    row_group_size: int


class UnknownColumnError(KeyError, ValueError):
    """pandas raises the first for this, and PyArrow the second."""

    def __str__(self) -> str:
        return str(self.args[0])


def settings(
    limit: int | None,
    memory_limit: int | str | None,
    temp_dir: str | os.PathLike[str] | None,
    threads: int | None,
) -> Settings:
    folder = None if temp_dir is None else os.fspath(temp_dir)
    if folder is not None and not os.path.exists(folder):
        raise FileNotFoundError(f"the temporary folder {folder} does not exist")
    if folder is not None and not os.path.isdir(folder):
        raise NotADirectoryError(f"the temporary folder {folder} is not a folder")
    return Settings(
        limit=None if limit is None else count("limit", limit, least=0),
        memory_limit=None if memory_limit is None else _size(memory_limit),
        temp_dir=folder,
        threads=min(_cores() if threads is None else count("threads", threads, 1), _MOST_THREADS),
    )


def count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(operator.index(value), _LARGEST)


def position(name: str, columns: Sequence[str]) -> int:
    found = [at for at, column in enumerate(columns) if column == name]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}")
    if not found:
        alike = [column for column in columns if column.casefold() == name.strip().casefold()]
        hint = f" Did you mean {alike[0]!r}? Letter case and spaces count." if alike else ""
        listed = ", ".join(map(repr, columns)) or "none"
        raise UnknownColumnError(f"there is no column {name!r}.{hint} The columns are: {listed}")
    return found[0]


def _size(value: int | str) -> int:
    if not isinstance(value, str):
        return count("the memory limit", value, least=1)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value, re.IGNORECASE)
    if not match:
        raise ValueError(f"the memory limit must be a size such as 500MB or 2GiB, not {value!r}")
    unit: int = (1024 if match[3] else 1000) ** _UNITS[(match[2] or "").lower()]
    return count("the memory limit", int(float(match[1]) * unit), least=1)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
