"""Evaluate a formula's expressions on rows of data."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.formula.evaluation.context import RowContext
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.rlang.bases import Basis
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.table.columns import (
    get_column,
    is_numeric,
    missing_rows,
    not_numeric,
    plain,
    reject_infinite,
    reject_numeric_text,
)
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.wording import listing, where

_OWN = {
    **{"Factor": "a factor", "Basis": "a basis", "Vector": "a vector"},
    **{"Contrast": "a contrast", "Builtin": "a function"},
}
_TEXT_MAKERS = ("as.character", "as.vector", "paste", "paste0")
_ABOUT_TYPES = re.compile(r"needs numbers|arithmetic|dtype|'str'|operand|ufunc|convert")


def any_gap(gaps: Iterable[BoolArray | None]) -> BoolArray | None:
    """The rows missing in any of several columns; None if there are none."""
    found = [gap for gap in gaps if gap is not None]
    return reduce(np.logical_or, found) if found else None


@dataclass(eq=False)
class Rows:
    """The columns that a formula reads, and the meaning of its other names."""

    columns: Mapping[Hashable, pd.Series]
    index: pd.Index
    scope: Scope

    @classmethod
    def of(cls, frame: pd.DataFrame, scope: Scope, expressions: Iterable[Expression]) -> Rows:
        """The columns of a frame that the expressions read."""
        columns = {name: get_column(frame, name) for name in scope.columns(*expressions)}
        return cls(columns, frame.index, scope)

    def take(self, rows: IntArray | None, names: Iterable[Hashable] | None = None) -> Rows:
        """These rows (None for all) of these columns, in plain dtypes."""
        index = self.index if rows is None else self.index.take(rows)
        columns = {}
        for name in self.columns if names is None else names:
            column = self.columns[name]
            if rows is not None:
                values = column.array.take(rows)
                column = pd.Series(values, index, column.dtype, column.name, copy=False)
            columns[name] = plain(column)
        return Rows(columns, index, self.scope)

    def gaps(self, *expressions: Expression) -> dict[Any, BoolArray | None]:
        """The missing rows of each column that the expressions read."""
        return {name: missing_rows(self.columns[name]) for name in self.scope.columns(*expressions)}

    def unread(self, covariate: Mismeasured) -> BoolArray | None:
        """The rows that have no reading of a covariate."""
        gaps = [any_gap(self.gaps(reading).values()) for reading in covariate.readings]
        found = [gap for gap in gaps if gap is not None]
        unread = reduce(np.logical_and, found) if len(found) == len(gaps) else None
        return unread if unread is not None and unread.any() else None

    def raw(self, expression: Expression) -> Any:
        """Whatever the expression gives."""
        names = self.scope.columns(expression)
        if expression.name is not None and names:
            return self.scope.values(expression, self.columns)[0]
        # Copies, since a caller's function may work in place.
        copies = {name: self.columns[name].copy() for name in names}
        for name, column in copies.items():
            if column.dtype.kind == "f":
                reject_infinite(column.to_numpy(), str(name), self.index)
        context = self._context(expression)
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by row afterwards
                return context.place(expression.run(self.scope.values(expression, copies), context))
        except LmmediagError:
            raise
        except Exception as error:
            raise _failure(expression, copies, error) from error

    def _context(self, expression: Expression) -> RowContext:
        memory = self.scope.memory.setdefault(expression, {})
        return RowContext(self.index, expression.label, memory, self.scope.is_learning)

    def per_row(self, expression: Expression) -> FloatArray | pd.Series | Factor | Basis:
        """Finite floats, a complete series of anything else, a factor or a basis."""
        result = self.raw(expression)
        if isinstance(result, Factor):
            values = self._series(result.values, expression)
            self._reject_gaps(values, expression)
            return Factor(values, result.contrast)
        if isinstance(result, Basis) or np.ndim(result) == 2:
            basis = result if isinstance(result, Basis) else Basis(_matrix(result, expression))
            self._check_length(basis.values, expression)
            self._reject_nonfinite(basis.values, expression)
            is_column = not isinstance(result, Basis) and basis.values.shape[1] == 1
            return basis.values[:, 0] if is_column else basis
        series = result if self._is_column(expression) else self._series(result, expression)
        if series.dtype.kind in "fiu":
            values = series.to_numpy(float)
            if series.dtype.kind == "f":
                self._reject_nonfinite(values, expression)
            return values
        if not self._is_column(expression):
            self._reject_gaps(series, expression)
        # Text that the formula itself makes is meant as labels, even if it spells numbers.
        makes_text = any(name in _TEXT_MAKERS and called for name, called in expression.references)
        return series.astype("category") if makes_text and series.dtype != bool else series

    def numbers(self, expression: Expression, role: str) -> FloatArray:
        """One finite float a row. It may be a view of the caller's data."""
        return as_numbers(self.per_row(expression), expression.label, role)

    def labels(self, expression: Expression) -> pd.Series:
        """One label a row."""
        result = self.raw(expression)
        if self._is_column(expression):
            return result
        series = self._series(result.values if isinstance(result, Factor) else result, expression)
        self._reject_gaps(series, expression)
        return series

    def readings(self, covariate: Mismeasured) -> FloatArray:
        """The replicate readings side by side, NaN where one is missing."""
        table = np.full((len(self.index), len(covariate.readings)), np.nan)
        for column, reading in zip(table.T, covariate.readings):
            gap = any_gap(self.gaps(reading).values())
            present = np.arange(len(column)) if gap is None else np.flatnonzero(~gap)
            if len(present):
                rows = self.take(present, self.scope.columns(reading))
                column[present] = rows.numbers(reading, "a reading in replicates()")
        return table

    def is_row_wise(self, expression: Expression) -> bool:
        """Whether a few rows alone get the values that they get among all, as predict needs."""
        bindings = [self.scope.bindings[reference] for reference in expression.references]
        is_ours = all(b.place in ("column", "function") and not b.attributes for b in bindings)
        if is_ours and not expression.has_attributes and "[" not in expression.source:
            return True
        n = len(self.index)
        few = np.arange(n // 2, n)[:5]
        try:
            alone = _comparable(self.take(few, self.scope.columns(expression)).per_row(expression))
        except LmmediagError:
            return False
        among_all = _comparable(self.per_row(expression))[few]
        if alone.shape != among_all.shape or alone.dtype != among_all.dtype:
            return False
        if alone.dtype == object:
            return np.array_equal(alone, among_all)
        return np.allclose(alone, among_all, rtol=1e-9, atol=1e-9 * np.abs(among_all).max())

    def _is_column(self, expression: Expression) -> bool:
        if expression.name is None:
            return False
        binding = self.scope.bindings[expression.references[0]]
        return binding.place == "column" and not binding.attributes

    def _series(self, result: Any, expression: Expression) -> pd.Series:
        if np.ndim(result) != 1:
            raise FormulaError(f"{expression.label} must give one value for each row.")
        self._check_length(result, expression)
        return plain(pd.Series(result, copy=False))

    def _check_length(self, result: Any, expression: Expression) -> None:
        if len(result) != len(self.index):
            raise FormulaError(
                f"{expression.label} gives {len(result):,} values for {len(self.index):,} rows. "
                "It must give one for each."
            )

    def _reject_gaps(self, values: pd.Series, expression: Expression) -> None:
        gaps = missing_rows(values)
        if gaps is not None:
            raise self._undefined(gaps, expression, "has no value")

    def _reject_nonfinite(self, values: FloatArray, expression: Expression) -> None:
        finite = np.isfinite(values)
        if finite.all():
            return
        if self._is_column(expression):
            reject_infinite(values, expression.label, self.index)
        bad: Any = ~finite.reshape(len(values), -1).all(axis=1)
        raise self._undefined(
            bad, expression, "is NaN" if np.isnan(values).any() else "is infinite"
        )

    def _undefined(self, bad: BoolArray, expression: Expression, what: str) -> DataError:
        row = int(np.argmax(bad))
        inputs = " and ".join(
            f"{name} = {self.columns[name].iloc[row]}" for name in self.scope.columns(expression)
        )
        return DataError(
            f"{expression.label} {what} in {where(bad, self.index)}, where {inputs}. Change the "
            "transform, or leave those rows out."
        )


def as_numbers(value: FloatArray | pd.Series | Factor | Basis, name: str, role: str) -> FloatArray:
    """The floats in a result of `Rows.per_row`, or the reason why it has none."""
    if isinstance(value, Factor):
        raise FormulaError(f"{name} is a factor, and {role} must be numeric.")
    if isinstance(value, Basis):
        raise FormulaError(f"{name} has several columns, and {role} must have one.")
    if not is_numeric(value):
        raise not_numeric(value, name, role)
    return np.asarray(value, float)


def _matrix(result: Any, expression: Expression) -> FloatArray:
    try:
        return np.asarray(result, float)
    except (TypeError, ValueError):
        raise FormulaError(f"{expression.label} gives a table that is not numeric.") from None


def _comparable(value: Any) -> FloatArray:
    value = value.values if isinstance(value, Factor | Basis) else value
    return value.to_numpy(object) if isinstance(value, pd.Series) else value


def _failure(expression: Expression, columns: dict[Any, pd.Series], error: Exception) -> Exception:
    labels = {name: column for name, column in columns.items() if not is_numeric(column)}
    if type(error) is LookupError:  # the data are at fault
        return DataError(f"Cannot compute {expression.label}: {error}.")
    cause = _in_the_formulas_words(str(error).rstrip("."), expression.label)
    note = ""
    if labels and isinstance(error, TypeError) and _ABOUT_TYPES.search(cause):
        for name, column in labels.items():
            if not isinstance(column.dtype, pd.CategoricalDtype):
                reject_numeric_text(column.astype(str).unique(), str(name), may_be_factor=False)
        note = f" Not numeric: {listing(labels)}."
    return FormulaError(f"Cannot compute {expression.label}: {cause}.{note}")


def _in_the_formulas_words(message: str, label: str) -> str:
    """The message with R's dots in keywords, and without the names of our own classes."""

    def dotted(found: re.Match[str]) -> str:
        return found[0].replace("_", ".") if found[0].replace("_", ".") in label else found[0]

    message = re.sub(r"\w+_\w+=", dotted, message)
    return re.sub(r"'(Factor|Basis|Vector|Contrast|Builtin)'", lambda m: _OWN[m[1]], message)
