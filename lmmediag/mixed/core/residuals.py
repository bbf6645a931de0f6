"""Marginal and conditional residuals, on each scale."""

import numpy as np

from lmmediag.mixed.core.algebra.operators import Spread
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.support.arrays import FloatArray

KINDS = ("conditional", "marginal")
SCALINGS = ("raw", "pearson", "internal", "external")


def scaled_residuals(rows: RowStatistics, kind: str, scaling: str) -> FloatArray:
    """Residuals in the caller's units, or over their standard deviation."""
    fit, is_marginal = rows.fit, kind == "marginal"
    values = fit.marginal_residuals if is_marginal else fit.residuals
    if scaling == "raw":
        return fit.problem.in_response_units(values)
    if scaling == "pearson":
        model = rows.spread_diagonal(Spread(1.0, fit.gamma if is_marginal else None))
        variance = fit.scale * model + rows.spread_diagonal(fit.noise)
    else:
        mean_square = fit.mean_square if scaling == "internal" else rows.deleted_mean_square
        variance = (rows.marginal_variance if is_marginal else rows.conditional_variance)(
            mean_square
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return values / np.sqrt(variance)
