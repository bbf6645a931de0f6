"""Choose the rows of a data frame, and read its columns as numbers or labels."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.wording import count, listing, suggestion, where

_NUMBER = re.compile(r"\s*[-+−]?[$€£]?(\d[\d,. ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = frozenset({"", ".", "-", "?", "na", "n/a", "nan", "null", "none", "#n/a", "inf"})
_NUMERIC_OBJECTS = frozenset({"floating", "mixed-integer-float", "decimal"})
_ALWAYS_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A data frame from a frame, a mapping of columns, or another library's table."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), what)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        is_one_row = isinstance(data, Mapping) and not any(map(is_list_like, data.values()))
        try:
            return pd.DataFrame([data] if is_one_row else data)
        except ValueError as error:
            raise DataError(f"The columns of {what} do not form a table: {error}.") from None
    raise DataError(
        f"{what} must be a pandas DataFrame or a mapping of columns, not {type(data).__name__}."
    )


def unknown_column(name: Any, frame: pd.DataFrame, what: str = "the data") -> FormulaError:
    """The error for a name that is not a column, with the nearest that is."""
    if name in frame.index.names:
        hint = " It is a level of the index: use data.reset_index()."
    else:
        hint = suggestion(name, frame.columns) or f" The columns are {listing(frame.columns, 20)}."
    return FormulaError(f"There is no column {name!r} in {what}.{hint}")


def get_column(frame: pd.DataFrame, name: Hashable, what: str = "the data") -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        raise unknown_column(name, frame, what)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{what.capitalize()} has several columns named {name!r}. Rename them.")
    return column


def missing_rows(values: Any) -> BoolArray | None:
    """Which values are missing; None if none is."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iubf":
        values = np.asarray(values)
        if values.dtype.kind != "f" or not values.size or not np.isnan(values.min()):
            return None
    gaps = np.asarray(pd.isna(values))
    if values.dtype.kind == "f" and isinstance(values, pd.Series):
        gaps = gaps | np.isnan(values.to_numpy(float, na_value=np.nan))  # NaN that is not NA
    return gaps if gaps.any() else None


def _subset_mask(index: pd.Index, subset: Any) -> BoolArray:
    if not is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
        raise DataError(
            "subset must be a boolean mask, such as data['age'] > 18, or a list of row labels."
        )
    chosen = subset if isinstance(subset, pd.Series | pd.Index) else pd.Series(list(subset))
    if infer_dtype(chosen) == "boolean":
        if len(chosen) != len(index):
            raise DataError(f"subset has {len(chosen):,} entries for {count(len(index), 'row')}.")
        if isinstance(subset, pd.Series):
            chosen = aligned(subset, index, "subset")
        return chosen.astype("boolean").to_numpy(bool, na_value=False)
    labels = pd.Index(chosen.tolist())
    unknown = labels[~labels.isin(index)]
    if len(unknown):
        raise DataError(f"subset names rows that are not in the data: {listing(unknown)}.")
    mask = index.isin(labels) if len(labels) else np.zeros(len(index), bool)
    if not labels.is_unique and mask.sum() != len(labels):
        raise DataError("subset repeats row labels. Give each label once, or a boolean mask.")
    return mask


