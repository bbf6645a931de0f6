"""Put new data into the columns of a design that was built from a formula."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula.design import Design, NewData
from lmmediag.formula.evaluation.rows import Rows, any_gap, as_numbers
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.matrices.aliasing import Origin
from lmmediag.formula.matrices.layout import Coding, Layout
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Bar, Formula, Variable, term_name, variables
from lmmediag.formula.table.columns import as_frame, float_column, get_column, missing_rows
from lmmediag.formula.table.grouping import Grouping
from lmmediag.support.arrays import BoolArray, FloatArray

_NEW = "the new data"


def new_frame(new_data: Any) -> pd.DataFrame:
    """New rows as a frame. A Series is one row."""
    is_one_row = isinstance(new_data, pd.Series)
    return pd.DataFrame([new_data]) if is_one_row else as_frame(new_data, _NEW)


def slope_columns(
    bar: Bar, layout: Layout, values: Mapping[Variable, FloatArray], n: int
) -> list[tuple[tuple[str, ...], FloatArray | None]]:
    """The names and values of each random term that a bar stands for."""
    if bar.terms == ((),):
        return [(layout.names, None)]
    matrix = layout.fill(values, n)
    if not bar.independent:
        return [(layout.names, matrix)]
    intercept = layout.positions.get((), ())
    return [
        ((name,), None if j in intercept else matrix[:, j : j + 1])
        for j, name in enumerate(layout.names)
    ]


def total_offset(offsets: Sequence[Expression], rows: Rows) -> FloatArray | None:
    """The sum of the offset() terms."""
    if not offsets:
        return None
    return np.sum([rows.numbers(offset, "an offset") for offset in offsets], axis=0)


def covariate_values(covariate: Mismeasured, rows: Rows) -> FloatArray:
    """The covariate as read: its one reading, or the mean of those present."""
    if covariate.is_replicated:
        return np.nanmean(rows.readings(covariate), axis=1)
    value = rows.per_row(covariate.readings[0])
    is_boolean = isinstance(value, pd.Series) and value.dtype == bool
    return as_numbers(
        Factor(value) if is_boolean else value, covariate.label, "a covariate in me()"
    )


def spread(values: FloatArray, complete: BoolArray, filler: float = np.nan) -> FloatArray:
    """The values of the complete rows, with a filler in the others."""
    if complete.all():
        return values
    full = np.full((len(complete), *values.shape[1:]), filler, values.dtype, order="F")
    full[complete] = values
    return full


def encode_groups(
    groupings: Mapping[str, Grouping],
    labels: Mapping[str, Sequence[pd.Series]],
    complete: BoolArray,
) -> tuple[dict[str, FloatArray], dict[str, list[Any]]]:
    """Each factor's codes, given its labels in the complete rows, and the labels that are new."""
    codes, unseen = {}, {}
    for name, columns in labels.items():
        found, new = groupings[name].encode(columns) if complete.any() else (np.zeros(0, int), [])
        codes[name] = spread(found, complete, -1)
        if new:
            unseen[name] = new
    return codes, unseen


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    """What a design remembers of its formula: names, levels and the state of transforms."""

    formula: Formula
    scope: Scope
    codings: dict[Variable, Coding]
    fixed: Layout
    slopes: tuple[Layout, ...]  # one for each bar
    not_row_wise: frozenset[Expression]

    @property
    def namespace(self) -> Mapping[str, Any]:
        """The caller's functions and variables that the formula uses."""
        return self.scope.kept

    def origins(self, design: Design) -> list[Origin]:
        """See `Encoder.origins`."""
        origins = self.fixed.origins()
        return [origins[j] for j in design.aliasing.kept]

    def encode(
        self, design: Design, new_data: Any, factors: Collection[str], groups: Any
    ) -> NewData:
        """See `Encoder.encode`."""
        if groups is not None:
            raise DataError("groups= is for models made from arrays. Put the groups in the data.")
        frame = new_frame(new_data)
        layouts = zip(self.formula.bars, self.slopes)
        chosen = [(bar, layout) for bar, layout in layouts if term_name(bar.factor) in factors]
        bars = [bar for bar, _ in chosen]
        needed = variables([*self.formula.fixed, *(term for bar in bars for term in bar.terms)])
        rows, means, complete = self._complete_rows(frame, needed, bars)
        n = len(rows.index)
        values = {v: means[v] if v in means else self._recode(v, rows) for v in needed}
        offset = total_offset(self.formula.offsets, rows) if n else None
        if self.formula.offsets:
            offset = spread(np.zeros(0) if offset is None else offset, complete)
        exog = spread(self.fixed.fill(values, n), complete)
        if not bars:
            return NewData(exog, offset, frame.index, complete)
        labels = {
            term_name(bar.factor): [rows.labels(part) for part in bar.factor if n] for bar in bars
        }
        codes, unseen = encode_groups(design.levels.groupings, labels, complete)
        terms = tuple(
            (codes[term_name(bar.factor)], None if slopes is None else spread(slopes, complete))
            for bar, layout in chosen
            for _, slopes in slope_columns(bar, layout, values, n)
        )
        return NewData(exog, offset, frame.index, complete, terms, unseen)

    def columns_of(self, design: Design, expression: Expression) -> list[Any]:
        """The columns of the data that an expression reads."""
        return self.scope.columns(expression)

    def slope_values(self, design: Design, new_data: Any) -> list[FloatArray | None]:
        """See `Encoder.slope_values`."""
        needed = variables(term for bar in self.formula.bars for term in bar.terms)
        rows, _, complete = self._complete_rows(new_frame(new_data), needed, ())
        values = {variable: self._recode(variable, rows) for variable in needed}
        return [
            None if slopes is None else spread(slopes, complete)
            for bar, layout in zip(self.formula.bars, self.slopes)
            for _, slopes in slope_columns(bar, layout, values, len(rows.index))
        ]

    def _complete_rows(
        self, frame: pd.DataFrame, needed: list[Variable], bars: Sequence[Bar]
    ) -> tuple[Rows, dict[Variable, FloatArray], BoolArray]:
        """The rows with no missing value, any means given in place of readings, and which rows."""
        covariates = [v for v in needed if isinstance(v, Mismeasured)]
        means = {
            c: float_column(get_column(frame, c.plain_name, _NEW), c.plain_name)
            for c in covariates
            if self._has_only_the_mean(c, frame)
        }
        covariates = [covariate for covariate in covariates if covariate not in means]
        exact = [v for v in needed if isinstance(v, Expression)]
        exact += [*self.formula.offsets, *(part for bar in bars for part in bar.factor)]
        used = [*exact, *(reading for c in covariates for reading in c.readings)]
        for expression in used:
            if expression in self.not_row_wise:
                raise FormulaError(
                    f"{expression.label} depends on the other rows, so in new data it would not "
                    "mean what it meant in the fit. Compute it as a column first, or use "
                    "scale(), center() or mean(), which remember the fit."
                )
        columns = {name: get_column(frame, name, _NEW) for name in self.scope.columns(*used)}
        rows = Rows(columns, frame.index, self.scope)
        gaps = [*rows.gaps(*exact).values(), *map(rows.unread, covariates)]
        gap = any_gap([*gaps, *map(missing_rows, means.values())])
        complete = np.ones(len(frame), bool) if gap is None else ~gap
        rows = rows.take(None if gap is None else np.flatnonzero(complete))
        return rows, {covariate: mean[complete] for covariate, mean in means.items()}, complete

    def _has_only_the_mean(self, covariate: Mismeasured, frame: pd.DataFrame) -> bool:
        if not covariate.is_replicated or covariate.plain_name not in frame.columns:
            return False
        others = set(self.scope.columns(*covariate.readings)) - {covariate.plain_name}
        return others.isdisjoint(frame.columns)

    def _recode(self, variable: Variable, rows: Rows) -> FloatArray:
        if not len(rows.index):
            return self.codings[variable].empty()
        if isinstance(variable, Mismeasured):
            return covariate_values(variable, rows)
        return self.codings[variable].recode(rows.per_row(variable))
