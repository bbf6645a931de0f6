"""Read one sheet of an xlsx, xls, xlsb or ods workbook as a grid of cells."""

import datetime
import re
import zipfile
from io import BytesIO
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lmmediag.exceptions import DataError
from lmmediag.io.grid import Grid
from lmmediag.io.labels import plain_text
from lmmediag.io.spellings import is_number
from lmmediag.support.wording import listing, suggestion

# A formula that gave empty text has no value either, but has the type "str".
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return plain_text(str(value))


def _promise(sheet: Any, is_visible: bool) -> tuple[bool, bool, bool]:
    """Whether a sheet holds a table with numbers (and not notes), anything, and is shown."""
    rows = [[*filter(None, (_text(v).strip() for v in row))] for row in sheet.to_python(nrows=500)]
    numeric = (row for row in rows if len(row) > 1 and any(map(is_number, row)))
    return len(list(islice(numeric, 2))) == 2, any(rows), is_visible


def _choose(book: Any, name: str | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = {
        each.name: each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet
    }
    if name is not None and name not in sheets:
        hint = suggestion(name, sheets) or f" Its sheets are {listing(sheets)}."
        raise DataError(f"It has no sheet named {name!r}.{hint}")
    if name is None and len(sheets) > 1:
        promise = {
            title: _promise(book.get_sheet_by_name(title), each.visible == SheetVisibleEnum.Visible)
            for title, each in sheets.items()
        }
        best = [title for title in sheets if promise[title] == max(promise.values())]
        if len(best) > 1 and promise[best[0]][1]:
            raise DataError(
                f"Several sheets hold data: {listing(best)}. Choose one, as in sheet={best[0]!r}."
            )
        name = best[0]
    return book.get_sheet_by_name(next(iter(sheets)) if name is None else name)


def _reject_uncomputed(content: bytes, title: str) -> None:
    """A workbook that a script wrote holds formulas but not their results."""
    if not zipfile.is_zipfile(BytesIO(content)):
        return
    with zipfile.ZipFile(BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}"))
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        sheet = next(each for each in book.iterfind("{*}sheets/*") if each.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        cells = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b"<f" in cells and (found := _UNCOMPUTED.search(cells)):
        raise DataError(
            f"The formula in cell {found[1].decode()} was saved without its result. Open the "
            "workbook in a spreadsheet program and save it."
        )


def read_sheet(content: bytes, name: str | None) -> Grid:
    """The named sheet, or the only one that holds data."""
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        sheet = _choose(CalamineWorkbook.from_filelike(BytesIO(content)), name)
    except PasswordError:
        raise DataError("It is locked with a password. Save it without one.") from None
    _reject_uncomputed(content, sheet.name)
    rows = sheet.to_python(skip_empty_area=False)
    # A label merged down a column stands for each of its rows.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left == right < len(rows[0]) else ():
            row[left] = rows[top][left]
    grid = Grid.from_records(enumerate(([*map(_text, row)] for row in rows), 1), sep=None)
    grid.stored = np.array(
        [[type(v) in (int, float) for v in rows[line - 1]] for line in grid.lines]
    )
    return grid
