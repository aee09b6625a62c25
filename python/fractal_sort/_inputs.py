"""Finding the files that the command's arguments name, so that no row is doubled or lost."""

import contextlib
import fnmatch
import os
import re
import stat
import sys
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

from . import _formats

_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "_spark_metadata": "a Spark streaming"}
_ICEBERG_LOG = re.compile(r"v?\d+(-[\w-]+)?(\.gz)?\.metadata\.json")
_WILDCARD = re.compile(r"[*?[]")


class File(NamedTuple):
    path: str
    #: What messages call it.
    name: str
    #: The folders named ``column=value`` that it lies in, below those that were asked for.
    partition: tuple[str, ...] = ()
    is_piped: bool = False

    def may_be(self, output: str) -> bool:
        """Whether writing `output` may replace it. Nothing tells what a pipe was fed from."""
        return os.path.isfile(output) if self.is_piped else _is_same(self.path, output)


class _Found(NamedTuple):
    path: str
    #: The folder that its argument started from.
    root: str
    #: Whether an argument was this very file, and not a folder or a glob.
    is_named: bool


def find(
    arguments: list[str],
    output: str,
    temp_dir: str | None,
    notices: list[str],
    cleanup: contextlib.ExitStack,
) -> list[File]:
    """Each file once, in the order given, and within a folder or a glob by name."""
    wanted = _data_among(arguments, notices) or arguments
    pipes = {
        one: _spooled(one, temp_dir, cleanup) for one in dict.fromkeys(filter(_is_pipe, wanted))
    }
    found = {one: _expand(one, output, notices) for one in wanted if one not in pipes}
    everything = [file for files in found.values() for file in files]
    _check_tables(everything, output)
    base = _base(everything, output, notices)

    files: dict[tuple[str, tuple[str, ...]], File] = {}
    for argument in dict.fromkeys(wanted):
        own = (
            [pipes[argument]]
            if argument in pipes
            else [_file(one, base) for one in found[argument]]
        )
        for file in own:
            first = files.setdefault((os.path.realpath(file.path), file.partition), file)
            if os.path.abspath(first.path) != os.path.abspath(file.path):
                notices.append(f"{file.name} is the same file as {first.name}, and is read once")
    if len(files) > 1 and any(_is_same(one.path, output) for one in everything if not one.is_named):
        raise ValueError(
            f"{output} is itself among the inputs. If it is an earlier result, its rows would be "
            "doubled: write somewhere else, or name each input"
        )
    if len(files) > 1 and any(_is_same(one.path, output) for one in everything):
        notices.append(
            f"{output} was one of the inputs; if it was an earlier result, rows are doubled"
        )
    for file in files.values():
        _formats.check(file.path, file.name)
    return list(files.values())


def _is_same(path: str, other: str) -> bool:
    return os.path.exists(path) and os.path.exists(other) and os.path.samefile(path, other)


def _data_among(arguments: list[str], notices: list[str]) -> list[str]:
    """A shell that expands ``folder/*`` passes on whatever is there."""
    data, skipped = [], list[str]()
    for path in arguments:
        exists = os.path.lexists(path)
        if exists and _formats.is_marker(PurePath(path).name):
            continue
        if exists and "_temporary" in PurePath(path).parts:
            skipped.append(f"{path} is skipped: it belongs to a job that has not finished")
        elif not _is_document(path, skipped):
            data.append(path)
    notices += skipped if data else []
    return data


def _is_document(path: str, notices: list[str]) -> bool:
    if is_document := _formats.is_document(path):
        notices.append(f"{path} is skipped: it is not Parquet or Arrow IPC")
    return is_document


def _is_pipe(path: str) -> bool:
    if not os.path.exists(path):
        return path == "-"
    return path == "/dev/stdin" or stat.S_ISFIFO(os.stat(path).st_mode)


def _spooled(path: str, temp_dir: str | None, cleanup: contextlib.ExitStack) -> File:
    """A copy on the disk, since a file's footer is read first."""
    # Only here, as these take a while to load.
    import shutil
    import tempfile

    name = "the standard input" if path == "-" else path
    folder = cleanup.enter_context(
        tempfile.TemporaryDirectory(prefix="fractal-sort-", dir=temp_dir)
    )
    copy = os.path.join(folder, "input")
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped to the standard input")
    try:
        with (
            open(0 if path == "-" else path, "rb", closefd=path != "-") as source,
            open(copy, "wb") as target,
        ):
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise OSError(f"cannot copy {name} to the temporary folder: {error.strerror}") from None
    return File(copy, name, is_piped=True)


