"""GeoParquet's metadata, for the rows of several inputs or for some of them."""

from collections.abc import Sequence
from typing import Any

from ._metadata import Document, Header, Metadata, agreed, documents, encoded

_KEY = b"geo"
#: What says how coordinates are to be read, and the value that its absence stands for.
_MEANINGS = {"encoding": None, "crs": "OGC:CRS84", "edges": "planar", "epoch": None}


def metadata(headers: Sequence[Header], is_partial: bool, notices: list[str]) -> Metadata:
    """If it `is_partial`, an output file has only some of the rows."""
    found = documents(headers, _KEY)
    described = [
        (h, geo) for h, geo in zip(headers, found, strict=True) if _is_geoparquet(geo) and geo
    ]
    if not described:
        return {}
    first, model = described[0]
    for header, geo in zip(headers, found, strict=True):
        if not geo or not _is_geoparquet(geo) or geo["columns"].keys() != model["columns"].keys():
            raise ValueError(
                f"{header.name} and {first.name} differ in which columns are geometries"
            )
        for name, column in geo["columns"].items():
            for key in _MEANINGS:
                if _meaning(column, key) != _meaning(model["columns"][name], key):
                    raise ValueError(
                        f"{header.name} and {first.name} differ in the {key} of {name}"
                    )
    filled = [geo for header, geo in described if header.rows] or [model]
    computed: Document = {
        "columns": {
            name: _column(name, [geo["columns"][name] for geo in filled], is_partial, notices)
            for name in model["columns"]
        },
        **{key: model[key] for key in ("primary_column", "creator") if key in model},
    }
    if "version" in model:
        computed["version"] = max((geo.get("version", "") for geo in filled), key=str)
    return encoded(
        agreed([{**geo, **computed} for geo in filled], "GeoParquet", notices), headers, _KEY
    )


def _is_geoparquet(geo: Document | None) -> bool:
    columns = geo and geo.get("columns")
    return isinstance(columns, dict) and all(isinstance(one, dict) for one in columns.values())


def _meaning(column: Document, key: str) -> Any:
    value = column.get(key, _MEANINGS[key])
    # Each version of PROJ describes the same system in other words.
    if isinstance(value, dict) and isinstance(value.get("id"), dict):
        value = f"{value['id'].get('authority')}:{value['id'].get('code')}"
    # GeoParquet always has the longitude first, so these are the same.
    return _MEANINGS["crs"] if value == "EPSG:4326" else value


def _column(name: str, columns: list[Document], is_partial: bool, notices: list[str]) -> Document:
    if len(columns) == 1 and not is_partial:
        return columns[0]
    lists = [column.get("geometry_types") or [] for column in columns]
    types = sorted({str(kind) for kinds in lists for kind in kinds})
    # An empty list says that they are not known.
    is_known = all(lists) and (len(types) == 1 or not is_partial)
    computed = {key: columns[0][key] for key in _MEANINGS if key in columns[0]}
    computed |= {"geometry_types": types if is_known else [], "bbox": None}
    rest = [
        {k: v for k, v in column.items() if k not in _MEANINGS} | computed for column in columns
    ]
    united = agreed(rest, f"GeoParquet column {name}'s", notices)
    united["bbox"] = None if is_partial else _box([column.get("bbox") for column in columns])
    if united["bbox"] is None:
        del united["bbox"]
        if any("bbox" in column for column in columns):
            notices.append(f"the GeoParquet bbox of {name} is dropped: it no longer holds")
    return united


def _box(boxes: list[Any]) -> list[float] | None:
    """The box around `boxes`, unless one is missing or crosses the antimeridian."""
    if not all(isinstance(box, list) and len(box) == len(boxes[0]) >= 4 for box in boxes):
        return None
    axes = len(boxes[0]) // 2
    is_numbers = all(isinstance(bound, int | float) for box in boxes for bound in box)
    if not is_numbers or not all(box[a] <= box[axes + a] for box in boxes for a in range(axes)):
        return None
    bounds = list(zip(*boxes, strict=True))
    return [*map(min, bounds[:axes]), *map(max, bounds[axes:])]
