"""A generalized fit as the linear model's verbs take it: `fit` is the working linear model.

Under error a Poisson model has a corrected criterion, and a binomial one is calibrated. What
calibration leaves unknown blurs a binomial curve, so that fit is then stretched by `gain`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.clusters import Jackknife
from lmmediag.exceptions import ErrorVarianceError, FormulaError
from lmmediag.formula import Design
from lmmediag.generalized.core.families import Family
from lmmediag.generalized.core.laplace import Laplace, State
from lmmediag.generalized.core.solver import Curvature, Solution, curvature
from lmmediag.generalized.estimate import criterion_of, estimate, with_scale, working_model
from lmmediag.generalized.response import check_response
from lmmediag.mixed.calibrated import CalibratedRecord
from lmmediag.mixed.calibration import Calibration
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.drawing import Draw, drawn_predictor, moved
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray, IntArray


def _shares(calibration: Calibration, design: Design, loadings: FloatArray) -> FloatArray:
    """As `Posterior.shares`. An effect for each row takes the place of the residual."""
    factors = [term.codes for term in design.random if term.columns[0] == "Intercept"]
    grouping = [k for k, codes in enumerate(factors) if codes.max() + 1 < len(codes)]
    found = calibration.posterior.shares(
        loadings, [factors[k] for k in grouping], np.ones(len(loadings))
    )
    shares = np.zeros(len(factors) + 1)
    shares[[k + 1 for k in grouping]] = found[1:]
    shares[next((k + 1 for k in range(len(factors)) if k not in grouping), 0)] = found[0]
    return shares


def calibration_of(source: Design, matrices: Any = None) -> Calibration | None:
    """None unless a binomial model has error."""
    if source.link != "log":
        return None if source.errors.is_zero else Calibration.of(source, matrices)
    for each, variance in zip(source.errors.sources, source.errors.covariance.diagonal()):
        if each.slopes and variance:
            raise FormulaError(
                f"me({each.name}) is a random slope, and a Poisson model's corrected score covers "
                "fixed effects only. Drop the slope; the standard errors allow for its absence."
            )
    return None


@dataclass(frozen=True, eq=False)
class GeneralizedRecord(CalibratedRecord):
    """What `GeneralizedMixedMEResults` hands to the functions that do its work."""

    criterion: Laplace = field(kw_only=True)
    state: State = field(kw_only=True)
    working: FitRecord = field(kw_only=True)  # before the gain
    gain: float = field(kw_only=True)

    @classmethod
    def calibrated(cls, source: Design, options: FitOptions) -> GeneralizedRecord:
        """Fit the design."""
        check_response(source)
        return cls.at(source, options, calibration_of(source), None)

    @classmethod
    def at(
        cls, source: Design, options: FitOptions, calibration: Calibration | None, found: Any
    ) -> GeneralizedRecord:
        """`found` takes the criterion to its `Solution`, if that is known already."""
        design = source if calibration is None else calibration.applied(source)
        criterion, gain = criterion_of(design, options.n_agq), 1.0
        problem = criterion.problem
        with problem.threads():
            solution: Solution = found(criterion) if found else estimate(design, criterion, options)
            working = working_model(design, criterion, solution.state, options)
        if calibration is not None:
            params = problem.transform[:-1, :-1] @ solution.state.point[: problem.n_fixed]
            slopes = problem.components.in_caller_units(solution.state.point[problem.n_fixed :])
            each = [calibration.loadings(params), *calibration.slope_loadings(slopes)]
            lost = criterion.family.blur * sum(_shares(calibration, design, own)[0] for own in each)
            if lost >= 0.99:
                raise ErrorVarianceError(
                    "The error variance is too large for these data: readings that noisy could not "
                    "predict the response as well as these do. Check that it is a variance, in the "
                    "covariate's units, and see me_sensitivity() on a fit with a smaller one."
                )
            gain = (1 - lost) ** -0.5
        outcome = {"converged": bool(solution.converged), "iterations": solution.iterations}
        fit = replace(with_scale(working.fit, gain**2), **outcome)  # type: ignore[arg-type]
        own = {"criterion": criterion, "state": solution.state, "working": working, "gain": gain}
        return cls(design, fit, options, calibration=calibration, **own)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        names = ("design", "fit", "options", "calibration", "criterion", "state", "working", "gain")
        return object.__new__, (type(self),), {"deletions": {}, **{k: vars(self)[k] for k in names}}

    @property
    def family(self) -> Family:
        """With its link."""
        return self.criterion.family

    @property
    def is_one_stage(self) -> bool:
        """See `FitRecord`."""
        return False

    @property
    def params(self) -> pd.Series:
        """β."""
        problem = self.criterion.problem
        beta = problem.transform[:-1, :-1] @ self.state.point[: problem.n_fixed]
        return pd.Series(self.gain * beta, index=self.names)

    @property
    def scale(self) -> float:
        """The dispersion, which these families fix."""
        return 1.0

    @property
    def llf(self) -> float:
        """Corrected or given the calibrated covariates, under error."""
        return -self.state.deviance / 2

    @cached_property
    def effects(self) -> list[FloatArray]:  # type: ignore[override]
        """The modes."""
        return self.criterion.problem.components.split_effects(self.gain * self.state.mode.effects)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's mean, given its random effects and allowing for its error."""
        return self.by_row(self.family.mean(self.state.mode.eta))

    @property
    def resid(self) -> pd.Series:
        """The response less its mean."""
        return self.design.endog - self.fittedvalues

    # Uncertainty

    @cached_property
    def curvature(self) -> Curvature:
        """In the criterion's units."""
        with self.criterion.problem.threads():
            return curvature(self.criterion, self.state)

    @cached_property
    def from_criterion(self) -> FloatArray:
        """Takes a change in the criterion's β to the working model's units, with the gain."""
        to_caller = self.criterion.problem.transform[:-1, :-1]
        return self.gain * np.linalg.solve(self.fit.problem.to_caller, to_caller)

    @cached_property
    def _held_covariance(self) -> FloatArray:
        """Of β, with θ known."""
        if np.linalg.eigvalsh(self.curvature.fixed).min(initial=1.0) <= 0:
            return self.fit.scale * self.fit.inverse
        return self.from_criterion @ np.linalg.solve(self.curvature.fixed, self.from_criterion.T)

    @cached_property
    def _through_theta(self) -> FloatArray:
        return self.from_criterion @ self.curvature.through_theta @ self.from_criterion.T

    @cached_property
    def carry(self) -> FloatArray:
        """Takes a change in the working model's β to that which the true curvature gives."""
        return self.gain * self._held_covariance @ self.fit.information / self.fit.scale

    @cached_property
    def _deletable(self) -> RowStatistics:
        """With so large a σ² that no deletion can use it up, since none is estimated here."""
        return RowStatistics(with_scale(self.fit, 1e12))

    def deletion(self, sets: RowSets) -> Deletion:
        """From the working model."""
        return Deletion(self._deletable, sets, "exact")

    def changes(self, codes: IntArray) -> FloatArray:
        """See `FitRecord`. They are one step from the fit."""
        deletion = self.deletion(RowSets.groups(codes))
        return np.where(deletion.proper[:, None], deletion.estimates.change @ self.carry.T, np.nan)

    def error_shift(self, move: FloatArray) -> FloatArray:
        """See `FitRecord`."""
        return self.carry @ super().error_shift(move)

    @cached_property
    def jackknife(self) -> Jackknife | None:  # type: ignore[override]
        """The corrected score has no other sandwich."""
        kind = self.options.cov_type
        if kind == "information" or (kind == "sandwich" and self.design.errors.is_zero):
            return None
        found = self._jackknife(self.options.cluster)
        return found._replace(covariance=found.covariance + self._through_theta)

    def _model_covariance(self) -> FloatArray:
        return self._held_covariance + self._through_theta

    @cached_property
    def stretch(self) -> FloatArray:
        """What it does to a change in β that the gain grows with the slope that it multiplies."""
        to_caller = self.fit.problem.to_caller
        if self.calibration is None:
            return np.eye(len(to_caller))
        slopes = (self.gain**2 - 1) / 2 * self._share_slopes(self.calibration) @ to_caller
        return np.eye(len(slopes)) + np.outer(np.linalg.solve(to_caller, self.params), slopes)

    @property
    def model_covariance(self) -> FloatArray:
        """From the information alone. It is the yardstick of influence, whatever `cov_type` is."""
        return self.stretch @ self._model_covariance() @ self.stretch.T

    def _covariance(self) -> FloatArray:
        return self.stretch @ super()._covariance() @ self.stretch.T

    @property
    def _linear_design(self) -> Design:
        return self.working.design

    @property
    def _root_sizes(self) -> FloatArray:
        return np.sqrt(self.criterion.trials.clip(1))

    def _shares(self, calibration: Calibration, loadings: FloatArray) -> FloatArray:
        return _shares(calibration, self.design, loadings)

    # Simulation

    @cached_property
    def _covariates(self) -> Calibration | None:
        """A model of the true covariates, which simulation needs though a Poisson fit does not."""
        return self.calibration or (
            None if self.source.errors.is_zero else Calibration.of(self.source)
        )

    def _response(self, true: Design, rng: np.random.Generator) -> FloatArray:
        eta = drawn_predictor(true, self.params.to_numpy(), self.cov_re.to_numpy(), rng)
        return self.family.draw(rng, self.criterion.trials, eta) / self.criterion.trials.clip(1)

    def draw_response(self, rng: np.random.Generator) -> FloatArray:
        """One that goes with the readings as they are."""
        model, true = self._covariates, self.source
        if model is not None:
            true = moved(true, model.by_name(model.posterior.draw_true(rng)))
        return self._response(true, rng)

    def draw(self, rng: np.random.Generator) -> Draw:
        """See `FitRecord`."""
        model = self._covariates
        if model is None:
            return Draw({}, self._response(self.source, rng))
        true, read, _ = model.posterior.draw(rng)
        if self.calibration is None:  # the corrected score takes the true values as they come
            near = model.posterior.draw_true(rng)
            true, read = near, near + read - true
        return Draw(
            model.by_name(read), self._response(moved(self.source, model.by_name(true)), rng)
        )
