"""pandas' metadata in files. A range index lives only there, so it becomes a column before rows move."""

import itertools
from collections.abc import Collection, Sequence

from ._metadata import Document, Header, Metadata, agreed, documents, encoded

#: The name of a column that counts a file's rows, its start and its step.
Labels = tuple[str, int, int]

_KEY = b"pandas"


class Frames:
    """What pandas says of each input."""

    def __init__(self, headers: Sequence[Header]) -> None:
        self._headers = headers
        self._documents = [one if _is_pandas(one) else None for one in documents(headers, _KEY)]
        self._distinct = list({id(one): one for one in self._documents if one}.values())
        self._entries: dict[str, Document] = {}
        for document in self._distinct:
            for entry in document["columns"]:
                known = self._entries.setdefault(_field_name(entry), entry)
                self._entries[_field_name(entry)] = max(known, entry, key=_generality)
        self.labels = self._labels()
        entries = self._entries.items()
        self.texts = [name for name, entry in entries if _is_text(entry)]
        self.categoricals = [
            name for name, one in entries if one.get("pandas_type") == "categorical"
        ]

    def metadata(
        self, rows: int | None, in_folders: Collection[str], notices: list[str]
    ) -> Metadata:
        """For a file of so many `rows`, or for a folder. `in_folders` are the partitions' columns."""
        if not self._distinct:
            return {}
        entries = dict(self._entries)
        for name in entries.keys() & in_folders:
            # A folder's name keeps no type, so pandas must take what the reader makes of it.
            kind = "unicode" if _is_text(entries[name]) else "object"
            entries[name] = entries[name] | {
                "pandas_type": kind,
                "numpy_type": "object",
                "metadata": None,
            }
        for labels, document in zip(self.labels, self._documents, strict=True):
            if labels and document:
                entry = {"name": document["index_columns"][0].get("name"), "field_name": labels[0]}
                types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
                entries.setdefault(labels[0], entry | types)
        first = self._distinct[0]
        computed: Document = {
            key: first[key] for key in ("creator", "pandas_version") if key in first
        }
        computed |= {"index_columns": self._index(rows), "columns": list(entries.values())}
        computed["column_indexes"] = first.get("column_indexes", [])
        rest = [
            {k: v for k, v in one.items() if v or k in first} | computed for one in self._distinct
        ]
        document = agreed(rest, "pandas metadata", notices)
        if "column_indexes" not in first:
            del document["column_indexes"]
        return encoded(document, self._headers, _KEY)

    def _labels(self) -> list[Labels | None]:
        """Each row keeps its label, unless all have only pandas' default ones."""
        lengths = [header.rows for header in self._headers]
        ranges = [_range(document) for document in self._documents]
        whole = ranges[0]
        # The pieces of one frame all repeat its range.
        if whole and _length(whole) == sum(lengths) and all(one == whole for one in ranges):
            starts = itertools.accumulate(lengths, initial=0)
            ranges = [
                whole | {"start": whole["start"] + whole["step"] * next(starts)} for _ in lengths
            ]
        else:
            ranges = [
                r if r and _length(r) == n else None for r, n in zip(ranges, lengths, strict=True)
            ]
        is_default = all(
            (one.get("name"), one["start"], one["step"]) == (None, 0, 1) or not rows
            for one, rows in zip(ranges, lengths, strict=True)
            if one
        )
        if is_default and not any(map(_index_columns, self._distinct)):
            return [None] * len(ranges)
        return [
            (_free_name(one.get("name"), header.columns), one["start"], one["step"])
            if one
            else None
            for one, header in zip(ranges, self._headers, strict=True)
        ]

    def _index(self, rows: int | None) -> list[object]:
        """The output's ``index_columns``."""
        inputs = list(zip(self._headers, self._documents, self.labels, strict=True))
        indexes = {
            tuple([labels[0]] if labels else _index_columns(document)): header.name
            for header, document, labels in reversed(inputs)
            if document or any(self.labels)
        }
        if len(indexes) > 1:
            (one, name), (other, other_name), *_ = indexes.items()
            shown = [", ".join(index) or "none" for index in (one, other)]
            raise ValueError(
                f"the pandas index is {shown[0]} in {name}, and {shown[1]} in {other_name}"
            )
        if index := next(iter(indexes)):
            return list(index)
        own: list[object] = self._distinct[0]["index_columns"]
        if not own or rows == self._headers[0].rows:
            return own
        return (
            []
            if rows is None
            else [{"kind": "range", "name": None, "start": 0, "stop": rows, "step": 1}]
        )


def _is_pandas(document: Document | None) -> bool:
    if not document or not isinstance(document.get("index_columns"), list):
        return False
    columns = document.get("columns")
    return isinstance(columns, list) and all(isinstance(entry, dict) for entry in columns)


def _field_name(entry: Document) -> str:
    return str(entry.get("field_name", entry.get("name")))


def _is_text(entry: Document) -> bool:
    return entry.get("pandas_type") == "unicode" or str(entry.get("numpy_type")).startswith("str")


def _generality(entry: Document) -> tuple[bool, bool, int]:
    """Ranks the accounts of one column: a type over none, one with nulls, one with more categories."""
    numpy_type, about = str(entry.get("numpy_type")), entry.get("metadata")
    has_nulls = numpy_type[:1].isupper() or numpy_type == "boolean" or "[pyarrow]" in numpy_type
    categories = about.get("num_categories") if isinstance(about, dict) else None
    return (
        entry.get("pandas_type") != "empty",
        has_nulls,
        categories if isinstance(categories, int) else 0,
    )


def _index_columns(document: Document | None) -> list[str]:
    return [name for name in document["index_columns"] if isinstance(name, str)] if document else []


def _range(document: Document | None) -> Document | None:
    match document and document["index_columns"]:
        case [{"kind": "range", "start": int(start), "stop": int(), "step": int(step)} as index]:
            return dict(index) if step and max(abs(start), abs(step)) < 2**63 else None
    return None


def _length(index: Document) -> int:
    return max(0, -int((index["start"] - index["stop"]) // index["step"]))


def _free_name(name: object, columns: Collection[str]) -> str:
    """The column's name that pandas itself would give the index."""
    levels = (f"__index_level_{level}__" for level in itertools.count())
    names = itertools.chain([] if name is None else [str(name)], levels)
    return next(one for one in names if one not in columns)
