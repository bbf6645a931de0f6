"""Estimated coefficients with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.base import wald
from lmmediag.exceptions import LmmediagError
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_flags, unknown_choice

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def _listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What Wald inference needs from a fit of any family."""

    params: pd.Series
    covariance: FloatArray
    # Denominator degrees of freedom for a matrix of contrasts; None for normal theory.
    contrast_df: Callable[[FloatArray], float | None]
    df_resid: float
    terms: Mapping[str, Sequence[int]]  # the positions of each term's coefficients
    aliasing: Aliasing
    f_factor: Callable[[FloatArray], float] | None = None  # what a joint F is multiplied by

    def _reference_df(self, contrasts: FloatArray, small_sample: bool | None) -> float | None:
        """The model's choice, unless the caller insists on t and F or on normal theory."""
        if small_sample is not None and not small_sample:
            return None
        df = self.contrast_df(contrasts)
        return self.df_resid if df is None and small_sample else df

    def _row_df(self, contrasts: FloatArray, use_t: bool | None = None) -> FloatArray | None:
        each = [self._reference_df(row[None, :], use_t) for row in contrasts]
        if all(df is None for df in each):
            return None
        return np.array([np.inf if df is None else df for df in each], dtype=float)

    @cached_property
    def df(self) -> FloatArray | None:
        """Each coefficient's degrees of freedom; None for normal theory."""
        return self._row_df(np.eye(len(self.params)))

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the coefficients."""
        values = wald.two_sided_pvalues(self.tvalues.to_numpy(), self.df)
        return pd.Series(values, index=self.params.index)

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Lower and upper limits."""
        check_alpha(alpha)
        margin = self.bse * wald.critical_values(alpha, self.df)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def table(self, alpha: float) -> pd.DataFrame:
        """The coefficients as a summary prints them."""
        limits = self.conf_int(alpha)
        letter = "z" if self.df is None else "t"
        columns = {"coef": self.params, "std err": self.bse}
        if self.df is not None:
            columns["df"] = self.df
        columns[letter] = self.tvalues
        columns[f"P>|{letter}|"] = self.pvalues
        columns[f"[{alpha / 2:g}"] = limits[0]
        columns[f"{1 - alpha / 2:g}]"] = limits[1]
        return pd.DataFrame(columns)

    def _chosen_covariance(self, cov_p: Any) -> FloatArray:
        if cov_p is None:
            return self.covariance
        names = self.params.index
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p.columns) == set(names):
            cov_p = cov_p.loc[names, names]
        if np.shape(cov_p) != (len(names), len(names)):
            raise LmmediagError(f"cov_p must be a {len(names)} × {len(names)} covariance matrix.")
        return np.asarray(cov_p, dtype=float)

    def t_test(self, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
        """Restrictions one at a time."""
        check_flags(use_t=use_t)
        matrix, values, known = wald.estimable_restrictions(r_matrix, self.aliasing)
        sd = np.sqrt(np.sum(matrix @ self._chosen_covariance(cov_p) * matrix, axis=1))
        effect, sd = np.where(known, [matrix @ self.params.to_numpy(), sd], np.nan)
        return wald.t_results(effect, sd, values, self._row_df(matrix, use_t))

    def wald_test(
        self, r_matrix: Any, cov_p: Any, use_f: bool | None, scalar: bool
    ) -> ContrastResults:
        """Restrictions jointly."""
        check_flags(use_f=use_f, scalar=scalar)
        matrix, values, known = wald.estimable_restrictions(r_matrix, self.aliasing)
        chi2, covariance = np.nan, self._chosen_covariance(cov_p)
        if known.all():
            params = self.params.to_numpy()
            chi2, matrix = wald.wald_statistic(params, covariance, matrix, values)
        df = self._reference_df(matrix if known.all() else matrix[:1], use_f)
        if df is not None and cov_p is None and self.f_factor is not None and known.all():
            chi2 *= self.f_factor(matrix)
        statistic = chi2 if scalar or scalar is None else np.array([[chi2]])
        return wald.joint_results(statistic, len(matrix), df)

    def term_tests(
        self, skip_single: bool, extra_constraints: Any, combine_terms: Any, scalar: bool
    ) -> WaldTestResults:
        """A joint test for each term."""
        check_flags(skip_single=skip_single, scalar=scalar)
        identity = np.eye(len(self.params))
        terms = {name: identity[list(columns)] for name, columns in self.terms.items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > bool(skip_single)]
        for part in _listed(combine_terms):
            matching = [rows for name, rows in terms.items() if str(part) in name]
            if not matching:
                raise unknown_choice("term", part, terms)
            tests.append((part, np.vstack(matching)))
        tests += _listed(extra_constraints)
        if not all(isinstance(test, tuple | list) and len(test) == 2 for test in tests):
            raise LmmediagError("extra_constraints must be pairs, such as [('both', 'x1, x2')].")
        results = [self.wald_test(rows, None, None, scalar) for _, rows in tests]
        return wald.term_results([name for name, _ in tests], results)
