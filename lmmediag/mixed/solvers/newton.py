"""Newton's method on the symmetric square root of Γ, where the boundary is an ordinary point."""

from __future__ import annotations

import numpy as np

from lmmediag._typing import FloatArray, IntArray
from lmmediag.mixed.algebra.stacks import times, transpose
from lmmediag.mixed.likelihood import Criterion, Evaluation
from lmmediag.mixed.solvers.descent import natural_scale

_DIFFERENCE = 1e-6
_LONGEST_STEP = 1.0
_LEAVE_SADDLE = 0.25
# After a step this short the Hessian has hardly changed, and is used again.
_REUSE_BELOW = 0.02


class Newton:
    """The `Method` for any random terms. The Hessian is differenced from the exact gradient."""

    def __init__(self, criterion: Criterion, count: int) -> None:
        self._criterion = criterion
        self._components = criterion.problem.components
        size = self._components.size
        self._hessian = np.zeros((count, size, size))
        self._last_length = np.full(count, np.inf)

    def coordinates(self, theta: FloatArray) -> FloatArray:
        """The entries of Γ's square root."""
        return self._components.root(theta)

    def parameters(self, point: FloatArray) -> FloatArray:
        """θ."""
        return self._components.square(point)

    def propose(self, members: IntArray, point: FloatArray, state: Evaluation) -> FloatArray:
        """Newton's step, turned downhill wherever the curvature is negative."""
        scale = np.sqrt(natural_scale(self._components, state.traces))
        gradient = self._in_root(point, state.gradient)
        last = self._last_length[members]
        stale = last > _REUSE_BELOW
        step = np.zeros(point.shape)
        if not stale.all():
            step = _scaled_step(self._hessian[members], gradient, scale)
            stale |= np.abs(step).max(axis=1) > 0.2 * last
        if stale.any():
            self._hessian[members[stale]] = self._difference(
                members[stale], point[stale], gradient[stale], scale[stale]
            )
            step = _scaled_step(self._hessian[members], gradient, scale)
        self._last_length[members] = np.abs(step).max(axis=1)
        return step * scale

    def _in_root(self, point: FloatArray, gradient: FloatArray) -> FloatArray:
        return times(transpose(self._components.root_jacobian(point)), gradient)

    def _difference(
        self, members: IntArray, point: FloatArray, gradient: FloatArray, scale: FloatArray
    ) -> FloatArray:
        size = point.shape[1]
        steps = _DIFFERENCE * scale
        nearby = point[:, None] + steps[:, None] * np.eye(size)
        slopes = np.empty(nearby.shape)
        # Small problems go in one batch; large ones, whose factors fill memory, one at a time.
        layout = self._criterion.problem.layout
        together = size if layout.n_columns * len(members) < 2000 else 1
        for start in range(0, size, together):
            points = nearby[:, start : start + together].reshape(-1, size)
            state = self._criterion.evaluate(self.parameters(points), np.repeat(members, together))
            slopes[:, start : start + together] = self._in_root(points, state.gradient).reshape(
                len(members), together, size
            )
        hessian = np.nan_to_num((slopes - gradient[:, None]) / steps[:, :, None])
        return (hessian + transpose(hessian)) / 2


def _scaled_step(hessian: FloatArray, gradient: FloatArray, scale: FloatArray) -> FloatArray:
    curvatures, axes = np.linalg.eigh(hessian * scale[:, :, None] * scale[:, None, :])
    largest = np.abs(curvatures).max(axis=1, keepdims=True) + 1e-300
    slopes = times(transpose(axes), gradient * scale)
    lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), 1e-12 * largest)
    # A zero variance has zero slope in these coordinates, so a saddle there needs a push.
    saddle = curvatures < -1e-3
    lengths = np.minimum(np.maximum(lengths, _LEAVE_SADDLE * saddle), _LONGEST_STEP)
    return times(axes, np.where(slopes > 0, -lengths, lengths))
