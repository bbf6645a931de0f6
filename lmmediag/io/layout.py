"""Find the table in a grid of cells: its header, its rows and its row names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.io.labels import ODD_SPACE
from lmmediag.io.spellings import is_number, is_word
from lmmediag.support.arrays import BoolArray, IntArray
from lmmediag.support.wording import count, listing

TEXT = "string[pyarrow]"
_CHUNK_ROWS, _SAMPLE_ROWS = 20_000, 200
_UNIT = re.compile(r"\(.*\)|\[.*\]|[-–%]?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that are not blank, as trimmed text, indexed by line."""

    cells: pd.DataFrame
    widths: IntArray  # fields in each row as written
    sep: str | None  # None for a sheet
    stored: pd.DataFrame | None = None  # the cells that a sheet holds as numbers

    @classmethod
    def from_records(cls, records: Iterator[tuple[int, list[str]]], sep: str | None) -> Grid:
        """Gather (line, fields) pairs, a chunk at a time to spare memory."""
        lines: list[int] = []
        lengths: list[int] = []
        chunks: list[pd.Series] = []
        filled = (pair for pair in records if pair[1])
        while not chunks or len(chunks[-1]):
            fields: list[str] = []
            for line, record in islice(filled, _CHUNK_ROWS):
                lines.append(line)
                lengths.append(len(record))
                fields += record
            chunks.append(_tidy(pd.Series(fields, dtype=TEXT)))
        flat, widths = pd.concat(chunks).array, np.array(lengths, int)
        starts = np.cumsum(widths) - widths
        columns = {
            j: flat.take(np.where(j < widths, starts + j, -1), allow_fill=True, fill_value="")
            for j in range(max(lengths, default=0))
        }
        cells = pd.DataFrame(columns, index=np.array(lines, int))
        kept = _filled(cells).any(axis=1)
        if not kept.any():
            raise DataError("It is empty.")
        return cls(cells[kept], widths[kept], sep)


@dataclass(frozen=True, eq=False)
class Table:
    """The body of a grid, with a name for each of its columns."""

    cells: pd.DataFrame  # columns are labelled by their place in the grid
    names: list[str]
    has_row_names: bool  # in the first column
    grid: Grid


def _tidy(column: pd.Series) -> pd.Series:
    """Trim the cells, and make no-break spaces and full-width numbers plain."""
    column = column.str.replace(ODD_SPACE, " ", regex=True).str.strip()
    wide = column.str.fullmatch("[-.,＋－．，０-９]*[０-９]").to_numpy(bool)
    return column.mask(wide, column[wide].str.normalize("NFKC")) if wide.any() else column


def _filled(cells: pd.DataFrame) -> BoolArray:
    return (cells != "").to_numpy(bool)


def reject_repeated_names(names: Iterable[Any]) -> None:
    """A formula could not say which of two columns of one name it means."""
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        raise DataError(f"Several columns are named {listing(repeated)}. Rename them.")


