"""From an nls-style formula or a callable, and the data, to a curve's rows and columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.formula import Design, design_from_arrays
from lmmediag.formula.errors.me_cov import is_real_number
from lmmediag.formula.evaluation.rows import Rows, any_gap
from lmmediag.formula.evaluation.scope import Binding, Scope
from lmmediag.formula.syntax.expression import Context, Expression, Reference
from lmmediag.formula.syntax.tokens import split, tokenize
from lmmediag.formula.table.columns import (
    Snapshot,
    as_frame,
    complete_rows,
    float_column,
    get_column,
    is_numeric,
    missing_rows,
    plain,
    reject_numeric_text,
)
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.wording import listing


class _Function:
    """The caller's curve, as g(columns, β). It gets copies, since it may work in place."""

    what: str
    scope: Scope

    def _evaluate(self, columns: list[FloatArray], beta: FloatArray) -> Any:
        raise NotImplementedError

    def __call__(self, columns: Sequence[FloatArray], beta: FloatArray) -> FloatArray:
        n = len(columns[0])
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._evaluate([c.copy() for c in columns], beta.copy()))
            if values.dtype.kind == "c":
                values = np.where(values.imag == 0, values.real, np.nan)
            values = values.astype(float)
        except ArithmeticError:
            return np.full(n, np.nan)
        except Exception as error:
            raise FormulaError(f"Cannot compute {self.what}: {str(error).rstrip('.')}.") from error
        if values.shape != (n,):
            raise FormulaError(
                f"{self.what} must give one value for each of {n:,} rows, and gave an array of "
                f"shape {values.shape}."
            )
        return values


class _FormulaFunction(_Function):
    def __init__(self, expression: Expression, scope: Scope, keys: list[Any]) -> None:
        self.what, self.expression, self.scope = expression.label, expression, scope
        self.keys = keys  # the columns, then the parameters

    def _evaluate(self, columns: list[FloatArray], beta: FloatArray) -> Any:
        values = self.scope.values(self.expression, dict(zip(self.keys, [*columns, *beta])))
        return self.expression.run(values, Context())


class _CallableFunction(_Function):
    what = "func(x, beta)"

    def __init__(self, func: Callable[..., Any]) -> None:
        self.scope = Scope(kept={"func": func})  # a scope can pickle a lambda

    def _evaluate(self, columns: list[FloatArray], beta: FloatArray) -> Any:
        return self.scope.kept["func"](columns[0] if len(columns) == 1 else np.array(columns), beta)


