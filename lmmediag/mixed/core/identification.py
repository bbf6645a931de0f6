"""Random effects that the fixed effects already span, whose variances REML cannot estimate."""

import numpy as np

from lmmediag.mixed.core.problem import Problem
from lmmediag.support.arrays import FloatArray

_SPANNED = 1e-8


def identified_part(problem: Problem) -> FloatArray | None:
    """The matrix that takes θ to the one with no variance in such effects; None if there are none.

    Without error the restricted likelihood is the same at both.
    """
    components, n_fixed = problem.components, problem.n_fixed
    if components.n_groups.min(initial=n_fixed + 1) > n_fixed:
        return None
    from scipy.linalg import eigh, qr

    at_zero = problem.sums.factor(components.matrix(np.zeros((1, components.size))))
    root = np.zeros((1, n_fixed + 1, n_fixed))
    root[0, :-1] = np.linalg.cholesky(np.linalg.inv(at_zero.cross_products[0, :-1, :-1]))
    whole, explained = at_zero.block_sums[0], at_zero.projection_sums(root)[0]
    projection = identity = np.eye(len(whole))
    for block in components.blocks:
        place = block.slots, block.slots
        shares, directions = eigh(explained[place], whole[place])
        spanned = directions[:, shares > 1 - _SPANNED]
        if spanned.size:
            # Zero the caller's own columns, and not the orthogonal ones that stand for them.
            rows = block.basis / np.linalg.norm(block.basis, axis=1, keepdims=True)
            rows = rows[qr((rows @ spanned).T, pivoting=True)[2][: spanned.shape[1]]]
            projection = projection.copy()
            projection[place] -= spanned @ np.linalg.solve(rows @ spanned, rows)
    if projection is identity:
        return None
    projection[np.abs(projection) < 1e-12] = 0.0
    return components.entries(projection @ components.directions @ projection.T)


def held_at_zero(problem: Problem, identified: FloatArray | None) -> list[int]:
    """The positions of those effects among the caller's random columns."""
    if identified is None:
        return []
    components = problem.components
    unit = components.is_variance.astype(float)
    before, after = (components.in_caller_units(t).diagonal() for t in (unit, unit @ identified))
    return np.flatnonzero(after < 1e-12 * before).tolist()
