"""The container: a zip of a header, one JSON document, and the arrays that it refers to."""

import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from math import prod
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from lmmediag._version import __version__
from lmmediag.exceptions import DataError, LmmediagError, MemoryLimitError
from lmmediag.storage.values import require_room
from lmmediag.support.files import FilePath, atomic_write, local_path

Record: TypeAlias = dict[str, Any]

VERSION = 2
_PREFIX = "lmmediag."
_HEADER = "lmmediag.json"
_DOCUMENT = "model.json"
_JSON_GROWTH = 25  # the most bytes of Python objects for one of JSON
_FIRST_NAME_AT = 30  # in any zip file
_FOREIGN = "It is not a model written by save()."


class Refusal(Exception):
    """Why a file that may be intact is not read."""


def write_archive(path: FilePath, kind: str, document: Record) -> None:
    """Write JSON values, among which arrays and bytes become members of their own."""
    header = {"format": _PREFIX + kind, "version": VERSION, "written_by": __version__}
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:

        def add(name: str, content: bytes | str, *, compress: bool = True) -> None:
            member = zipfile.ZipInfo(name)  # undated, so that equal fits give equal files
            member.external_attr = 0o644 << 16
            method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            archive.writestr(member, content, method, compresslevel=1)

        def refer(value: Any) -> Record:
            stem = f"arrays/{len(archive.filelist)}"
            if isinstance(value, bytes):
                add(f"{stem}.bin", value)
                return {"$bytes": f"{stem}.bin"}
            buffer = BytesIO()
            np.save(buffer, value, allow_pickle=False)
            # Measurements hardly shrink, and trying would take most of the time.
            add(f"{stem}.npy", buffer.getvalue(), compress=value.dtype.kind != "f")
            return {"$array": f"{stem}.npy"}

        add(_HEADER, json.dumps(header), compress=False)
        add(_DOCUMENT, json.dumps(document, default=refer, allow_nan=False))


@contextmanager
def reading(path: FilePath) -> Iterator[tuple[str, Record]]:
    """A file's kind of fit and its document. Failing on it, here or in the block, is damage."""
    file, cannot = local_path(path), f"Cannot load {os.fspath(path)!r}."
    try:
        stream = open(file, "rb")  # noqa: SIM115
    except OSError as error:
        raise DataError(f"{cannot} {error.strerror}.") from None
    try:
        with stream:
            document = _document(stream)
        yield document
    except Refusal as refusal:
        raise DataError(f"{cannot} {refusal}") from None
    except (ImportError, MemoryError, MemoryLimitError, Warning):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120].rstrip(".")
        if isinstance(error, KeyError):
            detail = f"missing: {detail}"
        raise DataError(
            f"{cannot} It is damaged or cut short ({detail or type(error).__name__}). Copy it "
            "again, or fit and save the model again."
        ) from error


def read_results(
    path: FilePath, class_of: Callable[[str], Any], namespace: Any, callers: Mapping[str, Any]
) -> Any:
    """The fit in a file. `class_of` gives the class to read its kind with, or None."""
    if namespace is not None and not isinstance(namespace, Mapping):
        raise LmmediagError(
            f"namespace must map names to objects, as in {{'f': f}}; got {namespace!r}."
        )
    with reading(path) as (kind, document):
        results = class_of(kind)
        if results is None or not kind.endswith("Results"):
            raise Refusal(_FOREIGN)
        if kind not in [each.__name__ for each in results.__mro__]:
            raise Refusal(f"It holds a {kind}. Open it with lmmediag.load().")
        return results._from_document(document, {**callers, **(namespace or {})}, os.fspath(path))


def _document(stream: BinaryIO) -> tuple[str, Record]:
    start = stream.read(_FIRST_NAME_AT + len(_HEADER))
    if not start:
        raise Refusal("It is empty. Copy it again, or fit and save the model again.")
    if start.startswith(b"\x80"):
        raise Refusal(f"{_FOREIGN} It looks like a pickle, which load() never opens.")
    if not zipfile.is_zipfile(stream):
        if b"PK\x03\x04".startswith(start[:4]) and _HEADER.encode().startswith(
            start[_FIRST_NAME_AT:]
        ):
            raise ValueError("its end is missing")
        raise Refusal(_FOREIGN)
    with zipfile.ZipFile(stream) as archive:
        if _HEADER not in archive.namelist() and not start.endswith(_HEADER.encode()):
            raise Refusal(_FOREIGN)
        sizes = {member.filename: member.file_size for member in archive.filelist}
        size = 2 * sum(sizes.values()) + _JSON_GROWTH * (sizes[_HEADER] + sizes.get(_DOCUMENT, 0))
        require_room(size / 8)
        kind = _kind(json.loads(archive.read(_HEADER)))
        checked = size
        members: dict[str, Any] = {}

        def resolve(record: Record) -> Any:
            nonlocal size, checked
            name = record.get("$array", record.get("$bytes"))
            if name is None:
                return record
            if name in members:  # each further use may be copied
                size += sizes[name]
            else:
                content = archive.read(name)  # which verifies its checksum
                members[name] = content if "$bytes" in record else _array(content)
            if "$array" in record:  # codes and masks are widened later
                size += members[name].size * max(8 - members[name].itemsize, 0)
            if size > 1.1 * checked:
                require_room(size / 8)
                checked = size
            return members[name]

        return kind, json.loads(archive.read(_DOCUMENT), object_hook=resolve)


def _array(content: bytes) -> Any:
    stream = BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read = getattr(np.lib.format, f"read_array_header_{1 if is_first_version else 2}_0")
    shape, _, dtype = read(stream)
    if max(dtype.itemsize, 1) * prod(shape) > len(content):
        raise ValueError("an array is shorter than it claims")
    return np.lib.format.read_array(BytesIO(content), allow_pickle=False)


def _kind(header: Record) -> str:
    if header["version"] > VERSION:
        raise Refusal(
            f"It is in format {header['version']}, from lmmediag {header.get('written_by')}, and "
            f"this is lmmediag {__version__}, which reads formats up to {VERSION}. Upgrade "
            "lmmediag."
        )
    if not header["format"].startswith(_PREFIX) or header["version"] < 1:
        raise Refusal(_FOREIGN)
    return str(header["format"].removeprefix(_PREFIX))
