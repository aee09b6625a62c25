"""The inputs as one table: the columns that they gain, and the metadata that the output gets."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from . import _geoparquet, _hive, _metadata, _native
from ._frames import Frames, Labels
from ._inputs import File


class Input(NamedTuple):
    path: str
    name: str
    constants: list[_hive.Constant]
    labels: Labels | None
    categoricals: list[str]


class Dataset:
    def __init__(self, files: Sequence[File]) -> None:
        self._headers = _headers(files)
        self.rows = sum(header.rows for header in self._headers)
        self._frames = frames = Frames(self._headers)
        own_columns = [header.columns for header in self._headers]
        constants = _hive.constants(files, own_columns, frames.texts)
        self._from_folders = {name for own in constants for name, _, _ in own}
        self.files = _native.Files(
            [
                Input(file.path, file.name, own, labels, frames.categoricals)
                for file, own, labels in zip(files, constants, frames.labels, strict=True)
            ]
        )

    def metadata(
        self, limit: int | None, is_folder: bool, partition_by: Collection[str], notices: list[str]
    ) -> tuple[list[tuple[bytes, bytes | None]], bool]:
        """The output's, and whether that differs from the first input's."""
        rows = self.rows if limit is None else min(self.rows, limit)
        in_folders = {*self._from_folders, *partition_by}
        computed = {
            **self._frames.metadata(None if is_folder else rows, in_folders, notices),
            **_geoparquet.metadata(self._headers, is_folder or rows < self.rows, notices),
        }
        has_other_columns = self._from_folders != set(partition_by) or any(self._frames.labels)
        metadata = _metadata.united(self._headers, computed, has_other_columns, notices)
        return list(metadata.items()), metadata != self._headers[0].metadata


def _headers(files: Sequence[File]) -> list[_metadata.Header]:
    headers: list[_metadata.Header] = []
    for file in files:
        rows, names, entries = _native.Files.header(file.path, file.name)
        columns, metadata = frozenset(names), dict(entries)
        # Of thousands of files most say the same, and can share it.
        last = headers[-1] if headers else None
        headers.append(
            _metadata.Header(
                file.name,
                rows,
                last.columns if last and last.columns == columns else columns,
                last.metadata if last and last.metadata == metadata else metadata,
            )
        )
    return headers
