"""The uncertainty of the predicted random effects."""

import numpy as np

from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray


def effect_errors(fit: Fit) -> list[FloatArray]:
    """For each term, the standard deviations of its effects' prediction errors at the fitted β.

    Their covariance is σ²T + TU'NUT, of which lme4 has the first part.
    """
    space, layout, posterior = fit.problem.space, fit.problem.layout, fit.covariance.posterior
    covariance = posterior * fit.scale
    if fit.problem.noise.n_parts:
        noise = Operator.of(space, fit.noise)
        gram = space.weighted_gram(np.zeros(layout.n_rows) + noise.diagonal)
        covariance = covariance + posterior.through(gram, posterior)
        for term in noise.terms:
            half = posterior.through(space.gram, term.matrix)
            covariance = covariance + half.through(space.gram, posterior)
    errors = []
    for block in fit.problem.components.blocks:
        level, first = layout.levels[block.level], layout.spans[block.level].start
        columns = np.arange(layout.n_columns)[layout.ranges[block.level]].reshape(level.size, -1)
        own = covariance.submatrices(
            columns[:, block.slots.start - first : block.slots.stop - first]
        )
        variances = np.einsum("ij,gjk,ik->gi", block.basis, own, block.basis)
        errors.append(fit.problem.unit * np.sqrt(np.maximum(variances, 0.0)))
    return errors
