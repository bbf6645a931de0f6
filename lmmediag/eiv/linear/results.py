"""Results of the linear errors-in-variables model."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import two_sided_pvalues
from lmmediag.diagnostics.labels import list_text
from lmmediag.diagnostics.outliers import outlier_table, stepwise_table
from lmmediag.diagnostics.spread import unevenness
from lmmediag.eiv.linear.estimator import LinearFit
from lmmediag.eiv.linear.influence import LinearMEInfluence
from lmmediag.eiv.linear.uneven import UnevenFit
from lmmediag.eiv.results import RegressionResults
from lmmediag.exceptions import DeletionWarning, FitError
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import check_flags

_POOR_FIT = 0.01


class LinearMEResults(RegressionResults[LinearMEInfluence]):
    """A fitted `LinearMEModel`. Tests and intervals refer to t on `df_resid`.

    Attributes
    ----------
    params : Series
        The estimated coefficients.
    scale : float
        The multiple that turns `error_ratio` into the error covariance; 1 under `me_cov`.
    fittedvalues, resid : Series
        At the covariates as they were read.
    predicted_exog : DataFrame
        The estimated true covariates.
    nobs, df_resid : int
        The rows in the fit, and those less the coefficients.
    converged : bool
        Whether the estimates are final.
    cov_type : str
        The kind of standard errors.
    model : LinearMEModel
        The model that was fitted.
    """

    _fit: LinearFit | UnevenFit
    _TITLE = "Linear errors-in-variables model"

    @cached_property
    def _covariance(self) -> FloatArray:
        if self.cov_type != "jackknife":
            return self._fit.basis @ self._fit.covariance(self.cov_type) @ self._fit.basis.T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeletionWarning)
            method = "exact" if isinstance(self._fit, LinearFit) else "approx"
            changes = self.influence(method=method).dfbeta
        lost = changes.index[changes.isna().any(axis=1)]
        if len(lost):
            raise FitError(
                f"The jackknife leaves out each row, and a coefficient rests on {list_text(lost)} "
                "alone. Remove its term, or use cov_type='information'."
            )
        return changes.cov().to_numpy() * (len(changes) - 1) ** 2 / len(changes)

    def _mismeasured(self) -> Sequence[str]:
        return [self._design.names[column] for column in self._fit.mismeasured]

    def _plotted_fit(self) -> pd.Series:
        # Fitted values at the readings share their error with the residuals, which tilts the plot.
        moved = (self._fit.predicted_exog - self._fit.exog) @ self.params.to_numpy()
        return (self.fittedvalues + moved).rename("Fitted value, at the corrected covariates")

    @property
    def deviance(self) -> float:
        """The thesis's measure of misfit: the squared residuals, scaled for the errors."""
        return float(self._fit.minimum / self._fit.q)

    def influence(self, by: Any = None, method: str = "exact") -> LinearMEInfluence:  # type: ignore[override]
        """Measure the effect of deleting each case or set of cases.

        Parameters
        ----------
        by : str, array_like or list of lists, optional
            Groups to delete in turn (columns' names, or each row's group), or sets of row labels.
            The default is rows.
        method : {"exact", "refit", "approx"}, default "exact"
            How `dfbeta` and what derives from it are found. The closed form equals a refit, so
            the first two are the same, and both refit where the errors differ by row.
            ``"approx"`` takes one step from the influence function.

        Returns
        -------
        LinearMEInfluence
        """
        return LinearMEInfluence(self._fit, self._request(by, method))

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
        *,
        stepwise: bool = False,
    ) -> pd.DataFrame:
        """Test each externally studentized residual, as statsmodels' OLS does.

        The reference is t, or the normal when the error covariance is known. It is exact only
        when the covariates have no error.

        Parameters
        ----------
        method, alpha, labels, order, cutoff, stepwise
            As for `MixedMEResults.outlier_test`.

        Returns
        -------
        DataFrame
            ``student_resid``, ``unadj_p`` and the corrected p-value.
        """
        check_flags(stepwise=stepwise)
        layout = {"alpha": alpha, "labels": labels, "order": order, "cutoff": cutoff}
        if not stepwise:
            return outlier_table(*self._shift_tests(), method=method, **layout)

        def test(kept: BoolArray) -> tuple[Any, FloatArray]:
            return self._refit_rows(np.flatnonzero(kept))._shift_tests()

        return stepwise_table(*self._shift_tests(), self.influence().leverage, test, method, layout)

    def _shift_tests(self) -> tuple[pd.Series, FloatArray]:
        statistic = self.influence().resid_studentized_external
        df = None if self._fit.is_known else np.array(self.df_resid - 1.0)
        return statistic, two_sided_pvalues(statistic.to_numpy(), df)

    def _error_table(self) -> pd.DataFrame:
        fit = self._fit
        columns = [len(self.params), *fit.mismeasured]
        stated = fit.error_cov.diagonal()[columns]
        readings = np.column_stack([fit.endog, fit.exog[:, fit.mismeasured]])
        table = {} if fit.is_known else {"ratio": stated}
        table["variance"] = fit.scale * stated
        if isinstance(fit, UnevenFit):
            table["variance"] = table["variance"] * np.mean(fit.scales[:, columns] ** 2, axis=0)
            if self.model._errors.scales is None:
                table["coefficient of variation"] = np.sqrt(fit.scale * stated)
        table["reliability"] = 1 - table["variance"] / readings.var(axis=0, ddof=1)
        names = [self._design.endog_name, *self._mismeasured()]
        return pd.DataFrame(table, index=names)

    def _spread_notes(self) -> list[str]:
        if isinstance(self._fit, UnevenFit):
            return ["The errors differ by row, and the table gives their mean variance."]
        found = unevenness(self._fit.pearson, self._plotted_fit().to_numpy()[:, None])
        if not found.is_material:
            return []
        return [
            f"The scatter changes with the level ({found.ratio:.2g} times the variance in the top "
            "third as in the bottom), so these intervals may be wrong. Build the model with "
            "proportional=True, or with a variance for each row."
        ]

    def _described(self) -> tuple[list[tuple[str, Any]], pd.DataFrame, list[str]]:
        from scipy.special import chdtrc

        fit = self._fit
        header: list[tuple[str, Any]] = [("Deviance", self.deviance)]
        notes = [*self._design.errors.notes(), *self._sandwich_notes(), *self._spread_notes()]
        if fit.is_known:
            pvalue = float(chdtrc(self.df_resid, fit.minimum))
            header += [("Lack of fit, chi-squared", fit.minimum), ("Lack of fit, p", pvalue)]
            notes.append("The error variances were given as known.")
            if pvalue < _POOR_FIT:
                notes.append(
                    "The data scatter more than those errors explain. If the equation has an "
                    "error of its own, these slopes are biased: use MixedMEModel."
                )
        else:
            header.append(("Scale", self.scale))
            notes.append("Error variances are the ratios given, times the estimated scale.")
        n_correlated = np.count_nonzero(np.triu(fit.error_cov, 1))
        if n_correlated > len(self._design.errors.pairings):
            notes.append("The errors are correlated, as given.")
        if len(fit.mismeasured) == 1 and len(self.params) == 2 and np.ptp(fit.exog, 0).min() == 0:
            notes.append("With one covariate, this is Deming regression.")
        return header, self._error_table(), notes
