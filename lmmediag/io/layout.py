"""Find the table in a grid of cells: its header, its rows and its row names."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.io.grid import Grid, mask
from lmmediag.io.labels import tidy
from lmmediag.io.spellings import ANY_NUMBER, MISSING_NUMBER, is_number, is_word
from lmmediag.support.arrays import BoolArray, IntArray
from lmmediag.support.wording import count, listing

_SAMPLE_ROWS, _SAMPLE_CELLS, _FEWEST_ROWS = 200, 20_000, 12
_UNIT = re.compile(r"\(.*\)|\[.*\]|[-–%]?")


class Table(NamedTuple):
    """The body of a grid, with a name for each of its columns."""

    columns: list[Any]  # Arrow arrays of text
    names: list[str]
    has_row_names: bool  # in the first column
    lines: IntArray
    sep: str | None
    stored: BoolArray | None


def _filled(column: Any) -> BoolArray:
    return mask(pc.not_equal(pc.utf8_trim_whitespace(column), ""))


class _Top:
    """The first rows of a grid, and which columns are in use and numeric further down."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        size = int(np.clip(_SAMPLE_CELLS // len(grid.columns), _FEWEST_ROWS, _SAMPLE_ROWS))
        cells, self.lines = pc.utf8_normalize(grid.rows(0, size), "NFKC"), grid.lines[:size]
        is_gap = pc.is_in(pc.utf8_lower(cells), pa.array(MISSING_NUMBER))
        numbers = pc.match_substring_regex(cells, f"^{ANY_NUMBER.pattern}$")
        self.rows, self.numbers, is_gap = (
            np.asarray(each).reshape(-1, len(self.lines)).T for each in (cells, numbers, is_gap)
        )
        self.filled, self.words = self.rows != "", ~self.numbers & ~is_gap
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
        below = self.grid.widths[row + 1 : len(self.rows)] == self.width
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
            if row + 2 <= last and self.rows[row + 2, 0].startswith('{"ImportId"'):
                return row, row + 3  # Qualtrics: names, questions, and its own identifiers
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
    if lines[0] not in grid.lines:
        raise DataError(f"header names line {lines[0]}, which is blank or past the end.")
    return int(grid.lines.searchsorted(lines[0])), int(grid.lines.searchsorted(max(lines), "right"))


def _end_of_data(grid: Grid, start: int, top: _Top) -> int:
    """Position of the first of the notes below the table."""
    end, notes = len(grid.lines), []
    while end > start + 1 and len(top.used) > 1:
        row = list(map(tidy, grid.row(end - 1)))
        first, *others = filter(None, row)
        is_short = grid.widths[end - 1] < top.width
        misplaced = any(is_word(cell) for cell, numeric in zip(row[1:], top.numeric[1:]) if numeric)
        is_sparse = len(others) + 1 < len(top.used) or first.endswith(":")
        is_prose = not any(map(is_number, others)) and (
            (is_short and " " in first) or (misplaced and is_sparse)
        )
        if not is_word(first) or (others and not is_prose):
            break
        end -= 1
        notes.append((end, " ".join([first, *others])))
    # A label with nothing beside it could be a row of missing values; set apart, it is a note.
    for at, text in reversed(notes):
        after_gap = grid.lines[at] > grid.lines[at - 1] + 1
        is_wordy = " " in text and (top.numeric[0] or text not in grid.row(at))
        if after_gap or text[0] in "#*(" or ":" in text or (is_wordy and "<" not in text):
            return at
    return len(grid.lines)


def _check_widths(grid: Grid, rows: BoolArray, needed: int, allowed: int) -> None:
    """A row of the wrong length would put values in the wrong columns."""
    wrong = grid.widths < needed
    for column in grid.columns[allowed:]:
        wrong |= _filled(column)
    if (wrong & rows).any():
        first = (wrong & rows).argmax()
        found = int(grid.widths[first])
        cause = (
            f"Put quotation marks round any value that holds a {grid.sep!r}"
            if found > needed
            else "Fill in the separators of empty fields, and check that the file is not cut short"
        )
        raise DataError(
            f"Line {grid.lines[first]:,} has {count(found, 'field')} where the header has "
            f"{needed}. {cause}; or pass sep= or header= if those were misjudged."
        )


def _is_body(grid: Grid, at: int, start: int, top: _Top) -> BoolArray:
    rows = np.zeros(len(grid.lines), dtype=bool)
    rows[start : _end_of_data(grid, start, top)] = True
    for short in np.flatnonzero(rows & (grid.widths < top.width)).tolist():
        rows[short] = not grid.columns[0][short].as_py().lstrip().startswith("#")
    # Files joined end to end repeat their header.
    written = grid.row(at)
    repeats = rows & any(map(is_word, written))
    for column in grid.columns:
        if not repeats.any():
            break
        repeats &= mask(pc.equal(column, column[at]))
    return rows & ~repeats


def find_table(grid: Grid, header: Any) -> Table:
    """The table, without titles, notes, comments and empty columns. It empties the grid."""
    top = _Top(grid)
    at, start = top.header() if header is None else _given_header(grid, header)
    names, allowed = [" ".join(tidy(name).split()) for name in grid.row(at)], int(grid.widths[at])
    if at < len(top.rows) - 1 and top.lacks_corner(at):
        names, allowed = ["", *names[:-1]], allowed + 1
    is_body = _is_body(grid, at, start, top)
    if not is_body.any():
        raise DataError("It has no rows of data.")
    _check_widths(grid, is_body, max(j for j, name in enumerate(names) if name) + 1, allowed)
    size = int(is_body.sum())
    is_run = is_body[start : start + size].all()
    chosen = pa.array(is_body)
    body = [c[start : start + size] if is_run else c.filter(chosen) for c in grid.columns]
    grid.columns.clear()  # so that each column's text can be freed once it is read
    kept = [j for j, name in enumerate(names) if name or _filled(body[j]).any()]
    first = body[kept[0]]
    has_row_names = not names[kept[0]] and len(first.unique()) == size and _filled(first).all()
    return Table(
        [body[j] for j in kept],
        [names[j] or f"column{j + 1}" for j in kept],
        bool(has_row_names),
        grid.lines[is_body],
        grid.sep,
        None if grid.stored is None else grid.stored[is_body][:, kept],
    )
