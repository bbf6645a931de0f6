"""How much of a covariate's spread is real, where the fit looks at it."""

import numpy as np

from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray


def reliabilities(problem: Problem, theta: FloatArray) -> FloatArray:
    """1 − tr(CN)/X'CX for each source, with the other columns projected out.

    Random effects discount differences between groups, and other covariates explain some of the
    rest, but neither takes away any error. Where a source enters several columns, the worst
    combination counts.
    """
    noise, found = problem.noise, np.ones(len(problem.errors.sources))
    if not noise.n_parts:
        return found
    factor = problem.sums.factor(problem.components.matrix(theta)[None])
    whitener = np.linalg.inv(np.linalg.cholesky(factor.cross_products[0, :-1, :-1]))
    for k, own in enumerate(np.eye(len(found))):
        loadings = noise.loadings(noise.covariance * np.outer(own, own))[:, :-1, :-1]
        error = np.tensordot(noise.traces(factor)[0], loadings, 1)
        found[k] -= np.linalg.eigvalsh(whitener @ error @ whitener.T)[-1]
    return np.maximum(found, 0.0)
