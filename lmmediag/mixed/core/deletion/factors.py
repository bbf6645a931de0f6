"""The model with one grouping factor's effects switched off, for measures by factor."""

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.fit import Fit


def random_levels(fit: Fit) -> list[int]:
    """The levels that carry random effects, in the order of the formula."""
    return list(dict.fromkeys(block.level for block in fit.problem.components.blocks))


def without_each_factor(fit: Fit) -> list[tuple[slice, Covariance]]:
    """For each factor, its columns of U and the covariance with its variances set to zero."""
    layout, found = fit.problem.layout, []
    fit.problem.space.require_panels(4 * len(layout.levels), "Computing measures by factor")
    for level in random_levels(fit):
        gamma = fit.gamma.copy()
        gamma[layout.spans[level]] = 0.0
        found.append((layout.ranges[level], Covariance(fit.problem.space, gamma)))
    return found
