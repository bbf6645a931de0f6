"""Minimize the Laplace deviance over β and θ together, and find its curvature there."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmmediag.generalized.core.laplace import Laplace, State
from lmmediag.mixed.core.solvers.descent import natural_scale
from lmmediag.mixed.core.solvers.newton import Newton
from lmmediag.mixed.core.uncertainty.information import inverse_information
from lmmediag.support.arrays import FloatArray

_FIRST_VARIANCE = 0.5
_MEMORY = 8
_HALVINGS = 20
_DIFFERENCE = 1e-4
_GLM_STEPS = 40


class SeparationError(Exception):
    """Raised with the direction in which β runs off, for the caller to explain."""


class Solution(NamedTuple):
    """Where the iteration ended."""

    state: State
    converged: bool
    iterations: int


def fixed_effects_fit(criterion: Laplace) -> FloatArray:
    """β without random effects. If that has no finite value, it has none with them either."""
    family, fixed, y, n = criterion.family, criterion.fixed, criterion.events, criterion.trials
    level = (y + 0.5) / (n + 1) if family.name == "binomial" else (y + y.mean()) / 2
    beta = fixed.T @ (family.predictor(level) - criterion.offset) / len(y)
    step = np.zeros(len(beta))
    for _ in range(_GLM_STEPS):
        eta = fixed @ beta + criterion.offset
        score, weights = family.score(y, n, eta)
        information = fixed.T @ (fixed * weights[:, None])
        if len(beta) and np.linalg.cond(information) > 1e13 and step.any():
            break
        step = np.linalg.lstsq(information, fixed.T @ score, rcond=None)[0]
        move, fraction = fixed @ step, 1.0
        size = np.abs(move).max()
        while fraction * size > 1 and criterion.loglik(eta + fraction * move) < criterion.loglik(
            eta
        ):
            fraction /= 2
        beta = beta + fraction * step
        if size < 1e-2:
            return beta
    raise SeparationError(step)


def _mended(rough: FloatArray, secants: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """The rough Hessian, updated by BFGS with what it has been missing along recent steps."""
    hessian = rough.copy()
    for step, missed in secants[-_MEMORY:]:
        change, moved = rough @ step + missed, hessian @ step
        if change @ step > 0.02 * (moved @ step) > 0:
            hessian += np.outer(change, change) / (change @ step)
            hessian -= np.outer(moved, moved) / (moved @ step)
    return hessian


class _Step:
    """Newton's step for θ with β profiled out of the quadratic, and β following."""

    def __init__(self, criterion: Laplace, state: State, hessian: FloatArray) -> None:
        p, components = criterion.problem.n_fixed, criterion.problem.components
        self._beta, self._theta = state.point[:p], state.point[p:]
        side = np.column_stack([state.gradient[:p], hessian[:p, p:]])
        self._solved = np.linalg.solve(hessian[:p, :p], side)
        # About its length in standard errors, or for θ in its natural scale.
        self.size, self._path = np.sqrt(abs(side[:, 0] @ self._solved[:, 0])), None
        if components.size:
            profiled = np.column_stack([state.gradient[p:], hessian[p:, p:]])
            profiled = (profiled - hessian[p:, :p] @ self._solved)[None]
            self._path, gap = Newton(components).step(
                self._theta[None],
                profiled[:, :, 0],
                state.traces[None],
                lambda _: profiled[:, :, 1:],
            )
            self.size = max(self.size, gap[0] * np.sqrt(components.n_groups.max()))

    def at(self, fraction: float) -> FloatArray:
        theta = self._theta if self._path is None else self._path(fraction)[0]
        return np.append(
            self._beta - self._solved @ np.append(fraction, theta - self._theta), theta
        )


