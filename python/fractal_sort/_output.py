"""The output's name. It is written under a hidden one, so that it appears whole or not at all."""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator
from typing import NamedTuple

_OTHER_FORMATS = (".arrow", ".feather", ".ipc", ".csv", ".tsv", ".json", ".orc", ".avro")


class Target(NamedTuple):
    path: str
    name: str
    compression: str | None
    row_group_size: int
    partition_by: list[int]
    file_size: int | None
    verify: bool
    metadata: list[tuple[bytes, bytes | None]]
    is_metadata_new: bool


def check(name: str, is_folder: bool, overwrite: bool) -> None:
    """Raises if `name` cannot or may not be written."""
    if name in ("-", ""):
        raise ValueError("the output needs a name: it cannot be the standard output")
    if name.lower().endswith(_OTHER_FORMATS):
        raise ValueError(f"{name}: the output is always Parquet, so give it such a name")
    if not is_folder:
        if os.path.exists(name) and not os.path.isfile(name) or name.endswith(os.sep):
            raise ValueError(
                f"{name} is not a regular file. The output is a folder only with --partition-by or --file-size"
            )
        if os.path.lexists(name) and not overwrite:
            raise FileExistsError(f"{name} exists; pass --overwrite to replace it")
    elif os.path.exists(path := os.path.realpath(name)):
        if not os.path.isdir(path):
            raise FileExistsError(f"{name} is a file, and the output is a folder")
        if os.listdir(path):
            raise FileExistsError(f"{name} is not empty, and such a folder is never replaced")
        if os.path.ismount(path) or os.path.samefile(path, "."):
            raise ValueError(
                f"{name} is in use and cannot be replaced; name a new folder within it"
            )


@contextlib.contextmanager
def staged(name: str, is_folder: bool, overwrite: bool, notices: list[str]) -> Iterator[str]:
    """An empty file or folder, which gets `name` if all goes well and is deleted if not."""
    # A link is to go on pointing at the file.
    path = os.path.realpath(name)
    hidden = os.path.join(os.path.dirname(path), f".fractal-sort-{os.urandom(6).hex()}.tmp")
    try:
        with _writing(name):
            # Until it has the permissions of what it replaces, nobody else may read it.
            mode = 0o700 if os.path.exists(path) else 0o777
            if is_folder:
                os.mkdir(hidden, mode)
            else:
                os.close(os.open(hidden, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode & 0o666))
            if is_folder and os.path.exists(path):
                # What is made in it may inherit its group and its access list.
                _inherit(hidden, path, name, notices)
        yield hidden
        with _writing(name):
            if not is_folder and os.path.exists(path):
                _inherit(hidden, path, name, notices)
            _rename(hidden, path, may_replace=overwrite or is_folder)
        _remove_checksum(path, notices)
        _sync(os.path.dirname(path))
    finally:
        if is_folder:
            shutil.rmtree(hidden, ignore_errors=True)
        else:
            with contextlib.suppress(OSError):
                os.unlink(hidden)


@contextlib.contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {name}: {error.strerror}") from None


def _inherit(new: str, old: str, name: str, notices: list[str]) -> None:
    """Gives `new` the owner, the permissions and the extended attributes of `old`."""
    before = os.stat(old)
    owner = (before.st_uid, before.st_gid)
    # Only root can give a file away, but others may still set its group.
    for ids in [(-1, before.st_gid), (before.st_uid, -1)] if hasattr(os, "chown") else []:
        with contextlib.suppress(OSError):
            os.chown(new, *ids)
    if ((after := os.stat(new)).st_uid, after.st_gid) != owner:
        notices.append(f"{name} has a new owner or group: there was no right to keep them")
    with contextlib.suppress(OSError):
        for attribute in os.listxattr(old) if hasattr(os, "listxattr") else []:
            try:
                os.setxattr(new, attribute, os.getxattr(old, attribute))
            except OSError:
                notices.append(f"{name} could not keep its attribute {attribute}")
    if stat.S_IMODE(os.stat(new).st_mode) != stat.S_IMODE(before.st_mode):
        os.chmod(new, stat.S_IMODE(before.st_mode))
    if before.st_nlink > 1 and stat.S_ISREG(before.st_mode):
        notices.append(f"other hard links to {name} keep the old file")


def _rename(hidden: str, path: str, may_replace: bool) -> None:
    """The system itself refuses to replace a folder that has anything in it."""
    if may_replace:
        os.replace(hidden, path)
        return
    try:
        # Unlike renaming, this fails if the name has been taken meanwhile.
        os.link(hidden, path)
    except OSError:
        if os.path.lexists(path):
            raise
        os.rename(hidden, path)


def _remove_checksum(path: str, notices: list[str]) -> None:
    """Hadoop refuses a file that disagrees with the checksum beside it."""
    folder, name = os.path.split(path)
    checksum = os.path.join(folder, f".{name}.crc")
    if os.path.isfile(checksum):
        try:
            os.unlink(checksum)
            notices.append(f"Hadoop's checksum of the old file, {checksum}, is removed")
        except OSError as error:
            notices.append(f"{checksum} is out of date, and cannot be removed: {error.strerror}")


def _sync(folder: str) -> None:
    """Makes the new name last, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
