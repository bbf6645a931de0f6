"""A fit together with its design: the estimates, labelled and in the caller's units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.clusters import Jackknife, jackknife
from lmmediag.base.coefficients import Coefficients
from lmmediag.exceptions import FormulaError, LmmediagError
from lmmediag.formula import Design
from lmmediag.mixed.core import shrinkage
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.estimate import FitOptions, fit_problem
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.identification import held_at_zero
from lmmediag.mixed.core.problem import Problem, build_problem
from lmmediag.mixed.core.reliability import reliabilities
from lmmediag.mixed.core.uncertainty.estimated_variances import (
    reliability_changes,
    replicates_excess,
)
from lmmediag.mixed.core.uncertainty.information import Uncertainty
from lmmediag.mixed.core.uncertainty.sandwich import coefficient_covariance, coefficient_shift
from lmmediag.mixed.core.uncertainty.small_sample import SmallSample, kenward_roger, satterthwaite
from lmmediag.mixed.drawing import Draw
from lmmediag.mixed.naming import RESIDUAL, clusterings, effect_names
from lmmediag.storage.relearning import keeping_first_rows
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.threads import row_work


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """An index of text takes a twentieth of a small fit to make, and little to copy."""
    return pd.Index(names, tupleize_cols=False)


def problem_of(design: Design) -> Problem:
    """The design in standardized form."""
    response = design.endog if design.offset is None else design.endog - design.offset
    with row_work(len(response)):
        problem = build_problem(
            response, design.exog, design.exog_root, design.random, design.errors
        )
        return problem if design.weights is None else problem.reweighted(design.weights.values)


def _refuse_mismeasured_slopes(design: Design) -> None:
    for source, variance in zip(design.errors.sources, design.errors.covariance.diagonal()):
        if source.slopes and variance:
            raise FormulaError(
                f"me({source.name}) is a random slope, and the corrected likelihood covers fixed "
                "effects only. Use fit_calibrated(), or drop the slope."
            )


@dataclass(frozen=True, eq=False)
class FitRecord:
    """What `MixedMEResults` hands to the functions that do its work."""

    design: Design
    fit: Fit
    options: FitOptions
    # By `by` and method, so that `outlier_test` and `influence` share their work.
    deletions: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, options: FitOptions, problem: Problem | None = None) -> FitRecord:
        """Fit the design, or a variant of its problem."""
        _refuse_mismeasured_slopes(design)
        problem = problem_of(design) if problem is None else problem
        return cls(design, *fit_problem(problem, design.exog, options))

    def __reduce__(self) -> tuple[Any, ...]:
        return FitRecord, (self.design, self.fit, self.options)

    @property
    def source(self) -> Design:
        """The design with the covariates as they were read, from which other fits start."""
        return self.design

    def refit(self, source: Design, options: FitOptions | None = None) -> FitRecord:
        """The same estimator on another design."""
        return self.of(source, options or self.options)

    @property
    def is_one_stage(self) -> bool:
        """Whether `fit` is the whole estimator, so that the core can repeat it on other data."""
        return True

    def draw(self, rng: np.random.Generator) -> Draw:
        """New readings and responses, for an estimator that is not `is_one_stage`."""
        raise NotImplementedError

    def with_errors(self, covariance: FloatArray) -> FitRecord:
        """The same model under another covariance of the measurement errors."""
        errors = replace(self.source.errors, covariance=covariance)
        return self.refit(replace(self.source, errors=errors))

    def without(self, rows: IntArray) -> FitRecord:
        """The same model, fitted without the rows at these positions."""
        kept = np.delete(np.arange(self.fit.problem.nobs), rows)
        return self.refit(keeping_first_rows(self.source).take(kept))

    def by_ml(self) -> FitRecord:
        """This fit, or the ML fit of the same model if this one is by REML."""
        if not self.options.reml:
            return self
        return self.refit(self.source, replace(self.options, reml=False, ddf=None))

    def by_row(self, values: FloatArray) -> pd.Series:
        """The values under the caller's labels."""
        return pd.Series(values, index=self.design.index)

    @cached_property
    def names(self) -> pd.Index:
        """Of the coefficients."""
        return _labels(tuple(self.design.names)).copy()

    @property
    def params(self) -> pd.Series:
        """β."""
        return pd.Series(self.fit.problem.coefficients(self.fit.weights), index=self.names)

    @property
    def variances(self) -> tuple[float, FloatArray]:
        """σ² and σ²θ about the true covariates, standardized."""
        return self.fit.scale, self.fit.scale * self.fit.theta

    @property
    def scale(self) -> float:
        """σ²."""
        return float(self.variances[0] * self.fit.problem.unit**2)

    @property
    def correction_error(self) -> float:
        """The relative standard error of whatever `variances` takes out of those of `fit`."""
        return 0.0

    @property
    def reliabilities(self) -> FloatArray:
        """For each mismeasured covariate, the real share of the spread that the fit relies on."""
        return reliabilities(self.fit.problem, self.fit.theta)

    def changes(self, codes: IntArray) -> FloatArray:
        """The standardized β less that without each group, in closed form; NaN if there is none."""
        deletion = Deletion(self.rows, RowSets.groups(codes), "exact")
        return np.where(deletion.proper[:, None], deletion.estimates.change, np.nan)

    def error_shift(self, move: FloatArray) -> FloatArray:
        """The change in the standardized β when `move` is added to the errors' covariance."""
        return coefficient_shift(self.fit, move)

    def _jackknife(self, names: tuple[str, ...] | None) -> Jackknife:
        errors = self.design.errors

        def changes(codes: IntArray) -> FloatArray:
            found = self.changes(codes)
            return found if errors.is_zero else found + reliability_changes(errors, codes, shift)

        shift = self.error_shift
        found = jackknife(clusterings(self.source, names), changes)
        return found._replace(covariance=found.covariance + replicates_excess(errors, shift))

    @cached_property
    def jackknife(self) -> Jackknife | None:
        """None unless the standard errors come from clusters."""
        return self._jackknife(self.options.cluster) if self.options.cov_type == "cluster" else None

    @cached_property
    def _large_sample_covariance(self) -> FloatArray:
        return self._covariance()

    def _covariance(self) -> FloatArray:
        if self.jackknife is not None:
            return self.jackknife.covariance
        return self._model_covariance()

    def _model_covariance(self) -> FloatArray:
        with self.fit.problem.threads():
            return coefficient_covariance(self.fit, self.options.cov_type)

    @cached_property
    def small_sample(self) -> SmallSample | None:
        """None under normal theory."""
        if self.options.ddf is None:
            return None
        method = satterthwaite if self.options.ddf == "satterthwaite" else kenward_roger
        with self.fit.problem.threads():
            return method(self.uncertainty, self._large_sample_covariance)

    @cached_property
    def standardized_covariance(self) -> FloatArray:
        """Of the standardized coefficients, with any widening for a small sample."""
        small = self.small_sample if self.options.ddf == "kenward-roger" else None
        return self._large_sample_covariance + (0.0 if small is None else small.widening)

    @cached_property
    def coefficients(self) -> Coefficients:
        """β with its covariance."""
        design, problem = self.design, self.fit.problem
        covariance = problem.to_caller @ self.standardized_covariance @ problem.to_caller.T
        df_resid, terms = problem.nobs - problem.n_fixed, design.term_columns
        return Coefficients(
            self.params,
            covariance,
            self._contrast_df,
            df_resid,
            terms,
            design.aliasing,
            self._f_factor,
        )

    def _contrast_df(self, contrasts: FloatArray) -> float | None:
        small = self.jackknife or self.small_sample
        return None if small is None else small.joint(contrasts @ self.fit.problem.to_caller)[0]

    def _f_factor(self, contrasts: FloatArray) -> float:
        small = self.jackknife or self.small_sample
        return 1.0 if small is None else small.joint(contrasts @ self.fit.problem.to_caller)[1]

    def combinations(self, rows: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Estimates, standard errors and df of rows in all the formula's columns, aliased or not.

        They are NaN where the fit cannot estimate the row.
        """
        aliasing = self.design.aliasing
        rows = np.where(aliasing.estimable(rows)[:, None], rows[:, aliasing.kept], np.nan)
        standardized, estimates = rows @ self.fit.problem.to_caller, rows @ self.params.to_numpy()
        errors = np.sqrt(dot(standardized @ self.standardized_covariance, standardized))
        small = self.jackknife or self.small_sample
        if small is None:
            return estimates, errors, np.where(np.isnan(errors), np.nan, np.inf)
        return estimates, errors, small.row_df(standardized)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The likelihood's curvature."""
        if self.options.shrinkage is not None:
            raise LmmediagError(
                "A Liu or ridge fit does not maximize the likelihood, so the likelihood's "
                "curvature does not describe it. Use bootstrap(), influence() or a plain fit()."
            )
        is_plain = self.options.cov_type == "information"  # clusters serve the coefficients only
        return Uncertainty(self.fit, "information" if is_plain else "sandwich")

    @cached_property
    def rows(self) -> RowStatistics:
        """Leverages and residual variances."""
        return RowStatistics(self.fit)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: one block for each term."""
        names = effect_names(self.design)
        matrix = self.fit.problem.components.in_caller_units(self.variances[1])
        held = held_at_zero(self.fit.problem, self.fit.settings.identified)
        matrix[held], matrix[:, held] = 0.0, 0.0  # and not rounding error
        return pd.DataFrame(self.fit.problem.unit**2 * matrix, index=names, columns=names)

    @property
    def vcomp(self) -> pd.Series:
        """The variances of the random effects: ``g`` for an intercept, ``x|g`` for a slope."""
        covariance = self.cov_re
        return pd.Series(covariance.to_numpy().diagonal().copy(), index=covariance.index)

    @property
    def all_variances(self) -> pd.Series:
        """`vcomp`, and any residual variance."""
        own = {} if self.design.link else {RESIDUAL: self.scale}
        return pd.Series([*self.vcomp, *own.values()], [*self.vcomp.index, *own], float)

    @property
    def log_column_scale(self) -> float:
        """log|A| in the caller's units, less log|A| in standardized ones."""
        return -2 * float(np.log(np.abs(self.fit.problem.transform.diagonal()[:-1])).sum())

    @property
    def llf(self) -> float:
        """The corrected log-likelihood, restricted under REML."""
        deviance = self.fit.state.deviance + 2 * self.fit.freedom * np.log(self.fit.problem.unit)
        if self.design.weights is not None:
            deviance -= np.log(self.design.weights.values).sum()
        return -float(deviance + self.fit.settings.reml * self.log_column_scale) / 2

    @property
    def n_parameters(self) -> int:
        """As lme4 counts them."""
        return self.fit.problem.n_fixed + self.fit.problem.components.size + (not self.design.link)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as lme4 does."""
        return 2 * self.n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting parameters as lme4 does."""
        return float(np.log(self.fit.problem.nobs)) * self.n_parameters - 2 * self.llf

    @property
    def vif(self) -> pd.Series:
        """Variance inflation factors from the corrected information, for all but the intercept."""
        constant = shrinkage.constant_columns(self.design.exog)
        values = shrinkage.variance_inflation(self.fit, constant)
        return pd.Series(values, index=self.names[~constant], name="vif")

    @cached_property
    def effects(self) -> list[FloatArray]:
        """For each random term, groups × columns."""
        return self.fit.problem.components.split_effects(self.fit.effects * self.fit.problem.unit)

    @property
    def resid(self) -> pd.Series:
        """The conditional residuals, y − Xβ − Ub."""
        return self.by_row(self.fit.problem.in_response_units(self.fit.residuals))

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ + Ub, with any offset."""
        return self.design.endog - self.resid
