"""Δ, the derivative of the corrected score with respect to each perturbation.

Columns are β, σ² and the root of Γ, in standardized units, as in `Uncertainty`.
"""

import numpy as np

from lmmediag.mixed.core.algebra.operators import before_precision, between_precisions
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.patches import row_diagonal
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.uncertainty.information import Uncertainty
from lmmediag.support.arrays import FloatArray


def _residual_slopes(fit: Fit) -> FloatArray:
    """C V_j v for each variance parameter, as rows × parameters."""
    shrinkage, problem = fit.covariance.shrinkage, fit.problem
    projected = shrinkage.T @ fit.projected[:, -1]
    moved = np.empty((len(projected), problem.components.size))
    for index, direction in enumerate(problem.components.directions):
        moved[:, index] = problem.space.expand(direction) @ projected
    return problem.layout.design @ (shrinkage @ moved)


def response(fit: Fit, uncertainty: Uncertainty) -> FloatArray:
    """Row i adds w_i standardized units to y_i."""
    by_root = _residual_slopes(fit) @ uncertainty.jacobian
    return np.column_stack([fit.whitened[:, :-1], fit.residuals / fit.scale, by_root]) / fit.scale


def covariate(
    fit: Fit, uncertainty: Uncertainty, columns: list[int], loadings: FloatArray
) -> FloatArray:
    """Row i adds w_i times its loadings to these columns of X, in the caller's units."""
    moves = loadings @ fit.problem.transform[columns]
    delta = response(fit, uncertainty) * (moves @ fit.weights)[:, None]
    delta[:, : fit.problem.n_fixed] += moves[:, :-1] * (fit.residuals / fit.scale)[:, None]
    return delta


def case_weight(fit: Fit, uncertainty: Uncertainty) -> FloatArray:
    """Row i has residual variance σ²/w_i (Beckman, Nachtsheim and Cook 1987)."""
    moments = fit.whitened * fit.residuals[:, None]
    for part, loading in zip(fit.whitened_noise_parts, fit.loadings):
        moments -= np.outer(row_diagonal(part), loading[-1])
    by_ratio = _residual_slopes(fit) * (fit.residuals / fit.scale)[:, None]
    noise = before_precision(fit.covariance, fit.noise)
    for index, direction in enumerate(fit.variance_directions):
        whitened = between_precisions(fit.covariance, direction)
        by_ratio[:, index] -= (
            row_diagonal(whitened) / 2 + row_diagonal(whitened @ noise) / fit.scale
        )
    moments[:, -1] /= 2 * fit.scale
    return np.column_stack([moments / fit.scale, by_ratio @ uncertainty.jacobian])


def group_weight(fit: Fit, uncertainty: Uncertainty, groups: RowSets) -> FloatArray:
    """w_g multiplies the log-likelihood of group g given the rest: l* less l* without the group.

    For independent groups this is Lesaffre and Verbeke's scheme.
    """
    change = np.zeros((len(groups), fit.problem.n_fixed))
    deletion = Deletion(RowStatistics(fit), groups, "exact")
    score = deletion.scores(change, np.full(len(groups), fit.scale))
    by_scale = (score.removed[:, -1] / fit.scale - groups.sizes) / (2 * fit.scale)
    by_root = (score.gradient - fit.state.gradient) @ uncertainty.jacobian / 2
    return np.column_stack([score.removed[:, :-1] / fit.scale, by_scale, by_root])


def error_covariance(
    fit: Fit, uncertainty: Uncertainty, pairs: list[tuple[int, int]]
) -> FloatArray:
    """w is added to entries (s, t) and (t, s) of the errors' covariance: 2w to a variance."""
    errors, rows = fit.problem.errors, []
    for first, second in pairs:
        # The score is linear in the covariance, so any step is exact; this one keeps the digits.
        spreads = [errors.sources[index].observed_variance for index in (first, second)]
        step = np.sqrt(np.prod(spreads)) or 1.0
        move = np.zeros(errors.covariance.shape)
        move[first, second] = step
        rows.append(uncertainty.score_shift(errors.covariance + move + move.T) / step)
    return np.array(rows)
