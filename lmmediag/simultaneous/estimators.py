"""OLS, two-stage least squares and FIML, from cross-products, for a stack of data sets at once.

The stack lets a hundred thousand exact refits run without a loop over them. A data set that has
no estimate gets NaN.
"""

from collections.abc import Callable

import numpy as np

from lmmediag.simultaneous.system import Coordinates
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray

# Cross-products of orthonormal columns below this have lost a dimension.
RANK_TOLERANCE = 1e-10
# Squared distances from the maximum, in standard errors: where to stop, and where to trust Newton.
_AIM, _TRUST = 1e-16, 1e-4
_HALVINGS = 30
_RUNAWAY = 1e10

# For some of the stack and their steps: the cross-products, and the information lost to any values
# in them that are themselves estimated.
Data = Callable[[IntArray, FloatArray], tuple[FloatArray, FloatArray | float]]


def complete(moments: FloatArray) -> Data:
    """A stack of data sets with nothing missing."""
    return lambda which, _: (moments[which], 0.0)


def _or_identity(matrices: FloatArray, usable: BoolArray) -> FloatArray:
    """Stand in for the matrices that would make LAPACK refuse the whole stack."""
    return np.where(usable[:, None, None], matrices, np.eye(matrices.shape[-1]))


def has_full_rank(products: FloatArray) -> BoolArray:
    """Whether each matrix of cross-products is nonsingular, whatever the units."""
    size = np.sqrt(np.maximum(np.einsum("bii->bi", products), np.finfo(float).tiny))
    scaled = products / size[:, :, None] / size[:, None, :]
    return np.linalg.eigvalsh(scaled)[:, 0] > RANK_TOLERANCE


def least_squares(at: Coordinates, moments: FloatArray, *, two_stage: bool) -> FloatArray:
    """The steps to the OLS or the two-stage estimates."""
    member = at.system.membership
    products = moments[:, at.z, : at.e.stop]
    if two_stage:
        values, vectors = np.linalg.eigh(moments[:, at.x, at.x])
        kept = np.where(values > RANK_TOLERANCE, values, np.inf)
        projected = vectors.transpose(0, 2, 1) @ moments[:, at.x, : at.e.stop]
        products = (projected[:, :, at.z] / kept[:, :, None]).transpose(0, 2, 1) @ projected
    normal = products[:, :, at.z] * (member @ member.T)
    target = np.sum(products[:, :, at.e] * member, axis=2, keepdims=True)
    usable = np.linalg.eigvalsh(normal)[:, 0] > RANK_TOLERANCE
    steps = np.linalg.solve(_or_identity(normal, usable), target)[..., 0]
    return np.where(usable[:, None], steps, np.nan)


def loglike_per_row(at: Coordinates, moments: FloatArray, steps: FloatArray) -> FloatArray:
    """log|det Γ| − ½ log det E'E: the concentrated log-likelihood per row, less a constant."""
    sign, spread = np.linalg.slogdet(at.products(moments, steps)[1])
    jacobian = np.linalg.slogdet(at.gamma(steps))[1]
    return np.where(sign > 0, jacobian - np.where(sign > 0, spread, 0.0) / 2, -np.inf)


def derivatives(
    at: Coordinates, moments: FloatArray, steps: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The score of `loglike_per_row` (NaN if it has none), its information, and their units."""
    system, eq = at.system, at.system.equation
    crossed, squares = at.products(moments, steps)
    gamma = at.gamma(steps)
    growth = np.einsum("bgg->bg", squares) / np.diag(at.moments[at.e, at.e])
    usable = has_full_rank(squares) & (np.linalg.slogdet(gamma)[0] != 0)
    usable &= ((growth < _RUNAWAY) & (growth > 1 / _RUNAWAY)).all(axis=1)
    inverse = np.linalg.inv(_or_identity(squares, usable))
    feedback = (np.linalg.inv(_or_identity(gamma, usable)) @ system.basis[: system.n_endog])[:, eq]
    regressed = crossed @ inverse
    paired = regressed[:, :, eq]
    score = np.einsum("bii->bi", paired - feedback)
    unexplained = moments[:, at.z, at.z] - regressed @ crossed.transpose(0, 2, 1)
    information = (
        unexplained * inverse[:, eq][:, :, eq]
        + feedback * feedback.transpose(0, 2, 1)
        - paired * paired.transpose(0, 2, 1)
    )
    return np.where(usable[:, None], score, np.nan), information, np.sqrt(inverse[:, eq, eq])


def _newton(
    at: Coordinates, moments: FloatArray, lost: FloatArray | float, steps: FloatArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """An uphill direction, the rise per row it promises (NaN if none), and whether concave."""
    score, information, size = derivatives(at, moments, steps)
    information = np.where(np.isnan(score[:, :, None]), 0.0, information - lost)
    values, vectors = np.linalg.eigh(information / size[:, :, None] / size[:, None, :])
    # Turning negative curvature round keeps the direction uphill away from the maximum.
    along = np.einsum("bij,bi->bj", vectors, score / size) / np.maximum(np.abs(values), 1e-14)
    direction = np.einsum("bij,bj->bi", vectors, along) / size
    return direction, np.sum(direction * score, axis=1), values[:, 0] > 0


def _climb(
    at: Coordinates, data: Data, which: IntArray, steps: FloatArray, direction: FloatArray
) -> FloatArray:
    """Each direction, halved until the likelihood rises along it."""
    start, direction = loglike_per_row(at, data(which, steps)[0], steps), direction.copy()
    falling = np.arange(len(steps))
    for _ in range(_HALVINGS):
        tried = steps[falling] + direction[falling]
        reached = loglike_per_row(at, data(which[falling], tried)[0], tried)
        falling = falling[reached <= start[falling]]
        if not len(falling):
            break
        direction[falling] /= 2
    return direction


def fiml(
    at: Coordinates, data: Data, start: FloatArray, maxiter: int
) -> tuple[FloatArray, BoolArray]:
    """Newton's method on the concentrated likelihood: the steps, and whether each converged."""
    steps, converged = start.copy(), np.zeros(len(start), dtype=bool)
    active = np.flatnonzero(np.isfinite(start).all(axis=1))
    previous = np.full(len(active), np.inf)
    for _ in range(maxiter):
        if not len(active):
            break
        direction, promised, concave = _newton(at, *data(active, steps[active]), steps[active])
        promised *= at.system.nobs
        far = (promised > _TRUST) | (~concave & np.isfinite(promised))
        if far.any():
            direction[far] = _climb(at, data, active[far], steps[active[far]], direction[far])
        steps[active] += direction
        # An ill-conditioned system stalls at its rounding error, short of the aim.
        stalled = (promised < np.sqrt(_AIM)) & (promised >= previous)
        converged[active] = concave & ((promised < _AIM) | stalled)
        going = ~converged[active] & np.isfinite(promised)
        active, previous = active[going], promised[going]
    return steps, converged
