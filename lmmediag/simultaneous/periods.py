"""Number the rows of a data frame by period, so that lags can be looked up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.formula.table.columns import get_column, is_numeric, plain
from lmmediag.support.arrays import IntArray
from lmmediag.support.wording import where

_HOW = "Pass time= with the column that holds each row's period"


@dataclass(eq=False)
class Calendar:
    """Where the periods come from. The length of one is learnt from the data of the fit."""

    time: Any  # a column or index level; None to go by the order of the rows
    step: int | None = None
    by_month: bool | None = None

    def periods(self, frame: pd.DataFrame) -> IntArray:
        """Whole numbers, one apart for neighbouring periods."""
        if self.time is None:
            _check_order(frame.index)
            return np.arange(len(frame))
        if self.time not in frame.columns and self.time in frame.index.names:
            times = frame.index.get_level_values(self.time).to_series(index=frame.index)
        else:
            times = plain(get_column(frame, self.time))
        for bad, fault in ((times.isna(), "is missing"), (times.duplicated(), "repeats a period")):
            if bad.any():
                raise DataError(
                    f"{self.time!r} {fault} in {where(bad.to_numpy(), frame.index)}. Lags need one "
                    "row for each period; for a panel, compute them as columns within each unit."
                )
        ticks = self.ticks(times)
        if ticks is None:
            raise DataError(
                f"{self.time!r} must hold whole numbers, dates or pandas periods. For quarters, "
                "use pandas.PeriodIndex, or 4 * year + quarter."
            )
        ticks = ticks - ticks.min()
        if self.step is None:
            self.step = 1 if isinstance(times.dtype, pd.PeriodDtype) else int(np.gcd.reduce(ticks))
        if (ticks % max(self.step, 1)).any():
            raise DataError(f"The periods in {self.time!r} are not spaced as they were in the fit.")
        return ticks // max(self.step, 1)

    def ticks(self, times: pd.Series) -> IntArray | None:
        """Times as whole numbers in an even unit; None if they are not times."""
        if isinstance(times.dtype, pd.PeriodDtype):
            return times.array.asi8
        if pd.api.types.infer_dtype(times) in ("datetime64", "datetime", "date"):
            dates = pd.DatetimeIndex(times).tz_localize(None)
            months = np.asarray(12 * dates.year + dates.month, np.int64)
            if self.by_month is None:
                self.by_month = len(np.unique(months)) == len(months)
            return months if self.by_month else dates.as_unit("us").asi8
        if is_numeric(times) and (times % 1 == 0).all():
            return times.to_numpy(np.int64)
        return None


def _check_order(index: pd.Index) -> None:
    """An index that shows gaps, shuffling or a panel makes the row above no safe guide."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(
            f"With a MultiIndex, the row above may not be the period before. {_HOW}; for a panel, "
            "compute the lags as columns within each unit."
        )
    ticks = None if index.hasnans else Calendar(None).ticks(index.to_series())
    steps = np.diff(ticks) if ticks is not None else np.zeros(0)
    if len(steps) and (steps.min() <= 0 or steps.min() != steps.max()):
        raise DataError(
            "The index does not rise in even steps, so the row above may not be the period "
            f"before. {_HOW}, or use data.reset_index() if the rows are consecutive and in order."
        )
