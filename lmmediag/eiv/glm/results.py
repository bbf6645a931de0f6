"""Results of the generalized linear errors-in-variables model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.eiv.glm.estimator import GlmFit
from lmmediag.eiv.glm.influence import GLMMEInfluence
from lmmediag.eiv.results import MATERIAL_BIAS, RegressionResults
from lmmediag.exceptions import LmmediagError
from lmmediag.output.errors import error_table
from lmmediag.support.options import check_choice

# Below this reliability a first-order correction leaves a bias of several per cent.
_SMALL_ERROR = 0.8


class GLMMEResults(RegressionResults[GLMMEInfluence]):
    """A fitted `GLMMEModel`. Tests and intervals refer to the normal distribution.

    Attributes
    ----------
    params : Series
        The estimated coefficients.
    method : str
        The estimator.
    scale : float
        1 for binomial and Poisson responses. For a Gaussian one, the residual variance; under
        the corrected score, only the part not due to measurement error.
    fittedvalues, resid : Series
        On the scale of the response, at the corrected covariates.
    predicted_exog : DataFrame
        The corrected covariates.
    nobs, df_resid : int
        The rows in the fit, and those less the coefficients.
    converged : bool
        Whether the estimates are final.
    cov_type : str
        The kind of standard errors.
    model : GLMMEModel
        The model that was fitted.
    """

    _fit: GlmFit
    _INFLUENCE = GLMMEInfluence
    _TITLE = "Generalized linear errors-in-variables model"
    _USES_T = False

    def _mismeasured(self) -> Sequence[str]:
        return [source.name for source in self._design.errors.sources]

    @property
    def method(self) -> str:
        """The estimator."""
        return self._fit.problem.method

    @property
    def deviance(self) -> float:
        """The family's deviance at `fittedvalues`."""
        return self._fit.problem.family.deviance(self._fit.endog, self._fit.resid)

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations; unlike statsmodels', `scale` included."""
        return self._by_row(self._fit.pearson)

    def predict(self, exog: Any = None, *, which: str = "mean") -> pd.Series:
        """Evaluate the fitted model, taking the covariates given as true values.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, in the form the model was built from. The default is the rows of the fit, as
            they were read; `fittedvalues` is at their corrected covariates instead.
        which : {"mean", "linear"}, default "mean"
            The mean response or the linear predictor.

        Returns
        -------
        Series
            NaN for incomplete rows.
        """
        check_choice("which", which, ("mean", "linear"))
        linear = self._predicted(exog)
        if which == "linear":
            return linear
        mean = self._fit.problem.family.at(np.zeros(len(linear)), linear.to_numpy()).mean
        return pd.Series(mean, index=linear.index)

    @cached_property
    def _bias_note(self) -> str | None:
        """The gap to the consistent estimator measures the bias: the two share their noise."""
        problem = self._fit.problem
        if self._fit.method != "stefanski":
            return None
        try:
            gaps = (self.params - GlmFit(replace(problem, method=problem.best_method)).params).abs()
            gaps /= self.bse
            is_material = gaps.max() > MATERIAL_BIAS
            size = f"about {gaps.max():.1f} standard errors in {gaps.idxmax()}"
        except LmmediagError:
            reliability = error_table(problem.errors)["reliability"].min()
            is_material, size = reliability < _SMALL_ERROR, f"a reliability of {reliability:.2f}"
        note = (
            f"The default method removes only part of the bias ({size}), so its intervals cover "
            f"too seldom. Use fit(method='auto'), which here is {problem.best_method!r}."
        )
        return note if is_material else None

    def _error_notes(self) -> list[str]:
        if self.method == "naive":
            return ["The naive method ignores the measurement error."]
        notes = [self._bias_note] if self._bias_note else []
        if self.cov_type == "information":
            notes.append("These standard errors leave out the uncertainty that the error adds.")
        if any(source.df is not None for source in self._design.errors.sources):
            notes.append("Error variances estimated from replicates are treated as known.")
        return notes

    def _described(self) -> tuple[list[tuple[str, Any]], pd.DataFrame, list[str]]:
        family = self._fit.problem.family
        header: list[tuple[str, Any]] = [
            ("Family", f"{family.name} ({family.link})"),
            ("Method", self.method),
            ("Deviance", self.deviance),
            ("Scale", self.scale),
        ]
        if self._design.endog_levels is not None:
            header.append(("Event", str(self._design.endog_levels[1])))
        errors, notes = (
            error_table(self._design.errors),
            [*self._design.errors.notes(), *self._sandwich_notes()],
        )
        if len(errors):
            notes += self._error_notes()
        return header, errors, notes
