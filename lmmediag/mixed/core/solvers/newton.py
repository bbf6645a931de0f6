"""Newton's method on a triangular factor of Γ, for which the boundary is an ordinary point.

The factor is taken along Γ's own axes, largest first. Fixed axes would put the optimum in a
narrow curved valley whenever a correlation is near ±1 or the variances differ greatly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lmmediag.mixed.core.algebra.stacks import transpose
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.likelihood import Evaluation
from lmmediag.mixed.core.solvers.descent import Proposal
from lmmediag.mixed.core.solvers.mending import Mender
from lmmediag.support.arrays import FloatArray, IntArray

_LONGEST_STEP = 1.0
_LEAVE_SADDLE = 0.25


class Newton:
    """The `Method` for any random terms.

    Γ = FF' with F = axes @ L, where a *point* holds the lower triangle of L with each row divided
    by its natural scale. The scales are folded into the axes.
    """

    curved = True

    def __init__(self, components: Components, mender: Mender | None = None) -> None:
        self._components, self._mender = components, mender
        self._same_column = components.columns[:, None] == components.columns

    def propose(self, members: IntArray, theta: FloatArray, state: Evaluation) -> Proposal:
        """Newton's step, turned downhill wherever the curvature is negative."""
        mender = self._mender
        mend = None if mender is None else partial(mender.mend, members, theta, state)
        return self.step(theta, state.gradient, state.traces, mend or (lambda _: state.hessian))

    def step(
        self,
        theta: FloatArray,
        gradient: FloatArray,
        traces: FloatArray,
        curvature: Callable[[FloatArray], FloatArray],
    ) -> Proposal:
        """The same for any criterion. `curvature` gives its Hessian in θ, and is told the axes."""
        components = self._components
        rows, columns = components.rows, components.columns
        axes, sizes = self._anchor(theta, traces)
        factor = axes * sizes[:, None, :]
        doubled = (
            transpose(axes) @ components.matrix(gradient * (1.0 + components.is_variance)) @ axes
        )
        slopes = doubled[:, rows, columns] * sizes[:, columns]
        by_row, by_column = axes[:, :, rows], factor[:, :, columns]
        jacobian = by_row[:, rows] * by_column[:, columns] + by_column[:, rows] * by_row[:, columns]
        hessian = transpose(jacobian) @ curvature(axes) @ jacobian
        hessian += doubled[:, rows[:, None], rows] * self._same_column
        move = np.zeros(axes.shape)
        move[:, rows, columns] = _step(slopes, np.where(np.isfinite(hessian), hessian, 0.0))
        half = (move / 2 + sizes[:, :, None] * np.eye(sizes.shape[1])) @ transpose(move)
        gap, move = np.abs(half + transpose(half)).max(axis=(1, 2)), axes @ move

        def path(fraction: float) -> FloatArray:
            moved = factor + fraction * move
            return components.entries(moved @ transpose(moved))

        return Proposal(path, gap)

    def _anchor(self, theta: FloatArray, traces: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The axes, and the diagonal of L."""
        components = self._components
        gamma = components.matrix(theta)
        sums = components.matrix(traces / (2.0 - components.is_variance))
        axes, sizes = np.zeros(gamma.shape), np.zeros(gamma.shape[:2])
        for block in components.blocks:
            place = (slice(None), block.slots, block.slots)
            values, vectors = np.linalg.eigh(gamma[place])
            values, vectors = np.maximum(values[:, ::-1], 0.0), vectors[:, :, ::-1]
            along = np.abs((vectors * (sums[place] @ vectors)).sum(axis=1)) + 1e-150
            scales = np.sqrt(components.layout.levels[block.level].size / along)
            axes[place], sizes[:, block.slots] = (
                vectors * scales[:, None, :],
                np.sqrt(values) / scales,
            )
        return axes, sizes


def _step(slopes: FloatArray, hessian: FloatArray) -> FloatArray:
    curvatures, directions = np.linalg.eigh(hessian)
    along = (slopes[:, None] @ directions)[:, 0]
    lengths = np.abs(along) / np.maximum(np.abs(curvatures), 1e-8)
    # A zero variance has zero slope in these coordinates, so a saddle there needs a push.
    lengths = np.minimum(np.maximum(lengths, _LEAVE_SADDLE * (curvatures < -1e-3)), _LONGEST_STEP)
    return (directions @ np.where(along > 0, -lengths, lengths)[:, :, None])[:, :, 0]
