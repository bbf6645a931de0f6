"""Orthogonal distance regression: ODRPACK finds the minimum, and Newton's method sharpens it.

ODRPACK converges linearly and stops some digits short. Deletion diagnostics are differences of
nearly equal fits, so they need those digits.
"""

from dataclasses import dataclass, replace

import numpy as np

from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.eiv.nonlinear.derivatives import differentiate
from lmmediag.eiv.nonlinear.expansion import Expansion
from lmmediag.support.arrays import FloatArray

MAXITER = 200
_NEWTON_STEPS = 50
_HALVINGS = 20
# Squared distances from the minimum, in standard errors: where to stop, and what to accept.
_AIM, _ACCEPT = 1e-16, 1e-7
_OUT_OF_DOMAIN = 1e100


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a search ended."""

    expansion: Expansion
    sum_of_squares: float
    converged: bool

    @property
    def beta(self) -> FloatArray:
        """The coefficients."""
        return self.expansion.beta

    @property
    def shift(self) -> FloatArray:
        """Fitted minus observed covariates."""
        return self.expansion.shift


class _Whitened:
    """The curve in ODRPACK's terms: independent unit errors, and data that are all zero.

    ODRPACK cannot correlate the response's error with the covariates', so the part of e that u
    predicts is moved into the function.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.root = np.linalg.cholesky(curve.ratio[1:, 1:])
        self.weight = np.sqrt(curve.precision[0, 0])
        self.carried = -curve.precision[0, 1:] / curve.precision[0, 0]
        self._at, self._first = b"", np.empty(0)

    def shift(self, delta: FloatArray) -> FloatArray:
        return delta.reshape(-1, self.curve.nobs)[: len(self.root)].T @ self.root.T

    def residual(self, delta: FloatArray, beta: FloatArray) -> FloatArray:
        shift = self.shift(delta)
        gap = self.curve.values(beta.copy(), shift) - self.curve.response - shift @ self.carried
        return np.clip(
            np.nan_to_num(gap * self.weight, nan=np.inf), -_OUT_OF_DOMAIN, _OUT_OF_DOMAIN
        )

    def _derivatives(self, delta: FloatArray, beta: FloatArray) -> FloatArray:
        point = beta.tobytes() + delta.tobytes()
        if point != self._at:
            first = differentiate(self.curve, beta.copy(), self.shift(delta), second=False).first
            self._at, self._first = point, np.where(np.isfinite(first), first, 0.0)
        return self._first

    def by_beta(self, delta: FloatArray, beta: FloatArray) -> FloatArray:
        return np.ascontiguousarray(self._derivatives(delta, beta)[:, : len(beta)].T * self.weight)

    def by_delta(self, delta: FloatArray, beta: FloatArray) -> FloatArray:
        if not self.curve.noisy:
            return np.zeros_like(delta)
        slopes = self._derivatives(delta, beta)[:, len(beta) :] - self.carried
        return np.ascontiguousarray((slopes @ self.root).T * self.weight)


def _odrpack(curve: Curve, start: FloatArray, maxiter: int) -> tuple[FloatArray, FloatArray]:
    from odrpack import odr_fit

    problem = _Whitened(curve)
    zeros = np.zeros((max(len(curve.noisy), 1), curve.nobs))
    with np.errstate(all="ignore"):
        # Scaling each unknown by its effect on the residuals makes the search free of units.
        effect = np.linalg.norm(problem.by_beta(zeros, start), axis=1)
        typical = np.sqrt(curve.nobs) * curve.spread * problem.weight
        found = odr_fit(
            problem.residual,
            zeros,
            np.zeros(curve.nobs),
            start,
            task="explicit-ODR" if curve.noisy else "OLS",
            jac_beta=problem.by_beta,
            jac_x=problem.by_delta,
            maxit=maxiter,
            scale_beta=np.where(effect > 0, effect, typical / np.where(start, abs(start), 1.0)),
            scale_delta=np.ones_like(zeros),
        )
    return found.beta, problem.shift(found.delta)


def _descend(
    at: Expansion, beta_step: FloatArray, shift_step: FloatArray, ceiling: float
) -> tuple[FloatArray, FloatArray] | None:
    """The first halving of a step that brings S under `ceiling`, if any does."""
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        beta, shift = at.beta + length * beta_step, at.shift + length * shift_step
        distances = at.curve.distances(beta, shift)
        if distances.sum() > ceiling:
            # A few rows that overshoot a bend need not hold back the others.
            cautious = at.shift + length * shift_step / 4
            other = at.curve.distances(beta, cautious)
            shift = np.where((other < distances)[:, None], cautious, shift)
            distances = np.minimum(other, distances)
        if distances.sum() <= ceiling:
            return beta, shift
    return None


def _off_the_ridges(at: Expansion) -> Expansion:
    """Move each true point that is not in a hollow of its row's distance towards one."""
    moves = at.ways_down() if at.smooth.all() else None
    if moves is None:
        return at
    shift, least = at.shift, at.curve.distances(at.beta, at.shift)
    moves *= np.sqrt(least)[:, None]
    for length in np.outer([1, -1], 0.5 ** np.arange(8)).flat:
        tried = at.shift + length * moves
        distances = at.curve.distances(at.beta, tried)
        shift = np.where((distances < least)[:, None], tried, shift)
        least = np.minimum(distances, least)
    return Expansion(at.curve, at.beta, shift)


def sharpen(
    curve: Curve,
    beta: FloatArray,
    shift: FloatArray,
    *,
    hold_beta: bool = False,
    maxiter: int = _NEWTON_STEPS,
) -> Solution:
    """Newton's method from a point near the minimum; over the shift alone if `hold_beta`."""
    at, rounding, previous = Expansion(curve, beta, shift), curve.rounding(), np.inf
    for remaining in range(maxiter, -1, -1):
        at = _off_the_ridges(at)
        total = float(curve.distances(at.beta, at.shift).sum())
        if not (at.smooth.all() and np.isfinite(total)):
            return Solution(at, total, converged=False)
        beta_step, shift_step, promised = at.newton_step(hold_beta=hold_beta)
        variance = total / curve.nobs
        close = promised <= _ACCEPT * variance + rounding
        if not remaining or (close and (promised <= _AIM * variance or promised > previous / 2)):
            break
        # Near the minimum the fall is lost in the rounding of S.
        noise = np.sqrt(total * rounding) + 1e-14 * total
        moved = _descend(at, beta_step, shift_step, total + noise)
        if moved is None:
            break
        at, previous = Expansion(curve, *moved, at if close else None), promised
    return Solution(at, total, converged=bool(close and (hold_beta or at.is_convex)))


def solve(curve: Curve, start: FloatArray, maxiter: int) -> Solution:
    """Minimize the sum of squared distances from a rough guess at β."""
    steps = min(maxiter, _NEWTON_STEPS)
    first = sharpen(curve, *_odrpack(curve, start, maxiter), maxiter=steps)
    if first.converged or not curve.noisy:
        return first
    # From a poor start the true covariates can wander off before β is near. Hold them at first.
    nearer, _ = _odrpack(replace(curve, noisy=(), ratio=curve.ratio[:1, :1]), start, maxiter)
    second = sharpen(curve, *_odrpack(curve, nearer, maxiter), maxiter=steps)
    return second if second.sum_of_squares < first.sum_of_squares else first
