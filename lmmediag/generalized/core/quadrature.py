"""Adaptive Gauss–Hermite quadrature for a single random intercept, as a term added to Laplace's."""

import numpy as np

from lmmediag.generalized.core.families import Family
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray

_LEAST_VARIANCE = 1e-12  # the derivative in the variance is a limit at zero


def quadrature(
    problem: Problem,
    family: Family,
    events: FloatArray,
    trials: FloatArray,
    eta: FloatArray,
    gamma: FloatArray,
    n_nodes: int,
) -> tuple[float, FloatArray, FloatArray]:
    """What it adds to the deviance, and that term's derivatives in η at the mode and in Γ."""
    from scipy.special import logsumexp

    block = problem.components.blocks[0]
    codes, slot = problem.layout.levels[block.level].codes, block.slots.start
    variance = max(gamma[slot, slot], _LEAST_VARIANCE)
    (score, observed), (weights, bends) = (
        family.score(events, trials, eta),
        family.weights(trials, eta),
    )
    total, loglik = np.bincount(codes, weights), family.loglik(events, trials, eta)
    curvature = 1 + variance * total
    nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
    distances = np.outer(nodes, np.sqrt(variance / curvature))

    # The log of each node's integrand, over the normal curve that Laplace takes it for.
    logs = np.log(masses / masses.sum())[:, None] + np.outer(nodes**2, 1 - 1 / curvature) / 2
    for row, distance in zip(logs, distances):
        rise = family.loglik(events, trials, eta + distance[codes]) - loglik
        row += np.bincount(codes, rise - score * distance[codes])
    sums = logsumexp(logs, axis=0)

    by_eta, by_curvature, by_variance = np.zeros(len(eta)), np.zeros(len(total)), 0.0
    for node, share, distance in zip(nodes, np.exp(logs - sums), distances):
        change = family.score(events, trials, eta + distance[codes])[0] - score
        by_eta += share[codes] * (change + observed * distance[codes])
        stretch = np.bincount(codes, change) * distance / 2
        by_curvature += share * (node**2 / (2 * curvature) - stretch) / curvature
        by_variance += share @ stretch / variance
    by_gamma = np.zeros(gamma.shape)
    by_gamma[slot, slot] = by_variance + by_curvature @ total
    return -2 * sums.sum(), -2 * (by_eta + variance * by_curvature[codes] * bends), -2 * by_gamma
