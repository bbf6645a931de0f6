"""The estimating equations of each method.

All have the form Σ (a x + b u) = 0. Here x is a row of working covariates whose uncertainty has
covariance U, u = Uβ, and the numbers a and b depend only on y, η = x'β and τ² = β'Uβ.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmediag.eiv.glm.errors import RowCovariance
from lmmediag.eiv.glm.families import LARGEST_PREDICTOR, Family
from lmmediag.support.arrays import FloatArray

_STEP = 1e-5
_NODES = 40  # good to about 1e-6 at τ = 3, and to rounding error at τ = 1
_ROWS_AT_ONCE = 2048


class Terms(NamedTuple):
    """An equation's a and b, and what the diagnostics need of it."""

    a: FloatArray
    b: Any
    resid: FloatArray
    variance: Any  # of the residual, up to the dispersion
    weight: Any  # the rows of the hat matrix are √weight (x + shift u)
    shift: Any


class Slopes(NamedTuple):
    """The derivatives of a and b with respect to η and τ²."""

    a_eta: Any
    b_eta: Any = 0.0
    a_tau: Any = 0.0
    b_tau: Any = 0.0


@dataclass(frozen=True, eq=False)
class Equation:
    """The ordinary likelihood equation, which ignores U."""

    family: Family
    y: FloatArray

    def terms(self, eta: FloatArray, tau2: FloatArray) -> Terms:
        """The equation at each row's η and τ²."""
        at = self.family.at(self.y, eta)
        return Terms(at.resid, 0.0, at.resid, at.weight, at.weight, 0.0)

    def slopes(self, eta: FloatArray, tau2: FloatArray, terms: Terms) -> Slopes:
        """The derivatives of `terms`."""
        return Slopes(-terms.weight)


class CorrectedScore(Equation):
    """Nakamura's (1990) score, whose mean over the errors is the score at the true covariates."""

    def terms(self, eta: FloatArray, tau2: FloatArray) -> Terms:
        """See `Equation`."""
        if self.family.name == "poisson":
            at = self.family.at(self.y, eta - tau2 / 2)
            variance = at.mean - at.mean**2 * np.expm1(-tau2)
            return Terms(at.resid, at.mean, at.resid, variance, at.mean, -1.0)
        resid = self.y - eta
        total = np.maximum(np.mean(resid**2 - tau2), 0.0) + tau2 + np.finfo(float).tiny
        return Terms(resid, 1.0, resid, total / total.mean(), 1.0, resid / total)

    def slopes(self, eta: FloatArray, tau2: FloatArray, terms: Terms) -> Slopes:
        """See `Equation`."""
        if self.family.name == "poisson":
            return Slopes(-terms.b, terms.b, terms.b / 2, -terms.b / 2)
        return Slopes(-1.0)


class _Differenced(Equation):
    """For log and logit links, where η has natural units and a fixed step serves."""

    def slopes(self, eta: FloatArray, tau2: FloatArray, terms: Terms) -> Slopes:
        up, down = self.terms(eta + _STEP, tau2), self.terms(eta - _STEP, tau2)
        near, far = self.terms(eta, tau2 + _STEP), self.terms(eta, tau2 + 2 * _STEP)
        by_eta = [(up[k] - down[k]) / (2 * _STEP) for k in (0, 1)]
        by_tau = [(4 * near[k] - far[k] - 3 * terms[k]) / (2 * _STEP) for k in (0, 1)]  # τ² ≥ 0
        return Slopes(*by_eta, *by_tau)


