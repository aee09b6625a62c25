"""Finding the files that the command's arguments name."""

import glob
import os
from collections.abc import Iterator

_READABLE = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
_STARTS = {
    b"PARE": "encrypted Parquet",
    b"ORC": "ORC",
    b"Obj\x01": "Avro",
    b"FEA1": "Feather version 1",
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"PK\x03\x04": "a ZIP archive or an Excel workbook",
    b"SQLite format 3": "SQLite",
    b"\x89HDF": "HDF5",
}
_ENDINGS = {".csv": "CSV", ".tsv": "TSV", ".json": "JSON", ".jsonl": "JSON", ".ndjson": "JSON"}
_TABLE_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


def find(arguments: list[str]) -> list[str]:
    """Each file once, in the order given, and within a folder or a glob by name."""
    files: dict[str, str] = {}
    for argument in arguments:
        matches = [argument] if os.path.exists(argument) else _matches(argument)
        found = [file for match in matches for file in _within(match)]
        if not found:
            raise FileNotFoundError(f"{argument}: there are no files in it")
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    _check_partitions(list(files))
    for file in files.values():
        _check_format(file)
    return list(files.values())


def _is_data(name: str) -> bool:
    """Spark and Hive keep their markers and checksums under such names."""
    return not name.startswith((".", "_"))


def _matches(pattern: str) -> list[str]:
    matches = sorted(glob.glob(pattern, recursive=True))
    if not matches:
        raise FileNotFoundError(f"{pattern}: there is no such file or folder")
    return [match for match in matches if _is_data(os.path.basename(match))]


def _within(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        yield path
        return
    names = sorted(os.listdir(path))
    for marker, name in _TABLE_FORMATS.items():
        if marker in names:
            raise ValueError(f"{path} is a {name} table, whose log says which files count")
    for name in filter(_is_data, names):
        yield from _within(os.path.join(path, name))


def _check_partitions(files: list[str]) -> None:
    """A column that only the folders' names hold would be lost."""
    common = os.path.commonpath([os.path.dirname(file) for file in files])
    for file in files:
        for folder in os.path.relpath(os.path.dirname(file), common).split(os.sep):
            if "=" in folder:
                column = folder.split("=")[0]
                raise ValueError(
                    f"{common} is partitioned by {column}, whose values are in the names of its "
                    "folders and would be lost. Sort each partition on its own"
                )


def _check_format(path: str) -> None:
    if not os.path.isfile(path):
        raise ValueError(f"{path} is not a regular file")
    with open(path, "rb") as file:
        start = file.read(16)
    if start.startswith(_READABLE):
        return
    if not start:
        raise ValueError(f"{path} is empty")
    by_start = (name for magic, name in _STARTS.items() if start.startswith(magic))
    kind = next(by_start, None) or _ENDINGS.get(os.path.splitext(path)[1].lower())
    told = f"is {kind}" if kind else "has an unknown format"
    raise ValueError(f"{path} {told}; only Parquet and Arrow IPC files can be sorted")
