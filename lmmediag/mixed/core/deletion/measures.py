"""The influence measures that take more than a line, from the stages of a `Deletion`.

δ is β − β_(S) and d is b − b_(S). The sources are Zare and Rasekh (2011), Zewotir and Galpin (2005)
and Borhani et al. (2023).
"""

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.support.arrays import FloatArray

_ELLIPSOID_LEVEL = 0.95


def studentized(deletion: Deletion, wald: FloatArray) -> FloatArray:
    """Signed for a case; for a larger set, the square root of its F statistic."""
    sets = deletion.sets
    return signed_root(deletion, wald / sets.sizes, deletion.fit.residuals[sets.rows])


def signed_root(deletion: Deletion, squares: FloatArray, by_entry: FloatArray) -> FloatArray:
    """The square roots, with the sign of its entry where a set is one row."""
    sets = deletion.sets
    return np.where(sets.sizes == 1, np.sign(by_entry[sets.bounds[:-1]]), 1.0) * np.sqrt(squares)


def fitted_change(deletion: Deletion) -> FloatArray:
    """The change in each deleted row's own fitted value."""
    return deletion.press - deletion.fit.residuals[deletion.sets.rows]


def marginal_change(deletion: Deletion) -> FloatArray:
    """x'δ for each deleted row."""
    sets = deletion.sets
    return dot(deletion.fit.problem.columns[sets.rows, :-1], deletion.estimates.change[sets.owners])


def marginal_leverage(deletion: Deletion) -> FloatArray:
    """Each set's sum of x'A⁻¹x."""
    fixed = deletion.fit.problem.columns[deletion.sets.rows, :-1]
    return deletion.sets.totals(dot(fixed @ deletion.fit.inverse, fixed))


def contrast_norm(deletion: Deletion, contrasts: FloatArray) -> FloatArray:
    """(Lδ)'(LA⁻¹L')⁻¹(Lδ)/rank(L), by a projection that does not depend on L's units or rank."""
    root = np.linalg.cholesky(deletion.fit.penalized)
    whitened = np.linalg.solve(root, contrasts.T)
    axes, sizes, _ = np.linalg.svd(whitened / np.linalg.norm(whitened, axis=0), False)
    along = deletion.estimates.change @ root @ axes[:, sizes > 1e-12]
    return dot(along, along) / along.shape[1]


def fitted_parts(deletion: Deletion) -> FloatArray:
    """‖Xδ + Ud‖² in three terms."""
    effects, change = deletion.effect_changes, deletion.estimates.change
    fixed = dot(change @ deletion.fit.problem.sums.totals[0, :-1, :-1], change)
    return np.column_stack([fixed, effects.fitted, 2 * effects.with_fixed])


def welsch(deletion: Deletion, norm: FloatArray) -> FloatArray:
    """√((n − |S|) norm/σ²_(S))."""
    left = deletion.fit.problem.nobs - deletion.sets.sizes
    return np.sqrt(left * np.maximum(norm, 0.0) / deletion.scale)


def deleted_effect_norm(deletion: Deletion) -> FloatArray:
    """d'(U_(S)'U_(S) + Γ⁻¹)d."""
    own = deletion.sets.totals((fitted_change(deletion) - marginal_change(deletion)) ** 2)
    return deletion.effect_changes.fitted + deletion.effect_changes.prior - own


def log_volume_ratio(deletion: Deletion, variance_ratio: FloatArray) -> FloatArray:
    """The log of det Cov(β_(S)) over det Cov(β)."""
    return deletion.fit.problem.n_fixed * np.log(variance_ratio) - deletion.estimates.log_ratio


def log_deleted_volume(deletion: Deletion) -> FloatArray:
    """The log of det(s²_(S) A_(S)⁻¹), in the caller's units."""
    fit = deletion.fit
    units = 2 * np.log(np.abs(fit.problem.to_caller.diagonal())).sum()
    logs = log_volume_ratio(deletion, deletion.mean_square) + units
    return logs - np.linalg.slogdet(fit.penalized)[1]


def cook_weisberg(deletion: Deletion) -> FloatArray:
    """The log of the ratio of the volumes of β's confidence ellipsoids."""
    from scipy.special import fdtri

    problem, rank = deletion.fit.problem, max(deletion.fit.problem.n_fixed, 1)
    freedoms, which = np.unique(deletion.residual_freedom, return_inverse=True)
    radii = fdtri(rank, freedoms, _ELLIPSOID_LEVEL)[which]
    radii /= fdtri(rank, problem.nobs - problem.n_fixed, _ELLIPSOID_LEVEL)
    return log_volume_ratio(deletion, deletion.scale / deletion.fit.scale * radii) / 2


def andrews_pregibon(deletion: Deletion) -> FloatArray:
    """−½ log of the ratio of v'v·det(A)."""
    residuals, estimates = deletion.fit.residuals, deletion.estimates
    along = estimates.change @ (residuals @ deletion.fit.problem.columns[:, :-1])
    along += deletion.effect_changes.with_residuals
    change = (
        2 * along + fitted_parts(deletion).sum(axis=1) - deletion.sets.totals(deletion.press**2)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return -(np.log1p(change / (residuals @ residuals)) + estimates.log_ratio) / 2
