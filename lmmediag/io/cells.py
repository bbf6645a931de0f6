"""Turn columns of text into numbers, booleans or labels."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, LmmediagWarning
from lmmediag.io.layout import Table
from lmmediag.io.spellings import (
    ANY_NUMBER,
    DECORATED,
    GROUPING,
    MINUS,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    is_number,
)
from lmmediag.support.arrays import BoolArray

_LARGEST_EXACT = 2**53


def _mask(answers: pd.Series) -> BoolArray:
    return answers.to_numpy(bool, na_value=False)


def _warn(message: str) -> None:
    warnings.warn(message, LmmediagWarning, stacklevel=6)


class _Column:
    """One column of cells, and the decimal marks under which all of them are numbers."""

    def __init__(
        self, name: str, cells: pd.Series, stored: BoolArray, missing: frozenset[str] | None
    ) -> None:
        self.name, self.cells, self.stored, self.missing = name, cells, stored, missing
        self.gaps = _mask(
            cells.str.lower().isin(MISSING_NUMBER) if missing is None else cells.isin(missing)
        )
        self.written = cells[~self.gaps & ~stored]
        self.fits: dict[str, BoolArray] = {}
        if all(map(is_number, self.written.iloc[:20])):
            self.fits = {mark: _mask(self.written.str.fullmatch(NUMBER[mark])) for mark in NUMBER}
        self.marks = {mark for mark, fits in self.fits.items() if fits.all()}

    def example(self, where: BoolArray) -> str:
        first = int(where.argmax())
        return f"{self.written.iloc[first]!r} on line {self.written.index[first]:,}"

    def mark(self, decimal: str | None, evident: set[str], sep: str | None) -> str | None:
        """The column's decimal mark; None if it is not numbers."""
        if not self.fits or not (self.fits["."] | self.fits[","]).all():
            return None
        if decimal is not None:
            return decimal if decimal in self.marks else None
        if not self.marks:
            raise DataError(
                f"Column {self.name!r} mixes decimal points ({self.example(~self.fits[','])}) and "
                f"decimal commas ({self.example(~self.fits['.'])}). Correct it, or pass decimal= "
                "to leave it as text."
            )
        if len(self.marks) == 1:
            # Among decimal points, a quoted "1,2" is more likely a list than a number.
            is_list = self.marks == {","} and sep == "," and "." in evident
            return None if is_list else next(iter(self.marks))
        # Nothing that writes 12.000 for twelve would write 5 for five.
        is_grouped = self.written.str.contains("[.][0-9][0-9]0$").any() and (
            self.written.str.fullmatch("-?[1-9][0-9]*").any()
        )
        if len(evident) == 1 and not (is_grouped and evident == {"."}):
            return next(iter(evident))
        # Where points group thousands, commas mark decimals and so do not separate fields.
        open_to_doubt = "[.,]" if sep != "," or evident or is_grouped else ","
        doubtful = _mask(self.written.str.contains(open_to_doubt))
        if not doubtful.any():
            return "."
        if sep == ";" and not evident and not self.written.str.contains(".", regex=False).any():
            return ","
        raise DataError(
            f"In column {self.name!r}, {self.example(doubtful)} could have three decimals or a "
            "thousands separator. Pass decimal='.' or decimal=','."
        )

    def numbers(self, mark: str) -> pd.Series | None:
        """The column as numbers; None for identifiers that numbers would merge."""
        if self.missing is None and (self.cells[self.gaps].str.lower() == "none").any():
            _warn(
                f"'None' in column {self.name!r} was read as missing. If it means zero, write 0; "
                "if it is a label, pass na_values=['NA']."
            )
        text = self.cells.mask(self.gaps)
        other = "," if mark == "." else "."
        if mark == "," or self.written.str.contains("[^-0-9.eE]").any():
            plain = text.str.replace(f"[{other}{GROUPING}]|^[+]", "", regex=True)
            plain = plain.str.replace(f"[{MINUS}]", "-", regex=True).str.replace(",", ".")
            text = text.where(self.stored, plain)
        values = text.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
        if self.gaps.all() or text.str.contains("[^-0-9]").any():
            return pd.Series(values)
        if self.written.str.match("0[0-9]").any() and len(set(values[~self.gaps])) < text.nunique():
            return None
        if np.nanmax(np.abs(values)) < _LARGEST_EXACT:
            return pd.Series(values if self.gaps.any() else values.astype(np.int64))
        if np.nanmax(np.abs(values)) >= 2.0**63:
            return None
        whole = text.fillna("0").astype("int64[pyarrow]").to_numpy(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, self.gaps) if self.gaps.any() else whole)

    def labels(self) -> pd.Series:
        """The column as booleans if it is TRUE and FALSE, and otherwise as text."""
        gaps = _mask(self.cells.isin(MISSING if self.missing is None else self.missing))
        present = self.cells[~gaps]
        if present.str.lower().isin(["true", "false"]).all():
            truth = _mask(self.cells.str.lower() == "true")
            return pd.Series(pd.arrays.BooleanArray(truth, gaps) if gaps.any() else truth)
        may_be_code = self.missing is None and (self.cells == "NA").any()
        if may_be_code and present.str.fullmatch("[A-Z]{2}").all():
            _warn(
                f"'NA' in column {self.name!r} was read as missing. If it is a code like "
                f"{present.iloc[0]!r}, pass na_values=[]."
            )
        if len(self.written) and self.written.str.fullmatch(DECORATED).all():
            odd = ~_mask(self.written.str.fullmatch(ANY_NUMBER.pattern))
            if odd.any():
                _warn(
                    f"Column {self.name!r} was left as text, because {self.example(odd)} is not a "
                    "plain number. To use it as a number, write such values plainly."
                )
        return pd.Series(self.cells.mask(gaps).to_numpy(object, na_value=np.nan))


def _spellings(na_values: Any) -> frozenset[str] | None:
    if na_values is None:
        return None
    is_several = isinstance(na_values, Iterable) and not isinstance(na_values, str)
    return frozenset({"", *map(str, na_values if is_several else [na_values])})


def typed_frame(table: Table, decimal: str | None, na_values: Any) -> pd.DataFrame:
    """The table with each column in its own type, and its row names as the index."""
    cells, stored, missing = table.cells, table.grid.stored, _spellings(na_values)
    columns = [
        _Column(
            name,
            cells[j],
            np.zeros(len(cells), bool) if stored is None else _mask(stored.loc[cells.index, j]),
            frozenset() if table.has_row_names and j == cells.columns[0] else missing,
        )
        for name, j in zip(table.names, cells)
    ]
    evident = {
        mark for c in columns[table.has_row_names :] if len(c.marks) == 1 for mark in c.marks
    }
    typed = []
    for column in columns:
        if table.has_row_names and column is columns[0]:
            # R names repeated rows 1.1 and 1.10, which differ only as text.
            mark = "." if column.cells.str.fullmatch("[0-9]+").all() else None
        else:
            mark = column.mark(decimal, evident, table.grid.sep)
        numbers = None if mark is None else column.numbers(mark)
        typed.append(column.labels() if numbers is None else numbers)
    frame = pd.concat(typed, axis=1).set_axis(table.names, axis=1)
    if table.has_row_names:
        return frame.iloc[:, 1:].set_axis(pd.Index(typed[0]))
    return frame
