"""The loop that both methods share: propose a step, shorten it until it helps, test for the end."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from lmmediag._typing import BoolArray, FloatArray, IntArray
from lmmediag.mixed.algebra.stacks import dot, times
from lmmediag.mixed.components import Components
from lmmediag.mixed.likelihood import Criterion, Evaluation

_HALVINGS = 25
# Steps this small that no longer shrink are rounding error in the gradient.
_ROUNDING_GAP = 1e-5
# The corrected likelihood is unbounded where Q reaches 0; an iteration this close is falling in.
_COLLAPSED = 1e-4


class Solution(NamedTuple):
    """Where each data set's iteration ended."""

    theta: FloatArray
    state: Evaluation
    converged: BoolArray
    iterations: IntArray


class Method(Protocol):
    """A rule for steps, in coordinates of its own."""

    def coordinates(self, theta: FloatArray) -> FloatArray:
        """Its coordinates for θ."""

    def parameters(self, point: FloatArray) -> FloatArray:
        """θ for its coordinates."""

    def propose(self, members: IntArray, point: FloatArray, state: Evaluation) -> FloatArray:
        """The full step from each member's point."""


def natural_scale(components: Components, traces: FloatArray) -> FloatArray:
    """The size against which a change in each parameter counts: about γ + 1/(rows per group)."""
    first, second = components.variances_of
    traces = np.maximum(np.abs(traces), 1e-150)
    return components.n_groups / np.sqrt(traces[:, first] * traces[:, second])


def descend(
    criterion: Criterion, method: Method, start: FloatArray, *, maxiter: int, tol: float
) -> Solution:
    """Iterate every data set from its row of `start` until its step is below `tol`."""
    components = criterion.problem.components
    point = method.coordinates(start.copy())
    count = len(point)
    state = criterion.evaluate(method.parameters(point), np.arange(count))
    converged, iterations = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    best_gap, stalls = np.full(count, np.inf), np.zeros(count, dtype=int)
    members = np.flatnonzero(np.isfinite(state.deviance))
    for iteration in range(maxiter + 1):
        if not members.size:
            break
        here, current = point[members], state.take(members)
        step = method.propose(members, here, current)
        change = method.parameters(here + step) - method.parameters(here)
        gap = np.abs(change / natural_scale(components, current.traces)).max(axis=1, initial=0.0)
        stalls[members] = (stalls[members] + 1) * (gap > 0.5 * best_gap[members])
        best_gap[members] = np.minimum(best_gap[members], gap)
        done = (gap <= tol) | ((gap < _ROUNDING_GAP) & (stalls[members] >= 3))
        converged[members] = done
        # The last step is too small to change the state, but lands a zero variance on zero.
        point[members[done]] += step[done]
        uncorrected = dot(times(current.cross_products, current.weights), current.weights)
        going = ~done & np.isfinite(gap) & (current.quadratic > _COLLAPSED * uncorrected)
        members, step, gap = members[going], step[going], gap[going]
        if members.size and iteration < maxiter:
            moved = _line_search(criterion, method, members, step, point, state)
            iterations[members] += moved
            converged[members] = ~moved & (gap < _ROUNDING_GAP)
            members = members[moved]
    return Solution(components.snapped(method.parameters(point)), state, converged, iterations)


def _line_search(
    criterion: Criterion,
    method: Method,
    members: IntArray,
    step: FloatArray,
    point: FloatArray,
    state: Evaluation,
) -> BoolArray:
    """Halve each step until it helps, writing into `point` and `state`. Says which members moved."""
    moved = np.zeros(len(members), dtype=bool)
    pending = np.arange(len(members))
    nobs = criterion.problem.nobs
    for halving in range(_HALVINGS):
        chosen = members[pending]
        trial = point[chosen] + step[pending] * 0.5**halving
        theta = method.parameters(trial)
        outcome = criterion.evaluate(theta, chosen)
        if criterion.penalty is None:
            rise = outcome.deviance - state.deviance[chosen]
        else:
            # A penalized fit solves equations that minimize nothing, so integrate them instead.
            slope = (outcome.gradient + state.gradient[chosen]) / 2
            rise = dot(slope, theta - method.parameters(point[chosen]))
        rounding = 1e-13 * nobs * (1.0 + nobs / state.quadratic[chosen])
        helps = np.isfinite(outcome.deviance) & (rise <= rounding)
        point[chosen[helps]] = trial[helps]
        state.put(chosen[helps], outcome if helps.all() else outcome.take(helps))
        moved[pending[helps]] = True
        pending = pending[~helps]
        if not pending.size:
            break
    return moved
