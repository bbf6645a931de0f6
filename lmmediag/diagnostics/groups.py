"""Each row's group, from the names of columns or from a vector of the caller's."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import repeats_a_label
from lmmediag.exceptions import DataError
from lmmediag.formula.table.columns import Snapshot, aligned, get_column
from lmmediag.formula.table.grouping import Grouping, factorize
from lmmediag.support.arrays import IntArray


def _is_foreign_column(by: Any) -> bool:
    """A column of polars or Arrow, which has no labels."""
    return hasattr(by, "to_pandas") and not isinstance(by, pd.Series | pd.DataFrame)


def _names_columns(by: Any, index: pd.Index, rows: Snapshot) -> bool:
    if not (isinstance(by, list | tuple) and by and all(isinstance(name, str) for name in by)):
        return False
    labels = index.get_level_values(0)
    is_column = [name in rows.source.columns or name in index.names for name in by]
    return len(set(by)) == len(by) and all(is_column) and not labels.isin(by).any()


def forms_groups(by: Any, index: pd.Index, rows: Snapshot) -> bool:
    """Whether `by` gives each row's group, and not the labels of rows."""
    if _is_foreign_column(by) or isinstance(by, pd.DataFrame):
        return True
    if not pd.api.types.is_list_like(by) or _names_columns(by, index, rows):
        return True
    return repeats_a_label(by) and (
        isinstance(by, pd.Series) or len(by) in (len(index), rows.n_given)
    )


def _from_vector(by: Any, index: pd.Index, rows: Snapshot) -> pd.Series:
    if not isinstance(by, pd.Series):
        values = by.to_pandas() if _is_foreign_column(by) else by
        if np.ndim(values) != 1 or len(values) not in (len(index), rows.n_given):
            raise DataError(
                f"by= must name columns, or hold a group for each of the data's {rows.n_given:,} "
                "rows."
            )
        values = pd.Series(values)
        return values if len(values) == len(index) else values.take(rows.positions)
    if len(by) == rows.n_given and by.index.take(rows.positions).equals(index):
        return by.take(rows.positions)
    return aligned(by, index, "by")


def row_values(by: Any, index: pd.Index, rows: Snapshot) -> pd.Series:
    """A column, an index level or a vector of the caller's, on the rows of the fit."""
    if pd.api.types.is_list_like(by) or _is_foreign_column(by):
        return _from_vector(by, index, rows)
    if by in index.names and by not in rows.source.columns:
        return pd.Series(index.get_level_values(by))
    return get_column(rows.frame(), by)


def group_codes(by: Any, index: pd.Index, rows: Snapshot) -> tuple[IntArray, pd.Index]:
    """Each row's group (−1 if missing), and the labels. Several columns give their combinations."""
    if isinstance(by, pd.DataFrame):
        parts = [column for _, column in by.items()]
    else:
        parts = list(by) if _names_columns(by, index, rows) else [by]
    columns = [row_values(part, index, rows) for part in parts]
    name = ":".join(
        "group" if column.name in (None, "") else str(column.name) for column in columns
    )
    present = np.all([column.notna().to_numpy() for column in columns], axis=0)
    if not present.any():
        raise DataError(f"{name!r} is missing in every row of the fit, so it forms no groups.")
    codes = np.full(len(index), -1)
    if len(columns) == 1:
        codes[present], labels = factorize(columns[0][present], name)
        return codes, labels.rename(name)
    grouping = Grouping.of(name, [column[present] for column in columns])
    codes[present] = grouping.codes
    return codes, grouping.labels
