"""Laplace's approximation to the deviance, which is glmer's, with its exact gradient.

The random effects b are at their mode, where a = U's for the rows' scores s and b = Γa. Each step
towards it is a solve in the linear core with U'WU in the place of U'U.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmediag.generalized.core.correction import ErrorCorrection
from lmmediag.generalized.core.families import Family
from lmmediag.generalized.core.quadrature import quadrature
from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.operators import Operator, Term
from lmmediag.mixed.core.deletion.patches import row_diagonal
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray

_MOST_STEPS = 200
_CLOSE = 1e-3  # a change in Γ small enough to be followed to first order
_LINEAR = 0.3  # a change in η over which the weights hold well enough to need no line search


class Mode(NamedTuple):
    """The random effects' mode, and the weights there."""

    pulls: FloatArray  # a
    effects: FloatArray  # b
    eta: FloatArray
    score: FloatArray
    weights: FloatArray  # observed
    covariance: Covariance  # of those weights


class State(NamedTuple):
    """The deviance at a point, (β, θ) in standardized units."""

    point: FloatArray
    deviance: float
    gradient: FloatArray
    traces: FloatArray  # the part of the gradient in θ that `Newton` takes its scale from
    mode: Mode
    tilt: FloatArray  # the derivative in η of the log-determinant, and of any quadrature


