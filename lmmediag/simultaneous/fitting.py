"""Fit one system, and the covariance and leverage of the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmediag.exceptions import FitError
from lmmediag.simultaneous.estimators import (
    complete,
    derivatives,
    fiml,
    has_full_rank,
    least_squares,
)
from lmmediag.simultaneous.system import Coordinates, System
from lmmediag.support.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class SystemFit:
    """An estimate of a system. Matrices over the coefficients are in the system's basis."""

    system: System
    method: str  # "ols", "2sls" or "fiml"
    theta: FloatArray
    converged: bool

    @cached_property
    def at(self) -> Coordinates:
        """Coordinates centred on the estimate."""
        return Coordinates(self.system, self.theta)

    @property
    def residuals(self) -> FloatArray:
        """Structural residuals: rows × stochastic equations."""
        return self.at.rows[:, self.at.e]

    @cached_property
    def unbiased_sigma(self) -> FloatArray:
        """E'E over each equation's residual degrees of freedom."""
        root = np.sqrt(self.system.nobs - self.system.sizes)
        return self.at.moments[self.at.e, self.at.e] / np.outer(root, root)

    @cached_property
    def sigma(self) -> FloatArray:
        """The estimator's own covariance of the errors."""
        if self.method == "fiml":
            return self.at.moments[self.at.e, self.at.e] / self.system.nobs
        return self.unbiased_sigma

    @cached_property
    def solved(self) -> FloatArray:
        """The endogenous variables as the reduced form predicts them."""
        system = self.system
        return system.values[:, system.n_endog :] @ system.reduced_form(self.theta)

    @cached_property
    def instrumented(self) -> FloatArray:
        """Ẑ: the regressors, with the endogenous ones replaced as the estimator replaces them."""
        system, m = self.system, self.system.n_endog
        if self.method == "ols":
            return system.regressors
        if self.method == "2sls":
            return system.instruments @ self.at.moments[self.at.x, self.at.z]
        return system.regressors - (system.values[:, :m] - self.solved) @ system.basis[:m]

    @cached_property
    def weights(self) -> FloatArray:
        """The weight that the estimator gives each pair of equations."""
        return np.linalg.inv(self.sigma) if self.method == "fiml" else np.eye(len(self.sigma))

    def by_coefficient(self, matrix: FloatArray) -> FloatArray:
        """Spread a matrix over pairs of equations to pairs of coefficients."""
        return matrix[np.ix_(self.system.equation, self.system.equation)]

    @cached_property
    def covariance(self) -> FloatArray:
        """Covariance of the estimate."""
        products = self.instrumented.T @ self.instrumented
        bread = np.linalg.inv(products * self.by_coefficient(self.weights))
        if self.method == "fiml":
            return bread
        return bread @ (products * self.by_coefficient(self.sigma)) @ bread

    @cached_property
    def _bread(self) -> FloatArray:
        products = self.instrumented.T @ self.system.regressors
        return np.linalg.inv(products * self.by_coefficient(self.weights))

    def leverage(self) -> FloatArray:
        """Diagonal of Z (Ẑ'WZ)⁻¹ Ẑ'W: rows × stochastic equations."""
        weighted = self._bread * self.by_coefficient(self.weights)
        return (self.system.regressors * (self.instrumented @ weighted.T)) @ self.system.membership

    def influence_function(self) -> FloatArray:
        """The derivative of the estimate with respect to each row's weight."""
        at, z, e, eq = self.at, self.system.regressors, self.residuals, self.system.equation
        if self.method == "fiml":
            pull = e @ self.weights / self.system.nobs
            scores = (z - pull @ at.moments[at.e, at.z]) * pull[:, eq]
            information = derivatives(at, at.moments[None], np.zeros((1, len(eq))))[1][0]
            return at.change(scores @ np.linalg.inv(information))
        explained = self.system.instruments @ at.moments[at.x, at.e]
        scores = self.instrumented * e[:, eq] + (z - self.instrumented) * explained[:, eq]
        return at.change(scores @ self._bread.T)


def _least_squares(system: System, *, two_stage: bool) -> FloatArray:
    at = Coordinates(system, np.zeros(len(system.variable)))
    return at.change(least_squares(at, at.moments[None], two_stage=two_stage))[0]


def _maximize(system: System, start: FloatArray, maxiter: int) -> SystemFit:
    at = Coordinates(system, start)
    steps, converged = fiml(at, complete(at.moments[None]), np.zeros((1, len(start))), maxiter)
    return SystemFit(system, "fiml", start + at.change(steps)[0], bool(converged[0]))


def fit_system(system: System, method: str, maxiter: int) -> SystemFit:
    """Estimate a system whose equations are identified and of full rank."""
    theta = _least_squares(system, two_stage=method != "ols")
    if method != "fiml":
        return SystemFit(system, method, theta, converged=True)
    residuals = system.residuals(theta)
    if not has_full_rank((residuals.T @ residuals)[None])[0]:
        raise FitError(
            "The residuals of one equation are a combination of the others', so the likelihood "
            "has no maximum. If the responses add up to a known total, state one of the "
            "equations as an identity."
        )
    fit = _maximize(system, theta, maxiter)
    if not fit.converged:
        other = _maximize(system, _least_squares(system, two_stage=False), maxiter)
        fit = other if other.converged else fit
    if not np.isfinite(fit.theta).all():
        raise FitError(
            "FIML found no maximum: the likelihood keeps rising as coefficients grow or the "
            "residuals become dependent. That happens with weak instruments or few rows. Use "
            "method='2sls', or simplify the system."
        )
    return fit
