"""Read one sheet of an xlsx workbook as a grid of cells."""

import datetime
import warnings
from dataclasses import replace
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.io.labels import plain_text
from lmmediag.io.layout import Grid
from lmmediag.io.spellings import is_number
from lmmediag.support.wording import listing, suggestion


def _load(content: bytes, *, values: bool) -> Any:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        # About styles and extensions, which are not data.
        warnings.simplefilter("ignore", UserWarning)
        return load_workbook(BytesIO(content), data_only=values, read_only=not values)


def _promise(sheet: Any) -> tuple[bool, bool, bool]:
    """Whether a sheet holds a table with numbers (and not notes), anything, and is shown."""
    rows = [[_text(value).strip() for value in row if value is not None] for row in sheet.values]
    numeric = (row for row in rows if len(row) > 1 and any(map(is_number, row)))
    return len(list(islice(numeric, 2))) == 2, any(rows), sheet.sheet_state == "visible"


def _choose(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            hint = suggestion(name, sheets) or f" Its sheets are {listing(sheets)}."
            raise DataError(f"It has no sheet named {name!r}.{hint}")
        return sheets[name]
    promise = {title: _promise(sheet) for title, sheet in sheets.items()}
    best = [title for title in sheets if promise[title] == max(promise.values())]
    if len(best) > 1 and promise[best[0]][1]:
        raise DataError(f"Several sheets hold data: {listing(best)}. Choose one with sheet=.")
    return sheets[best[0]]


def _reject_uncomputed(content: bytes, title: str, rows: list[list[Any]], sheet: Any) -> None:
    """A workbook that a script wrote holds formulas but not their results."""
    book = _load(content, values=False)
    try:
        for formulas, values in zip(book[title].iter_rows(min_row=1, min_col=1), rows):
            for cell, value in zip(formulas, values):
                # A formula that gave empty text has no value either, but has that type.
                if cell.data_type == "f" and value is None:
                    if sheet[cell.coordinate].data_type != "n":
                        continue
                    raise DataError(
                        f"The formula in cell {cell.coordinate} was saved without its result. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
    finally:
        book.close()


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else plain_text(str(value))


def read_sheet(content: bytes, name: str | None) -> Grid:
    """The named sheet, or the only one that holds data."""
    sheet = _choose(_load(content, values=True), name)
    rows = [list(row) for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True)]
    if any(None in row for row in rows):
        _reject_uncomputed(content, sheet.title, rows, sheet)
    if not rows:
        raise DataError("It is empty.")
    # A label merged down a column stands for each of its rows.
    for merged in sheet.merged_cells.ranges:
        if merged.min_col == merged.max_col:
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    grid = Grid.from_records(enumerate(([*map(_text, row)] for row in rows), 1), sep=None)
    stored = [[type(value) in (int, float) for value in row] for row in rows]
    return replace(grid, stored=pd.DataFrame(stored, index=range(1, len(rows) + 1)))
