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
# Of cgroups: where they are mounted, the files with a group's limits, the file with its use, and how
# the counts start that include the groups below it. Above `memory.high` a group is throttled.
_VERSION_1 = ("memory", ["memory.limit_in_bytes"], "memory.usage_in_bytes", "total_")
_VERSION_2 = ("", ["memory.max", "memory.high"], "memory.current", "")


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
    """What is free in the process's group and in each above it, in either version."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limits, usage, prefix = _VERSION_1 if controllers else _VERSION_2
        own = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for part in [own, *own.parents]):
            counts = dict(line.partition(" ")[::2] for line in _lines(folder / "memory.stat"))
            # Cached files count as used, but give way.
            cached = sum(
                int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive")
            )
            used = max(sum(_numbers(folder / usage)) - cached, 0)
            yield from (limit - used for name in limits for limit in _numbers(folder / name))


def _numbers(path: Path) -> list[int]:
    return [int(line) for line in _lines(path) if line.isdigit()]
