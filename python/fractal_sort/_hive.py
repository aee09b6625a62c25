"""The columns that a Hive folder keeps in its folders' names, such as ``year=2024``."""

import datetime
import os
import re
from collections.abc import Collection, Iterator, Sequence
from urllib.parse import unquote

from ._inputs import File

#: A column's name, its Arrow type, and its one value in some file.
Constant = tuple[str, str, str | None]

_NULL = "__HIVE_DEFAULT_PARTITION__"
#: As DuckDB used to write it. Among texts it may be just a word.
_OLD_NULL = "NULL"


def constants(
    files: Sequence[File], own_columns: Sequence[Collection[str]], texts: Collection[str]
) -> list[list[Constant]]:
    """Those of each file, except for columns that it has itself. `texts` are known to be text."""
    values = [
        {name: value for name, value in _values(file).items() if name not in own}
        for file, own in zip(files, own_columns, strict=True)
    ]
    names = dict.fromkeys(name for row in values for name in row)
    for file, own, row in zip(files, own_columns, values, strict=True):
        for name in (name for name in names if name not in row and name not in own):
            raise ValueError(f"other files are partitioned by {name}, and {file.name} is not")
    types = {
        name: "Utf8" if name in texts else _type({row.get(name) for row in values})
        for name in names
    }
    return [[_constant(name, types[name], value) for name, value in row.items()] for row in values]


def misreadings(folder: str) -> Iterator[str]:
    """Notices of the values in a written `folder` that no name gives to every reader alike."""
    values: dict[str, set[str]] = {}
    for _, names, _ in os.walk(folder):
        for column, _, value in (name.partition("=") for name in names):
            values.setdefault(unquote(column), set()).add(value)
    for column, own in values.items():
        if _NULL in own:
            yield (
                f"{column} has nulls. DataFusion reads them as the text {_NULL}, "
                "and PyArrow only through pyarrow.dataset"
            )
        texts = own - {_NULL}
        if all(re.fullmatch("[+-]?[0-9]+", text) for text in texts) and (
            padded := [text for text in texts if text != str(int(text))]
        ):
            yield f"readers may take {column}={min(padded)} for a number unless told that it is text"


def _constant(name: str, kind: str, value: str | None) -> Constant:
    return name, kind, None if value == _OLD_NULL and kind != "Utf8" else value


def _values(file: File) -> dict[str, str | None]:
    values: dict[str, str | None] = {}
    for folder in file.partition:
        try:
            name, value = (unquote(part, errors="strict") for part in folder.split("=", 1))
            f"{name}{value}".encode()
        except UnicodeError:
            raise ValueError(f"{file.name} lies in a folder whose name is not UTF-8") from None
        if name in values:
            raise ValueError(f"{file.name} lies in two folders that give the column {name}")
        values[name] = None if value == _NULL else value
    return values


def _type(values: set[str | None]) -> str:
    """Numbers or dates only if all would be written back the same, so that ``007`` stays text."""
    texts = [value for value in values if value is not None and value != _OLD_NULL]
    if texts and all(map(_is_integer, texts)):
        return "Int64"
    return "Date32" if texts and all(map(_is_date, texts)) else "Utf8"


def _is_integer(text: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text)) and -(2**63) <= int(text) < 2**63


def _is_date(text: str) -> bool:
    try:
        return datetime.date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False
