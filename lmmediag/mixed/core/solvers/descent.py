"""The loop that both methods share: propose a step, shorten it until it helps, test for the end."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot, times
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.likelihood import Criterion, Evaluation
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray

_HALVINGS = 25
# Over a step this short the deviance changes by little more than its rounding error.
_SHORT_GAP = 1e-3
# The corrected likelihood is unbounded where Q reaches 0; an iteration this close is falling in.
_COLLAPSED = 1e-4
# A Q this small beside y'y is mostly rounding error, which can pass for a stationary point.
_VANISHED = 1e-12


class Solution(NamedTuple):
    """Where each data set's iteration ended."""

    theta: FloatArray
    state: Evaluation
    converged: BoolArray
    iterations: IntArray


class Proposal(NamedTuple):
    """A step for each member."""

    path: Callable[[float], FloatArray]  # θ after this fraction of the step
    gap: FloatArray  # the largest change that the whole step makes, over its natural scale


class Method(Protocol):
    """A rule for steps."""

    curved: bool  # whether it needs the Hessian

    def propose(self, members: IntArray, theta: FloatArray, state: Evaluation) -> Proposal:
        """The next step of these data sets."""


def natural_scale(components: Components, traces: FloatArray) -> FloatArray:
    """The size against which a change in each parameter counts: about γ + 1/(rows per group)."""
    first, second = components.variances_of
    traces = np.maximum(np.abs(traces), 1e-150)
    return components.n_groups / np.sqrt(traces[:, first] * traces[:, second])


def descend(
    criterion: Criterion, method: Method, start: FloatArray, *, maxiter: int, tol: float
) -> Solution:
    """Iterate every data set from its row of `start` until its step is below `tol`."""
    theta, count = start.copy(), len(start)
    state = criterion.evaluate(theta, np.arange(count), method.curved)
    converged, iterations = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    best_gap, stalls = np.full(count, np.inf), np.zeros(count, dtype=int)
    members = np.flatnonzero(np.isfinite(state.deviance))
    for iteration in range(maxiter + 1):
        if not members.size:
            break
        current = state if len(members) == count else state.take(members)
        proposal = method.propose(members, theta[members], current)
        gap = proposal.gap
        stalls[members] = (stalls[members] + 1) * (gap > 0.5 * best_gap[members])
        best_gap[members] = np.minimum(best_gap[members], gap)
        # A step this small that no longer shrinks is the gradient's rounding, which grows with Γ.
        rounding = gap < np.minimum(1e-6 + 1e-9 * theta[members].max(axis=1, initial=0.0), 1e-2)
        done = (gap <= tol) | (rounding & (stalls[members] >= 3))
        going = ~done & (gap < np.inf)
        if done.any():
            converged[members[done]] = True
            _land(criterion, members[done], proposal.path(1.0)[done], theta, state)
        if criterion.problem.noise.n_parts:
            uncorrected = dot(times(current.cross_products, current.weights), current.weights)
            going &= current.quadratic > _COLLAPSED * uncorrected
        if iteration == maxiter or not going.any():
            break
        moved = _line_search(criterion, proposal, members, np.flatnonzero(going), theta, state)
        converged[members[going & ~moved & rounding]] = True
        members = members[moved]
        iterations[members] += 1
    converged &= state.quadratic > _VANISHED * criterion.sums.totals[:, -1, -1]
    theta = criterion.problem.components.snapped(criterion.effective(theta))
    return Solution(theta, state, converged, iterations)


def _land(
    criterion: Criterion, members: IntArray, after: FloatArray, theta: FloatArray, state: Evaluation
) -> None:
    """Take the last step, too small to matter, only where it puts Γ on its boundary."""
    lands = np.less(*criterion.problem.components.rank(np.array([after, theta[members]])))
    if lands.any():
        theta[members[lands]] = after[lands]
        state.put(
            members[lands], criterion.evaluate(after[lands], members[lands], state.hessian.size > 0)
        )


def _line_search(
    criterion: Criterion,
    proposal: Proposal,
    members: IntArray,
    pending: IntArray,
    theta: FloatArray,
    state: Evaluation,
) -> BoolArray:
    """Halve the pending steps until they help, writing into `theta` and `state`. Says which did."""
    moved = np.zeros(len(members), dtype=bool)
    for halving in range(_HALVINGS):
        chosen, trial = members[pending], proposal.path(0.5**halving)[pending]
        outcome = criterion.evaluate(trial, chosen, state.hessian.size > 0)
        # Integrating the gradient also serves penalized fits, whose equations minimize nothing.
        helps = dot(outcome.gradient + state.gradient[chosen], trial - theta[chosen]) <= 0
        if criterion.penalty is None:
            helps &= proposal.gap[pending] < _SHORT_GAP
            helps |= outcome.deviance <= state.deviance[chosen]
        helps &= np.isfinite(outcome.deviance)
        theta[chosen[helps]] = trial[helps]
        moved[pending[helps]] = True
        if helps.all():
            state.put(chosen, outcome)
            break
        state.put(chosen[helps], outcome.take(helps))
        pending = pending[~helps]
    return moved
