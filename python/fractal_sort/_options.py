"""Checking what the user asks for, before any data is read."""

import os
from typing import NamedTuple

from ._numbers import count, memory

_MOST_THREADS = 1024


class Settings(NamedTuple):
    limit: int | None
    memory_limit: int | None
    temp_dir: str | None
    threads: int


def settings(
    limit: int | None,
    memory_limit: float | str | None,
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
        memory_limit=None if memory_limit is None else memory(memory_limit),
        temp_dir=folder,
        threads=min(_cores() if threads is None else count("threads", threads, 1), _MOST_THREADS),
    )


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