class _Top:
    """The first rows of a grid, and which columns are in use and numeric further down."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.rows = grid.cells.iloc[:_SAMPLE_ROWS].to_numpy(object)
        self.lines = grid.cells.index[:_SAMPLE_ROWS]
        self.filled = self.rows != ""
        self.words = np.vectorize(is_word)(self.rows)
        self.numbers = np.vectorize(is_number)(self.rows)
        with_numbers = self.numbers.any(axis=1) & (self.filled.sum(axis=1) > 1)
        body = np.flatnonzero(with_numbers if with_numbers.any() else self.filled.any(axis=1))
        body = body[len(body) // 3 :]
        self.used = np.flatnonzero(self.filled[body].mean(axis=0) > 0.5)
        self.numeric = self.numbers[body].sum(axis=0) > self.words[body].sum(axis=0)
        self.width = int(np.bincount(grid.widths[body]).argmax())

    def lacks_corner(self, row: int) -> bool:
        """Whether the row is R's header with no field above the row names."""
        if self.grid.widths[row] != self.width - 1 or (self.width == 2 and self.grid.sep == ","):
            return False
        below = self.grid.widths[row + 1 : _SAMPLE_ROWS] == self.width
        last_used = self.filled[row + 1 :, self.width - 1].any()
        labels = self.rows[row + 1 :, 0][below]
        is_full = self.filled[row, : self.width - 1].all()
        return bool(is_full and last_used and len(set(labels)) == len(labels))

    def spans_table(self, row: int) -> bool:
        """Whether the row has a cell above each column in use, the first aside."""
        return bool(self.filled[row, self.used[1:] if len(self.used) > 1 else self.used].all())

    def is_wordy(self, row: int) -> bool:
        """Whether the row has words, and no numbers, where numbers belong."""
        return bool(self.words[row, self.numeric].any() and not self.numbers[row].any())

    def is_data(self, row: int) -> bool:
        """Whether the row has numbers, and no words, where numbers belong."""
        return bool(
            self.numbers[row, self.numeric].any()
            and not self.words[row, self.numeric].any()
            and self.filled[row, self.used].sum() > len(self.used) / 2
            and self.grid.widths[row] >= self.width
        )

    def is_apart(self, row: int) -> bool:
        """Whether the row is a comment, or has a blank line or a row of another length below."""
        first = self.rows[row, self.filled[row].argmax()]
        is_short = self.grid.widths[row] < self.width
        is_label = first.startswith("#") or first.endswith(":")
        return bool(is_label or is_short or self.lines[row + 1] > self.lines[row] + 1)

    def header(self) -> tuple[int, int]:
        """Positions of the header and of the first row of data."""
        last = len(self.rows) - 1
        for row in range(last + 1):
            if not (self.spans_table(row) or self.lacks_corner(row)):
                continue
            if row == last:
                return row, row + 1
            names_below = self.is_wordy(row + 1) and self.spans_table(row + 1)
            is_units = all(map(_UNIT.fullmatch, self.rows[row + 1]))
            if is_units and not self.numbers[row + 1].any() and not self.is_data(row):
                return row, row + 2
            if self.is_apart(row) and self._has_header_below(row):
                continue
            if self.is_data(row):
                return self._header_above(row), row
            if names_below or (self.is_wordy(row + 1) and self.numeric.sum() > 1):
                first, second = self.lines[row], self.lines[row + 1]
                raise DataError(
                    f"Lines {first} and {second} both look like column names. Pass "
                    f"header={second} if the first is a title, header=({first}, {second}) if the "
                    f"second holds units, or header={first} if it is data."
                )
            return row, row + 1
        return 0, 1

    def _has_header_below(self, row: int) -> bool:
        """Whether a better header follows within the few lines that a preamble takes."""
        for below in range(row + 1, min(row + 30, len(self.rows) - 1)):
            if self.is_wordy(below) and self.spans_table(below) and self.is_data(below + 1):
                return True
            if self.is_data(below) and not self.is_apart(below):
                return False
        return False

    def _header_above(self, row: int) -> int:
        """The header of data that starts at this row, when it leaves some columns unnamed."""
        above = [r for r in range(row) if self.is_wordy(r) and self.filled[r].sum() > 1]
        if above and above[-1] == row - 1:
            return row - 1
        line = self.lines[row]
        raise DataError(
            f"Line {line} holds numbers where column names should be "
            f"({listing(self.rows[row][self.filled[row]], 4)}). Add a line of names above it, "
            f"pass header={line} if these are the names, or pass sep= if they are split wrongly."
        )


def _given_header(grid: Grid, header: Any) -> tuple[int, int]:
    lines = list(header) if isinstance(header, Sequence) else [header]
    if not lines or any(isinstance(n, bool) or not isinstance(n, int) or n < 1 for n in lines):
        raise LmmediagError(f"header must be a line number, counted from 1, not {header!r}.")
    if lines[0] not in grid.cells.index:
        raise DataError(f"header names line {lines[0]}, which is blank or past the end.")
    return grid.cells.index.get_loc(lines[0]), grid.cells.index.searchsorted(max(lines), "right")