@cache
def _normal_quadrature() -> tuple[FloatArray, FloatArray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


def _logistic_normal(eta: FloatArray, tau2: FloatArray) -> FloatArray:
    """The first three moments of expit(η + τZ), for a standard normal Z."""
    nodes, weights = _normal_quadrature()
    sd, moments = np.sqrt(np.broadcast_to(tau2, eta.shape)), np.empty((3, len(eta)))
    for start in range(0, len(eta), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        against = np.minimum(-eta[rows, None] - sd[rows, None] * nodes, LARGEST_PREDICTOR)
        mean = 1 / (1 + np.exp(against))
        square = mean * mean
        moments[:, rows] = mean @ weights, square @ weights, (square * mean) @ weights
    return moments


class QuasiLikelihood(_Differenced):
    """Liang and Liu (1991): the mean and variance of y given the readings."""

    def terms(self, eta: FloatArray, tau2: FloatArray) -> Terms:
        """See `Equation`. The mean's gradient is E[μ'] x + E[μ''] u."""
        if self.family.name == "poisson":
            mean, slope, bend, resid = self.family.at(self.y, eta + tau2 / 2)
            variance = mean + mean**2 * np.expm1(np.minimum(tau2, LARGEST_PREDICTOR / 3))
        else:
            # Work with the rarer outcome, whose probability keeps its digits.
            sign = np.where(eta > 0, -1.0, 1.0)
            rare, second, third = _logistic_normal(sign * eta, tau2)
            slope, bend = rare - second, sign * (rare - 3 * second + 2 * third)
            resid = sign * (np.where(eta > 0, 1 - self.y, self.y) - rare)
            variance = rare * (1 - rare)
        ratio = resid / variance
        return Terms(
            slope * ratio, bend * ratio, resid, variance, slope**2 / variance, bend / slope
        )


class ApproximateEM(_Differenced):
    """The fixed point of Schafer's (1987) EM, found directly rather than by alternating.

    His E step settles at the mode z = x + (y − μ(z)) u of the true covariates given y.
    """

    def terms(self, eta: FloatArray, tau2: FloatArray) -> Terms:
        """See `Equation`."""
        mode = eta
        for _ in range(int(LARGEST_PREDICTOR)):
            at = self.family.at(self.y, mode)
            step = (eta + tau2 * at.resid - mode) / (1 + tau2 * at.weight)
            # The weight changes by at most a factor e over a unit step, so this cannot cycle.
            mode = mode + np.clip(step, -1.0, 1.0)
            if np.abs(step).max() < 1e-9:
                break
        at = self.family.at(self.y, mode)
        variance = at.weight / (1 + tau2 * at.weight)
        # This equals y − μ at the mode, without the cancellation that large counts bring.
        resid = at.resid / (1 + tau2 * at.weight) + variance * (mode - eta)
        return Terms(resid, resid**2 - variance, resid, variance, variance, resid)


def _column(values: Any) -> FloatArray:
    return np.reshape(values, (-1, 1))


@dataclass(frozen=True, eq=False)
class Point:
    """An equation on given covariates, evaluated at one β."""

    equation: Equation
    x: FloatArray
    offset: FloatArray
    spread: RowCovariance | None  # U; None for an equation that ignores it
    beta: FloatArray

    @cached_property
    def eta(self) -> FloatArray:
        """The linear predictor."""
        return self.x @ self.beta + self.offset

    @cached_property
    def u(self) -> FloatArray:
        """Uβ by row."""
        return (
            np.zeros((1, len(self.beta))) if self.spread is None else self.spread.times(self.beta)
        )

    @cached_property
    def tau2(self) -> FloatArray:
        """The variance that U gives the linear predictor."""
        return np.maximum(self.u @ self.beta, 0.0)

    @cached_property
    def terms(self) -> Terms:
        """See `Terms`."""
        return self.equation.terms(self.eta, self.tau2)

    @cached_property
    def slopes(self) -> Slopes:
        """See `Slopes`."""
        return self.equation.slopes(self.eta, self.tau2, self.terms)

    def _combine(self, a: Any, b: Any) -> FloatArray:
        rows = _column(a) * self.x
        return rows if self.spread is None else rows + _column(b) * self.u

    @cached_property
    def scores(self) -> FloatArray:
        """Each row's term in the equation."""
        return self._combine(self.terms.a, self.terms.b)

    @property
    def regressors(self) -> FloatArray:
        """The rows whose cross-product is the expected information."""
        root = np.sqrt(self.terms.weight)
        return self._combine(root, root * self.terms.shift)

    @cached_property
    def information(self) -> FloatArray:
        """Minus the derivative of the total score with respect to β."""
        slopes = self.slopes
        jacobian = self._combine(slopes.a_eta, slopes.b_eta).T @ self.x
        if self.spread is not None:
            u = np.broadcast_to(self.u, self.x.shape)
            jacobian += 2 * self._combine(slopes.a_tau, slopes.b_tau).T @ u
            jacobian += self.spread.total(np.broadcast_to(self.terms.b, len(u)))
        return -jacobian

    def respond(self, x_change: FloatArray, spread_change: RowCovariance | None) -> FloatArray:
        """The derivative of each row's score along a change in x and U."""
        terms, slopes = self.terms, self.slopes
        moved = _column(terms.a) * x_change
        moved = moved + _column(x_change @ self.beta) * self._combine(slopes.a_eta, slopes.b_eta)
        if spread_change is not None:
            u_change = spread_change.times(self.beta)
            moved += _column(terms.b) * u_change
            moved += _column(u_change @ self.beta) * self._combine(slopes.a_tau, slopes.b_tau)
        return moved
