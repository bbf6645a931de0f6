"""Zare's fixed-point iteration for independent variance components, accelerated.

The plain iteration multiplies γ by ρ = 1 − gradient/trace, a step of γ(ρ − 1) that crawls as γ
nears zero. Stretched to (γ + 1/group size)(ρ − 1) it has the same fixed points, is exact for a
balanced one-way design at known σ², and reaches zero, where the sign of the score decides whether
γ stays. Broyden's secant update then extrapolates the stretched map.
"""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot, times, transpose
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.likelihood import Evaluation
from lmmediag.mixed.core.solvers.descent import Proposal, natural_scale
from lmmediag.support.arrays import FloatArray, IntArray

# A secant across a longer move, in units of the natural scale, says little about the slope here.
_LOCAL_MOVE = 1.0


def zare_step(
    components: Components, theta: FloatArray, gradient: FloatArray, scale: FloatArray
) -> FloatArray:
    """The stretched step for the variances, stopped at zero. Covariances do not move."""
    step = np.maximum(-gradient * scale**2 / components.n_groups, -theta)
    return step * components.is_variance


class Zare:
    """The `Method` for models whose random terms each have one column."""

    curved = False

    def __init__(self, components: Components, count: int) -> None:
        self._components = components
        self._identity = np.eye(components.size)
        self._extrapolation = np.tile(self._identity, (count, 1, 1))
        self._last_theta = np.full((count, components.size), np.nan)
        self._last_step = np.zeros((count, components.size))

    def propose(self, members: IntArray, theta: FloatArray, state: Evaluation) -> Proposal:
        """The extrapolated step, or the plain one where that would not go downhill."""
        scale = natural_scale(self._components, state.traces)
        plain = zare_step(self._components, theta, state.gradient, scale)
        extrapolation = self._learn(members, theta, plain, scale)
        step = np.maximum(times(extrapolation, plain), -theta)
        step = np.where(plain == -theta, plain, step)
        uphill = ~(dot(step, state.gradient) < 0.05 * dot(plain, state.gradient))
        extrapolation[uphill] = self._identity
        step[uphill] = plain[uphill]
        self._extrapolation[members] = extrapolation
        self._last_theta[members], self._last_step[members] = theta, plain
        gap = np.abs(step / scale).max(axis=1, initial=0.0)
        return Proposal(lambda fraction: theta + fraction * step, gap)

    def _learn(
        self, members: IntArray, theta: FloatArray, plain: FloatArray, scale: FloatArray
    ) -> FloatArray:
        extrapolation = self._extrapolation[members]
        moved = theta - self._last_theta[members]
        predicted = times(extrapolation, self._last_step[members] - plain)
        weighted = moved / scale**2
        overlap = dot(weighted, predicted)
        length = dot(weighted, moved)
        usable = (overlap > 1e-3 * length) & (length < _LOCAL_MOVE)
        row = times(transpose(extrapolation), weighted) / np.where(usable, overlap, 1.0)[:, None]
        updated = extrapolation + (moved - predicted)[:, :, None] * row[:, None, :]
        return np.where(usable[:, None, None], updated, self._identity)
