"""Results of the nonlinear errors-in-variables model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.eiv.nonlinear.estimator import CurveFit
from lmmediag.eiv.nonlinear.influence import NonlinearMEInfluence
from lmmediag.eiv.results import MATERIAL_BIAS, RegressionResults
from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.output import plots
from lmmediag.support.arrays import IntArray
from lmmediag.support.options import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class NonlinearMEResults(RegressionResults[NonlinearMEInfluence]):
    """A fitted `NonlinearMEModel`. Tests and intervals refer to t on `df_resid`.

    Attributes
    ----------
    params : Series
        The estimated coefficients.
    ssr : float
        The least sum of squared distances, each weighted by the inverse of the errors as stated.
    scale : float
        The multiple that turns `error_ratio` into the error covariance; 1 under `me_cov`.
    fittedvalues, resid : Series
        At the covariates as they were read; NaN where that is outside the curve's domain.
    nobs, df_resid : int
        The rows in the fit, and those less the coefficients.
    converged : bool
        Whether the estimates are final.
    cov_type : str
        The kind of standard errors.
    model : NonlinearMEModel
        The model that was fitted.
    """

    _fit: CurveFit
    _INFLUENCE = NonlinearMEInfluence
    _TITLE = "Nonlinear errors-in-variables model"
    _PARAMS_TITLE = "Parameters"

    def __init__(self, model: Any, fit: CurveFit, **options: Any) -> None:
        super().__init__(model, fit, **options)
        self.converged = fit.solution.converged
        self.ssr = fit.solution.sum_of_squares

    def _refit_rows(self, kept: IntArray) -> NonlinearMEResults:
        return self.model._on_rows(kept, self._fit.solution.beta).fit(**self._options)

    @property
    def _noisy_names(self) -> list[str]:
        return [self.model.exog_names[column] for column in self._fit.curve.noisy]

    def _mismeasured(self) -> Sequence[str]:
        return [self._design.endog_name, *self._noisy_names]

    def _perturbed_column(self, covariate: Any) -> int:
        names = self._noisy_names
        if not names or (covariate is None and len(names) > 1):
            choices = ", ".join(names) or "this model has none"
            raise LmmediagError(f"Pass covariate= with one that has an error: {choices}.")
        covariate = names[0] if covariate is None else covariate
        check_choice("covariate with an error", covariate, names)
        return names.index(covariate)

    def _require_minimum(self) -> None:
        if not self.converged:
            raise FitError(
                "The fit did not converge, and diagnostics hold only at a minimum. Fit again from "
                "other start values."
            )
        if self._fit.is_exact:
            raise FitError("The curve passes through every point, so there is nothing to diagnose.")

    @property
    def predicted_exog(self) -> pd.DataFrame:
        """The estimated true values of the covariates that have an error."""
        values, labels = self._fit.predicted_exog, self._design.index
        return pd.DataFrame(values, index=labels, columns=self._noisy_names, copy=True)

    def _predicted(self, exog: Any) -> pd.Series:
        return (
            self.fittedvalues
            if exog is None
            else self.model._design.predict(exog, self._fit.params)
        )

    def plot_fit(self, *, n_labels: int = 3, ax: Axes | None = None) -> Figure:
        """Draw the data and the curve, with each case joined to its estimated true point.

        For a model with one covariate.

        Parameters
        ----------
        n_labels : int, default 3
            How many of the cases farthest from the curve to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, (x, *others) = self._fit, self._fit.curve.columns
        if others or x.dtype.kind != "f":
            raise LmmediagError("plot_fit() needs one numeric covariate. Use plot_diagnostics().")
        ax, true_x = plots.new_axes(ax), x + fit.at.shift.sum(axis=1)
        grid = np.linspace(min(x.min(), true_x.min()), max(x.max(), true_x.max()), 400)
        ax.plot(grid, fit.curve.function([grid], fit.params), color="0.25", linewidth=1.2, zorder=3)
        joined = plots.largest(np.abs(fit.distance), 200)
        ends = np.array([[x, true_x], [fit.endog, fit.on_curve]])[:, :, joined]
        ax.plot(*ends, color="0.6", linewidth=0.7)
        return plots.scatter_plot(
            self._by_row(x).rename(self.model.exog_names[0]),
            self._by_row(fit.endog).rename(self._design.endog_name),
            priority=np.abs(fit.distance),
            n_labels=n_labels,
            ax=ax,
        )

    @property
    def _bias_note(self) -> str | None:
        fit = self._fit
        if fit.is_corrected or not self.converged or fit.is_exact or not self.df_resid:
            return None
        sizes = np.abs(fit.bias) / self.bse
        if not sizes.max() > MATERIAL_BIAS:
            return None
        return (
            f"The curve bends within the reach of the errors, which biases {sizes.idxmax()} by "
            f"about {sizes.max():.1f} standard errors. Use fit(bias_correction=True)."
        )

    def _described(self) -> tuple[list[tuple[str, Any]], pd.DataFrame, list[str]]:
        from scipy.special import chdtrc

        fit, ratio = self._fit, self._fit.curve.ratio
        header: list[tuple[str, Any]] = [("Converged", self.converged)]
        header.append(("Sum of squared distances", self.ssr))
        errors = {"variance": self.scale * ratio.diagonal()}
        if fit.is_known:
            header.append(("Lack of fit, p", float(chdtrc(self.df_resid, self.ssr))))
        else:
            header.append(("Scale", self.scale))
            errors = {"ratio": ratio.diagonal(), **errors}
        notes = [self.model._error_note, *self._sandwich_notes()]
        if fit.is_corrected or self._bias_note:
            notes.append(self._bias_note or "The estimates are corrected for the curve's bend.")
        if np.count_nonzero(ratio) > len(ratio):
            notes.append("The errors are correlated, as given.")
        if not self.converged:
            notes.insert(0, "The search did not reach a minimum. Do not rely on these figures.")
        return header, pd.DataFrame(errors, self._mismeasured()), notes
