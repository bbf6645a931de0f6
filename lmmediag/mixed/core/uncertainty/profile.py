"""Profile-likelihood limits for variances, covariances and correlations, in standardized units."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray

_NUDGE = 0.05  # of a natural scale; zero is a saddle of any factor's entry
_DOUBLINGS = 40
_IMPROPER = 1e10

Inflation: TypeAlias = Callable[[Fit], tuple[float, float]]  # as from `Uncertainty.inflation`


class Target(NamedTuple):
    """A quantity of the caller's: of one or two columns of a block, or the residual variance."""

    kind: Literal["residual", "variance", "covariance", "correlation"]
    block: int = 0
    columns: tuple[int, ...] = ()


class _Collapse(Exception):
    """The corrected likelihood rises again without bound, so the data set no limit."""


class LikelihoodProfile:
    """The ML deviance with one quantity held, minimized over β and the other variances.

    A point is log σ and the lower triangle of L, where σ²Γ = (axes L)(axes L)'. The first axes of
    the target's block follow its columns, so that the target fixes one entry of the point.

    Under error the deviance's rise is larger than chi-squared by `inflation`. That is taken at the
    value on trial and not at the estimate, since the error matters less beside a larger variance.
    """

    def __init__(self, fit: Fit, target: Target, inflation: Inflation | None) -> None:
        self._fit, self._target, self._inflation = fit, target, inflation
        self._components = components = fit.problem.components
        self._criterion = fit.settings.criterion(fit.problem)
        sums = components.matrix(fit.state.traces / (2.0 - components.is_variance))
        self._axes, lower = np.zeros((2, *fit.gamma.shape))
        self._units = np.full(components.size + 1, (2 * fit.problem.nobs) ** -0.5)
        for index, block in enumerate(components.blocks):
            place, gamma = (block.slots, block.slots), fit.gamma[block.slots, block.slots]
            own = block.basis[list(target.columns if index == target.block else ())]
            axes = _axes_along(own, gamma)
            size = components.layout.levels[block.level].size
            scales = np.sqrt(size / np.abs(np.diag(axes.T @ sums[place] @ axes)))
            self._axes[place] = axes * scales * np.sqrt(fit.scale)
            lower[place] = _cholesky(axes.T @ gamma @ axes / np.outer(scales, scales))
            if len(own):
                self._slot = block.slots.start
                self._loads = (own @ self._axes[place])[:, : len(own)]  # lower triangular
        self._units[1:] = (2.0 * components.n_groups) ** -0.5
        self._best = np.append(np.log(fit.scale) / 2, components.entries(lower))
        self._least = self._deviance(self._best)[0]
        self._first = self._entry(0, 0) if target.columns else 0

    def _entry(self, row: int, column: int) -> int:
        components = self._components
        is_it = (components.rows == self._slot + row) & (components.columns == self._slot + column)
        return 1 + int(np.argmax(is_it))

    def _deviance(self, point: FloatArray) -> tuple[float, FloatArray]:
        components, n = self._components, self._fit.problem.nobs
        scale = np.exp(2 * np.clip(point[0], -150, 150))
        root = self._axes @ np.tril(components.matrix(point[1:]))
        theta = components.entries(root @ root.T) / scale
        try:
            state = self._criterion.evaluate(theta[None]).member(0)
        except np.linalg.LinAlgError:
            return _IMPROPER, np.zeros(len(point))
        if not np.isfinite(state.deviance):
            return _IMPROPER, np.zeros(len(point))
        ratio = state.quadratic / (n * scale)
        by_theta = state.traces + (state.gradient - state.traces) * ratio
        doubled = components.matrix(by_theta * (1.0 + components.is_variance))
        by_lower = components.entries(self._axes.T @ doubled @ root) / scale
        by_log = 2 * (n * (1 - ratio) - by_theta @ theta)
        return float(n * (np.log(scale) + ratio) + state.logdet), np.append(by_log, by_lower)

    def _fit_at(self, point: FloatArray) -> Fit:
        root, scale = self._axes @ np.tril(self._components.matrix(point[1:])), np.exp(2 * point[0])
        theta = self._components.entries(root @ root.T) / scale
        fit = Fit.at(self._fit.problem, self._fit.settings, theta)
        return replace(fit, state=fit.state._replace(quadratic=scale * fit.freedom))

    def _held(self, point: FloatArray, value: float) -> tuple[FloatArray, FloatArray]:
        """The point with the target at this value, and the derivative of that point."""
        kind, first = self._target.kind, self._first
        point, slope = point.copy(), np.eye(len(point))
        if kind in ("residual", "variance"):
            point[first] = np.log(value) if kind == "residual" else value / self._loads[0, 0]
            slope[first] = 0.0
            return point, slope
        # The second column's effect is (along·L00 + across·L10, across·L11) on two unit normals.
        (size, _), (along, across) = self._loads
        below, last = self._entry(1, 0), self._entry(1, 1)
        slope[below] = 0.0
        if kind == "covariance":
            shared = value / (size * point[first])
            slope[below, first] = (-shared / point[first] - along) / across
        else:
            shared, rest = value * point[last] * across, np.sqrt(1 - value**2)
            slope[below, [first, last]], slope[last, last] = (-along / across, value), rest
            point[last] *= rest
        point[below] = (shared - along * point[first]) / across
        return point, slope

    def _start(self) -> tuple[float, FloatArray]:
        """The target's estimate, and the point from which `_held` gives the fit."""
        kind, point = self._target.kind, self._best.copy()
        if kind in ("residual", "variance"):
            return np.exp(point[0]) if kind == "residual" else self._loads[0, 0] * point[
                self._first
            ], point
        (size, _), (along, across) = self._loads
        last = self._entry(1, 1)
        shared = along * point[self._first] + across * point[self._entry(1, 0)]
        if kind == "covariance":
            return size * point[self._first] * shared, point
        spread = np.hypot(shared, across * point[last])
        point[last] = spread / across
        return (shared / spread if spread else 0.0), point

    def _minimum(self, value: float, start: FloatArray) -> tuple[float, FloatArray]:
        from scipy.optimize import minimize

        def objective(scaled: FloatArray) -> tuple[float, FloatArray]:
            point, slope = self._held(scaled * self._units, value)
            deviance, gradient = self._deviance(point)
            if deviance < self._least - 1.0:
                raise _Collapse
            return min(deviance - self._least, _IMPROPER), gradient @ slope * self._units

        lowest = np.full(len(start), -np.inf)
        if self._target.kind == "covariance":
            lowest[self._first] = 1e-8
        elif self._target.kind == "correlation":
            lowest[[self._first, self._entry(1, 1)]] = 0.0
        is_near_zero = np.append(False, self._components.is_variance & (np.abs(start[1:]) < _NUDGE))
        found = minimize(
            objective,
            np.where(is_near_zero, _NUDGE, start) / self._units,
            jac=True,
            method="L-BFGS-B",
            bounds=[(low, None) for low in lowest],
            options={"ftol": 1e-11, "gtol": 1e-5, "maxcor": 30, "maxiter": 500},
        )
        return float(found.fun), found.x * self._units

    def limits(self, cutoff: float) -> tuple[float, float]:
        """Where the deviance has risen by `cutoff`, or else the ends of the target's range."""
        kind, (estimate, start) = self._target.kind, self._start()
        unit = self._units[self._first] * np.sqrt(cutoff)
        if kind == "correlation":
            step, ends = 2 * unit, (-1.0, 1.0)
        elif kind == "covariance":
            step, ends = unit * self._loads[0, 0] * np.hypot(*self._loads[1]), (-np.inf, np.inf)
        elif kind == "variance":
            step, ends = unit * self._loads[0, 0], (0.0, np.inf)
        else:
            step, ends = unit * estimate, (1e-6 * estimate, np.inf)
        low, high = (
            _crossing(self._excess(estimate, start, cutoff), estimate, move, end)
            for move, end in zip((-step, step), ends)
        )
        if kind in ("residual", "variance"):
            return (low**2 if low > ends[0] else 0.0), high**2
        return low, high

    def _deflated(
        self, inflation: Inflation, rise: float, point: FloatArray, value: float
    ) -> float:
        """The rise on the scale of a chi-squared.

        From a variance that the error has pushed far too low, the deviance rises much faster than
        the noise that put it there. So the error's share is judged by the score, if that is less.
        """
        factor, variance = inflation(self._fit_at(point))
        if self._target.kind == "variance" and value > 0:
            slope = self._deviance(point)[1][self._first] / (4 * value * self._loads[0, 0])
            rise -= max(rise - slope**2 * variance, 0.0) * (1 - 1 / factor)
        return rise / factor

    def _excess(
        self, estimate: float, start: FloatArray, cutoff: float
    ) -> Callable[[float], float]:
        """The root of the deviance's rise less that of the cutoff, which is nearly linear."""
        inside = {estimate: start}

        @cache
        def excess(value: float) -> float:
            if value == estimate:
                return -np.sqrt(cutoff)
            rise, point = self._minimum(value, inside[min(inside, key=lambda v: abs(v - value))])
            if self._inflation is not None and rise < _IMPROPER / 2:
                rise = self._deflated(self._inflation, rise, self._held(point, value)[0], value)
            if rise < 4 * cutoff:
                inside[value] = point
            return np.sqrt(np.clip(rise, 0.0, 100 * cutoff)) - np.sqrt(cutoff)

        return excess


def _crossing(excess: Callable[[float], float], start: float, step: float, end: float) -> float:
    """The first zero of a function that is negative at `start`, or `end` if there is none."""
    from scipy.optimize import brentq

    try:
        for _ in range(_DOUBLINGS):
            trial = min(start + step, end) if step > 0 else max(start + step, end)
            if excess(trial) >= 0:
                return float(brentq(excess, start, trial, xtol=1e-6 * abs(step)))
            if trial == end:
                break
            start, step = trial, 1.5 * step
    except _Collapse:
        pass
    return end


def _axes_along(rows: FloatArray, gamma: FloatArray) -> FloatArray:
    """Orthogonal axes that follow these rows, and then Γ's own, largest first."""
    axes, triangle = np.linalg.qr(rows.T, mode="complete")
    axes[:, : len(rows)] *= np.sign(triangle.diagonal())
    rest = axes[:, len(rows) :]
    rest[:] = rest @ np.linalg.eigh(rest.T @ gamma @ rest)[1][:, ::-1]
    return axes


def _cholesky(matrix: FloatArray) -> FloatArray:
    """A lower triangular root of a matrix that may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))).T)[1]
    return upper.T * np.where(upper.diagonal() < 0, -1.0, 1.0)
