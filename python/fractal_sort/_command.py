"""The ``fractal-sort`` command."""

import argparse
import os
import shutil
import signal
import sys
import time
from types import FrameType

from . import _inputs, _keys, _machine, _native, _numbers, _options

_ROW_GROUP_ROWS = 1 << 20
_OTHER_FORMATS = (".arrow", ".feather", ".ipc", ".csv", ".tsv", ".json", ".orc", ".avro")
#: Each codec's name in Parquet's crate, and its usual level if it has levels.
_CODECS = {
    "none": ("uncompressed", None),
    "uncompressed": ("uncompressed", None),
    "snappy": ("snappy", None),
    "lz4": ("lz4_raw", None),
    "lz4_raw": ("lz4_raw", None),
    "gzip": ("gzip", 6),
    "brotli": ("brotli", 1),
    "zstd": ("zstd", 1),
}


def _count(text: str) -> int:
    try:
        return _numbers.parse_count(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fractal-sort",
        description="Sort Parquet or Arrow IPC files into one Parquet file, however large they "
        "are. The schema, the metadata and the codec are kept.",
        epilog="example: fractal-sort trips.parquet --by day:desc,city --output sorted.parquet",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a file, a folder or a glob")
    add(
        "-b",
        "--by",
        required=True,
        action="append",
        metavar="KEYS",
        help="columns with commas between, as in SQL: 'day desc nulls first, address.city'. Or "
        f"each as NAME[:desc][:nulls-first]. Nulls come last by default. {_keys.QUOTING}",
    )
    add("-o", "--output", required=True, metavar="FILE", help="the Parquet file to write")
    add("--overwrite", action="store_true", help="replace the output, which may be an input")
    add("--limit", type=_count, metavar="ROWS", help="keep only the first rows")
    add(
        "--memory-limit",
        metavar="SIZE",
        help="such as 2GB or 50%%; the process takes at most 150 MB more. The default is 75%% "
        "of what is available",
    )
    add("--temp-dir", metavar="FOLDER", help="where rows go that do not fit in memory")
    add("--threads", type=_count, metavar="N", help="the default is one for each core")
    add(
        "--compression",
        metavar="CODEC[:LEVEL]",
        help="none, snappy, lz4, gzip, brotli or zstd; the default is the input's",
    )
    add(
        "--row-group-size",
        type=_count,
        default=_ROW_GROUP_ROWS,
        metavar="ROWS",
        help="the most rows in a row group, if memory allows (default: %(default)s)",
    )
    add("-q", "--quiet", action="store_true", help="print nothing but errors")
    return parser


def _codec(text: str) -> str:
    name, _, level = text.lower().partition(":")
    if name not in _CODECS:
        raise ValueError(f"there is no codec {name!r}; there are {', '.join(_CODECS)}")
    codec, usual = _CODECS[name]
    if level and (usual is None or not level.isdigit()):
        raise ValueError(f"{name} has no level {level!r}")
    return codec if usual is None else f"{codec}({level or usual})"


def _target(arguments: argparse.Namespace) -> _options.Target:
    path = arguments.output
    if path.lower().endswith(_OTHER_FORMATS):
        raise ValueError(f"{path}: the output is always Parquet, so give it such a name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is not a regular file, and the output is one file")
    if os.path.lexists(path) and not arguments.overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
    return _options.Target(
        # A link is to go on pointing at the file.
        path=os.path.realpath(path) if os.path.islink(path) else path,
        overwrite=arguments.overwrite,
        compression=None if arguments.compression is None else _codec(arguments.compression),
        row_group_size=_numbers.count("--row-group-size", arguments.row_group_size, least=1),
    )


class _Bar:
    """One line on a terminal, which is cleared at the end."""

    def __init__(self, rows: int | None, limit: int | None, shown: bool) -> None:
        self._rows, self._limit, self._shown = rows, limit, shown

    def draw(self, read: int, written: int) -> None:
        if not self._shown:
            return
        verb, done, total = "reading", read, self._rows
        if written:
            verb, done, total = "writing", written, min(read, self._limit or read)
        filled = 24 * done // total if total else 0
        bar = f" [{'#' * filled:<24}] {done / total:4.0%}" if total else ""
        self._show(f"{verb}{bar} {done:,} rows")

    def clear(self) -> None:
        if self._shown:
            self._show("")

    def _show(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r\x1b[K{line[:width]}", end="", file=sys.stderr, flush=True)


def _run(arguments: argparse.Namespace) -> None:
    start = time.perf_counter()
    memory = _machine.memory_limit() if arguments.memory_limit is None else arguments.memory_limit
    settings = _options.settings(arguments.limit, memory, arguments.temp_dir, arguments.threads)
    target = _target(arguments)
    files = _native.Files(_inputs.find(arguments.inputs))
    keys = [key for text in arguments.by for key in _keys.parse(text, files.columns())]
    bar = _Bar(files.rows(), settings.limit, shown=sys.stderr.isatty() and not arguments.quiet)
    try:
        rows, spilled = files.sort(keys, settings, target, bar.draw)
    finally:
        bar.clear()
    if not arguments.quiet:
        seconds = time.perf_counter() - start
        spill = f"spilled {spilled / 1e6:,.1f} MB" if spilled else "no spill"
        print(f"Sorted {rows:,} rows in {seconds:.1f} s, {spill}", file=sys.stderr)


def _stop(number: int, _frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def main() -> int:
    arguments = _parser().parse_args()
    # As exceptions, these leave no file behind.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _stop)
    try:
        _run(arguments)
    except KeyboardInterrupt:
        print("fractal-sort: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except (OSError, ValueError, TypeError, MemoryError, RuntimeError) as error:
        print(f"fractal-sort: {error}", file=sys.stderr)
        return 1
    return 0
