"""Choose starting values, run a method, and tell a hard fit from an impossible one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmmediag.mixed.core.algebra.sums import Sums
from lmmediag.mixed.core.likelihood import Criterion, Penalty
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.solvers.descent import Method, Solution, descend, natural_scale
from lmmediag.mixed.core.solvers.mending import Mender
from lmmediag.mixed.core.solvers.newton import Newton
from lmmediag.mixed.core.solvers.start import cold_start
from lmmediag.mixed.core.solvers.zare import Zare
from lmmediag.support.arrays import FloatArray

_BISECTIONS = 10


@dataclass(frozen=True, eq=False)
class Settings:
    """How a model is fitted. Refits use the same."""

    reml: bool
    method: str
    maxiter: int
    tol: float
    penalty: Penalty | None = None
    identified: FloatArray | None = None  # see `Criterion`

    def criterion(self, problem: Problem, sums: Sums | None = None) -> Criterion:
        """The criterion for all of the problem's rows, or for variants of them."""
        sums = problem.sums if sums is None else sums
        return Criterion(problem, sums, self.reml, self.penalty, identified=self.identified)


def solve(criterion: Criterion, settings: Settings, start: FloatArray) -> Solution:
    """Run the chosen method on each data set, from its row of `start`."""
    components = criterion.problem.components
    method: Method = Zare(components, len(start))
    if settings.method == "newton" and components.size:
        mender = None if criterion.has_exact_hessian else Mender(criterion, len(start))
        method = Newton(components, mender)
    return descend(criterion, method, start, maxiter=settings.maxiter, tol=settings.tol)


def solve_problem(
    problem: Problem, settings: Settings, start: FloatArray | None = None
) -> tuple[Solution, float]:
    """Fit one data set. Also gives the share of the stated error at which that solution holds.

    A share below 1 means that there is no proper maximum with all of the error.
    """
    criterion = settings.criterion(problem)
    first = cold_start(criterion) if start is None else start[None, :]
    solution = solve(criterion, settings, first)
    if solution.converged[0] and settings.penalty is None:
        solution = _look_inside(criterion, settings, solution)
    if solution.converged[0] or not problem.noise.n_parts:
        return solution, 1.0
    followed, share = follow_error(problem.with_error_scaled, settings)
    ran_out = solution.iterations[0] >= settings.maxiter
    if not followed.converged[0] or (share == 1.0 and ran_out):
        return solution, 1.0
    return followed, share


def _look_inside(criterion: Criterion, settings: Settings, solution: Solution) -> Solution:
    """A long step can pass over an interior maximum to a lower one at zero, so try from nearby."""
    components = criterion.problem.components
    at_zero = components.is_variance & (solution.theta == 0)
    if not at_zero.any():
        return solution
    start = solution.theta + at_zero * natural_scale(components, solution.state.traces)
    other = solve(criterion, settings, start)
    gain = solution.state.deviance[0] - other.state.deviance[0]
    return other if other.converged[0] and gain > 1e-6 else solution


def follow_error(
    at_share: Callable[[float], Problem], settings: Settings
) -> tuple[Solution, float]:
    """Raise the error's share from 0 towards 1, for as long as a proper maximum exists."""
    # A short iteration limit of the caller's must not be mistaken for a missing maximum.
    settings = replace(settings, maxiter=max(settings.maxiter, 100))
    criterion = settings.criterion(at_share(0.0))
    best = solve(criterion, settings, cold_start(criterion))
    low, high, refined = 0.0, 1.0, 0
    if not best.converged[0]:
        return best, low

    def attempt(share: float) -> Solution:
        return solve(settings.criterion(at_share(share)), settings, best.theta)

    # Only halvings after the first success count, so a wildly large variance is bracketed too.
    while refined < _BISECTIONS and high > 1e-100:
        middle = (low + high) / 2
        solution = attempt(middle)
        if solution.converged[0]:
            low, best = middle, solution
        else:
            high = middle
        refined += low > 0
        # A start can be improper where a maximum exists, so try the whole error from nearer by.
        if solution.converged[0] and (whole := attempt(1.0)).converged[0]:
            return whole, 1.0
    return best, low


def resolve(criterion: Criterion, settings: Settings, start: FloatArray, count: int) -> Solution:
    """Fit `count` variants of a data set, starting from that data set's own θ."""
    solution = solve(criterion, settings, np.tile(start, (count, 1)))
    # With error, the start itself may be improper for a variant that does have a maximum.
    for other in (0.3 * start, 0.0 * start, 3.0 * start):
        failed = np.flatnonzero(~solution.converged)
        if not (failed.size and criterion.problem.noise.n_parts and start.any()):
            break
        again = solve(criterion.take(failed), settings, np.tile(other, (len(failed), 1)))
        mended, found = failed[again.converged], np.flatnonzero(again.converged)
        solution.theta[mended], solution.converged[mended] = again.theta[found], True
        solution.state.put(mended, again.state.take(found))
    return solution
