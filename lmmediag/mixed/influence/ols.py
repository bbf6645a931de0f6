"""The members of statsmodels' OLSInfluence, which they equal without random effects or error.

As there, they use s² = Q/(n − p), whether the fit is by ML or REML.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.stages import MeanShift
from lmmediag.mixed.influence.deleted import DeletedEstimates
from lmmediag.support.arrays import FloatArray


class RegressionMeasures(DeletedEstimates):
    """Leverage, residuals, and the change in coefficients and fitted values."""

    def _total(self, by_row: FloatArray, name: str) -> pd.Series:
        return self._labelled(self._sets.totals(by_row[self._sets.rows]), name)

    def _own_rows(self, by_row: FloatArray, name: str) -> pd.Series:
        return self._by_entry(by_row[self._sets.rows], name)

    @cached_property
    def hat_matrix_diag(self) -> pd.Series:
        """1 − r_ii, summed over a set. Without error it is lme4's ``hatvalues``."""
        return self._total(self._deletion.rows.leverage, "hat_matrix_diag")

    @cached_property
    def leverage_fixed(self) -> pd.Series:
        """c_ii − r_ii: the leverage that comes through the fixed effects."""
        return self._total(self._deletion.rows.fixed_leverage, "leverage_fixed")

    @cached_property
    def leverage_random(self) -> pd.Series:
        """1 − c_ii: the leverage that comes through the random effects."""
        return self._total(1.0 - self._deletion.rows.precision, "leverage_random")

    @cached_property
    def hat_diag_factor(self) -> pd.Series:
        """h/(1 − h) for each row."""
        rows = self._deletion.rows
        return self._own_rows(rows.leverage / rows.residual_share, "hat_diag_factor")

    @cached_property
    def resid_var(self) -> pd.Series:
        """The variance of each conditional residual, s² r_ii + m_i."""
        variance = self._deletion.rows.conditional_variance(self._fit.mean_square)
        return self._own_rows(variance * self._unit**2, "resid_var")

    @cached_property
    def resid_std(self) -> pd.Series:
        """The square root of `resid_var`."""
        return (self.resid_var**0.5).rename("resid_std")

    @cached_property
    def _shift_tests(self) -> MeanShift:
        tests = self._deletion.mean_shifts[0]
        self._warn_once(np.isnan(tests.external))
        return tests

    def _studentized(self, wald: FloatArray, name: str) -> pd.Series:
        """Signed for a case; for a larger set, the square root of its F statistic."""
        sets = self._sets
        signs = np.sign(self._fit.residuals[sets.rows[sets.bounds[:-1]]])
        return self._labelled(
            np.where(sets.sizes == 1, signs, 1) * np.sqrt(wald / sets.sizes), name
        )

    @cached_property
    def resid_studentized_internal(self) -> pd.Series:
        """v_i/√(s² r_ii + m_i); for a set, the root of its mean-shift F statistic with s²."""
        return self._studentized(self._shift_tests.internal, "resid_studentized_internal")

    @property
    def resid_studentized(self) -> pd.Series:
        """Another name for `resid_studentized_internal`."""
        return self.resid_studentized_internal

    @cached_property
    def resid_studentized_external(self) -> pd.Series:
        """The same with s² estimated without the set: the statistic of `outlier_test`."""
        return self._studentized(self._shift_tests.external, "resid_studentized_external")

    def get_resid_studentized_external(self, sigma: Any = None) -> pd.Series:
        """Studentize each row's residual with a given residual standard deviation.

        Parameters
        ----------
        sigma : float or array_like, optional
            One value, or one for each row of the fit. The default is s, as in statsmodels.

        Returns
        -------
        Series
        """
        if sigma is not None:
            given = pd.to_numeric(np.ravel(sigma), errors="coerce")
            if len(given) not in (1, self._fit.problem.nobs) or not (given > 0).any():
                raise LmmediagError("sigma must be a positive number, or one for each row.")
        square = self._fit.mean_square if sigma is None else (np.asarray(sigma) / self._unit) ** 2
        variance = self._deletion.rows.conditional_variance(square)
        return self._own_rows(self._fit.residuals / np.sqrt(variance), "resid_studentized")

    @cached_property
    def _press(self) -> FloatArray:
        return np.where(self._proper[self._sets.owners], self._deletion.press, np.nan)

    @cached_property
    def _marginal_change(self) -> FloatArray:
        """x'(β − β_(S)) for each deleted row."""
        fixed = self._fit.problem.columns[self._sets.rows, :-1]
        change = np.where(self._proper[:, None], self._change, np.nan)
        return dot(fixed, change[self._sets.owners])

    @cached_property
    def _fitted_change(self) -> FloatArray:
        return self._press - self._fit.residuals[self._sets.rows]

    @cached_property
    def resid_press(self) -> pd.Series:
        """Each deleted row's error of prediction from the rest, y − x'β_(S) − u'b_(S)."""
        return self._by_entry(self._press * self._unit, "resid_press")

    @cached_property
    def resid_press_marginal(self) -> pd.Series:
        """The same without random effects, y − x'β_(S), as in SAS."""
        errors = self._fit.marginal_residuals[self._sets.rows] + self._marginal_change
        return self._by_entry(errors * self._unit, "resid_press_marginal")

    @cached_property
    def press(self) -> pd.Series:
        """Each set's sum of squared `resid_press`."""
        return self._labelled(self._sets.totals(self._press**2) * self._unit**2, "press")

    @cached_property
    def ess_press(self) -> float:
        """The PRESS statistic: the sum of `press`. It is NaN if any term is."""
        return float(self.press.to_numpy().sum())

    @cached_property
    def influence(self) -> pd.Series:
        """The change in each deleted row's own fitted value."""
        return self._by_entry(self._fitted_change * self._unit, "influence")

    def _scaled_change(self, change: FloatArray, variance: FloatArray, name: str) -> pd.Series:
        sets = self._sets
        signs = np.where(sets.sizes == 1, np.sign(change[sets.bounds[:-1]]), 1.0)
        # A row without leverage cannot move its own fitted value.
        ratio = sets.totals(change**2) / np.where(variance > 0, variance, np.inf)
        return self._series(signs * np.sqrt(ratio), name)

    @cached_property
    def _dffits_cutoff(self) -> float:
        return float(2 * np.sqrt(self._deletion.rows.leverage.mean()))

    @cached_property
    def dffits_internal(self) -> tuple[pd.Series, float]:
        """The change in the set's fitted values over s√h, and the usual cut-off."""
        variance = self._fit.mean_square * self.hat_matrix_diag.to_numpy()
        return self._scaled_change(
            self._fitted_change, variance, "dffits_internal"
        ), self._dffits_cutoff

    @cached_property
    def dffits(self) -> tuple[pd.Series, float]:
        """The change in the set's fitted values over s_(S)√h, and the usual cut-off."""
        variance = self._deletion.mean_square * self.hat_matrix_diag.to_numpy()
        return self._scaled_change(self._fitted_change, variance, "dffits"), self._dffits_cutoff

    @cached_property
    def dffits_marginal(self) -> pd.Series:
        """The change in x'β over s_(S)√(x'A⁻¹x), as in SAS."""
        fixed = self._fit.problem.columns[self._sets.rows, :-1]
        spread = self._sets.totals(dot(fixed @ self._fit.inverse, fixed))
        variance = self._deletion.mean_square * spread
        return self._scaled_change(self._marginal_change, variance, "dffits_marginal")

    @cached_property
    def dfbetas(self) -> pd.DataFrame:
        """β − β_(S) over s_(S)√diag(A⁻¹)."""
        to_caller = self._fit.problem.to_caller
        scaled = to_caller / np.sqrt(dot(to_caller @ self._fit.inverse, to_caller))[:, None]
        values = scaled @ self._change.T
        values /= np.sqrt(self._deletion.mean_square)
        return self._frame(values.T, self._design.names)

    @cached_property
    def _change_norm(self) -> FloatArray:
        """δ'Aδ."""
        return dot((self._fit.penalized @ self._change.T).T, self._change)

    @cached_property
    def _cooks_d(self) -> pd.Series:
        divisor = max(self._n_fixed, 1) * self._fit.mean_square
        return self._series(self._change_norm / divisor, "cooks_distance")

    @cached_property
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """δ'Aδ/(p s²) for δ = β − β_(S), and its upper tail area in F(p, n − p)."""
        from scipy.special import fdtrc

        distance = self._cooks_d.to_numpy()
        return self._cooks_d, self._labelled(
            fdtrc(self._n_fixed, self._nobs - self._n_fixed, distance)
        )

    def _log_volume_ratio(self, variance_ratio: FloatArray) -> FloatArray:
        """The log of det Cov(β_(S)) over det Cov(β)."""
        return self._n_fixed * np.log(variance_ratio) - self._deletion.estimates.log_ratio

    def _exponential(self, logs: FloatArray, name: str) -> pd.Series:
        with np.errstate(over="ignore"):
            return self._series(np.exp(logs), name)

    @cached_property
    def cov_ratio(self) -> pd.Series:
        """det(s²_(S) A_(S)⁻¹) over det(s² A⁻¹)."""
        ratio = self._deletion.mean_square / self._fit.mean_square
        return self._exponential(self._log_volume_ratio(ratio), "cov_ratio")

    @cached_property
    def det_cov_params_not_obsi(self) -> pd.Series:
        """det(s²_(S) A_(S)⁻¹)."""
        units = 2 * np.log(np.abs(self._fit.problem.to_caller.diagonal())).sum()
        logs = self._log_volume_ratio(self._deletion.mean_square) + units
        logs -= np.linalg.slogdet(self._fit.penalized)[1]
        return self._exponential(logs, "det_cov_params_not_obsi")
