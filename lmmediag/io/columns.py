"""Give each column of a table of text its own type."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lmmediag.exceptions import DataError
from lmmediag.io.cells import Column
from lmmediag.io.layout import Table
from lmmediag.io.plain_numbers import CELLS_AT_ONCE, Plain, plain_numbers
from lmmediag.io.request import Request
from lmmediag.io.spellings import MISSING, MISSING_NUMBER
from lmmediag.io.summary_rows import reject_summary_rows
from lmmediag.support.wording import listing, suggestion

_MANY = 100


def _listed(values: Any) -> list[str]:
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(map(str, values if is_several else [values]))


def _read_plain(
    table: Table, skipped: set[int], missing: Any, request: Request, seen: set[str]
) -> dict[int, Plain]:
    """Those columns' text is freed, once any spellings of a gap in it are in `seen`."""
    if table.stored is not None:
        return {}
    gaps, found = sorted(MISSING if missing is None else missing), {}
    others = [j for j in range(len(table.names)) if j not in skipped]
    size = max(CELLS_AT_ONCE // len(table.lines), 1)
    for mark in request.decimal or ("." if table.sep == "," else ".,"):
        others = [j for j in others if j not in found]
        for block in (others[k : k + size] for k in range(0, len(others), size)):
            each = plain_numbers([table.columns[j] for j in block], gaps, mark)
            for j, plain in ((j, plain) for j, plain in zip(block, each) if plain is not None):
                if plain.values.dtype.kind == "f" and np.isnan(plain.values).any():
                    cells = table.columns[j].filter(pa.array(np.isnan(plain.values)))
                    seen.update(word.strip() for word in pc.unique(cells).to_pylist())
                found[j], table.columns[j] = plain, None
    return found


def _kept_as_typed(column: Column, numbers: Any) -> Any:
    """Labels that look like numbers, in the order of those."""
    if column.is_written_as(numbers):
        return numbers
    pairs = pd.DataFrame({"text": column.text(), "number": numbers})
    pairs.loc[pairs["number"].isna(), "text"] = np.nan
    order = pairs.dropna().drop_duplicates().sort_values(["number", "text"])["text"]
    return pd.Categorical(pairs["text"], order)


def _frame(columns: dict[int, Any]) -> pd.DataFrame:
    """pandas takes a few long columns fastest one by one, and many short ones as a block."""
    floats = {j: own for j, own in columns.items() if own.dtype == float}
    if len(floats) < _MANY:
        return pd.DataFrame(columns, copy=len(columns) >= _MANY)
    block = pd.DataFrame(np.array([*floats.values()]).T, columns=[*floats], copy=False)
    rest = pd.DataFrame({j: own for j, own in columns.items() if j not in floats}, block.index)
    return pd.concat([block, rest], axis=1).reindex(columns=[*columns])


def typed_frame(table: Table, request: Request) -> pd.DataFrame:
    """The table, with its row names as the index."""
    names, first = table.names, int(table.has_row_names)
    labels = [] if request.labels is None else _listed(request.labels)
    for name in (name for name in labels if name not in names):
        hint = suggestion(name, names) or f" Its columns are {listing(names)}."
        raise DataError(f"It has no column {name!r} to keep as labels.{hint}")
    missing = None if request.na_values is None else frozenset({"", *_listed(request.na_values)})
    groups, seen = request.groups or (), set[str]()
    skipped = {j for j, name in enumerate(names) if j < first or name in labels or name in groups}
    plain = _read_plain(table, skipped, missing, request, seen)
    inspected = {
        j: Column(
            name,
            table.columns[j],
            table.lines,
            None if table.stored is None else table.stored[:, j],
            frozenset() if j < first else missing,
            request,
        )
        for j, name in enumerate(names)
        if j not in plain
    }
    evident = {each.mark for each in plain.values() if each.mark}
    for j, column in inspected.items():
        is_doubtful = j in skipped or (table.sep != ";" and column.may_be_ticks)
        evident |= column.marks if len(column.marks) == 1 and not is_doubtful else set()

    def gaps_in_file() -> list[str]:
        """na_values= replaces the usual spellings, so advice to pass it must repeat them."""
        words = seen.union(*(column.words for column in inspected.values())) - {""}
        return sorted(
            w for w in words if (w.lower() in MISSING_NUMBER if missing is None else w in missing)
        )

    typed = {j: each.values for j, each in plain.items()}
    marks = {
        j: column.mark(evident | ({"."} if j in skipped else set()), table.sep)
        for j, column in inspected.items()
        if j >= first and column.name not in labels
    }
    if first:  # R names repeated rows 1.1 and 1.10, which differ only as text
        marks[0] = "." if all(map(str.isdigit, inspected[0].words)) else None
    for j, column in inspected.items():
        numbers = column.numbers(mark) if (mark := marks.get(j)) else None
        if numbers is not None:
            typed[j] = _kept_as_typed(column, numbers) if column.name in groups else numbers
    text = {j: column.words for j, column in inspected.items() if j not in typed}
    typed |= {j: inspected[j].text() for j in text}
    reject_summary_rows([typed[j] for j in range(len(names))], text, table.lines)
    for j in (j for j in inspected if j not in text and request.groups is None):
        inspected[j].warn_of_merging(typed[j])  # without a formula, any column may be labels
    for j in text:
        if j >= first and names[j] not in labels:
            typed[j] = inspected[j].labels(gaps_in_file)
    index = pd.Index(typed[0]) if first else None
    frame = _frame({j: typed[j] for j in range(first, len(names))})
    frame.columns = pd.Index(names[first:])
    return frame if index is None else frame.set_axis(index)