def _expand(argument: str, output: str, notices: list[str]) -> list[_Found]:
    if os.path.lexists(argument) and not os.path.isdir(argument):
        return [_Found(argument, os.path.dirname(argument), is_named=True)]
    root, pattern = argument, list[str]()
    while not os.path.isdir(root or ".") and _WILDCARD.search(root):
        root, last = os.path.split(root.rstrip(os.sep))
        pattern.insert(0, last)
    exists = bool(argument) and os.path.isdir(root or ".")
    paths = dict.fromkeys(_matches(root, pattern, set(), notices) if exists else [])
    paths = dict.fromkeys(
        path for path in sorted(paths, key=_order) if not _is_document(path, notices)
    )
    if not paths:
        cause = (
            "there are no files in it"
            if exists and not pattern
            else "there is no such file or folder"
        )
        raise FileNotFoundError(f"{argument}: {cause}")
    inside = os.path.relpath(os.path.realpath(output), os.path.realpath(root)).split(os.sep)
    if not pattern and not any(map(_formats.is_hidden, inside)) and not os.path.isfile(output):
        notices.append(f"{output} lies in {argument}, whose readers will now find the rows twice")
    return [_Found(path, root, is_named=False) for path in paths]


def _order(path: str) -> list[str]:
    return path.split(os.sep)


def _matches(
    path: str, pattern: list[str], seen: set[tuple[str, int]], notices: list[str]
) -> Iterator[str]:
    """The files that the rest of a glob finds from `path`. A folder that it finds counts whole."""
    if not os.path.isdir(path or "."):
        if not pattern or pattern == ["**"]:
            yield path
        return
    # Links may lead to a folder twice, or in a circle.
    if (key := (os.path.realpath(path), len(pattern))) in seen:
        if os.path.islink(path):
            notices.append(f"{path} is a link to a folder that is read already")
        return
    seen.add(key)
    first, *rest = pattern or ["**"]
    if first == "**" and rest:
        yield from _matches(path, rest, seen, notices)
    if first != "**" and os.path.lexists(os.path.join(path, first)):
        yield from _matches(os.path.join(path, first), rest, seen, notices)
        return
    with os.scandir(path or ".") as entries:
        names = sorted((entry.is_symlink(), entry.name) for entry in entries)
    for _, name in names:
        is_asked_for = (
            not _formats.is_hidden(name) or name[0] == first[0] and not _formats.is_marker(name)
        )
        if is_asked_for and fnmatch.fnmatch(name, first):
            yield from _matches(
                os.path.join(path, name), pattern if first == "**" else rest, seen, notices
            )


def _check_tables(files: list[_Found], output: str) -> None:
    """One file of a table may be copied. Several may include removed ones, and none may be replaced."""
    is_one_copy = len(files) == 1 and files[0].is_named and not _is_same(files[0].path, output)
    paths = [] if is_one_copy else [file.path for file in files]
    folders = {
        os.path.dirname(path)
        for one in paths
        for path in (os.path.abspath(one), os.path.realpath(one))
    }
    for folder in sorted(
        {above for one in folders for above in [PurePath(one), *PurePath(one).parents]}
    ):
        _check_table(str(folder))


def _check_table(folder: str) -> None:
    kinds = [kind for log, kind in _LOGS.items() if os.path.isdir(os.path.join(folder, log))]
    with contextlib.suppress(OSError):
        if any(
            _ICEBERG_LOG.fullmatch(name) for name in os.listdir(os.path.join(folder, "metadata"))
        ):
            kinds.append("an Iceberg")
    if kinds:
        raise ValueError(f"{folder} is {kinds[0]} table, whose log says which files count")


def _base(files: list[_Found], output: str, notices: list[str]) -> str:
    """The folder that holds all that was asked for. Only the folders within it give columns."""
    if not files:
        return ""
    base = os.path.commonpath([os.path.abspath(file.root) for file in files])
    partition = PurePath(base)
    if "=" in partition.name and partition not in PurePath(os.path.abspath(output)).parents:
        notices.append(
            f"the folder {partition.name} gives no column; name the one above it to read it as a partition"
        )
    return base


def _file(found: _Found, base: str) -> File:
    folders = PurePath(os.path.abspath(found.path)).parent.relative_to(base).parts
    return File(found.path, found.path, tuple(folder for folder in folders if "=" in folder[1:]))
