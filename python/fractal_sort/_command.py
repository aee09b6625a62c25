"""The ``fractal-sort`` command."""

import argparse
import contextlib
import shutil
import signal
import sys
import time
from types import FrameType

from . import _dataset, _hive, _inputs, _keys, _machine, _native, _numbers, _options, _output

_ROW_GROUP_ROWS = 1 << 20
_LEAST_FILE_BYTES = 1000
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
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
        description="Sort Parquet or Arrow IPC files into one Parquet file or a folder of "
        "them, however large they are. Nothing changes but the order of the rows.",
        epilog="example: fractal-sort trips.parquet --by day:desc,city --output sorted.parquet",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a file, a folder, a glob, or - for a pipe")
    add(
        "-b",
        "--by",
        required=True,
        action="append",
        metavar="KEYS",
        help="columns with commas between, as in SQL: 'day desc nulls first, address.city'. Or "
        f"each as NAME[:desc][:nulls-first]. Nulls come last by default. {_keys.QUOTING}",
    )
    add("-o", "--output", required=True, metavar="PATH", help="the file or folder to write")
    add("--overwrite", action="store_true", help="replace the output, which may be an input")
    add(
        "--verify",
        action="store_true",
        help="read the output back and compare its rows, as always before replacing an input",
    )
    add(
        "--partition-by",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="write a Hive folder, with a sorted partition for each value of these columns",
    )
    add(
        "--file-size",
        metavar="SIZE",
        help="write a folder of files near this size, such as 128MB, whose keys do not overlap",
    )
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
    add("--version", action="version", version=f"%(prog)s {_native.VERSION}")
    return parser


def _codec(text: str) -> str:
    name, _, level = text.lower().partition(":")
    if name not in _CODECS:
        raise ValueError(f"there is no codec {name!r}; there are {', '.join(_CODECS)}")
    codec, usual = _CODECS[name]
    if level and (usual is None or not level.isdigit()):
        raise ValueError(f"{name} has no level {level!r}")
    return codec if usual is None else f"{codec}({level or usual})"


def _partitions(texts: list[str], columns: list[_keys.Column]) -> dict[int, str]:
    """The positions and the names of the columns whose values name folders."""
    names = {positions[0]: parts[0] for positions, parts in columns}
    keys = [key for text in texts for key in _keys.parse(text, columns)]
    for key in keys:
        if key.fields or key.descending or key.nulls_first:
            raise ValueError("--partition-by takes whole columns, and no order")
    partitions = {key.column: names[key.column] for key in keys}
    if len(partitions) == len(names):
        raise ValueError("--partition-by names every column, so the files would have none")
    return partitions


class _Bar:
    """One line on a terminal, which is cleared at the end."""

    def __init__(self, rows: int, limit: int | None, shown: bool) -> None:
        self._rows, self._limit, self._shown = rows, limit, shown

    def draw(self, read: int, written: int, verified: int) -> None:
        if not self._shown:
            return
        verb, done, total = "reading", read, self._rows
        if written:
            verb, done, total = "writing", written, min(read, self._limit or read)
        if verified:
            verb, done = "verifying", verified
        filled = 24 * done // total if total else 0
        bar = f" [{'#' * filled:<24}] {done / total:4.0%}" if total else ""
        self._show(f"{verb}{bar} {done:,} rows")

    def clear(self) -> None:
        if self._shown:
            self._show("")

    def _show(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r\x1b[K{line[:width]}", end="", file=sys.stderr, flush=True)


def _run(arguments: argparse.Namespace, cleanup: contextlib.ExitStack) -> None:
    start, notices = time.perf_counter(), list[str]()
    memory = _machine.memory_limit() if arguments.memory_limit is None else arguments.memory_limit
    settings = _options.settings(arguments.limit, memory, arguments.temp_dir, arguments.threads)
    compression = None if arguments.compression is None else _codec(arguments.compression)
    group_rows = _numbers.count("--row-group-size", arguments.row_group_size, least=1)
    file_size = (
        None if arguments.file_size is None else _numbers.size("--file-size", arguments.file_size)
    )
    if file_size is not None and file_size < _LEAST_FILE_BYTES:
        raise ValueError(
            f"--file-size {arguments.file_size} is under 1kB; give a unit, as in 128MB"
        )
    if arguments.partition_by and settings.limit is not None:
        raise ValueError("--limit with --partition-by may mean of all rows or of each partition")
    output, is_folder = arguments.output, bool(arguments.partition_by or file_size)
    _output.check(output, is_folder, arguments.overwrite)

    files = _inputs.find(arguments.inputs, output, settings.temp_dir, notices, cleanup)
    dataset = _dataset.Dataset(files)
    columns = dataset.files.columns()
    keys = [key for text in arguments.by for key in _keys.parse(text, columns)]
    partitions = _partitions(arguments.partition_by, columns)
    metadata = dataset.metadata(settings.limit, is_folder, partitions.values(), notices)
    verify = arguments.verify or any(file.may_be(output) for file in files)

    is_shown = sys.stderr is not None and sys.stderr.isatty() and not arguments.quiet
    bar = _Bar(dataset.rows, settings.limit, is_shown)
    with _output.staged(output, is_folder, arguments.overwrite, notices) as path:
        target = _output.Target(
            path, output, compression, group_rows, list(partitions), file_size, verify, *metadata
        )
        try:
            rows, spilled, dropped = dataset.files.sort(keys, settings, target, bar.draw)
        finally:
            bar.clear()
        notices += _hive.misreadings(path) if partitions else []
    if not arguments.quiet:
        for notice in dict.fromkeys(notices + dropped):
            _say(f"fractal-sort: note: {notice}")
        seconds = time.perf_counter() - start
        spill = f"spilled {spilled / 1e6:,.1f} MB" if spilled else "no spill"
        _say(f"Sorted {rows:,} rows in {seconds:.1f} s, {spill}{', verified' if verify else ''}")


def _say(line: str) -> None:
    """One line, whatever names it holds. That nobody listens is no fault."""
    if sys.stderr is not None:
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        with contextlib.suppress(OSError):
            print(shown, file=sys.stderr, flush=True)


def _stop(number: int, _frame: FrameType | None) -> None:
    """As an exception, a signal leaves no file behind. A second one must not cut that short."""
    for other in _SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def main() -> int:
    arguments = _parser().parse_args()
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    try:
        with contextlib.ExitStack() as cleanup:
            _run(arguments, cleanup)
    except KeyboardInterrupt:
        _say("fractal-sort: interrupted")
        # A shell's loop stops only if its child dies of the signal itself.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
        return 128 + signal.SIGINT
    except (OSError, ValueError, TypeError, MemoryError, RuntimeError) as error:
        _say(f"fractal-sort: {error}")
        return 1
    return 0
