"""The cells of a text file or a sheet, as columns of text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.exceptions import DataError
from lmmediag.support.arrays import BoolArray, IntArray

# Memory that is freed goes back to where NumPy can use it, which Arrow's own pool does not do.
POOL = pa.system_memory_pool()


def mask(answers: Any) -> BoolArray:
    """Arrow's truth values as NumPy's."""
    return np.asarray(answers, dtype=bool)


@dataclass(eq=False)
class Grid:
    """The rows that are not blank. Cells may still have spaces around them."""

    columns: list[Any]  # Arrow arrays of text
    lines: IntArray
    widths: IntArray  # fields in each row as written
    sep: str | None  # None for a sheet
    stored: BoolArray | None = None  # rows × columns: the cells that a sheet holds as numbers

    @classmethod
    def from_records(cls, records: Iterable[tuple[int, list[str]]], sep: str | None) -> Grid:
        """From (line, fields) pairs."""
        kept = [(line, fields) for line, fields in records if any(map(str.strip, fields))]
        if not kept:
            raise DataError("It is empty.")
        lines, rows = zip(*kept)
        flat = pa.array([cell for column in zip_longest(*rows, fillvalue="") for cell in column])
        columns = [flat[start : start + len(rows)] for start in range(0, len(flat), len(rows))]
        return cls(columns, np.array(lines), np.array(list(map(len, rows))), sep)

    def rows(self, start: int, stop: int) -> Any:
        """These rows' trimmed cells as one Arrow array, column after column."""
        parts = [column[start:stop] for column in self.columns]
        return pc.utf8_trim_whitespace(joined(parts))

    def row(self, position: int) -> list[str]:
        """One row's trimmed cells."""
        return [column[position].as_py().strip() for column in self.columns]


def joined(columns: Sequence[Any]) -> Any:
    """Several arrays, chunked or not, as one."""
    chunks = [chunk for column in columns for chunk in getattr(column, "chunks", [column])]
    return pa.concat_arrays(chunks, POOL) if chunks else pa.array([], pa.string())
