"""The corrected deviance of a Poisson model whose covariates have normal errors.

If the error adds variance k to a row's η, exp(η − k/2) is unbiased for the true mean (Nakamura).
That mends the deviance at known random effects. Estimated ones also absorb some of the error, by
Σμk − tr(CN), which is added back. With both, the deviance is unbiased to first order in the error.
"""

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.operators import Spread, between_precisions
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.patches import row_diagonal
from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray


class ErrorCorrection:
    """The error's part in the criterion, at one β."""

    def __init__(self, problem: Problem, beta: FloatArray) -> None:
        self._problem, noise = problem, problem.noise
        self._pulled = noise.loadings()[:, :-1, :-1] @ beta
        self._sizes, values = self._pulled @ beta, problem.layout.row_values
        own = [np.ones(problem.nobs) if each is None else each for each in noise.weightings]
        self._diagonals = np.array([*own, *(dot(values @ part, values) for part in noise.shared)])
        self.variances = self._sizes @ self._diagonals  # k

    def slopes(self, by_row: FloatArray) -> FloatArray:
        """The gradient in β of Σ by_row k."""
        return 2 * (self._diagonals @ by_row) @ self._pulled

    def terms(
        self, covariance: Covariance, mean: FloatArray, score: FloatArray, spread: FloatArray
    ) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        """What it adds to the deviance at η − k/2, and its own derivatives in η, Γ and β.

        `spread` is the variance of each row's random part, given the data.
        """
        noise, count = self._problem.noise, len(self._problem.noise.weightings)
        traces = self._diagonals[:count] @ (mean * (1 - mean * spread))
        traces = np.append(traces, np.sum(noise.shared * covariance.block_sums, axis=(1, 2)))
        diagonal, by_slot = noise.spread(self._sizes)

        space = EffectSpace(self._problem.layout.times_rows(np.sqrt(mean)))
        weighted = covariance.in_space(space)
        absorbed = between_precisions(weighted, Spread(diagonal * mean, by_slot))
        by_gamma = np.zeros(covariance.gamma.shape)
        if np.any(diagonal):
            gram, shrinkage = space.weighted_gram(diagonal * mean), covariance.shrinkage
            by_gamma += shrinkage.T.through(gram, shrinkage).block_sums()
        if by_slot is not None:
            by_gamma += covariance.squared_sums(by_slot)
        return (
            float(-score @ self.variances - traces @ self._sizes),
            mean * self.variances - row_diagonal(absorbed),
            by_gamma,
            -self.slopes(score) - 2 * traces @ self._pulled,
        )