@dataclass(frozen=True, eq=False)
class CurveDesign:
    """The rows of a nonlinear model. Members that `Design` also has mean the same here."""

    formula: str | None
    function: _Function
    start: FloatArray
    names: tuple[str, ...]  # of the parameters
    endog: FloatArray
    endog_name: str
    covariates: dict[Any, FloatArray]  # floats, or booleans or labels, which are exact
    index: pd.Index
    n_dropped: int
    snapshot: Snapshot
    arrays: Design | None = None  # reads new rows for a model made from arrays

    @property
    def data(self) -> pd.DataFrame:
        """All columns of the rows in the fit."""
        return self.snapshot.frame()

    @property
    def term_columns(self) -> dict[str, tuple[int, ...]]:
        """Each parameter is a term."""
        return {name: (position,) for position, name in enumerate(self.names)}

    def take(self, rows: IntArray) -> CurveDesign:
        """The design of these row positions."""
        return replace(
            self,
            endog=self.endog[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            index=self.index.take(rows),
            snapshot=self.snapshot.take(rows),
        )

    def predict(self, new_data: Any, beta: FloatArray) -> pd.Series:
        """The curve at new rows; NaN where they are incomplete."""
        if self.arrays is not None:
            rows = self.arrays.encode(new_data)
            index, complete, columns = rows.index, rows.complete, list(rows.exog[rows.complete].T)
        else:
            is_one_row = isinstance(new_data, pd.Series)
            frame = pd.DataFrame([new_data]) if is_one_row else as_frame(new_data, "the new data")
            given = [get_column(frame, name, "the new data") for name in self.covariates]
            gap = any_gap(map(missing_rows, given))
            index, complete = frame.index, np.ones(len(frame), bool) if gap is None else ~gap
            columns = [self._like_fitted(column[complete]) for column in given if complete.any()]
        values = np.full(len(index), np.nan)
        if complete.any():
            values[complete] = self.function(columns, beta)
        return pd.Series(values, index=index)

    def _like_fitted(self, column: pd.Series) -> FloatArray:
        fitted = self.covariates[column.name]
        if fitted.dtype.kind == "f":
            return float_column(column, str(column.name), "this covariate")
        new = column[~column.isin(pd.unique(fitted))]
        if len(new) and fitted.dtype != bool:
            raise DataError(
                f"{column.name!r} has levels that the fit did not see: {listing(new.unique())}. "
                "Leave those rows out."
            )
        return _covariate(column)


def _covariate(column: pd.Series) -> FloatArray:
    column, name = plain(column), str(column.name)
    if column.dtype == bool:
        return column.to_numpy(copy=True)
    if is_numeric(column) or column.dtype.kind in "mMc":
        return float_column(column, name, "a covariate").copy()
    if not isinstance(column.dtype, pd.CategoricalDtype):
        reject_numeric_text(column.astype(str).unique(), name, may_be_factor=False)
    return column.to_numpy(object, copy=True)


def _read_start(start: Any, *, needs_names: bool) -> tuple[tuple[str, ...], FloatArray]:
    if not (isinstance(start, Mapping | pd.Series) or needs_names) and np.ndim(start) == 1:
        start = {f"b{position}": value for position, value in enumerate(start)}
    if not isinstance(start, Mapping | pd.Series) or not len(start):
        raise LmmediagError(
            "start must name each parameter with a first guess at it, as in "
            "start={'a': 1.0, 'b': -0.1}."
        )
    for name, value in start.items():
        if not is_real_number(value):
            raise LmmediagError(f"start must give {name!r} one finite number, not {value!r}.")
    guesses = dict(start)
    return tuple(map(str, guesses)), np.array(list(guesses.values()), float)


def _bind(
    curve: Expression, names: Sequence[str], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> tuple[Scope, pd.DataFrame]:
    """Resolve the curve's names. Parameters are looked up beside the columns."""
    scope = Scope()
    for name in names:
        if name in frame.columns:
            raise FormulaError(f"{name!r} is both a parameter and a column. Rename the parameter.")
        if Reference(name, False) not in curve.references:
            raise FormulaError(f"start has {name!r}, which the formula does not use. Remove it.")
        scope.bindings[Reference(name, False)] = Binding("column", name)
    try:
        return scope, scope.bind([curve], frame, namespace)
    except FormulaError as error:
        if not str(error).startswith("There is no column"):
            raise
        raise FormulaError(f"{error} If it is a parameter, add it to start.") from None


def curve_from_formula(
    formula: Any, data: Any, start: Any, subset: Any, missing: str, namespace: Mapping[str, Any]
) -> CurveDesign:
    """The design of ``response ~ expression`` on the complete rows."""
    sides = split(tokenize(formula), "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            "The formula must be text with a response, one '~' and the curve, as in "
            "'y ~ a * exp(b * x)'."
        )
    if any(
        token.text == "me" and after.text == "(" for token, after in zip(sides[1], sides[1][1:])
    ):
        raise FormulaError("A curve takes no me(). State the errors in error_ratio= or me_cov=.")
    names, guess = _read_start(start, needs_names=True)
    response, curve = map(Expression.parse, sides)
    scope, frame = _bind(curve, names, as_frame(data), namespace)
    frame = scope.bind([response], frame, namespace)
    used = [name for name in scope.columns(curve) if name not in names]
    outcome = scope.columns(response)
    if not used or not outcome or set(outcome) & set(names) or set(outcome) <= set(used):
        raise FormulaError(
            f"In {formula!r}, the left side must be a column, or a function of columns alone, "
            "and the right side a function of other columns and the parameters."
        )
    snapshot, n_dropped = complete_rows(frame, [*outcome, *used], subset, missing)
    chosen = snapshot.frame()
    rows = Rows({name: chosen[name] for name in outcome}, chosen.index, scope).take(None)
    return CurveDesign(
        formula=formula,
        function=_FormulaFunction(curve, scope, [*used, *names]),
        start=guess,
        names=names,
        endog=rows.numbers(response, "the response").copy(),
        endog_name=response.label,
        covariates={name: _covariate(chosen[name]) for name in used},
        index=chosen.index,
        n_dropped=n_dropped,
        snapshot=snapshot,
    )


def function_of(
    formula: str | None, names: Sequence[str], used: list[Any], namespace: Mapping[str, Any]
) -> _Function:
    """A design's function, from what a file holds of it."""
    if formula is None:
        return _CallableFunction(namespace["func"])
    curve = Expression.parse(split(tokenize(formula), "~")[1])
    scope = _bind(curve, names, pd.DataFrame(columns=used), namespace)[0]
    return _FormulaFunction(curve, scope, [*used, *names])


def curve_from_arrays(endog: Any, exog: Any, func: Any, start: Any, missing: str) -> CurveDesign:
    """The design of ``func(x, beta)`` on the complete rows."""
    if not callable(func):
        raise LmmediagError("func must be a function f(x, beta). For text, use from_formula().")
    names, guess = _read_start(start, needs_names=False)
    arrays = design_from_arrays(endog, exog, missing=missing)
    return CurveDesign(
        formula=None,
        function=_CallableFunction(func),
        start=guess,
        names=names,
        endog=arrays.endog,
        endog_name=arrays.endog_name,
        covariates=dict(zip(arrays.names, arrays.exog.T)),
        index=arrays.index,
        n_dropped=arrays.n_dropped,
        snapshot=arrays.snapshot,
        arrays=arrays,
    )