def _end_of_data(grid: Grid, start: int, top: _Top) -> int:
    """Position of the first of the notes below the table."""
    cells, end = grid.cells, len(grid.cells)
    while end > start + 1 and len(top.used) > 1:
        row = cells.iloc[end - 1]
        first, *others = row[row != ""]
        is_short = grid.widths[end - 1] < top.width and not any(map(is_number, others))
        if not is_word(first) or (others and not (is_short and " " in first)):
            break
        end -= 1
    if end == len(cells):
        return end
    # A label with nothing beside it could be a row of missing values; set apart, it is a note.
    for row in range(end, len(cells)):
        text = next(cell for cell in cells.iloc[row] if cell)
        after_gap = cells.index[row] > cells.index[row - 1] + 1
        if after_gap or text[0] in "#*(" or ":" in text or (" " in text and top.numeric[0]):
            return row
    return len(cells)


def _check_widths(grid: Grid, rows: IntArray, needed: int, allowed: int) -> None:
    """A row of the wrong length would put values in the wrong columns."""
    beyond = _filled(grid.cells.iloc[rows, allowed:]).any(axis=1)
    wrong = rows[(grid.widths[rows] < needed) | beyond]
    if len(wrong):
        found = int(grid.widths[wrong[0]])
        cause = (
            f"Put quotation marks round any value that holds a {grid.sep!r}"
            if found > needed
            else "Fill in the separators of empty fields, and check that the file is not cut short"
        )
        raise DataError(
            f"Line {grid.cells.index[wrong[0]]:,} has {count(found, 'field')} where the header has "
            f"{needed}. {cause}; or pass sep= or header= if those were misjudged."
        )


def _reject_total(cells: pd.DataFrame) -> None:
    last = cells.iloc[-1]
    column = last.index[(last != "").to_numpy(bool).argmax()]
    is_total = _TOTAL.fullmatch(last[column]) and any(map(is_number, last))
    if is_total and (cells[column] == last[column]).sum() == 1:
        raise DataError(
            f"Line {last.name:,} is labelled {last[column]!r}, and would be fitted as one more "
            "case. Delete it, or give it another label if it is a case."
        )


def find_table(grid: Grid, header: Any) -> Table:
    """The table in a grid, without titles, notes, comments and empty columns."""
    top = _Top(grid)
    at, start = top.header() if header is None else _given_header(grid, header)
    written = grid.cells.iloc[at]
    names = [" ".join(name.split()) for name in written]
    allowed = int(grid.widths[at])
    if at < len(top.rows) - 1 and top.lacks_corner(at):
        names, allowed = ["", *names[:-1]], allowed + 1
    rows = np.arange(start, _end_of_data(grid, start, top))
    body = grid.cells.iloc[rows]
    is_comment = body[0].str.startswith("#").to_numpy(bool) & (grid.widths[rows] < top.width)
    # Files joined end to end repeat their header.
    is_header = np.logical_and.reduce([(body[j] == written[j]).to_numpy(bool) for j in body])
    rows = rows[~(is_comment | (is_header & any(map(is_word, names))))]
    if not len(rows):
        raise DataError("It has no rows of data.")
    _check_widths(grid, rows, max(j for j, name in enumerate(names) if name) + 1, allowed)
    body = grid.cells.iloc[rows]
    _reject_total(body)
    kept = [j for j, name in enumerate(names) if name or (body[j] != "").any()]
    first = body[kept[0]]
    has_row_names = not names[kept[0]] and first.is_unique and bool((first != "").all())
    return Table(body[kept], [names[j] or f"column{j + 1}" for j in kept], has_row_names, grid)
