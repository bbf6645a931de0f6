"""The uncertainty of the predicted random effects."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.algebra.tiered import EffectMatrix
from lmmediag.mixed.core.components import Block
from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray, IntArray


def _prediction_errors(fit: Fit) -> EffectMatrix:
    """Cov(b̂ − b) at the fitted β: σ²T + TU'NUT, of which lme4 has the first part."""
    space, layout, posterior = fit.problem.space, fit.problem.layout, fit.covariance.posterior
    covariance = posterior * fit.scale
    if fit.problem.noise.n_parts:
        noise = Operator.of(space, fit.noise)
        gram = space.weighted_gram(np.zeros(layout.n_rows) + noise.diagonal)
        covariance = covariance + posterior.through(gram, posterior)
        for term in noise.terms:
            half = posterior.through(space.gram, term.matrix)
            covariance = covariance + half.through(space.gram, posterior)
    return covariance


def _columns_of(layout: Layout, block: Block) -> IntArray:
    """A term's columns of U, as groups × effects."""
    level, first = layout.levels[block.level], layout.spans[block.level].start
    columns = np.arange(layout.n_columns)[layout.ranges[block.level]].reshape(level.size, -1)
    return columns[:, block.slots.start - first : block.slots.stop - first]


def effect_covariances(fit: Fit, sets: Sequence[Sequence[int]]) -> list[FloatArray]:
    """For each set of terms of one factor, groups × effects × effects in the caller's units."""
    from scipy.linalg import block_diag

    covariance, found = _prediction_errors(fit), []
    for terms in sets:
        blocks = [fit.problem.components.blocks[term] for term in terms]
        columns = np.hstack([_columns_of(fit.problem.layout, block) for block in blocks])
        basis = fit.problem.unit * block_diag(*(block.basis for block in blocks))
        found.append(basis @ covariance.submatrices(columns) @ basis.T)
    return found


def effect_errors(fit: Fit) -> list[FloatArray]:
    """For each term, the standard deviations of its effects' prediction errors."""
    each = effect_covariances(fit, [[term] for term in range(len(fit.problem.components.blocks))])
    return [np.sqrt(np.maximum(np.einsum("gii->gi", own), 0.0)) for own in each]


def predicted_parts(
    fit: Fit, fixed: FloatArray, terms: Mapping[int, tuple[IntArray, FloatArray]]
) -> tuple[FloatArray, FloatArray]:
    """For x'β̂ + z'b̂: the combination of β̂ that it moves with, and the rest of its error variance.

    Both are standardized. `terms` has each row's group and z, for the terms whose effects count.
    """
    if not terms:
        return fixed, np.zeros(len(fixed))
    problem, blocks = fit.problem, fit.problem.components.blocks
    columns = np.hstack([_columns_of(problem.layout, blocks[k])[g] for k, (g, _) in terms.items()])
    values = np.hstack([z @ blocks[k].basis for k, (_, z) in terms.items()])
    starts = np.arange(len(values) + 1) * values.shape[1]
    shape = (len(values), problem.layout.n_columns)
    rows = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
    fixed = fixed - rows @ fit.covariance.effects(fit.projected[:, :-1])
    variance = dot((values[:, None] @ _prediction_errors(fit).submatrices(columns))[:, 0], values)
    if problem.noise.n_parts:  # the same errors are in β̂ and in b̂
        noise = Operator.of(problem.space, fit.noise).apply(fit.whitened[:, :-1] @ fit.inverse)
        variance += 2 * dot(rows @ fit.covariance.effects(problem.layout.design.T @ noise), fixed)
    return fixed, variance
