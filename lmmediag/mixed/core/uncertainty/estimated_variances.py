"""What it does to the score's variance that an error variance was computed from the data.

If source s's variance is off by the share η_s, the score U becomes U + Σ η_s d_s. A variance from
replicates is independent of U. One from a reliability is a multiple of the covariate's sample
variance, so it rises with the very errors that lower U, and on balance usually steadies it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.stacks import map_eigenvalues
from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorModel, ErrorSource


def sample_variance_terms(source: ErrorSource) -> tuple[FloatArray, FloatArray]:
    """Half the gradient of log s² in the readings, and each row's part in the error of log s²."""
    readings, groups = np.asarray(source.readings), source.groups
    weights = np.ones(len(readings))
    if groups is not None:
        one_each = np.zeros(groups.max() + 1)
        one_each[groups] = readings
        if np.allclose(readings, one_each[groups], rtol=1e-14, atol=0.0):
            weights /= np.bincount(groups)[groups]  # s² is then over the groups
    deviations = readings - np.average(readings, weights=weights)
    gradient = weights * deviations / (weights @ deviations**2)
    return gradient, gradient * deviations - weights / weights.sum()


def _link(fit: Fit, index: int, gradient: FloatArray) -> FloatArray:
    """Cov(r, e) times the gradient, where e is this source's error in each row."""
    noise, groups = fit.problem.noise, fit.problem.errors.sources[index].groups
    if groups is not None:
        gradient = np.bincount(groups, gradient)[groups]
    link = np.zeros(len(gradient))
    for channel in noise.channels:
        size = noise.covariance[index, channel.source] * (channel.direction @ fit.weights)
        link += size * (gradient if channel.profile is None else gradient * channel.profile)
    return link


def _relative_covariance(fit: Fit, parts: FloatArray) -> FloatArray:
    """Cov(η), from each row's part in it.

    A covariate may be skewed, or alike within groups, and both make s² less certain. So the parts
    are summed by row and by each grouping factor, and the largest variance is taken.
    """
    sums = [parts]
    for level in fit.problem.layout.levels:
        sums.append(np.column_stack([np.bincount(level.codes, part) for part in parts.T]))
    candidates = [each.T @ each * len(each) / max(len(each) - 1, 1) for each in sums]
    covariance = max(candidates, key=np.trace)
    largest = np.max([each.diagonal() for each in candidates], axis=0)
    return covariance + np.diag(largest - covariance.diagonal())


def doubling(errors: ErrorModel, first: Any, second: Any) -> FloatArray:
    """A change in one entry of the covariance, and its mirror, as large as the two errors."""
    move, variances = np.zeros(errors.covariance.shape), errors.covariance.diagonal()
    move[first, second] = move[second, first] = np.sqrt(variances[first] * variances[second])
    return move


def replicates_excess(errors: ErrorModel, shift: Callable[[FloatArray], FloatArray]) -> Any:
    """From the covariance of a Wishart matrix's entries, as shares of the errors' sizes."""
    (df, shares), sd = errors.replication(), np.sqrt(errors.covariance.diagonal())
    a, b = np.nonzero(np.triu(df * np.outer(sd, sd)))
    if not len(a):
        return 0.0
    sd = np.where(sd > 0, sd, 1.0)
    r = errors.covariance / np.outer(sd, sd) / shares
    products = r[np.ix_(a, a)] * r[np.ix_(b, b)] + r[np.ix_(a, b)] * r[np.ix_(b, a)]
    shifts = np.column_stack([shares[s, t] * shift(doubling(errors, s, t)) for s, t in zip(a, b)])
    return shifts @ (products / np.maximum.outer(df[a, b], df[a, b])) @ shifts.T


def estimated_error_excess(
    fit: Fit,
    known: FloatArray,
    shift: Callable[[FloatArray], FloatArray],
    multipliers: Callable[[], FloatArray],
) -> FloatArray:
    """What to add to `known`, the variance of a score with the error variances known.

    `shift(D)` is the change in U when D is added to the errors' covariance.
    `multipliers()` is F in U = F'r + constant: CX for the coefficients, and Wr
    for a quadratic form r'Wr. For both, with normal errors, 2F' `_link` is unbiased for Cov(U, η).
    """
    errors = fit.problem.errors
    excess = np.zeros(known.shape) + replicates_excess(errors, shift)
    relative = [
        k for k, s in enumerate(errors.sources) if s.readings is not None and np.ptp(s.readings)
    ]
    if not relative:
        return excess

    gradients, parts = zip(*(sample_variance_terms(errors.sources[s]) for s in relative))
    shifts = np.column_stack([shift(doubling(errors, index, index)) for index in relative])
    links = np.column_stack([_link(fit, *each) for each in zip(relative, gradients)])
    cross = 2 * multipliers().T @ links
    # Cov(η) is at least the part that the score explains, or the result could be indefinite.
    units = np.sqrt(np.abs(known.diagonal()))[:, None] + 1e-150
    inverse = np.linalg.pinv(known / units / units.T, 1e-10, hermitian=True)
    explained = (cross / units).T @ inverse @ (cross / units)
    values, vectors = np.linalg.eigh(_relative_covariance(fit, np.column_stack(parts)) - explained)
    covariance = explained + map_eigenvalues(np.maximum(values, 0.0), vectors)
    return excess + shifts @ covariance @ shifts.T + shifts @ cross.T + cross @ shifts.T


def reliability_changes(
    errors: ErrorModel, codes: IntArray, shift: Callable[[FloatArray], FloatArray]
) -> Any:
    """What each group adds to β by its part in the variances that came from a reliability."""
    return sum(
        np.outer(np.bincount(codes, sample_variance_terms(s)[1]), shift(doubling(errors, k, k)))
        for k, s in enumerate(errors.sources)
        if s.readings is not None and np.ptp(s.readings)
    )
