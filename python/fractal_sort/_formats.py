"""Telling files that can be sorted from other data, and from what merely lies beside them."""

import os
import re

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
    b"version https://git-lfs": "only a Git LFS pointer",
}
_ENDINGS = {".csv": "CSV", ".tsv": "TSV", ".json": "JSON", ".jsonl": "JSON", ".ndjson": "JSON"}
_DOCUMENT = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|authors|citation|manifest)([.-].*)?"
    r"|.*\.(md|txt|rst|html|pdf|json|ya?ml|toml|xml|ini|log|py|ipynb|sql|sh|png|jpe?g|svg"
    r"|crc|md5|sha\d*)|thumbs\.db|.*_\$folder\$",
    re.IGNORECASE,
)
_MARKER = re.compile(
    r"_SUCCESS|_temporary|_(common_)?metadata|_(committed|started)_.*|\..*\.crc|\.fractal-sort-.*"
)


def is_hidden(name: str) -> bool:
    """Readers of a folder skip such names. A partition's may start with an underscore."""
    return name.startswith(".") or name.startswith("_") and "=" not in name


def is_marker(name: str) -> bool:
    """Whether Spark, Hadoop or this command left it there."""
    return bool(_MARKER.fullmatch(name))


def is_document(path: str) -> bool:
    """Whether it is something like a README. Any other file may have rows, which must not be lost."""
    if not _DOCUMENT.fullmatch(os.path.basename(path)) or path.lower().endswith(".parquet"):
        return False
    return os.path.isfile(path) and not _start(path).startswith(_READABLE)


def check(path: str, name: str) -> None:
    """Raises unless the file at `path`, which messages call `name`, is Parquet or Arrow IPC."""
    if not os.path.exists(path):
        raise FileNotFoundError(f"{name} is a link to a file that does not exist")
    if not os.path.isfile(path):
        raise ValueError(f"{name} is not a regular file")
    start = _start(path)
    if start.startswith(_READABLE):
        return
    if not start:
        raise ValueError(f"{name} is empty")
    by_start = (kind for magic, kind in _STARTS.items() if start.startswith(magic))
    kind = next(by_start, None) or _ENDINGS.get(os.path.splitext(name)[1].lower())
    told = f"is {kind}" if kind else "has an unknown format"
    raise ValueError(f"{name} {told}; only Parquet and Arrow IPC files can be sorted")


def _start(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(32)
