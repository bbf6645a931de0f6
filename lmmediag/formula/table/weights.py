"""Precision weights, given as a column's name or as a value for each row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.formula.table.columns import aligned, float_column, get_column, missing_rows
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.wording import count, where


class Weights(NamedTuple):
    """Row i has residual variance σ²/values[i]."""

    values: FloatArray
    column: str | None = None  # that they came from
    n_zero: int = 0  # rows left out for a weight of zero

    def take(self, rows: IntArray) -> "Weights":
        """The weights of these rows."""
        return self._replace(values=self.values[rows])


def read_weights(given: Any, frame: pd.DataFrame, what: str = "the data") -> Weights:
    """A weight for each row of the frame, NaN where it is missing. Negative ones are still in."""
    name = given if isinstance(given, str) else None
    if name is not None:
        column = get_column(frame, name, what)
    elif isinstance(given, pd.Series):
        column = aligned(given, frame.index, "weights")
    elif np.ndim(given) == 1 and len(given) == len(frame):
        column = pd.Series(given, frame.index)
    else:
        raise DataError(
            f"weights must name a column, or hold one number for each of the "
            f"{count(len(frame), 'row')} of {what}."
        )
    values, gaps = np.full(len(frame), np.nan), missing_rows(column)
    present = slice(None) if gaps is None else ~gaps
    if len(column.iloc[present]):
        values[present] = float_column(column.iloc[present], name or "weights", "the weights")
    return Weights(values, name)


def weight_gaps(weights: Weights | None) -> dict[str, BoolArray | None]:
    """The missing weights, as `kept_rows` takes them."""
    return {} if weights is None else {weights.column or "weights": missing_rows(weights.values)}


def positive_rows(
    weights: Weights | None, rows: IntArray | None, index: pd.Index
) -> tuple[Weights | None, IntArray | None]:
    """Those of `rows` (None for all) that have a weight above zero, and their weights."""
    if weights is None:
        return None, rows
    rows = np.arange(len(index)) if rows is None else rows
    values, name = weights.values[rows], weights.column or "weights"
    if (values < 0).any():
        raise DataError(
            f"{name!r} is negative in {where(values < 0, index[rows])}. A weight is the inverse of "
            "a row's relative variance: correct it, or set it to 0 to leave the row out."
        )
    if not values.any():
        raise DataError(f"{name!r} is 0 in every row, so no rows are left. Check the weights.")
    kept = rows[values > 0]
    return Weights(weights.values[kept], weights.column, len(rows) - len(kept)), kept
