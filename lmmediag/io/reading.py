"""Read a table from a file, in whichever format its content shows."""

import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd

from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.io.cells import typed_frame
from lmmediag.io.decoding import decode
from lmmediag.io.delimited import split_text
from lmmediag.io.labels import warn_of_lookalikes
from lmmediag.io.layout import find_table, reject_repeated_names
from lmmediag.io.r_files import read_r
from lmmediag.io.stata import read_stata
from lmmediag.io.workbook import read_sheet
from lmmediag.support.wording import listing, suggestion

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_SIGNATURES = {
    "R workspace": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n"),
    "R object": (b"X\n\x00\x00\x00",),
    "Parquet": (b"PAR1\x15",),
    "Stata": (b"<stata_dta>",),
}
# Formats that have variants with no signature.
_SUFFIXES = {".rds": "R object", ".dta": "Stata", ".parquet": "Parquet"}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an Excel 97-2003 workbook, or one locked with a password",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"ARROW1": "a Feather file",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"version https://git-lfs": "a Git LFS pointer, not the data it points to",
}
_TAKES = {
    "text": {"encoding", "sep", "decimal", "header", "na_values"},
    "Excel": {"sheet", "decimal", "header", "na_values"},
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
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, xlsx, Parquet, Stata, .rds or .RData file.

    The format, compression, encoding, separator, decimal mark and header line are found from the
    file. Each option is for a file that leaves the matter open, and the error or warning that
    such a file gives names the option.

    Parameters
    ----------
    path : str or path-like
        A local file.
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
        numbers was left as text, or two labels look like spellings of one.
    """
    if not isinstance(path, str | os.PathLike):
        raise LmmediagError(f"path must be the path of a file, not {type(path).__name__}.")
    options: dict[str, Any] = {
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "header": header,
        "na_values": na_values,
        "sheet": sheet,
        "name": name,
    }
    _check_options(encoding, sep, decimal)
    try:
        content, kind = _unpack(_read_bytes(path), Path(path).suffix.lower())
        for option, value in options.items():
            if value is not None and option not in _TAKES.get(kind, ()):
                raise DataError(f"It is in {kind} format, where {option}= has no meaning.")
        frame = _read(content, kind, options)
        reject_repeated_names(frame.columns)
        if frame.empty:
            raise DataError("It has no rows of data.")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)!r}. {error}") from error.__cause__
    warn_of_lookalikes(frame)
    return frame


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


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    file = Path(os.path.expanduser(path))
    try:
        return file.read_bytes()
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


def _unpack(content: bytes, suffix: str) -> tuple[bytes, str]:
    """The content with any compression undone, and its format."""
    for signature, module in _COMPRESSIONS.items():
        if content.startswith(signature) and (module != "bz2" or content[4:10] == b"1AY&SY"):
            with _parsing(module):
                content = import_module(module).decompress(content)
    if content.startswith(b"PK\x03\x04"):
        with _parsing("xlsx or zip"), zipfile.ZipFile(BytesIO(content)) as archive:
            members = [
                member
                for member in archive.namelist()
                if not member.endswith("/") and not member.startswith("__MACOSX/")
            ]
            if "xl/workbook.xml" in members:
                return content, "Excel"
            if len(members) != 1:
                raise DataError(
                    f"It is a zip archive or office document holding {listing(members, 4)}, not "
                    f"one table. {_SAVE_AS}"
                )
            content, suffix = archive.read(members[0]), Path(members[0]).suffix.lower()
        if content.startswith(b"PK\x03\x04"):
            return content, "Excel"
    for signature, what in _NOT_READ.items():
        if content.startswith(signature):
            raise DataError(f"It is {what}. {_SAVE_AS}")
    for kind, signatures in _SIGNATURES.items():
        if content.startswith(signatures):
            return content, kind
    return content, _SUFFIXES.get(suffix, "text")


def _read(content: bytes, kind: str, options: dict[str, Any]) -> pd.DataFrame:
    if kind == "text":
        grid = split_text(decode(content, options["encoding"]), options["sep"])
    else:
        with _parsing(kind):
            if kind == "Parquet":
                return pd.read_parquet(BytesIO(content))
            if kind == "Stata":
                return read_stata(content)
            if kind != "Excel":
                return read_r(content, options["name"], workspace=kind == "R workspace")
            grid = read_sheet(content, options["sheet"])
    table = find_table(grid, options["header"])
    return typed_frame(table, options["decimal"], options["na_values"])