def _line_search(criterion: Laplace, state: State, step: _Step) -> State | None:
    tol = float(np.clip(1e-3 * step.size / np.sqrt(state.mode.weights.sum()), 1e-10, 1e-3))
    for halving in range(_HALVINGS):
        with suppress(FloatingPointError), np.errstate(over="ignore", invalid="ignore"):
            trial = criterion.evaluate(step.at(0.5**halving), state, tol)
            slope = (trial.gradient + state.gradient) @ (trial.point - state.point)
            # Over a short step the deviance changes by little more than its own error.
            if trial.deviance < state.deviance or (step.size < 1e-2 and slope <= 0):
                return trial if np.isfinite(trial.deviance) else None
    return None


def solve(criterion: Laplace, start: FloatArray, maxiter: int, tol: float) -> Solution:
    """Iterate from `start` until the step, in standard errors, is below `tol`."""
    state = criterion.evaluate(start, tol=1e-3)
    rough, secants = criterion.rough_hessian(state), []  # type: ignore[var-annotated]
    for iteration in range(maxiter + 1):
        step = _Step(criterion, state, _mended(rough, secants))
        trial = None
        if step.size > tol and iteration < maxiter:
            trial = _line_search(criterion, state, step)
        if trial is None and step.size > 1e-3 and secants and iteration < maxiter:
            secants = []
            continue
        if trial is None:
            break
        now, moved = criterion.rough_hessian(trial), trial.point - state.point
        secants.append((moved, trial.gradient - state.gradient - (rough + now) @ moved / 2))
        state, rough = trial, now
        if np.abs(state.point).max(initial=0.0) > 1e4:
            return Solution(state, False, iteration)
    converged = step.size <= (tol if iteration == maxiter else max(tol, 1e-3))
    if converged:
        p, point = criterion.problem.n_fixed, step.at(1.0)
        # A variance this small beside a row's own is zero, to the accuracy reached.
        unit = 1e-4 * state.mode.weights.mean()
        point[p:] = criterion.problem.components.snapped(point[p:] * unit) / unit
        state = criterion.evaluate(point, state)
    return Solution(state, converged, iteration)


def cold_start(criterion: Laplace) -> FloatArray:
    """A first point."""
    variances = _FIRST_VARIANCE * criterion.problem.components.is_variance
    return np.append(fixed_effects_fit(criterion), variances)


class Curvature(NamedTuple):
    """From the observed information. A singular Γ is held on its boundary."""

    fixed: FloatArray  # the information about β with θ held
    following: FloatArray  # ∂β/∂θ
    theta: FloatArray  # the covariance of θ

    @property
    def through_theta(self) -> FloatArray:
        """What estimating θ adds to the covariance of β."""
        return self.following @ self.theta @ self.following.T


def curvature(criterion: Laplace, state: State) -> Curvature:
    """By differences of the exact gradient, in the square root of Γ."""
    p, components = criterion.problem.n_fixed, criterion.problem.components

    def gradient(at: State, root: FloatArray) -> FloatArray:
        return np.append(at.gradient[:p], at.gradient[p:] @ components.root_jacobian(root))

    centre = np.append(state.point[:p], components.root(state.point[p:]))
    sizes = np.append(np.ones(p), np.sqrt(natural_scale(components, state.traces[None])[0]))
    rows, here = [], gradient(state, centre[p:])
    for size, move in zip(_DIFFERENCE * sizes, np.diag(_DIFFERENCE * sizes)):
        point = centre + move
        theta = components.square(point[p:]) if move[p:].any() else state.point[p:]
        moved = criterion.evaluate(np.append(point[:p], theta), state, 1e-7)
        rows.append((gradient(moved, point[p:]) - here) / size)
    half = np.reshape(rows, (len(centre),) * 2) / 4
    information, jacobian = half + half.T, components.root_jacobian(centre[p:])
    following = -np.linalg.solve(information[:p, :p], information[:p, p:])
    spread = inverse_information(information[p:, p:] + information[p:, :p] @ following)
    values, vectors = np.linalg.eigh(spread)
    spread = (vectors * np.abs(values)) @ vectors.T
    undo = np.linalg.pinv(jacobian, 1e-7) if components.size else jacobian
    return Curvature(information[:p, :p], following @ undo, jacobian @ spread @ jacobian.T)
