"""How much memory the command takes when it is not told."""

import os
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

# Where nothing says how much there is.
_ASSUMED_BYTES = 4 * 10**9
# The interpreter, the code and the allocator's own, which no limit covers.
_BASE_BYTES = 150 * 10**6
_LEAST_BYTES = 16 * 10**6


def memory_limit(root: Path = Path("/"), share: Fraction = Fraction(3, 4)) -> int:
    """A share of what is available, to the machine or to the process's cgroup."""
    available = min([_machine(root), *_cgroups(root)])
    return max(int((available - _BASE_BYTES) * share), _LEAST_BYTES)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _machine(root: Path) -> int:
    for line in _lines(root / "proc/meminfo"):
        if line.startswith("MemAvailable:"):
            return int(line.split()[1]) * 1024
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def _cgroups(root: Path) -> Iterator[int]:
    """The limit of the process's group and of each above it, in either version."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in [own, *own.parents]:
            limits = _lines(root / "sys/fs/cgroup" / mount / folder / name)
            yield from (int(limit) for limit in limits if limit.isdigit())
