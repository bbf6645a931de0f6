"""Correct an approximate Hessian from the gradient, which is always exact."""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot, times, transpose
from lmmediag.mixed.core.likelihood import Criterion, Evaluation
from lmmediag.mixed.core.solvers.descent import natural_scale
from lmmediag.support.arrays import FloatArray, IntArray

# A secant across a longer move, in units of the natural scale, says little about the curvature.
_LOCAL_MOVE = 0.01
# A fit that is still moving after this many steps is one that the approximation does not suit.
_PATIENCE, _SETTLED = 6, 1e-5
_DIFFERENCE = 1e-6


class Mender:
    """Learns the error from each short move, and takes differences where that is not enough."""

    def __init__(self, criterion: Criterion, count: int) -> None:
        self._criterion, self._components = criterion, criterion.problem.components
        size, self._steps = self._components.size, 0
        self._theta, self._gradient = np.full((2, count, size), np.nan)
        self._hessian, self._error = np.zeros((2, count, size, size))

    def mend(
        self, members: IntArray, theta: FloatArray, state: Evaluation, axes: FloatArray
    ) -> FloatArray:
        """The Hessian, made to agree with the last move by Powell's symmetric update."""
        move, error = theta - self._theta[members], self._error[members]
        weighted = move / natural_scale(self._components, state.traces) ** 2
        length = dot(weighted, move)
        is_local = (length > 1e-16) & (length < _LOCAL_MOVE**2)
        middle = (state.hessian + self._hessian[members]) / 2 + error
        missed = state.gradient - self._gradient[members] - times(middle, move)
        weighted /= np.where(is_local, length, 1.0)[:, None]
        half = (missed - dot(missed, move)[:, None] * weighted / 2)[:, :, None] * weighted[:, None]
        kept = np.where((length <= 1e-16)[:, None, None], error, 0.0)
        error = np.where(is_local[:, None, None], error + half + transpose(half), kept)
        self._steps += 1
        slow = np.flatnonzero(length > _SETTLED**2)
        if self._steps > _PATIENCE and slow.size:
            exact = self._differences(members[slow], theta[slow], state.gradient[slow], axes[slow])
            error[slow] = exact - state.hessian[slow]
        self._theta[members], self._gradient[members] = theta, state.gradient
        self._hessian[members], self._error[members] = state.hessian, error
        return state.hessian + error

    def _differences(
        self, members: IntArray, theta: FloatArray, gradient: FloatArray, axes: FloatArray
    ) -> FloatArray:
        """Each move adds variance along one axis or the sum of two, so it never leaves the cone."""
        rows, columns = self._components.rows, self._components.columns
        vectors = transpose(axes[:, :, rows] + axes[:, :, columns]) / 2
        moves = _DIFFERENCE * vectors[:, :, rows] * vectors[:, :, columns]
        after = [
            self._criterion.evaluate(theta + m, members).gradient for m in moves.swapaxes(0, 1)
        ]
        hessian = np.linalg.solve(moves, np.stack(after, axis=1) - gradient[:, None])
        return (hessian + transpose(hessian)) / 2
