"""Uniting the inputs' keys and values, so that what the output says of itself is true.

Those of pandas and GeoParquet are computed again. Any other is kept only where all inputs agree.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

Metadata = Mapping[bytes, bytes | None]
Document = dict[str, Any]
_Key = TypeVar("_Key", str, bytes)

#: Keys that say how stored times are to be read.
_CALENDARS = (
    b"org.apache.spark.legacyDateTime",
    b"org.apache.spark.legacyINT96",
    b"org.apache.spark.timeZone",
    b"writer.date.proleptic",
    b"writer.time.zone",
    b"writer.zone.conversion.legacy",
)
#: Keys that list the columns. Their readers believe them, and would miss a new column.
_SCHEMAS = (
    b"org.apache.spark.sql.parquet.row.metadata",
    b"parquet.avro.schema",
    b"avro.schema",
    b"iceberg.schema",
    b"parquet.proto.descriptor",
    b"thrift.descriptor",
    b"pig.schema",
)
#: Says where the input's pages end.
_LAYOUT = b"content_defined_chunking"


class Header(NamedTuple):
    """What one input says of itself."""

    name: str
    rows: int
    columns: frozenset[str]
    metadata: Metadata


def united(
    headers: Sequence[Header], computed: Metadata, has_other_columns: bool, notices: list[str]
) -> dict[bytes, bytes | None]:
    """The output's metadata, in which `computed` takes the place of the inputs' same keys."""
    filled = [header for header in headers if header.rows] or headers
    for key in _CALENDARS:
        for header in filled:
            if header.metadata.get(key, ...) != filled[0].metadata.get(key, ...):
                raise ValueError(
                    f"{header.name} and {filled[0].name} differ in {key.decode()}, "
                    "which says how their times are to be read"
                )
    metadata = agreed([{**header.metadata, **computed} for header in filled], "metadata", notices)
    for key in [_LAYOUT, *(_SCHEMAS if has_other_columns else ())]:
        if key in metadata:
            del metadata[key]
            notices.append(f"the metadata {key.decode()} is dropped: it no longer holds")
    return metadata


def agreed(
    mappings: Sequence[Mapping[_Key, Any]], kind: str, notices: list[str]
) -> dict[_Key, Any]:
    """The entries that all of `mappings` have."""
    kept = {}
    for key in dict.fromkeys(key for mapping in mappings for key in mapping):
        if all(key in mapping and mapping[key] == mappings[0][key] for mapping in mappings):
            kept[key] = mappings[0][key]
        else:
            shown = key if isinstance(key, str) else key.decode(errors="backslashreplace")
            notices.append(f"the inputs disagree on the {kind} {shown}, so it is dropped")
    return kept


def documents(headers: Sequence[Header], key: bytes) -> list[Document | None]:
    """The JSON object that each input has under `key`. Equal ones are shared."""
    parsed: dict[bytes | None, Document | None] = {None: None}
    for text in {header.metadata.get(key) or b"" for header in headers}:
        try:
            document = json.loads(text)
        except (ValueError, RecursionError):
            document = None
        parsed[text] = document if isinstance(document, dict) else None
    return [parsed[header.metadata.get(key)] for header in headers]


def encoded(document: Document, headers: Sequence[Header], key: bytes) -> Metadata:
    """As the first input spells it, if that says the same."""
    is_same = [document] == documents(headers[:1], key)
    return {key: headers[0].metadata[key] if is_same else json.dumps(document).encode()}
