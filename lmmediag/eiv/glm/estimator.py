"""The estimators of a generalized linear model with errors in its covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lmmediag.diagnostics.deletions import Deletions, refit_each
from lmmediag.eiv.fitting import LOST_RANK, Deleted, DependentColumnsError, Fit, whiten
from lmmediag.eiv.glm.equations import (
    ApproximateEM,
    CorrectedScore,
    Equation,
    Point,
    QuasiLikelihood,
)
from lmmediag.eiv.glm.errors import Calibration, RowCovariance, check_error_size, draw_errors
from lmmediag.eiv.glm.families import Family
from lmmediag.eiv.glm.solver import NoRootError, solve
from lmmediag.eiv.glm.stefanski import Stefanski
from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorModel

METHODS = ("stefanski", "stein", "quasi", "em", "naive", "corrected_score")
_CALIBRATED = {"stein": None, "quasi": QuasiLikelihood, "em": ApproximateEM}


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the model and the choice of estimator."""

    endog: FloatArray
    exog: FloatArray
    offset: FloatArray
    errors: ErrorModel
    names: tuple[str, ...]
    family: Family
    method: str
    maxiter: int

    @property
    def best_method(self) -> str:
        """The estimator that stays consistent when the error is large."""
        return "quasi" if self.family.name == "binomial" else "corrected_score"

    def take(self, rows: IntArray) -> Problem:
        """The same on some rows."""
        return replace(
            self,
            endog=self.endog[rows],
            exog=self.exog[rows],
            offset=self.offset[rows],
            errors=self.errors.take(rows),
        )


def _refit(problem: Problem, start: FloatArray, kept: IntArray) -> FloatArray:
    fit = GlmFit(problem.take(kept), start)
    return np.append(fit.params, fit.scale)


