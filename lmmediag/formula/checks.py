"""Refuse designs whose parameters the data cannot determine."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from lmmediag._terms import RandomTerm
from lmmediag._typing import FloatArray
from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula.rank import dependent_columns, triangular_root
from lmmediag.formula.wording import count, listing

if TYPE_CHECKING:
    from lmmediag.formula.design import Design


def check_enough_rows(n: int, p: int, n_dropped: int = 0, cause: str = "") -> None:
    """There must be more rows than fixed columns."""
    if n <= p:
        dropped = f" (after dropping {n_dropped:,} with missing values)" if n_dropped else ""
        raise DataError(
            f"Too few rows: {count(n, 'row')}{dropped} for {count(p, 'fixed-effect column')}, "
            f"and at least {p + 1:,} are needed.{cause} Use more rows or fewer terms."
        )


def check_independent(x: FloatArray, names: Sequence[str], root: FloatArray | None = None) -> None:
    """Name the fixed columns that are collinear, if any are."""
    involved = dependent_columns(x, triangular_root(x) if root is None else root)
    if not involved:
        return
    last, *others = (names[j] for j in (involved[-1], *involved[:-1]))
    if not others:
        raise DataError(
            f"The fixed-effect column {last!r} is zero in every row used, so its coefficient "
            "cannot be estimated. Remove the term, or merge the levels that have no rows."
        )
    if others == ["Intercept"]:
        raise DataError(
            f"The fixed-effect column {last!r} is constant in the rows used, and so collinear "
            "with 'Intercept'. Remove it from the model."
        )
    raise DataError(
        f"The fixed-effect columns are collinear: {last!r} is a linear combination of "
        f"{listing(others)}, so their coefficients cannot be told apart. Remove one of them."
    )


def check_fixed(design: Design) -> None:
    """The fixed columns must be fewer than the rows, and independent."""
    n, p = design.exog.shape
    check_enough_rows(n, p, design.n_dropped)
    check_independent(design.exog, design.names, design.exog_root)


def check_response(design: Design) -> None:
    """The response must vary."""
    if not len(design.endog):
        raise DataError("No rows are left to fit. Keep at least some.")
    if _is_constant(design.endog) and (design.offset is None or _is_constant(design.offset)):
        raise DataError(
            f"The response {design.endog_name!r} is constant ({design.endog[0]:g} in every row "
            "used), so there is nothing to model. Check the column and the subset."
        )


def check_random(terms: Sequence[RandomTerm], n: int) -> None:
    """Each term's variances must be distinct from the residual's and from every other term's."""
    for term in terms:
        _check_levels(term, n)
        if term.values is not None:
            _check_slopes(term, term.values)
    for first, second in combinations(terms, 2):
        if _same_groups(first, second):
            _check_distinct(first, second, n)


def _is_constant(values: FloatArray) -> bool:
    return bool(values[0] == values[-1] and values.min() == values.max())


def _written(term: RandomTerm) -> str:
    columns = ["1" if column == "Intercept" else column for column in term.columns]
    return f"({' + '.join(columns if '1' in columns else ['0', *columns])} | {term.factor})"


def _check_levels(term: RandomTerm, n: int) -> None:
    if term.n_levels < 2:
        raise DataError(
            f"The grouping factor {term.factor!r} has only one group in the rows used, and a "
            f"variance between groups needs at least two. Remove {_written(term)}."
        )
    if term.n_levels >= n:
        raise DataError(
            f"The grouping factor {term.factor!r} has a group per row ({n:,}), so its variance "
            "cannot be told from the residual variance. Group by a column whose values repeat, "
            f"or remove {_written(term)}."
        )
    effects = term.n_levels * len(term.columns)
    if effects >= n:
        raise DataError(
            f"{_written(term)} has {effects:,} random effects for {n:,} rows, so its variances "
            "cannot be told from the residual variance. Use fewer random slopes."
        )


def _check_slopes(term: RandomTerm, values: FloatArray) -> None:
    for name, column in zip(term.columns, values.T):
        if name != "Intercept" and _is_constant(column):
            raise DataError(
                f"The random slope {name!r} in {_written(term)} is constant in the rows used. "
                "Remove it from the term."
            )
    involved = dependent_columns(values, triangular_root(values))
    if involved:
        raise DataError(
            f"The columns {listing(term.columns[j] for j in involved)} of {_written(term)} are "
            "collinear. Remove one of them."
        )


def _same_groups(first: RandomTerm, second: RandomTerm) -> bool:
    if first.n_levels != second.n_levels:
        return False
    if first.codes is second.codes:
        return True
    partner = np.empty(first.n_levels, np.intp)
    partner[first.codes] = second.codes
    return np.array_equal(partner[first.codes], second.codes)


def _check_distinct(first: RandomTerm, second: RandomTerm, n: int) -> None:
    """A direction that both terms span could take its variance from either."""
    both = np.hstack([np.ones((n, 1)) if t.values is None else t.values for t in (first, second)])
    involved = dependent_columns(both, triangular_root(both))
    if not involved:
        return
    pair = f"{_written(first)} and {_written(second)}"
    if first.factor != second.factor:
        raise DataError(
            f"{first.factor!r} and {second.factor!r} divide the rows into the same groups, so "
            f"the variances of {pair} cannot be told apart. Keep one of them."
        )
    names = dict.fromkeys((first.columns + second.columns)[j] for j in involved)
    raise FormulaError(
        f"{pair} give {first.factor!r} the same random effect twice ({listing(names)}). Merge "
        f"them into one term, or leave it out of one: (0 + x | {first.factor}) has no intercept."
    )
