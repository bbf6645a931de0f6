"""A mixed model's estimates and predictions, labelled and in the caller's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.base.results import ResultsBase
from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.core import shrinkage
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.identification import held_at_zero
from lmmediag.mixed.core.uncertainty.information import Uncertainty
from lmmediag.mixed.core.uncertainty.sandwich import coefficient_covariance
from lmmediag.mixed.display.random_effects import SeriesByGroup
from lmmediag.mixed.inference.prediction import chosen_factors, fitted_rows, new_rows, predicted
from lmmediag.mixed.inference.variance_table import VarianceTable
from lmmediag.mixed.naming import effect_names, factor_names
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import (
    check_alpha,
    check_choice,
    check_flags,
)

if TYPE_CHECKING:
    from lmmediag.mixed.model import MixedMEModel


class MixedEstimates(ResultsBase):
    """The part of `MixedMEResults` that describes the fit itself."""

    def __init__(self, model: MixedMEModel, fit: Fit, options: FitOptions) -> None:
        self.model = model
        self._design, self._fit, self._options = model._design, fit, options
        self._unit = fit.problem.unit
        self.nobs = fit.problem.nobs
        self.df_resid = fit.problem.nobs - fit.problem.n_fixed
        self.scale = fit.scale * self._unit**2
        self.converged = fit.converged
        self.reml = fit.settings.reml
        self.method = fit.settings.method
        self.cov_type = options.cov_type
        request = options.shrinkage
        self.d = request.value if request and request.kind == "liu" else None
        self.alpha = request.value if request and request.kind == "ridge" else None

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "fit": self._fit, "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        MixedEstimates.__init__(self, **state)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._design.names)

    def _by_row(self, values: FloatArray, name: str | None = None) -> pd.Series:
        return pd.Series(values, index=self._design.index, name=name)

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self._fit.problem.coefficients(self._fit.weights), index=self._names)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects, under statsmodels' other name."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors, under statsmodels' other name."""
        return self.bse

    @cached_property
    def _standardized_covariance(self) -> FloatArray:
        with self._fit.problem.threads():
            return coefficient_covariance(self._fit, self.cov_type)

    @cached_property
    def _covariance(self) -> FloatArray:
        to_caller = self._fit.problem.to_caller
        return to_caller @ self._standardized_covariance @ to_caller.T

    def _term_columns(self) -> Mapping[str, Any]:
        return self._design.term_columns

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._options.shrinkage is not None:
            raise LmmediagError(
                "A Liu or ridge fit does not maximize the likelihood, so the likelihood's "
                "curvature does not describe it. Use bootstrap(), influence() or a plain fit()."
            )
        return Uncertainty(self._fit, self.cov_type)

    def _contrast_df(self, contrasts: FloatArray) -> float | None:
        if self._options.ddf is None:
            return None
        standardized = contrasts @ self._fit.problem.to_caller
        return self._uncertainty.satterthwaite(standardized, self._standardized_covariance)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: one block for each term."""
        names = effect_names(self._design)
        ratios = self._fit.problem.components.in_caller_units(self._fit.theta)
        held = held_at_zero(self._fit.problem, self._fit.settings.identified)
        ratios[held], ratios[:, held] = 0.0, 0.0  # and not rounding error
        return pd.DataFrame(self.scale * ratios, index=names, columns=names)

    @property
    def vcomp(self) -> pd.Series:
        """The variances of the random effects: ``g`` for an intercept, ``x|g`` for a slope."""
        covariance = self.cov_re
        return pd.Series(covariance.to_numpy().diagonal().copy(), index=covariance.index)

    @property
    def bse_re(self) -> pd.Series:
        """The standard errors of `vcomp`; NaN for a variance at zero."""
        return self._variances.standard_errors().iloc[: len(self.vcomp)]

    def variance_table(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Tabulate the variance components with standard errors and confidence intervals.

        Standard errors come from the observed information, with a sandwich for measurement error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"profile"}, optional
            ``"profile"`` gives lme4's profile-likelihood intervals, which are those of the ML fit
            under REML too, widened by the sandwich where there is error. The default is quicker:
            scaled chi-squared for variances and Fisher's z for correlations, with the profile only
            for a variance at or near zero, where the chi-squared breaks down.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper`` for each variance, the residual
            variance, and each covariance and correlation. On the boundary (a variance of zero, a
            correlation of ±1) the standard error is NaN.
        """
        check_alpha(alpha)
        if method is not None:
            check_choice("method", method, ("profile",))
        return self._variances.frame(alpha, method)

    @cached_property
    def _variances(self) -> VarianceTable:
        return VarianceTable(self._design, self._fit, self._uncertainty)

    @property
    def is_singular(self) -> bool:
        """Whether a variance is zero or a correlation is ±1."""
        return self._fit.is_singular

    @property
    def _log_column_scale(self) -> float:
        """log|A| in the caller's units, less log|A| in standardized ones."""
        return -2 * float(np.log(np.abs(self._fit.problem.transform.diagonal()[:-1])).sum())

    @property
    def llf(self) -> float:
        """The corrected log-likelihood, restricted under REML."""
        deviance = self._fit.state.deviance + 2 * self._fit.freedom * np.log(self._unit)
        return -float(deviance + self.reml * self._log_column_scale) / 2

    @property
    def _n_parameters(self) -> int:
        return self._fit.problem.n_fixed + self._fit.problem.components.size + 1

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as lme4 does."""
        return 2 * self._n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting parameters as lme4 does."""
        return float(np.log(self.nobs)) * self._n_parameters - 2 * self.llf

    @property
    def condition_number(self) -> float:
        """The square root of the eigenvalue ratio of the corrected information, unscaled."""
        return shrinkage.condition_number(self._fit)

    @property
    def vif(self) -> pd.Series:
        """Variance inflation factors from the corrected information, for all but the intercept."""
        constant = shrinkage.constant_columns(self._design.exog)
        values = shrinkage.variance_inflation(self._fit, constant)
        return pd.Series(values, index=self._names[~constant], name="vif")

    @cached_property
    def _effects(self) -> list[FloatArray]:
        return self._fit.problem.components.split_effects(self._fit.effects * self._unit)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """Give the predicted random effects, as lme4 does.

        Returns
        -------
        dict of DataFrame
            For each grouping factor, a row for each level and a column for each effect.
        """
        columns: dict[str, dict[str, FloatArray]] = {
            name: {} for name in factor_names(self._design)
        }
        for term, effects in zip(self._design.random, self._effects):
            columns[term.factor].update(zip(term.columns, effects.T))
        levels = self._design.levels
        return {name: pd.DataFrame(values, index=levels[name]) for name, values in columns.items()}

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """A Series for each group, as in MixedLM; keyed by (factor, level) if there are several."""
        tables, names = self.ranef(), effect_names(self._design)
        owners = [term.factor for term in self._design.random for _ in term.columns]
        for factor, table in tables.items():
            table.columns = pd.Index([name for name, own in zip(names, owners) if own == factor])
        return SeriesByGroup(tables)

    @property
    def resid(self) -> pd.Series:
        """The conditional residuals, y − Xβ − Ub."""
        return self._by_row(self._fit.residuals * self._unit)

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ + Ub, with any offset."""
        return self._by_row(self._design.endog - self._fit.residuals * self._unit)

    def predict(
        self,
        exog: Any = None,
        *,
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
        groups: Any = None,
    ) -> pd.Series:
        """Predict the response, taking the covariates given as their true values.

        Parameters
        ----------
        exog : DataFrame, mapping or array_like, optional
            New rows. The default is the rows of the fit.
        random : bool, str or list of str, default True
            Whether to add the random effects, as lme4 does. False gives population values, as
            MixedLM does. Names of grouping factors, as in `ranef`, add only those factors' effects.
            Only the grouping columns that are used are needed.
        allow_new_levels : bool, default False
            Give a group that was not in the fit random effects of zero, in place of an error.
        groups : array_like, optional
            The new rows' groups, for a model made from arrays.

        Returns
        -------
        Series
            NaN for a row with a missing value, or in a cell that the fit cannot estimate.
        """
        check_flags(allow_new_levels=allow_new_levels)
        factors = chosen_factors(self._design, random)
        if exog is not None:
            new = new_rows(self._design, exog, factors, groups, allow_new_levels)
            return predicted(self._design, new, factors, self.params.to_numpy(), self._effects)
        if groups is not None:
            raise LmmediagError("groups= gives the groups of new rows. Pass those rows as exog.")
        rows = fitted_rows(self._design, factors)
        return predicted(self._design, rows, factors, self.params.to_numpy(), self._effects)