class GlmFit(Fit):
    """One estimate. `start` is a guess at the coefficients of the first, ordinary, fit."""

    def __init__(self, problem: Problem, start: FloatArray | None = None) -> None:
        self.problem, self.endog, self.exog = problem, problem.endog, problem.exog
        self.is_gaussian = problem.family.name == "gaussian"
        n, p = self.exog.shape
        try:
            if n <= p:
                raise DependentColumnsError
            self.x, self.root, self.basis = whiten(self.exog)
        except DependentColumnsError:
            raise FitError(f"{LOST_RANK.capitalize()}.") from None
        self.noise = RowCovariance.of(problem.errors, n, p).in_basis(self.basis)
        self.method = "naive" if problem.errors.is_zero else problem.method
        if self.method != "naive":
            share = np.linalg.eigvalsh(self.noise.total(np.ones(n)))[-1]
            what = "the variance that the other covariates leave unexplained"
            check_error_size(problem.errors, share, what)
        self.ordinary = self._fit_ordinary(start)
        self.point = self._correct()
        self.params = self.basis @ self.point.beta
        self.resid = self.point.terms.resid
        self.fitted = self.endog - self.resid
        self.scale = self._scale()

    @cached_property
    def calibration(self) -> Calibration:
        """The distribution of the true covariates."""
        return Calibration(self.exog, self.problem.offset, self.problem.errors, self.x, self.noise)

    def _fit_ordinary(self, start: FloatArray | None) -> Point:
        problem = self.problem
        x = self.calibration.expected if self.method in _CALIBRATED else self.x
        if start is None:
            beta = self.x.T @ (problem.family.first_guess(self.endog) - problem.offset)
        else:
            beta = self.root @ start
        point = Point(Equation(problem.family, self.endog), x, problem.offset, None, beta)
        try:
            return solve(point, problem.maxiter)
        except NoRootError as failure:
            raise self._separation(failure) from None

    def _separation(self, failure: NoRootError) -> FitError:
        effects = np.abs(self.basis @ failure.direction) * self.exog.std(axis=0)
        names = [
            repr(name)
            for name, effect in zip(self.problem.names, effects)
            if effect >= 0.1 * effects.max()
        ]
        cause = (
            "some responses are predicted perfectly (separation)"
            if self.problem.family.name == "binomial"
            else "the counts are all zero in part of the design (separation)"
        )
        if failure.ran_out:
            return FitError(
                f"The ordinary fit did not converge in maxiter={self.problem.maxiter} steps. "
                f"Raise maxiter, or check {', '.join(names[:6])} for signs that {cause}."
            )
        return FitError(
            f"No finite estimate exists, because {cause}. The cause lies in "
            f"{', '.join(names[:6])}: remove the term, or merge sparse levels."
        )

    def _correct(self) -> Point:
        ordinary, family = self.ordinary, self.problem.family
        if self.method == "stefanski":
            self.stefanski = Stefanski(ordinary, self.noise)
            return self.stefanski.point
        if self.method == "corrected_score":
            point = replace(
                ordinary, equation=CorrectedScore(family, self.endog), spread=self.noise
            )
        # For a Gaussian response the mean is linear in the covariates, so all three agree.
        elif (kind := _CALIBRATED.get(self.method)) and not self.is_gaussian:
            spread = self.calibration.remaining
            point = replace(ordinary, equation=kind(family, self.endog), spread=spread)
        else:
            return ordinary
        try:
            return solve(point, self.problem.maxiter)
        except NoRootError as failure:
            how = f"did not converge in maxiter={self.problem.maxiter} steps"
            raise FitError(
                f"The {self.method!r} estimate {how if failure.ran_out else 'diverged'}. Its "
                "equation may have no root when the error is large for the number of rows. Check "
                "the error variances, or use method='stefanski' or 'stein'."
            ) from None

    @cached_property
    def _dispersion(self) -> float:
        n, p = self.exog.shape
        if not self.is_gaussian:
            return 1.0
        return float(np.sum(self.resid**2 / self.point.terms.variance)) / (n - p)

    @cached_property
    def _equation_variance(self) -> float:
        """The variance of a Gaussian response about the true covariates' prediction."""
        beta = self.point.beta
        resid = self.endog - self.problem.offset - self.x @ beta
        return float(np.mean(resid**2 - self.noise.times(beta) @ beta))

    def _scale(self) -> float:
        if not self.is_gaussian:
            return 1.0
        if np.abs(self.ordinary.terms.resid).max() <= 1e-14 * np.abs(self.endog).max():
            raise FitError("The covariates fit the response exactly, so there is no variance left.")
        if self.method != "corrected_score":
            return self._dispersion
        if self._equation_variance <= 0:
            beta, resid = self.ordinary.beta, self.ordinary.terms.resid
            # The share is the leading root for the errors against the moments of (X, y).
            moments = np.eye(len(beta)) + np.outer(beta, beta) / (resid @ resid)
            share = np.linalg.eigvals(moments @ self.noise.total(np.ones(len(resid)))).real.max()
            what = "the scatter of the response about the fit"
            check_error_size(self.problem.errors, max(share, 1.0), what)
        return self._equation_variance

    @cached_property
    def pearson(self) -> FloatArray:
        """See `Fit`."""
        return self.resid / np.sqrt(self.point.terms.variance * self._dispersion)

    @cached_property
    def regressors(self) -> FloatArray:
        """See `Fit`."""
        return self.point.regressors

    @cached_property
    def _truth(self) -> FloatArray:
        """The estimated true covariates, whitened."""
        if self.method != "corrected_score":
            return self.point.x
        return self.x - self.x @ self.noise.total(np.ones(len(self.x)))  # their linear predictor

    def _unwhitened(self, x: FloatArray) -> FloatArray:
        """A design in the caller's units, with the exact columns free of rounding."""
        columns = [column for source in self.problem.errors.sources for column in source.columns]
        exog = self.exog.copy()
        exog[:, columns] += (x - self.x) @ self.root[:, columns]
        return exog

    @property
    def predicted_exog(self) -> FloatArray:
        """See `Fit`."""
        return self._unwhitened(self._truth)

    def _solved(self, scores: FloatArray) -> FloatArray:
        return scores @ np.linalg.inv(self.point.information).T

    @cached_property
    def plug_in_influence(self) -> FloatArray:
        """Each row's effect on the coefficients with the corrected covariates held."""
        return self._solved(self.point.scores)

    @cached_property
    def full_influence(self) -> FloatArray:
        """Each row's effect, counting its part in the correction."""
        if self.method == "stefanski":
            return self.stefanski.influence()
        if self.method not in _CALIBRATED:
            return self.plug_in_influence
        indirect = self.calibration.score_influence(self.point.respond)
        return self._solved(self.point.scores + indirect)

    @property
    def influence(self) -> FloatArray:
        """See `Fit`. Under Stefanski's estimator it is the thesis's, which holds the correction."""
        return self.plug_in_influence if self.method == "stefanski" else self.full_influence

    @cached_property
    def metric(self) -> FloatArray:
        """See `Fit`."""
        return self.influence.T @ self.influence

    @property
    def _information(self) -> FloatArray:
        return (self.point.information + self.point.information.T) / (2 * self.scale)

    def covariance(self, cov_type: str) -> FloatArray:
        """See `Fit`."""
        if cov_type == "information":
            return np.linalg.inv(self._information)
        rows = self.full_influence if cov_type == "sandwich" else self.plug_in_influence
        return rows.T @ rows

    def without(self, deletions: Deletions, n_jobs: int | None, progress: bool) -> Deleted:
        """See `Fit`."""
        refit = partial(_refit, self.problem, self.basis @ self.ordinary.beta)
        width = len(self.params) + 1
        values, reason = refit_each(refit, deletions, width, n_jobs=n_jobs, progress=progress)
        return Deleted((self.params - values[:, :-1]) @ self.root.T, values[:, -1], reason)

    def perturbation(self, scheme: str, column: int | None) -> tuple[FloatArray, FloatArray]:
        """See `Fit`. Where the method corrects the covariates, it is those that move."""
        point = self.point
        if scheme == "case_weight":
            delta = point.scores
        elif column is not None:
            sd = np.std(point.x @ self.root[:, column], ddof=1)
            delta = point.respond(sd * self.basis[[column]], None)
        elif scheme == "error_covariance":
            delta = self._error_derivatives()
        elif self.is_gaussian:
            is_corrected = self.method == "corrected_score"
            delta = point.x * (np.std(self.resid, ddof=1) if is_corrected else np.sqrt(self.scale))
        else:
            raise LmmediagError(
                f"A {self.problem.family.name} response is discrete, so it cannot be perturbed a "
                "little. Use the scheme 'case_weight' or 'covariate'."
            )
        return delta / self.scale, self._information

    def _error_derivatives(self) -> FloatArray:
        if self.method != "corrected_score":
            raise LmmediagError(
                "The error covariance enters a likelihood only under method='corrected_score', "
                "with a positive variance. To see its effect here, fit with other variances."
            )
        errors, rows = self.problem.errors, []
        for j, k in zip(*np.triu_indices(len(errors.sources))):
            entry = np.zeros_like(errors.covariance)
            entry[j, k] = 1
            change = RowCovariance.of(replace(errors, covariance=entry + entry.T), *self.x.shape)
            moved = self.point.respond(np.zeros((1, self.x.shape[1])), change.in_basis(self.basis))
            rows.append(moved.sum(axis=0))
        return np.array(rows)

    def simulate(self, rng: np.random.Generator, variant: str) -> tuple[FloatArray, FloatArray]:
        """See `Fit`."""
        problem = self.problem
        truth = self.calibration.draw(rng) if variant == "structural" else self._truth
        variance = max(self._equation_variance, 0.0) if self.is_gaussian else 1.0
        endog = problem.family.draw(rng, truth @ self.point.beta + problem.offset, variance)
        errors = self.noise.lift(draw_errors(rng, problem.errors, len(truth)))
        return endog, self._unwhitened(truth + errors)

    def on(self, endog: FloatArray, exog: FloatArray) -> GlmFit:
        """See `Fit`."""
        return GlmFit(replace(self.problem, endog=endog, exog=exog))
