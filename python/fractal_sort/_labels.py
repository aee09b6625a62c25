"""The range index of pandas, which lives only in metadata and so would not move with the rows."""

import json
from collections.abc import Collection
from typing import NamedTuple

KEY = b"pandas"


class _Index(NamedTuple):
    name: object
    labels: range

    def is_default(self) -> bool:
        return self.name is None and (self.labels.start, self.labels.step) == (0, 1)


def _range_index(metadata: bytes | None) -> _Index | None:
    try:
        (index,) = json.loads(metadata or b"")["index_columns"]
        return _Index(index["name"], range(index["start"], index["stop"], index["step"]))
    except (ValueError, LookupError, TypeError, RecursionError):
        return None


class Positions:
    """Numbers rows from zero, through all parts."""

    def __init__(self) -> None:
        self.rows = 0

    def begin(self, part: object, metadata: bytes | None) -> tuple[int, int]:
        """The number of the first row of `part`, and the step."""
        return self.rows, 1

    def advance(self, rows: int) -> None:
        self.rows += rows


class Labels(Positions):
    """Numbers rows with their labels.

    A data frame has a range of its own, and the batches of one table share the table's. As in
    PyArrow, a range counts only if it has as many labels as there are rows.
    """

    def __init__(self, metadata: bytes, index: _Index) -> None:
        super().__init__()
        self._metadata, self._first = metadata, index
        self._current: _Index | None = None
        self._used = 0
        self._fits = self._are_default = self._are_positions = True

    @classmethod
    def of(cls, metadata: bytes | None, may_differ: bool) -> "Labels | None":
        """For data that starts with `metadata`, unless no row can have a label to keep."""
        index = _range_index(metadata)
        if metadata is None or index is None or (index.is_default() and not may_differ):
            return None
        return cls(metadata, index)

    def begin(self, part: object, metadata: bytes | None) -> tuple[int, int]:
        index = self._first if metadata == self._metadata else _range_index(metadata)
        if index is None:
            self._fits = False
            return 0, 0
        if index != self._current or hasattr(type(part), "iloc"):
            self._end_range()
            self._current, self._used = index, 0
            self._are_default &= index.is_default()
            positions = range(self.rows, self.rows + len(index.labels))
            self._are_positions &= index.name is None and index.labels == positions
        rest = index.labels[self._used :]
        return rest.start if rest else 0, rest.step

    def advance(self, rows: int) -> None:
        super().advance(rows)
        self._used += rows

    def _end_range(self) -> None:
        self._fits &= self._current is None or self._used == len(self._current.labels)

    def finish(
        self, columns: Collection[str], limit: int | None
    ) -> tuple[str | None, list[tuple[bytes, bytes]]]:
        """The name of the labels' column if they are kept, and the metadata that then changes."""
        self._end_range()
        about, name, field = json.loads(self._metadata), self._first.name, None
        # A sort that is to give no rows has not read them all.
        if (self._fits or limit == 0) and not self._are_default and not self._are_positions:
            spare = (f"__index_level_{level}__" for level in range(len(columns) + 1))
            own = [name] if isinstance(name, str) and "\0" not in name else []
            field = next(choice for choice in [*own, *spare] if choice not in columns)
            column = {"name": name, "field_name": field, "metadata": None}
            column |= {"pandas_type": "int64", "numpy_type": "int64"}
            about["columns"] = [*about.get("columns", []), column]
        elif self._first.is_default() or limit != len(self._first.labels):
            return None, []
        # With no column, this stops a range that did not fit the input from fitting the result.
        about["index_columns"] = [] if field is None else [field]
        return field, [(KEY, json.dumps(about).encode())]
