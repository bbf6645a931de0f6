"""The covariance of the fixed effects, in standardized units."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from lmmediag.mixed.core.algebra.operators import Operator, before_precision
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.uncertainty.estimated_variances import estimated_error_excess
from lmmediag.support.arrays import FloatArray


def known_error_excess(fit: Fit) -> FloatArray:
    """M − σ²A: what the error adds to the variance of the score X'Cr + Bβ."""
    noise = fit.problem.noise
    is_even = not len(noise.shared) and all(weights is None for weights in noise.weightings)
    excess = fit.scale * (fit.state.cross_products - fit.state.corrected)[:-1, :-1]
    return excess + (_even_excess(fit) if is_even else _general_excess(fit))


def _even_excess(fit: Fit) -> FloatArray:
    """kX'C²X + tr(C²)Λββ'Λ, for errors alike in every row. It needs only the cross-products."""
    factor, loadings = fit.factor, fit.problem.noise.loadings()[0]
    pulled = loadings @ fit.weights
    squared_trace = factor.weighted_traces()[0, 0]
    if fit.problem.layout.levels:
        squared_trace -= np.vdot(fit.gamma, factor.noise_sums(np.ones((1, 1)), None))
    excess = (pulled @ fit.weights) * factor.whitened_products()[0]
    return (excess + squared_trace * np.outer(pulled, pulled))[:-1, :-1]


def _general_excess(fit: Fit) -> FloatArray:
    """X'CNCX + [tr(CH_aCH_b)], where H_a is the covariance of column a's error with Δβ."""
    noise, n_fixed = fit.problem.noise, fit.problem.n_fixed
    whitened = fit.whitened[:, :-1]
    excess = whitened.T @ Operator.of(fit.problem.space, fit.noise).apply(whitened)
    products = [
        before_precision(fit.covariance, noise.covariance_with(channel, fit.weights))
        for channel in noise.channels
    ]
    traces = np.zeros((len(products), len(products)))
    for i, j in combinations_with_replacement(range(len(products)), 2):
        traces[i, j] = traces[j, i] = (products[i] @ products[j]).trace()
    directions = np.array([channel.direction[:n_fixed] for channel in noise.channels])
    return excess + directions.T @ traces @ directions


def _score_shift(fit: Fit, move: FloatArray) -> FloatArray:
    noise = fit.problem.noise
    return -(noise.traces(fit.factor)[0] @ (noise.loadings(move) @ fit.weights))[:-1]


def coefficient_shift(fit: Fit, move: FloatArray) -> FloatArray:
    """The change in β when `move` is added to the errors' covariance."""
    return _through_shrinkage(fit) @ np.linalg.solve(fit.information, _score_shift(fit, move))


def _through_shrinkage(fit: Fit) -> FloatArray:
    penalty, identity = fit.settings.penalty, np.eye(fit.problem.n_fixed)
    if penalty is None:
        return identity
    return identity - (1.0 - penalty.pull) * fit.inverse @ penalty.matrix


def _error_excess(fit: Fit) -> FloatArray:
    """M − σ²A, with what it changes that some error variances came from the data."""
    excess, shift = known_error_excess(fit), partial(_score_shift, fit)
    known = fit.scale * fit.information + excess
    return excess + estimated_error_excess(fit, known, shift, lambda: fit.whitened[:, :-1])


def coefficient_covariance(fit: Fit, cov_type: str) -> FloatArray:
    """A⁻¹MA⁻¹, or σ²A⁻¹, carried through any shrinkage."""
    inverse = np.linalg.inv(fit.information)
    covariance = fit.scale * inverse
    if cov_type == "sandwich" and fit.problem.noise.n_parts:
        covariance += inverse @ _error_excess(fit) @ inverse
    if fit.settings.penalty is not None:
        shrinkage = _through_shrinkage(fit)
        covariance = shrinkage @ covariance @ shrinkage.T
    return (covariance + covariance.T) / 2
