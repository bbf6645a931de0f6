"""From a design to its estimates and working linear model, or to why there are none."""

from dataclasses import replace
from typing import Any

import numpy as np

from lmmediag.exceptions import ConvergenceWarning, ErrorVarianceError, FitError, LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.table.weights import Weights
from lmmediag.generalized.core.families import FAMILIES
from lmmediag.generalized.core.laplace import Laplace, State
from lmmediag.generalized.core.solver import SeparationError, Solution, cold_start, solve
from lmmediag.generalized.response import counts
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import with_response
from lmmediag.mixed.core.problem import build_problem
from lmmediag.mixed.record import FitRecord, problem_of
from lmmediag.support.arrays import FloatArray
from lmmediag.support.warn import warn_at_caller
from lmmediag.support.wording import listing

_LEAST_WEIGHT = 1e-12  # of the mean


def criterion_of(design: Design, n_agq: int) -> Laplace:
    """In standardized units."""
    if n_agq > 1 and not (len(design.random) == 1 and design.random[0].values is None):
        raise LmmediagError(
            "Quadrature needs a single random intercept, as in (1|g). Leave out n_agq= to use "
            "Laplace's approximation."
        )
    unused = np.sin(np.arange(1.0, len(design.endog) + 1) ** 2)  # a response that nothing fits
    problem = build_problem(unused, design.exog, design.exog_root, design.random, design.errors)
    offset = 0.0 if design.offset is None else design.offset
    return Laplace(problem, FAMILIES[str(design.link)], *counts(design), offset, n_agq)


def _separation(design: Design, criterion: Laplace, direction: FloatArray) -> FitError:
    sizes = np.abs(criterion.problem.transform[:-1, :-1] @ direction) * design.exog.std(axis=0)
    names = [name for name, size in zip(design.names, sizes) if size >= 0.1 * sizes.max()]
    cause = (
        "the counts are all zero" if design.link == "log" else "the response is predicted exactly"
    )
    return FitError(
        f"No finite estimate exists, because {cause} in part of the design (separation). The cause "
        f"lies in {listing(names)}: remove the term, merge sparse levels, or make them random."
    )


def _too_much_error(design: Design) -> ErrorVarianceError:
    errors = design.errors
    sizes = [f"{v:.4g} for {s.name!r}" for s, v in zip(errors.sources, errors.mean_variances)]
    return ErrorVarianceError(
        f"The error variance, {' and '.join(sizes)}, is too large for these data: the "
        "corrected score has no root. Check that it is a variance, in the covariate's "
        "units. To see what the error does, fit with a smaller var= and call "
        "me_sensitivity()."
    )


def _attempt(criterion: Laplace, start: FloatArray, options: FitOptions) -> Solution | None:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return solve(criterion, start, options.maxiter, options.tol)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def estimate(design: Design, criterion: Laplace, options: FitOptions) -> Solution:
    """Under error the corrected deviance has only a local minimum, sought from the naive one."""
    problem = criterion.problem
    try:
        start = cold_start(criterion)
    except SeparationError as error:
        raise _separation(design, criterion, error.args[0]) from None
    solution = _attempt(criterion, start, options)
    # A short iteration limit of the caller's must not be mistaken for a missing minimum.
    stands = solution and (solution.converged or solution.iterations == options.maxiter < 30)
    for share in (0.0, 0.5, 0.8, 1.0) if problem.noise.n_parts and not stands else ():
        solution = _attempt(
            replace(criterion, problem=problem.with_error_scaled(share)), start, options
        )
        if solution is None or not solution.converged:
            raise _too_much_error(design)
        start = solution.state.point
    if solution is None:
        raise FitError(
            "The likelihood cannot be evaluated. Check the offset and the covariates for gross "
            "values, or simplify the random terms."
        )
    if not solution.converged:
        warn_at_caller(
            f"The fit did not converge in {solution.iterations} iterations. Raise maxiter, or "
            "simplify the random terms.",
            ConvergenceWarning,
        )
    return solution


def with_scale(fit: Fit, variance: float) -> Fit:
    """The same fit with σ², in the caller's units, known and not estimated."""
    quadratic: Any = variance * fit.freedom / fit.problem.unit**2
    return replace(fit, state=fit.state._replace(quadratic=quadratic))


def working_model(
    design: Design, criterion: Laplace, state: State, options: FitOptions
) -> FitRecord:
    """The weighted linear mixed model that has the same estimates: the augmented model.

    Its response takes in the log-determinant's slope, so that deleting from it is one step on the
    Laplace criterion and not on the h-likelihood alone.
    """
    p, mode = criterion.problem.n_fixed, state.mode
    weights = criterion.family.weights(criterion.trials, mode.eta)[0]
    weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
    response = criterion.fixed @ state.point[:p] + criterion.problem.layout.design @ mode.effects
    response += (mode.score - state.tilt / 2) / weights
    params = criterion.problem.transform[:-1, :-1] @ state.point[:p]
    theta, options = state.point[p:] * weights.mean(), replace(options, cluster=None)

    def linear(endog: FloatArray) -> FitRecord:
        own = replace(design, endog=endog, offset=None, weights=Weights(weights, None, 0))
        problem = problem_of(own)
        return FitRecord(
            own, with_scale(Fit.at(problem, options.settings(problem), theta), 1.0), options
        )

    found = linear(response)
    if not found.fit.problem.noise.n_parts:
        return found
    # The two corrections differ at second order. Move the response so that the estimates agree.
    fit, problem = found.fit, found.fit.problem
    if np.linalg.eigvalsh(fit.information)[0] <= 0:
        raise _too_much_error(design)
    wanted = np.linalg.solve(problem.to_caller, params + problem.transform[:-1, -1] * problem.unit)
    score = fit.state.corrected[:-1] @ with_response(wanted)
    return linear(
        response
        - design.exog
        @ problem.to_caller
        @ np.linalg.solve(fit.state.cross_products[:-1, :-1], score)
    )
