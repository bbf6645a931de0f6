"""Wald tests of linear restrictions, returned as statsmodels returns them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import LmmediagError
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.support.arrays import BoolArray, FloatArray

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

_CANCELLED = 1e-12


def two_sided_pvalues(statistic: FloatArray, df: FloatArray | None) -> FloatArray:
    """P-values against t, or against the normal if `df` is None."""
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-np.abs(statistic)) if df is None else stdtr(df, -np.abs(statistic)))


def critical_values(alpha: float, df: FloatArray | None) -> FloatArray:
    """Half-widths of confidence intervals, in standard errors."""
    from scipy.special import ndtri, stdtrit

    return -(ndtri(alpha / 2) if df is None else stdtrit(df, alpha / 2))


def read_restrictions(hypothesis: Any, names: Sequence[Any]) -> tuple[FloatArray, FloatArray]:
    """L and q of Lβ = q, from a string, a list of strings, a mapping, a matrix or a pair."""
    from patsy import DesignInfo, PatsyError

    names = [str(name) for name in names]
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and set(hypothesis.columns) <= set(names):
        hypothesis = hypothesis.reindex(columns=names, fill_value=0.0)
    try:
        if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[1]) == 0:
            rows = len(np.atleast_2d(hypothesis[0]))
            hypothesis = (hypothesis[0], np.full(rows, hypothesis[1]))
        constraint = DesignInfo(names).linear_constraint(hypothesis)
        matrix, values = constraint.coefs, constraint.constants.ravel()
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("it holds a value that is not finite")
        if not matrix.any(axis=1).all():
            raise ValueError("a restriction involves no coefficient")
    except (PatsyError, ValueError, TypeError) as error:
        raise LmmediagError(
            f"Cannot read the hypothesis: {error}\nWrite it as a string such as "
            f"'{names[-1]} = 0', or as a matrix with a column for each of: {', '.join(names)}."
        ) from None
    return matrix, values


def estimable_restrictions(
    hypothesis: Any, aliasing: Aliasing
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """L on the coefficients, q, and which rows are estimable.

    A bare matrix with a column for each coefficient is about those coefficients as they stand.
    """
    bare = hypothesis[0] if isinstance(hypothesis, tuple) and hypothesis else hypothesis
    width = 0
    if isinstance(bare, np.ndarray | list):
        with suppress(ValueError, TypeError):
            width = np.atleast_2d(np.asarray(bare, float)).shape[-1]
    if width == len(aliasing.kept):
        matrix, values = read_restrictions(hypothesis, [aliasing.names[j] for j in aliasing.kept])
        return matrix, values, np.ones(len(matrix), bool)
    matrix, values = read_restrictions(hypothesis, aliasing.names)
    known = aliasing.estimable(matrix)
    # Any proper row can stand in for the others, whose results become NaN.
    return np.where(known[:, None], matrix[:, aliasing.kept], 1.0), values, known


def _eliminate(
    matrix: FloatArray, values: FloatArray, units: FloatArray
) -> tuple[FloatArray, list[int]]:
    """Equivalent restrictions [L | q] in echelon form, and which of the given ones are needed.

    Pivoting on the least precise coefficient stops it from swamping the others in later rows.
    """
    rows = np.column_stack([matrix, values]).astype(float)
    needed = []
    for i, row in enumerate(rows):
        if not row[:-1].any():
            if row[-1]:
                raise LmmediagError("The restrictions contradict each other. Remove one of them.")
            continue
        needed.append(i)
        pivot = np.argmax(np.abs(row[:-1]) * np.maximum(units, np.finfo(float).tiny))
        later = rows[i + 1 :]
        reduced = later - np.outer(later[:, pivot] / row[pivot], row)
        later[:] = np.where(np.abs(reduced) <= _CANCELLED * np.abs(later), 0.0, reduced)
    return rows[needed], needed


def wald_statistic(
    params: FloatArray, covariance: FloatArray, matrix: FloatArray, values: FloatArray
) -> tuple[float, FloatArray]:
    """The chi-squared statistic of Lβ = q, and L without its redundant rows."""
    rows, needed = _eliminate(matrix, values, np.sqrt(np.diag(covariance)))
    contrasts = rows[:, :-1]
    spread = contrasts @ covariance @ contrasts.T
    try:
        # Cholesky's accuracy does not depend on the scale of the rows.
        factor = np.linalg.cholesky(spread)
    except np.linalg.LinAlgError:
        raise LmmediagError(
            "The restrictions cannot be tested jointly: their covariance matrix is singular. "
            "Test fewer at a time."
        ) from None
    from scipy.linalg import solve_triangular

    gap = contrasts @ params - rows[:, -1]
    whitened = solve_triangular(factor, gap, lower=True, check_finite=False)
    return float(whitened @ whitened), matrix[needed]


def t_results(
    effect: FloatArray, sd: FloatArray, values: FloatArray, df: FloatArray | None
) -> ContrastResults:
    """Separate tests of each restriction."""
    from statsmodels.stats.contrast import ContrastResults

    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - values) / sd
    if df is None:
        return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")
    df_denom = float(df[0]) if (df == df[0]).all() else df
    return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df_denom)


def joint_results(chi2: Any, rank: int, df: float | None) -> ContrastResults:
    """A joint test, against F or, if `df` is None, against chi-squared."""
    from scipy.special import chdtrc
    from statsmodels.stats.contrast import ContrastResults

    if df is None:
        return ContrastResults(
            statistic=chi2, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )
    results = ContrastResults(F=chi2 / rank, df_num=rank, df_denom=df)
    if np.isinf(df):
        results.pvalue = chdtrc(rank, np.squeeze(chi2))
    return results


def term_results(names: Sequence[str], tests: Sequence[ContrastResults]) -> WaldTestResults:
    """Joint tests as one table."""
    from statsmodels.stats.contrast import WaldTestResults

    use_f = any(test.distribution == "F" for test in tests)
    table = pd.DataFrame(
        {
            "statistic": [test.statistic for test in tests],
            "pvalue": [np.asarray(test.pvalue).item() for test in tests],
            "df_constraint": [int(test.df_num if use_f else test.df_denom) for test in tests],
        },
        index=list(names),
    )
    if use_f:
        table["df_denom"] = [test.df_denom for test in tests]
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)
