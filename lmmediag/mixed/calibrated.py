"""Regression calibration's second stage: an ordinary fit to the calibrated covariates.

That fit's variances hold what the calibration leaves unknown, and its standard errors take the
calibration as known. This record mends both.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmmediag.formula import Design
from lmmediag.mixed.calibration import Calibration
from lmmediag.mixed.core.calibration.stack import indicator
from lmmediag.mixed.core.estimate import FitOptions, fit_problem
from lmmediag.mixed.core.reliability import reliabilities
from lmmediag.mixed.drawing import Draw, drawn_predictor
from lmmediag.mixed.record import FitRecord, problem_of
from lmmediag.support.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class CalibratedRecord(FitRecord):
    """`design` holds the calibrated covariates. With no error there is no `calibration`."""

    calibration: Calibration | None = field(default=None, kw_only=True)

    @classmethod
    def calibrated(cls, source: Design, options: FitOptions) -> CalibratedRecord:
        """Fit both stages."""
        calibration = None if source.errors.is_zero else Calibration.of(source)
        design = source if calibration is None else calibration.applied(source)
        found = fit_problem(problem_of(design), design.exog, options)
        return cls(design, *found, calibration=calibration)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.fit, self.options), {"calibration": self.calibration}

    @property
    def source(self) -> Design:
        """See `FitRecord`."""
        return self.design if self.calibration is None else self.calibration.source

    def refit(self, source: Design, options: FitOptions | None = None) -> FitRecord:
        """See `FitRecord`. The calibration is made again."""
        return self.calibrated(source, options or self.options)

    def simpler(self, other: FitRecord) -> FitRecord:
        """A model with fewer random terms, fitted to the covariates as calibrated here."""
        if self.calibration is None:
            return other
        return other.refit(self.calibration.applied(other.source))

    @property
    def _linear_design(self) -> Design:
        """The one that `fit` is of."""
        return self.design

    @property
    def reliabilities(self) -> FloatArray:
        """See `FitRecord`."""
        fit, source = self.fit, self.source
        components, gamma = fit.problem.components, fit.gamma.copy()
        # A covariate's own random slope takes up its spread, but does not make it less real.
        for k, loadings in (each for own in source.errors.sources for each in own.slopes):
            block = components.blocks[k]
            kept = np.linalg.solve(block.basis, block.basis * np.c_[~loadings.any(axis=0)])
            gamma[block.slots, block.slots] = kept @ gamma[block.slots, block.slots] @ kept.T
        as_read = replace(self._linear_design, exog=source.exog, errors=source.errors)
        return reliabilities(problem_of(as_read), components.entries(gamma))

    @property
    def is_one_stage(self) -> bool:
        """See `FitRecord`."""
        return self.calibration is None

    @property
    def _fitted_covariance(self) -> FloatArray:
        """`cov_re` about the calibrated covariates, and not the true ones."""
        fit = self.fit
        return fit.problem.unit**2 * fit.scale * fit.problem.components.in_caller_units(fit.theta)

    def draw(self, rng: np.random.Generator) -> Draw:
        """See `FitRecord`."""
        readings, predicted = {}, self.source
        if (calibration := self.calibration) is not None:
            _, read, corrections = calibration.posterior.draw(rng)
            readings = calibration.by_name(read)
            predicted = calibration.applied(predicted, corrections)
        mean = drawn_predictor(predicted, self.params.to_numpy(), self._fitted_covariance, rng)
        noise = np.sqrt(self.fit.scale) * rng.standard_normal(len(mean))
        return Draw(readings, mean + self.fit.problem.in_response_units(noise))

    @property
    def _intercepts(self) -> dict[int, IntArray]:
        """The groups of each random term that has an intercept."""
        terms = enumerate(self.design.random)
        return {k: term.codes for k, term in terms if term.columns[0] == "Intercept"}

    @property
    def _root_sizes(self) -> FloatArray:
        """The root of the number of responses that each row stands for."""
        return self.design.root_weights

    def _shares(self, calibration: Calibration, loadings: FloatArray) -> FloatArray:
        factors = list(self._intercepts.values())
        return calibration.posterior.shares(loadings, factors, self.design.root_weights)

    @cached_property
    def variances(self) -> tuple[float, FloatArray]:  # type: ignore[override]
        """See `FitRecord`."""
        fit, calibration, components = self.fit, self.calibration, self.fit.problem.components
        gamma, squared_unit = fit.scale * fit.gamma, fit.problem.unit**2
        if calibration is None:
            return fit.scale, components.entries(gamma)
        each = [calibration.loadings(self.params.to_numpy())]
        each += calibration.slope_loadings(self._fitted_covariance)
        shares = np.sum([self._shares(calibration, own) for own in each], axis=0) / squared_unit
        for k, share in zip(self._intercepts, shares[1:]):
            block = components.blocks[k]
            place, axis = (block.slots, block.slots), np.linalg.inv(block.basis)[:, 0]
            # Taking more than the intercept has of its own would leave no covariance matrix.
            jitter = 1e-12 * np.eye(len(axis))
            room = 1 / (axis @ np.linalg.solve(gamma[place] + jitter, axis))
            gamma[place] -= min(share, room) * np.outer(axis, axis)
        return max(fit.scale - shares[0], 0.0), components.snapped(components.entries(gamma))

    def _share_slopes(self, calibration: Calibration) -> FloatArray:
        """About the gradient in β of the log of what the calibration leaves unknown."""
        sd, params = calibration.posterior.model.stack.sd, self.params.to_numpy()
        effect = calibration.loadings(params) * sd
        slopes = [np.vdot(effect, calibration.loadings(e) * sd) for e in np.eye(len(params))]
        return 2 * np.array(slopes) / (np.vdot(effect, effect) or np.inf)

    @property
    def correction_error(self) -> float:
        """See `FitRecord`."""
        if self.calibration is None:
            return 0.0
        slopes = self._share_slopes(self.calibration)
        return float(np.sqrt(slopes @ self.coefficients.covariance @ slopes))

    def _covariance(self) -> FloatArray:
        covariance, calibration, fit = super()._covariance(), self.calibration, self.fit
        if calibration is None or self.options.cov_type == "information":
            return covariance
        sensitivity = fit.whitened[:, :-1] @ fit.inverse
        sensitivity /= fit.problem.in_response_units(np.ones(fit.problem.nobs))[:, None]
        loadings = calibration.loadings(self.params.to_numpy())
        if self.jackknife is None:
            # x − x̂ need not be spread as the fitted variances are, so put in its own covariance.
            sums = [indicator(codes) @ sensitivity for codes in self._intercepts.values()]
            parts = zip(
                self._shares(calibration, loadings),
                [sensitivity / self._root_sizes[:, None], *sums],
            )
            covariance = covariance - sum(share * own.T @ own for share, own in parts)
            values, vectors = np.linalg.eigh(covariance)
            covariance = (vectors * values.clip(0)) @ vectors.T
            covariance += calibration.posterior.spread_of(loadings, sensitivity)
        return covariance + calibration.posterior.first_stage(loadings, sensitivity)
