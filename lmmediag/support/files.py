"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from lmmediag.exceptions import DataError, LmmediagError

FilePath: TypeAlias = str | os.PathLike[str]


def local_path(path: FilePath) -> Path:
    """The path with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise LmmediagError(f"path must be the path of a file, not {type(path).__name__}.")
    if not os.fspath(path) or "\0" in os.fspath(path):
        raise LmmediagError(f"{os.fspath(path)!r} is not the name of a file.")
    return Path(os.path.expanduser(path))


def _cannot_write(path: FilePath, cause: object) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)!r}. {cause}.")


def check_writable(path: FilePath) -> Path:
    """The path, or the reason why it cannot be written, found before any long work."""
    file = local_path(path)
    if os.path.isdir(file) or os.fspath(path).endswith(("/", os.sep)):
        raise _cannot_write(path, "It is a folder. Add a file name")
    if not os.path.isdir(file.parent):
        raise _cannot_write(path, f"There is no folder {str(file.parent)!r}. Create it first")
    if os.path.exists(file) and not os.access(file, os.W_OK):
        raise _cannot_write(path, "It is read-only. Choose another name")
    return file


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary stream whose content takes the place of `path` once all of it is on disk."""
    file = check_writable(path)
    try:
        if file.exists() and not file.is_file():  # a pipe or device must not be replaced
            with open(file, "wb") as stream:
                yield stream
        else:
            with _replacing(Path(os.path.realpath(file))) as stream:
                yield stream
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from error


@contextmanager
def _replacing(file: Path) -> Iterator[BinaryIO]:
    draft = file.with_name(f".lmmediag-{secrets.token_hex(8)}.tmp")
    old = file.stat() if file.exists() else None
    mode = 0o666 if old is None else 0o600  # private until it has the old file's permissions
    try:
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as stream:
            can_replace = old is None or _take_over(draft, file, old)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if can_replace:
            os.replace(draft, file)
        else:
            shutil.copyfile(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def _take_over(draft: Path, file: Path, old: os.stat_result) -> bool:
    """Give the draft the file's owner, group and permissions, if it can take the file's place."""
    new = draft.stat()
    if old.st_nlink > 1:  # the other links would keep the old content
        return False
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        try:
            os.chown(draft, old.st_uid, old.st_gid)
        except OSError:
            return False
    with suppress(OSError):  # some file systems have no modes
        shutil.copystat(file, draft)
        os.utime(draft)
    return True
