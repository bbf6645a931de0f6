"""Refuse designs whose parameters the data cannot determine."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from lmmediag.exceptions import DataError, FormulaError
from lmmediag.support.arrays import FloatArray
from lmmediag.support.rank import Dependency, dependencies, dependent_columns, triangular_root
from lmmediag.support.terms import RandomTerm
from lmmediag.support.wording import count, listing


def check_enough_rows(n: int, p: int, n_dropped: int = 0, cause: str = "") -> None:
    """There must be more rows than fixed columns."""
    if n <= p:
        dropped = f" (after dropping {n_dropped:,} with missing values)" if n_dropped else ""
        raise DataError(
            f"Too few rows: {count(n, 'row')}{dropped} for {count(p, 'fixed-effect column')}, "
            f"and at least {p + 1:,} are needed.{cause} Use more rows or fewer terms."
        )


def collinearity(dependency: Dependency, names: Sequence[str], may_drop: bool = False) -> DataError:
    """The error that names collinear fixed columns."""
    last, others = names[dependency.column], [names[j] for j in dependency.others]
    option = ", or pass collinear='drop'." if may_drop else "."
    if not others:
        return DataError(
            f"The fixed-effect column {last!r} is zero in every row used, so its coefficient "
            f"cannot be estimated. Remove the term{option}"
        )
    if others == ["Intercept"]:
        return DataError(
            f"The fixed-effect column {last!r} is constant in the rows used, and so collinear "
            f"with 'Intercept'. Remove it from the model{option}"
        )
    return DataError(
        f"The fixed-effect columns are collinear: {last!r} is a linear combination of "
        f"{listing(others)}, so their coefficients cannot be told apart. Remove one of them{option}"
    )


def check_independent(x: FloatArray, names: Sequence[str]) -> None:
    """Name the fixed columns that are collinear, if any are."""
    for dependency in dependencies(x, triangular_root(x)):
        raise collinearity(dependency, names)


def check_response(endog: FloatArray, offset: FloatArray | None, name: str) -> None:
    """The response must vary."""
    if _is_constant(endog) and (offset is None or _is_constant(offset)):
        raise DataError(
            f"The response {name!r} is constant ({endog[0]:g} in every row used), so there is "
            "nothing to model. Check the column and the subset."
        )


def check_random(terms: Sequence[RandomTerm], n: int, has_residual: bool = True) -> None:
    """Each term's variances must be distinct from the residual's and from every other term's."""
    for term in terms:
        _check_levels(term, n, has_residual)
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


def _check_levels(term: RandomTerm, n: int, has_residual: bool) -> None:
    if term.n_levels < 2:
        raise DataError(
            f"The grouping factor {term.factor!r} has only one group in the rows used, and a "
            f"variance between groups needs at least two. Remove {_written(term)}."
        )
    if not has_residual and term.n_levels * len(term.columns) <= n:
        return
    if term.n_levels >= n and has_residual:
        raise DataError(
            f"The grouping factor {term.factor!r} has a group per row ({n:,}), so its variance "
            "cannot be told from the residual variance. Group by a column whose values repeat, "
            f"or remove {_written(term)}."
        )
    effects = term.n_levels * len(term.columns)
    if effects >= n:
        raise DataError(
            f"{_written(term)} has {effects:,} random effects for {n:,} rows, so its variances "
            "cannot be told from the rows' own variation. Use fewer random slopes."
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
