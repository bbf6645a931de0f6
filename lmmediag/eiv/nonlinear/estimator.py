"""A fitted curve, in the terms that the shared diagnostics use."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from lmmediag.diagnostics.deletions import Deletions, refit_each
from lmmediag.eiv.fitting import LOST_RANK, Deleted, Fit, normal_root
from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.eiv.nonlinear.solver import MAXITER, Solution, sharpen, solve
from lmmediag.exceptions import FitError
from lmmediag.support.arrays import FloatArray, IntArray

# Well above the error of the numerical derivatives.
_RANK_TOLERANCE = 1e-8


def undetermined(solution: Solution) -> IntArray:
    """The parameters that can change together without moving the curve; none at full rank."""
    design = solution.expansion.design @ np.linalg.inv(solution.expansion.axes)
    size = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(size > 0, size, 1.0), mode="r")
    _, values, axes = np.linalg.svd(triangle)
    flat = np.append(values, np.zeros(len(size) - len(values))) < _RANK_TOLERANCE
    return np.flatnonzero((np.abs(axes[flat]) > 1e-4).any(axis=0))


def _solve_near(curve: Curve, beta: FloatArray, shift: FloatArray) -> Solution:
    """Fit from the solution of a problem that differs little."""
    solution = sharpen(curve, beta, shift)
    if not solution.converged:
        solution = solve(curve, beta, MAXITER)
    if solution.expansion.smooth.all() and len(undetermined(solution)):
        raise FitError(LOST_RANK)
    if not solution.converged:
        raise FitError("The search for the minimum did not converge.")
    return solution


class CurveFit(Fit):
    """Orthogonal distance regression. The gradient of g plays the part of `exog`."""

    variants = ("functional",)

    def __init__(self, solution: Solution, is_known: bool, is_corrected: bool = False) -> None:
        at, curve = solution.expansion, solution.expansion.curve
        self.solution, self.at, self.curve, self.is_known = solution, at, curve, is_known
        self.endog, self.exog, self.params = curve.response, at.gradient, solution.beta
        self.scale = self._scale(solution)
        self.regressors, triangle = np.linalg.qr(at.design)
        self._whiten = np.linalg.inv(triangle)  # from the expansion's axes
        self.root, self.basis = triangle @ np.linalg.inv(at.axes), at.axes @ self._whiten
        # Each row's distance from the curve, signed by the side that it is on.
        self.distance = at.pull[:, 0] * np.sqrt(at.normal_variance)
        self.influence = self.regressors * self.distance[:, None]
        self.metric = self.scale * np.eye(len(self.params))
        self.is_corrected = is_corrected
        if is_corrected:
            self.params = solution.beta - self.bias
        self.fitted = curve.values(self.params, curve.no_shift())
        self.resid = self.endog - self.fitted

    @cached_property
    def bias(self) -> FloatArray:
        """From the curve bending within the reach of the errors (Amemiya and Fuller 1988)."""
        tangents = self.at.tangents
        spread = self.scale * np.linalg.inv(
            tangents.swapaxes(1, 2) @ self.curve.precision @ tangents
        )
        lift = np.einsum("tij,tij->t", self.at.bend, spread) / 2
        return -self.basis @ (self.regressors.T @ (lift / np.sqrt(self.at.normal_variance)))

    def _scale(self, solution: Solution) -> float:
        df = len(solution.shift) - len(solution.beta)
        return 1.0 if self.is_known else solution.sum_of_squares / df if df else np.nan

    @property
    def pearson(self) -> FloatArray:  # type: ignore[override]
        """Distances from the curve over their standard deviation."""
        return self.distance / np.sqrt(self.scale)

    @property
    def is_exact(self) -> bool:
        """Whether the scale is nothing but rounding error."""
        return not self.is_known and self.solution.sum_of_squares <= 100 * self.curve.rounding()

    @cached_property
    def predicted_exog(self) -> FloatArray:  # type: ignore[override]
        """The estimated true values of the covariates that have error."""
        observed = [self.curve.columns[column] for column in self.curve.noisy]
        return np.array(observed).T.reshape(self.at.shift.shape) + self.at.shift

    @cached_property
    def on_curve(self) -> FloatArray:
        """The estimated true responses."""
        return self.curve.values(self.solution.beta, self.at.shift)

    @cached_property
    def hessian(self) -> FloatArray:
        """The observed information times the scale, whitened."""
        return self._whiten.T @ self.at.hessian @ self._whiten

    @cached_property
    def tangent_plane(self) -> tuple[FloatArray, FloatArray]:
        """Q of G = QR, and the residual curvature matrix R⁻ᵀ C R⁻¹."""
        q, r = np.linalg.qr(self.at.gradient * np.sqrt(self.curve.precision[0, 0]))
        inverse = np.linalg.inv(r)
        return q, inverse.T @ self.at.residual_hessian @ inverse

    def covariance(self, cov_type: str) -> FloatArray:
        """See `Fit`."""
        if cov_type == "information":
            return self.metric
        n, p = self.exog.shape
        spread = np.linalg.solve(self.hessian, self.influence.T)
        return spread @ spread.T * (n / (n - p))

    def _refit(self, kept: IntArray) -> FloatArray:
        """β and the scale from these rows, then what that β does to S and to the fitted points."""
        if len(kept) < len(self.params):
            raise FitError(LOST_RANK)
        solution = _solve_near(self.curve.take(kept), self.solution.beta, self.at.shift[kept])
        shift = self.at.shift.copy()
        moved = self.curve.values(solution.beta, shift) - self.on_curve
        shift[kept] = solution.shift
        profile = sharpen(self.curve, solution.beta, shift, hold_beta=True)
        rise = (
            profile.sum_of_squares - self.solution.sum_of_squares if profile.converged else np.nan
        )
        beta = (
            CurveFit(solution, self.is_known, True).params if self.is_corrected else solution.beta
        )
        return np.append(beta, [self._scale(solution), rise, moved @ moved])

    def refits(
        self, deletions: Deletions, n_jobs: int | None, progress: bool
    ) -> tuple[Deleted, FloatArray, FloatArray]:
        """`without`, with the rise in S on all rows and the squared move of the fitted points."""
        p = len(self.params)
        table, reason = refit_each(self._refit, deletions, p + 3, n_jobs=n_jobs, progress=progress)
        change = (self.params - table[:, :p]) @ self.root.T
        return Deleted(change, table[:, p], reason), table[:, p + 1], table[:, p + 2]

    def without(self, deletions: Deletions, n_jobs: int | None, progress: bool) -> Deleted:
        """See `Fit`."""
        return self.refits(deletions, n_jobs, progress)[0]

    def perturbation(self, scheme: str, column: int | None) -> tuple[FloatArray, FloatArray]:
        """See `Fit`. The true covariates are profiled out; `column` counts those with error."""
        if scheme == "case_weight":
            return self.influence / self.scale, self.hessian / self.scale
        weighted = self.curve.precision @ self.at.fitted_by_beta @ self._whiten
        if scheme == "error_covariance":
            totals = np.tensordot(self.at.pull, weighted, axes=(0, 0))
            first, second = np.triu_indices(len(totals))
            delta = -(totals[first, second] + totals[second, first])
        else:
            delta = weighted[:, 0 if column is None else 1 + column]
        return delta / self.scale, self.hessian / self.scale

    def simulate(self, rng: np.random.Generator, variant: str) -> tuple[FloatArray, FloatArray]:
        """See `Fit`. Only the covariates with error are returned."""
        root = normal_root(self.scale * self.curve.ratio)
        errors = rng.standard_normal((self.curve.nobs, len(root))) @ root
        return self.on_curve + errors[:, 0], self.predicted_exog + errors[:, 1:]

    def on(self, endog: FloatArray, exog: FloatArray) -> CurveFit:
        """See `Fit`."""
        columns = list(self.curve.columns)
        for column, values in zip(self.curve.noisy, exog.T):
            columns[column] = values
        curve = replace(self.curve, response=endog, columns=tuple(columns))
        solution = _solve_near(curve, self.solution.beta, self.predicted_exog - exog)
        return CurveFit(solution, self.is_known, self.is_corrected)
