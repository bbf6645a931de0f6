"""A system with the caller's names and labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula import Design
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.table.columns import Snapshot, as_frame
from lmmediag.simultaneous.lags import Lags, evaluate, rows_at
from lmmediag.simultaneous.periods import Calendar
from lmmediag.simultaneous.syntax import Equation, Identity
from lmmediag.simultaneous.system import System
from lmmediag.support.arrays import FloatArray, IntArray

CONSTANT = "Intercept"


@dataclass(frozen=True, eq=False)
class SystemDesign:
    """What a system's formulas and a data frame stand for."""

    system: System
    equations: list[Equation]
    identities: list[Identity]
    variables: list[str]  # the columns of the system's values
    responses: list[int]  # each stochastic equation's variable
    index: pd.Index
    periods: IntArray
    n_dropped: int  # for a missing value
    n_unlagged: int  # for want of an earlier period
    snapshot: Snapshot
    lag_lengths: list[int]  # 0, and each lag at which a period comes back
    copies: FloatArray  # lag lengths × endogenous × variables: 1 where one is a copy of the other
    entangled: list[str]  # variables that hold a lagged endogenous one in some other way
    # What reads new data:
    encoders: list[Design]
    identity_terms: dict[str, Expression]
    lags: Lags
    calendar: Calendar
    placeholders: dict[Any, Any]  # a valid value for each column behind an endogenous variable

    @property
    def equation_names(self) -> list[str]:
        """The stochastic equations."""
        return [equation.name for equation in self.equations]

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        pairs = zip(self.system.equation, self.system.variable)
        return [f"{self.equations[g].name}_{self.variables[v]}" for g, v in pairs]

    def holders(self) -> IntArray:
        """Rows × lag lengths: the row that holds each row's period at that lag, or −1."""
        return np.column_stack([rows_at(self.periods, length) for length in self.lag_lengths])

    def take(self, rows: IntArray) -> SystemDesign:
        """The design of these row positions. Their lagged values stay."""
        return replace(
            self,
            system=self.system.take(rows),
            index=self.index.take(rows),
            periods=self.periods[rows],
            snapshot=self.snapshot.take(rows),
        )

    def encode(self, new_data: Any, *, solving: bool) -> tuple[FloatArray, pd.Index]:
        """The variables in new rows, NaN where unknown. If `solving`, only the predetermined."""
        is_one_row = isinstance(new_data, pd.Series)
        frame = pd.DataFrame([new_data]) if is_one_row else as_frame(new_data, "the new data")
        if not len(frame):
            return np.empty((0, len(self.variables))), frame.index
        if self.lags.columns:
            frame = self.lags.add_to(frame, self.calendar.periods(frame), {})
        if solving:
            frame = frame.copy(deep=False)
            for name, value in self.placeholders.items():
                frame[name] = value
        values = np.full((len(frame), len(self.variables)), np.nan)
        found = {CONSTANT: np.ones(len(frame))}
        for encoder in self.encoders:
            for name, column in zip(encoder.names, encoder.encode(frame).exog.T):
                # An encoder blanks a whole row; another equation may still have the value.
                found[name] = np.where(np.isnan(column), found.get(name, np.nan), column)
        for name, term in self.identity_terms.items() if solving else ():
            found[name] = evaluate(term, self.lags.scope, frame)
        for position, name in enumerate(self.variables):
            values[:, position] = found.get(name, np.nan)
        return values, frame.index
