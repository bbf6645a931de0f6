"""Read a table from a file, in whichever format its content shows."""

import os
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.io import labelled
from lmmediag.io.columns import typed_frame
from lmmediag.io.delimited import split_text
from lmmediag.io.labels import warn_of_lookalikes
from lmmediag.io.layout import find_table
from lmmediag.io.r_files import read_r
from lmmediag.io.request import Request, reject_repeated_names
from lmmediag.io.workbook import read_sheet
from lmmediag.support.wording import listing, suggestion

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_SIGNATURES = {
    "R workspace": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n"),
    "R object": (b"X\n\x00\x00\x00",),
    "Parquet": (b"PAR1\x15",),
    "Feather": (b"ARROW1", b"FEA1"),
    "Excel": (b"\xd0\xcf\x11\xe0",),
    "Stata": (b"<stata_dta>",),
    "SPSS": (b"$FL2", b"$FL3"),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60",),
    "SAS transport": (b"HEADER RECORD*******LIB",),
}
# Formats that have variants with no signature.
_SUFFIXES = {".rds": "R object", ".dta": "Stata", ".parquet": "Parquet", ".por": "SPSS portable"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_READ = {
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"version https://git-lfs": "a Git LFS pointer, not the data it points to",
}
_TAKES = {
    "text": {"encoding", "sep", "decimal", "header", "na_values", "labels"},
    "Excel": {"sheet", "decimal", "header", "na_values", "labels"},
    "R workspace": {"name"},
}
_SAVE_AS = "Save the table as CSV, xlsx, Parquet, Stata or .rds."


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | Sequence[int] | None = None,
    na_values: str | Iterable[Any] | None = None,
    sheet: str | None = None,
    name: str | None = None,
    labels: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, or a Parquet, Feather, Stata, SPSS, SAS or R file.

    The format, compression, encoding, separator, decimal mark and header line are found from the
    file. Each option is for a file that leaves the matter open, and the error or warning that
    such a file gives names the option.

    Parameters
    ----------
    path : str or path-like
        A local file, or ``"-"`` for standard input.
    encoding : str, optional
        Encoding of a text file that is not Unicode, such as ``"cp1250"``.
    sep : str, optional
        The character between the fields of a text file. ``" "`` means any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group thousands.
    header : int or sequence of int, optional
        The line that holds the column names, counted from 1 as an editor or spreadsheet does.
        Lines above it are skipped. Of several lines, the first gives the names and the others
        (units, say) are skipped.
    na_values : str or iterable, optional
        What stands for a missing value besides an empty cell, in place of the usual spellings.
    sheet : str, optional
        Name of the sheet, in a workbook where several hold data.
    name : str, optional
        Name of the data frame, in an .RData file that holds several.
    labels : str or list of str, optional
        Columns of a text file or sheet to keep as they were typed, such as identifiers ``001`` or
        ``1.10``.

    Returns
    -------
    pandas.DataFrame
        Row names saved with the table are its index. Otherwise rows count from 0, or from 1 in
        an R file. Factors are categoricals, with their levels in the order saved.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a table, or can be read in more than one way.

    Warns
    -----
    LmmediagWarning
        If a code page had to be guessed, a cell read as missing may be a label, a column of
        numbers was left as text, two spellings became one number, or two labels look like one.
    """
    if not isinstance(path, str | os.PathLike):
        raise LmmediagError(f"path must be the path of a file, not {type(path).__name__}.")
    return read_request(
        path, Request(encoding, sep, decimal, header, na_values, sheet, name, labels)
    )


def read_request(path: str | os.PathLike[str], request: Request) -> pd.DataFrame:
    """`read_table`, for a caller that may know which columns it needs."""
    _check_options(request.encoding, request.sep, request.decimal)
    try:
        with _open(path) as raw:
            stream, kind = _unpack(raw, Path(path).suffix.lower())
            for option in sorted(set().union(*_TAKES.values()) - set(_TAKES.get(kind, ()))):
                if getattr(request, option) is not None:
                    raise DataError(f"It is in {kind} format, where {option}= has no meaning.")
            # A compressed file's checksum shows it to be whole.
            frame = _read(stream, kind, request, None if stream is raw else os.fspath(path))
        reject_repeated_names(frame.columns, request)
        if frame.empty:
            raise DataError("It has no rows of data.")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}. {error}") from error.__cause__
    warn_of_lookalikes(frame, request)
    return frame if frame.columns.is_unique else frame.loc[:, ~frame.columns.duplicated()]


def _check_options(encoding: Any, sep: Any, decimal: Any) -> None:
    if decimal not in (None, ".", ","):
        raise LmmediagError(f"decimal must be '.' or ',', not {decimal!r}.")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise LmmediagError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise LmmediagError(
            f"encoding={encoding!r} is not an encoding. Try 'utf-8', 'utf-16' or 'cp1252'."
        ) from None


def _open(path: str | os.PathLike[str]) -> Any:
    """An Arrow stream, from which a long text file is read without ever being held whole."""
    if path == "-":
        return pa.BufferReader(sys.stdin.buffer.read())
    file = Path(os.path.expanduser(path))
    try:
        with file.open("rb") as stream:
            is_long = os.fstat(stream.fileno()).st_size > 2**20 and str(file).isprintable()
            return pa.OSFile(str(file)) if is_long else pa.BufferReader(stream.read())
    except FileNotFoundError:
        if "://" in os.fspath(path):
            raise DataError("Only local files are read. Download it first.") from None
        near = suggestion(file.name, (other.name for other in file.parent.glob("*")))
        raise DataError(f"There is no such file.{near}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{getattr(error, 'strerror', None) or error}.") from None


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """The libraries raise almost anything on a damaged file."""
    try:
        yield
    except (LmmediagError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise DataError(
            f"It is damaged, cut short or not in {kind} format ({detail}). Copy or save it again."
        ) from error


def _whole(stream: Any) -> bytes:
    return bytes(stream.read_at(stream.size(), 0))


def _unpack(stream: Any, suffix: str) -> tuple[Any, str]:
    """The content with any compression undone, and its format."""
    start = stream.read_at(min(stream.size(), 64), 0)
    for signature, module in _COMPRESSIONS.items():
        if start.startswith(signature) and (module != "bz2" or start[4:10] == b"1AY&SY"):
            with _parsing(module):
                content = import_module(module).decompress(_whole(stream))
            stream, start = pa.BufferReader(content), content[:64]
    if start.startswith(b"PK\x03\x04"):
        with _parsing("xlsx or zip"), zipfile.ZipFile(BytesIO(_whole(stream))) as archive:
            members = [
                member
                for member in archive.namelist()
                if not member.endswith("/") and not member.startswith("__MACOSX/")
            ]
            if _WORKBOOK_PARTS.intersection(members):
                return stream, "Excel"
            if len(members) != 1:
                raise DataError(
                    f"It is a zip archive or office document holding {listing(members, 4)}, not "
                    f"one table. {_SAVE_AS}"
                )
            content, suffix = archive.read(members[0]), Path(members[0]).suffix.lower()
        stream, start = pa.BufferReader(content), content[:64]
        if start.startswith(b"PK\x03\x04"):
            return stream, "Excel"
    for signature, what in _NOT_READ.items():
        if start.startswith(signature):
            raise DataError(f"It is {what}. {_SAVE_AS}")
    found = (kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures))
    return stream, next(found, _SUFFIXES.get(suffix, "text"))


def _read(stream: Any, kind: str, request: Request, whole_file: str | None) -> pd.DataFrame:
    if kind == "text":
        grid = split_text(stream, request.encoding, request.sep)
    else:
        with _parsing(kind):
            content = _whole(stream)
            if kind in ("Parquet", "Feather"):
                return (pd.read_parquet if kind == "Parquet" else pd.read_feather)(BytesIO(content))
            if kind in labelled.KINDS:
                return labelled.read_labelled(content, kind, request)
            if kind != "Excel":
                return read_r(content, request, workspace=kind == "R workspace", file=whole_file)
            grid = read_sheet(content, request.sheet)
    return typed_frame(find_table(grid, request.header), request)