@dataclass(frozen=True, eq=False)
class Laplace:
    """One data set's criterion. Any error in `problem` is corrected for as a Poisson model's."""

    problem: Problem  # its last column, the linear model's response, is not used
    family: Family
    events: FloatArray
    trials: FloatArray
    offset: FloatArray | float
    n_nodes: int = 1

    @cached_property
    def fixed(self) -> FloatArray:
        """X."""
        return self.problem.columns[:, :-1]

    @cached_property
    def _constant(self) -> float:
        return self.family.constant(self.events, self.trials)

    @cached_property
    def _transposed(self) -> FloatArray:
        return self.problem.layout.design.T  # type: ignore[return-value]

    def loglik(self, eta: FloatArray) -> float:
        """Given the random effects, and without its constant."""
        return float(self.family.loglik(self.events, self.trials, eta).sum())

    def _covariance(self, gamma: FloatArray, weights: FloatArray) -> Covariance:
        space = self.problem.space
        return Covariance(space, gamma, space.weighted_gram(weights))

    def _first_guess(
        self, fixed: FloatArray, gamma: FloatArray, near: Mode
    ) -> tuple[FloatArray, FloatArray, Covariance | None]:
        """a and b by one step with the weights of a nearby mode, and any elimination at this Γ."""
        covariance, space = near.covariance, self.problem.space
        working = self._transposed @ (near.weights * (near.eta - fixed) + near.score)
        if not np.allclose(gamma, covariance.gamma, rtol=_CLOSE, atol=0):
            covariance = Covariance(space, gamma, covariance.gram)
        elif not np.array_equal(gamma, covariance.gamma):
            prior = space.expand(gamma)
            pulls = covariance.solve(
                working - covariance.gram @ (prior @ near.pulls - near.effects)
            )
            return pulls, prior @ pulls, None
        pulls = covariance.solve(working)
        return pulls, covariance.prior @ pulls, covariance

    def mode(self, fixed: FloatArray, gamma: FloatArray, near: Mode | None, tol: float) -> Mode:
        """Newton's method, keeping each elimination for as long as the steps shrink quickly."""
        design, covariance = self.problem.layout.design, None
        pulls = effects = np.zeros(design.shape[1])
        if near is not None:
            pulls, effects, covariance = self._first_guess(fixed, gamma, near)
        eta, last = fixed + design @ effects, np.inf
        is_far = near is not None and np.abs(eta - near.eta).max() > 1
        if is_far and not self.loglik(eta) - pulls @ effects / 2 > self.loglik(fixed):
            pulls, effects, eta, covariance = 0 * pulls, 0 * effects, fixed, None
        for _ in range(_MOST_STEPS):
            score, weights = self.family.score(self.events, self.trials, eta)
            is_fresh = covariance is None
            covariance = covariance or self._covariance(gamma, weights)
            more = covariance.solve(self._transposed @ score - pulls)
            step = covariance.prior @ more
            move = design @ step
            size, fraction = np.abs(move).max(), 1.0
            if not np.isfinite(size):
                break
            if size > _LINEAR and not is_fresh:
                covariance = None
                continue
            if size > _LINEAR:
                fraction, before = min(1.0, 5.0 / size), self.loglik(eta) - pulls @ effects / 2
                while fraction * size > _LINEAR:
                    penalty = (pulls + fraction * more) @ (effects + fraction * step) / 2
                    if self.loglik(eta + fraction * move) - penalty > before:
                        break
                    fraction /= 2
            pulls, effects = pulls + fraction * more, effects + fraction * step
            eta = eta + fraction * move
            # A step this small that no longer shrinks is rounding error.
            if is_fresh and (size <= tol or 0.5 * last < size < 1e-6):
                return Mode(pulls, effects, eta, score - weights * move, weights, covariance)
            if size > min(_LINEAR, last / 4) or size < 3 * tol:
                covariance = None
            last = size
        raise FloatingPointError("The random effects have no mode here.")

    def evaluate(self, point: FloatArray, near: State | None = None, tol: float = 1e-9) -> State:
        """`tol` bounds the error in the η at which the weights are taken."""
        problem, design = self.problem, self.problem.layout.design
        beta, gamma = point[: problem.n_fixed], problem.components.matrix(point[problem.n_fixed :])
        fixed = self.fixed @ beta + self.offset
        error = ErrorCorrection(problem, beta) if problem.noise.n_parts else None
        if error is not None:
            fixed = fixed - error.variances / 2
        mode = self.mode(fixed, gamma, near and near.mode, tol)
        weights, bends = self.family.weights(self.trials, mode.eta)
        expected = mode.covariance if self.family.is_canonical else self._covariance(gamma, weights)
        spread = row_diagonal(Operator(problem.space, 0.0, (Term(None, expected.posterior, None),)))

        deviance = mode.pulls @ mode.effects - 2 * (self.loglik(mode.eta) + self._constant)
        deviance += expected.logdet
        if self.family.is_canonical:  # its weights are one small step behind
            deviance += spread @ (weights - mode.weights)
        tilt, slope = spread * bends, expected.block_sums.copy()
        if self.n_nodes > 1:
            data = self.family, self.events, self.trials
            more, by_eta, by_gamma = quadrature(problem, *data, mode.eta, gamma, self.n_nodes)
            deviance, tilt, slope = deviance + more, tilt + by_eta, slope + by_gamma
        by_eta, by_beta = tilt, np.zeros(len(beta))
        if error is not None:
            more, by_eta, by_gamma, by_beta = error.terms(expected, weights, mode.score, spread)
            deviance, by_eta, slope = deviance + more, tilt + by_eta, slope + by_gamma

        # Those terms are not stationary in b, so the mode's own movement counts.
        solved = mode.covariance.solve(self._transposed @ by_eta)
        by_fixed = by_eta - mode.weights * (design @ (mode.covariance.prior @ solved))
        by_fixed -= 2 * mode.score
        by_beta = by_beta + self.fixed.T @ by_fixed
        if error is not None:
            by_beta -= error.slopes(by_fixed) / 2
        for level, span, extent in problem.layout.parts:
            own, other = (v[extent].reshape(-1, level.width) for v in (mode.pulls, solved))
            slope[span, span] += (other - own).T @ own
        gradient = np.append(by_beta, problem.components.derivative(slope))
        traces = problem.components.derivative(expected.block_sums)
        return State(point, float(deviance), gradient, traces, mode, tilt)

    def rough_hessian(self, state: State) -> FloatArray:
        """That of the working linear model, with the average information for θ."""
        problem, mode, covariance = self.problem, state.mode, state.mode.covariance
        weighted = self.fixed * mode.weights[:, None]
        projected = self._transposed @ weighted
        solved = covariance.solve(projected)
        corner = self.fixed.T @ weighted - projected.T @ (covariance.prior @ solved)
        moved = np.zeros((len(mode.pulls), problem.components.size))
        for level, span, extent in problem.layout.parts:
            own = mode.pulls[extent].reshape(-1, level.width)
            by_direction = own @ problem.components.directions[:, span, span]
            moved[extent] = by_direction.reshape(len(by_direction), -1).T
        side, average = solved.T @ moved, moved.T @ covariance.solve(covariance.gram @ moved)
        average += side.T @ np.linalg.solve(corner, side)  # so that profiling β leaves it definite
        return np.block([[2 * corner, 2 * side], [2 * side.T, (average + average.T) / 2]])
