"""The *reference grid*: all combinations of the factors' levels, with covariates at their means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import LmmediagError
from lmmediag.formula.design import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.matrices.layout import FactorCoding
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Variable, variables
from lmmediag.formula.table.columns import is_numeric, plain
from lmmediag.formula.table.grouping import factorize
from lmmediag.support.arrays import FloatArray
from lmmediag.support.memory import require_memory
from lmmediag.support.options import unknown_choice

_DIFFERENCE = 1e-5  # of a covariate's range


class ReferenceGrid:
    """The values that each column behind the fixed effects takes."""

    def __init__(self, design: Design, at: Any) -> None:
        if not isinstance(design._encoder, FormulaEncoder):
            raise LmmediagError(
                "Marginal means need a formula to tell what the columns stand for. Use "
                "from_formula(), or t_test() on your own combinations."
            )
        self._design, self._encoder = design, design._encoder
        self.values: dict[Any, pd.Index] = {}
        self.ranges: dict[Any, tuple[float, float]] = {}  # of the columns that can be varied
        formula = self._encoder.formula
        self._used = {v: self._learn(v) for v in (*variables(formula.fixed), *formula.offsets)}
        for variable, names in self._used.items():
            if isinstance(self._encoder.codings.get(variable), FactorCoding):
                self._keep_levels(names, self._encoder.codings[variable].size)
        if at is not None and not isinstance(at, Mapping):
            raise LmmediagError(
                f"at must map columns to values, as in {{'x': [0, 1]}}; got {at!r}."
            )
        for name, given in (at or {}).items():
            self.set(name, given)

    def _learn(self, variable: Variable) -> list[Any]:
        """The columns that a variable reads, each with its default values."""
        design = self._design
        if isinstance(variable, Mismeasured) and variable.is_replicated:
            source = next(s for s in design.errors.sources if s.name == variable.label)
            values, shown = source.as_read(design.exog[:, list(source.columns)])
            columns = {variable.plain_name: pd.Series(values[shown])}
        else:
            own = variable if isinstance(variable, Expression) else variable.readings[0]
            columns = {
                name: plain(design.data[name]) for name in self._encoder.columns_of(design, own)
            }
        for name, column in columns.items():
            if name in self.values:
                continue
            if is_numeric(column) and column.dtype != bool:
                low, high = self.ranges[name] = float(column.min()), float(column.max())
                is_binary = ((column == low) | (column == high)).all()
                self.values[name] = pd.Index(np.unique(column) if is_binary else [column.mean()])
            else:
                self.values[name] = factorize(column, str(name))[1]
        return list(columns)

    def _keep_levels(self, names: list[Any], n_levels: int) -> None:
        """Numbers that the formula makes a factor of are levels. Those that it cuts up are not."""
        for name in (name for name in names if name in self.ranges):
            levels = factorize(plain(self._design.data[name]), str(name))[1]
            if len(levels) == n_levels:
                self.values[name] = levels
                del self.ranges[name]

    def known(self, name: Any, role: str = "column in the fixed effects") -> Any:
        """The name, if the grid has it."""
        if not pd.api.types.is_hashable(name) or name not in self.values:
            raise unknown_choice(role, name, self.values)
        return name

    def set(self, name: Any, given: Any) -> None:
        """Put these values in place of a column's."""
        values = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
        if not len(values) or values.hasnans or not values.is_unique:
            raise LmmediagError(
                f"at= must give {name!r} one or more distinct values, none missing."
            )
        self.values[self.known(name)] = values

    def cells(self, names: Sequence[Any]) -> pd.MultiIndex:
        """Every combination of these columns' values, the last running fastest."""
        size = np.prod([float(len(self.values[name])) for name in names])
        require_memory(
            4 * size * len(self._design.aliasing.names),
            f"A reference grid of {size:,.0f} combinations",
            "Ask for fewer columns, or for fewer of their values with at=.",
        )
        return pd.MultiIndex.from_product([self.values[name] for name in names], names=names)

    def _frame(self, names: Sequence[Any]) -> pd.DataFrame:
        frame = self.cells(names).to_frame(index=False)
        others = {
            name: own[[0] * len(frame)] for name, own in self.values.items() if name not in names
        }
        return pd.DataFrame({**frame, **others})

    def _encoded(self, frame: pd.DataFrame, slope_of: Any) -> FloatArray:
        """All the fixed columns and then the offset, or their derivatives."""
        if slope_of is not None:
            step = _DIFFERENCE * np.ptp(self.ranges[slope_of])
            after, before = frame.copy(), frame.copy()
            after[slope_of], before[slope_of] = frame[slope_of] + step, frame[slope_of] - step
            change = self._encoded(after, None) - self._encoded(before, None)
            return change / (after[slope_of] - before[slope_of]).to_numpy()[:, None]
        rows = self._encoder.encode(self._design, frame, (), None)
        return np.column_stack(
            [rows.exog, np.zeros(len(frame)) if rows.offset is None else rows.offset]
        )

    def averages(self, names: Sequence[Any], slope_of: Any = None) -> tuple[FloatArray, FloatArray]:
        """For each of these columns' `cells`, the mean over the others of X's row and the offset.

        A term is averaged over its own columns only, so the whole grid is never formed.
        """
        layout, width = self._encoder.fixed, len(self._design.aliasing.names)
        positions: dict[tuple[Any, ...], list[int]] = {}
        for term, columns in [*layout.positions.items(), (self._encoder.formula.offsets, (width,))]:
            used = {name for variable in term for name in self._used[variable]}
            others = (n for n, own in self.values.items() if n in used and len(own) > 1)
            positions.setdefault(tuple(n for n in others if n not in names), []).extend(columns)
        means = np.empty((len(self.cells(names)), width + 1))
        for over, own in positions.items():
            rows = self._encoded(self._frame([*names, *over]), slope_of)[:, own]
            means[:, own] = rows.reshape(len(means), -1, len(own)).mean(axis=1)
        return means[:, :-1], means[:, -1]
