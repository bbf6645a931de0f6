"""Starting values by Fisher scoring, which finds the order of magnitude that Newton is slow to.

The likelihood equations are linear in the variances once the weights C are held. Solving them is
exact for a balanced design, from any start.
"""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import map_eigenvalues
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.likelihood import Criterion
from lmmediag.mixed.core.solvers.descent import natural_scale
from lmmediag.support.arrays import FloatArray

_FIRST_RATIO = 0.5
_MOST_STEPS = 6
# The share of a variance that one step must leave of it.
_KEPT = 0.1


def cold_start(criterion: Criterion) -> FloatArray:
    """Starting values for one data set."""
    components = criterion.problem.components
    theta = best = _FIRST_RATIO * components.is_variance[None, :].astype(float)
    least = np.inf
    for _ in range(_MOST_STEPS if components.size else 0):
        factor = criterion.factor(theta)
        state = criterion.evaluate(theta, factor=factor)
        if not state.deviance[0] < least:
            return best
        best, least = theta, state.deviance[0]
        products = factor.cheap_traces(components.directions)[0]
        if np.isnan(products).any():
            within = factor.within_groups(components.directions, state.weights[:, :, None])[0, 0]
            products = np.where(np.isnan(products), within, products)
        scale, traces, nobs = (
            natural_scale(components, state.traces)[0],
            state.traces[0],
            criterion.problem.nobs,
        )
        information = (products - np.outer(traces, traces) / nobs) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(information)
        step = -scale * (
            vectors @ (state.gradient[0] * scale @ vectors / np.maximum(np.abs(values), 1e-6))
        )
        step /= max(1.0 - traces @ step / nobs, 1e-3)  # σ² moves too
        theta = _inside(components, theta + step, theta)
        if (np.abs(theta - best) < 0.5 * scale).all():
            break
    return theta


def _inside(components: Components, theta: FloatArray, before: FloatArray) -> FloatArray:
    """θ with each direction of Γ keeping a share of the variance that it had before."""
    if components.independent:
        return np.where(theta > 0, theta, _KEPT * before)
    gamma, earlier = components.matrix(theta[0]), components.matrix(before[0])
    for block in components.blocks:
        place = block.slots, block.slots
        values, vectors = np.linalg.eigh(gamma[place])
        floor = _KEPT * (vectors * (earlier[place] @ vectors)).sum(axis=0)
        gamma[place] = map_eigenvalues(np.where(values > 0, values, floor), vectors)
    return components.entries(gamma)[None]