def aligned(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """A series in the order of `index`, whose labels it must have."""
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise DataError(
        f"The index of {name} does not match the data's. Give it the same index, or pass "
        "its .to_numpy() to match rows by position."
    )


def kept_rows(
    index: pd.Index, gaps: Mapping[Any, BoolArray | None], subset: Any, missing: str
) -> tuple[IntArray | None, int]:
    """Positions of the rows to use (None for all), and how many a missing value removed."""
    if missing not in ("drop", "raise"):
        raise LmmediagError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    if not len(index):
        raise DataError("The data has no rows.")
    found = {name: gap for name, gap in gaps.items() if gap is not None}
    if subset is None and not found:
        return None, 0
    chosen = np.ones(len(index), bool) if subset is None else _subset_mask(index, subset)
    if not chosen.any():
        raise DataError("subset selects no rows.")
    keep = chosen.copy()
    for name, gap in found.items():
        if missing == "raise" and (gap & chosen).any():
            raise DataError(
                f"{name!r} is missing in {where(gap & chosen, index)}. Fill in the values, or "
                "pass missing='drop' to leave those rows out."
            )
        keep &= ~gap
    if not keep.any():
        tally = ", ".join(f"{name!r} in {(gap & chosen).sum():,}" for name, gap in found.items())
        raise DataError(
            f"Every row has a missing value ({tally}), so no rows are left. Fill them in, or "
            "leave those columns out of the model."
        )
    return np.flatnonzero(keep), int(chosen.sum() - keep.sum())


def plain(column: pd.Series) -> pd.Series:
    """Numbers and booleans in NumPy's widest dtypes, whatever held them; labels as they are."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.int64, np.bool_):
        return column
    kind = dtype.kind
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        order = column.array.__arrow_array__().to_pandas().array
        return pd.Series(order, index=column.index, name=column.name)
    if kind == "O":
        content = "decimal" if str(dtype).startswith("decimal") else infer_dtype(column)
        kind = "f" if content in _NUMERIC_OBJECTS else {"integer": "i", "boolean": "b"}.get(content)
    if kind not in ("f", "i", "u", "b"):
        return column
    if kind == "f" or column.hasnans:
        values = column.to_numpy(object if dtype.kind == "O" else float, na_value=np.nan)
        return pd.Series(values.astype(float), index=column.index, name=column.name)
    if kind != "b" and len(column) and max(int(column.max()), -int(column.min())) >= 2**63:
        return column
    return column.astype(bool if kind == "b" else np.int64)


def is_numeric(values: Any) -> bool:
    """Whether a `plain` column or an array holds real numbers or booleans."""
    return values.dtype.kind in "fiub"


def reject_numeric_text(levels: Sequence[Any], name: str, may_be_factor: bool) -> None:
    """Text that reads as numbers is nearly always a column that was read wrongly."""
    texts = [str(level) for level in levels[:: max(len(levels) // 500, 1)]]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    words = [text for text in others if text.strip().lower() not in _NO_VALUE]
    if numbers and len(numbers) >= 4 * len(words):
        rest = f", beside {listing(others, 3)}" if others else ""
        factor = f", or write C({name}) if they are labels" if may_be_factor else ""
        raise DataError(
            f"{name!r} holds numbers stored as text (such as {numbers[0]!r}{rest}). Convert it "
            f"with pandas.to_numeric(){factor}."
        )


def not_numeric(values: Any, name: str, role: str) -> DataError:
    """The error for labels, dates or complex values where real numbers are needed."""
    if values.dtype.kind in "mM" or infer_dtype(values) in ("date", "datetime", "period"):
        return DataError(
            f"{name!r} holds dates or times, and {role} must be numeric. Convert it to a number "
            "in the unit you want, such as (dates - dates.min()).dt.days."
        )
    levels = pd.Series(values).dropna().astype(str).unique()
    if values.dtype.kind == "c":
        return DataError(f"{name!r} holds complex numbers, and {role} must be real.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        return DataError(
            f"{name!r} is a factor (levels {listing(levels, 3)}), and {role} must be numeric. "
            "If the levels are numbers, convert it with .astype(float)."
        )
    reject_numeric_text(levels, name, may_be_factor=False)
    return DataError(
        f"{name!r} holds text ({listing(levels, 3)}), and {role} must be numeric. Recode it as "
        "numbers, or use another column."
    )


def reject_infinite(values: FloatArray, name: str, index: pd.Index) -> None:
    """Infinity is not a missing value, so it is never dropped unasked."""
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{name!r} is infinite in {where(infinite, index)}. Correct the values, or replace "
            "them with NaN to leave those rows out."
        )


def float_column(column: pd.Series, name: str, role: str = "this column") -> FloatArray:
    """A column as floats, which may be a view of it."""
    column = plain(column)
    if not is_numeric(column):
        raise not_numeric(column, name, role)
    values = column.to_numpy(float)
    reject_infinite(values, name, column.index)
    return values


@dataclass(eq=False)
class Snapshot:
    """Rows of the caller's frame as they were, gathered only if someone asks for them."""

    source: pd.DataFrame
    positions: IntArray  # in the caller's frame
    n_given: int  # the rows of that frame
    rows: IntArray | None = None  # of `source`; None for all

    @classmethod
    def of(cls, frame: pd.DataFrame, rows: IntArray | None) -> Snapshot:
        """Keep these rows safe from later changes to `frame`."""
        place = np.arange(len(frame)) if rows is None else rows, len(frame)
        if _ALWAYS_COPIES_ON_WRITE or pd.get_option("mode.copy_on_write") is True:
            return cls(frame.copy(deep=False), *place, rows)
        return cls(frame.copy() if rows is None else frame.take(rows), *place)

    def frame(self) -> pd.DataFrame:
        """The rows as a frame."""
        if self.rows is not None:
            self.source, self.rows = self.source.take(self.rows), None
        return self.source

    def take(self, rows: IntArray) -> Snapshot:
        """Some of these rows."""
        among = rows.copy() if self.rows is None else self.rows[rows]
        return Snapshot(self.source, self.positions[rows], self.n_given, among)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.frame(), self.positions, self.n_given)


def complete_rows(
    frame: pd.DataFrame, columns: Iterable[Hashable], subset: Any, missing: str
) -> tuple[Snapshot, int]:
    """The rows that have these columns, and how many a missing value removed."""
    gaps = {name: missing_rows(get_column(frame, name)) for name in columns}
    rows, n_dropped = kept_rows(frame.index, gaps, subset, missing)
    return Snapshot.of(frame, rows), n_dropped
