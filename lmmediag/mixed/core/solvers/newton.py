"""Newton's method on a triangular factor of Γ, for which the boundary is an ordinary point.

The factor is taken along Γ's own axes, largest first. Fixed axes would put the optimum in a
narrow curved valley whenever a correlation is near ±1 or the variances differ greatly.
"""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import times, transpose
from lmmediag.mixed.core.likelihood import Criterion, Evaluation
from lmmediag.mixed.core.solvers.descent import Proposal
from lmmediag.support.arrays import FloatArray, IntArray

_DIFFERENCE = 1e-5
_LONGEST_STEP = 1.0
_LEAVE_SADDLE = 0.25
# After a step this short the Hessian has hardly changed, and is used again.
_REUSE_BELOW = 0.02


class Newton:
    """The `Method` for any random terms. The Hessian is differenced from the exact gradient.

    Γ = FF' with F = axes @ L, where a *point* holds the lower triangle of L with each row divided
    by its natural scale. The scales are folded into the axes.
    """

    def __init__(self, criterion: Criterion, count: int) -> None:
        self._criterion = criterion
        self._components = components = criterion.problem.components
        self._axes = np.zeros((count, *components.directions.shape[1:]))
        self._points = np.zeros((count, components.size))
        self._inverse = np.zeros((count, components.size, components.size))
        self._expected = np.full((count, components.size), np.nan)  # θ after the whole last step
        self._last_length = np.full(count, np.inf)

    def _lower(self, points: FloatArray) -> FloatArray:
        return np.tril(self._components.matrix(points))

    def _square(self, factor: FloatArray) -> FloatArray:
        return self._components.entries(factor @ transpose(factor))

    def _slopes(self, axes: FloatArray, points: FloatArray, gradient: FloatArray) -> FloatArray:
        """The gradient with respect to the points, from that with respect to θ."""
        doubled = self._components.matrix(gradient * (1.0 + self._components.is_variance))
        return self._components.entries(transpose(axes) @ doubled @ axes @ self._lower(points))

    def propose(self, members: IntArray, theta: FloatArray, state: Evaluation) -> Proposal:
        """Newton's step, turned downhill wherever the curvature is negative."""
        last = self._last_length[members]
        fresh = (last <= _REUSE_BELOW) & (theta == self._expected[members]).all(axis=1)
        step = np.zeros(theta.shape)
        if fresh.any():
            slopes = self._slopes(self._axes[members], self._points[members], state.gradient)
            step = -times(self._inverse[members], slopes)
            fresh &= np.abs(step).max(axis=1) <= 0.2 * last
        if not fresh.all():
            stale = ~fresh
            self._anchor(members[stale], theta[stale], state.traces[stale])
            step[stale] = self._full_step(members[stale], state.gradient[stale])

        axes, before, move = (
            self._axes[members],
            self._lower(self._points[members]),
            self._lower(step),
        )
        self._points[members] += step
        self._expected[members] = self._square(axes @ (before + move))
        self._last_length[members] = np.abs(step).max(axis=1)
        gap = np.abs(self._square(before + move) - self._square(before)).max(axis=1)
        return Proposal(lambda fraction: self._square(axes @ (before + fraction * move)), gap)

    def _anchor(self, members: IntArray, theta: FloatArray, traces: FloatArray) -> None:
        components = self._components
        gamma = components.matrix(theta)
        sums = components.matrix(traces / (2.0 - components.is_variance))
        axes, lower = np.zeros((2, *gamma.shape))
        for block in components.blocks:
            place = (slice(None), block.slots, block.slots)
            values, vectors = np.linalg.eigh(gamma[place])
            values, vectors = np.maximum(values[:, ::-1], 0.0), vectors[:, :, ::-1]
            along = np.abs((vectors * (sums[place] @ vectors)).sum(axis=1)) + 1e-150
            scales = np.sqrt(components.layout.levels[block.level].size / along)
            axes[place] = vectors * scales[:, None, :]
            lower[place] = (np.sqrt(values) / scales)[:, :, None] * np.eye(values.shape[1])
        self._axes[members], self._points[members] = axes, components.entries(lower)

    def _full_step(self, members: IntArray, gradient: FloatArray) -> FloatArray:
        slopes = self._slopes(self._axes[members], self._points[members], gradient)
        curvatures, directions = np.linalg.eigh(self._hessian(members, slopes))
        sizes = np.maximum(np.abs(curvatures), 1e-8)
        self._inverse[members] = (directions / sizes[:, None, :]) @ transpose(directions)
        along = times(transpose(directions), slopes)
        # A zero variance has zero slope in these coordinates, so a saddle there needs a push.
        lengths = np.clip(
            np.abs(along) / sizes, _LEAVE_SADDLE * (curvatures < -1e-3), _LONGEST_STEP
        )
        return times(directions, np.where(along > 0, -lengths, lengths))

    def _hessian(self, members: IntArray, slopes: FloatArray) -> FloatArray:
        count, size = slopes.shape
        nearby = self._points[members][:, None] + _DIFFERENCE * np.eye(size)
        moved = np.empty(nearby.shape)
        # Small problems go in one batch; large ones, whose factors fill memory, one at a time.
        together = size if self._components.layout.n_columns * count < 2000 else 1
        repeated = np.repeat(members, together)
        axes = self._axes[repeated]
        for start in range(0, size, together):
            points = nearby[:, start : start + together].reshape(-1, size)
            state = self._criterion.evaluate(self._square(axes @ self._lower(points)), repeated)
            found = self._slopes(axes, points, state.gradient)
            moved[:, start : start + together] = found.reshape(count, together, size)
        hessian = np.nan_to_num((moved - slopes[:, None]) / _DIFFERENCE)
        return (hessian + transpose(hessian)) / 2
