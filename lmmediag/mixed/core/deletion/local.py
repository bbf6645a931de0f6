"""Deletion in closed form: C becomes C − C[:,S] C[S,S]⁻¹ C[S,:], worked on each set's own rows."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.algebra.stacks import (
    dot,
    invert_definite,
    multiply,
    times,
    trace_of_product,
    transpose,
)
from lmmediag.mixed.core.algebra.tiered import EffectMatrix
from lmmediag.mixed.core.deletion.factors import without_each_factor
from lmmediag.mixed.core.deletion.patches import Patch, Patches
from lmmediag.mixed.core.deletion.removal import (
    CaseRemoval,
    Estimates,
    FullRemoval,
    Removal,
    estimates_after,
)
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.deletion.stages import (
    EffectChanges,
    EffectInformation,
    FactorDistances,
    Piece,
)
from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray

_NUMBERS_IN_A_BLOCK = 2**21
_NUMBERS_KEPT = 2**25


class LocalSets:
    """One patch of sets, with C[S,S]⁻¹ and the sets' rows of C[X r] in its frame."""

    def __init__(self, fit: Fit, patch: Patch) -> None:
        self._fit = fit
        whitened = patch.gather(fit.whitened)
        self.frame = patch.frame([whitened])
        self.whitened = self.frame.project(whitened)
        self.inverse, self.logdet, _ = invert_definite(self.frame.restrict(fit.precision))

    def trace(self, operator: Operator) -> FloatArray:
        """tr(C[S,S]⁻¹ operator[S,S])."""
        inside = trace_of_product(self.inverse, self.frame.restrict(operator))
        return inside + self.frame.trace_outside(operator)

    def removal(self, error_basis: FloatArray | None) -> Removal:
        """Each set's share of the corrected cross-products; with no basis, of the plain ones."""
        fit, (count, rank, size) = self._fit, self.whitened.shape
        if error_basis is None:
            error_basis, lost, loadings = (
                np.zeros((0, size)),
                np.zeros((count, 0)),
                fit.loadings[:0],
            )
        else:
            lost = np.column_stack([self.trace(part) for part in fit.whitened_noise_parts])
            loadings = fit.loadings
        if rank > 1:
            plain = transpose(self.whitened) @ (self.inverse @ self.whitened)
            return FullRemoval(plain - np.tensordot(lost, loadings, 1))
        rows = np.empty((1 + len(error_basis), size, count))
        rows[0], rows[1:] = self.whitened[:, 0].T, error_basis[:, :, None]
        core = np.zeros((len(rows), len(rows), count))
        core[0, 0] = self.inverse[:, 0, 0]
        core[1:, 1:] = np.tensordot(error_basis @ -loadings @ error_basis.T, lost, (0, 1))
        return CaseRemoval(rows, core)


class LocalDeletion:
    """The stages of every set that fits in a patch."""

    def __init__(self, fit: Fit, sets: RowSets, patches: Patches, approximate: bool) -> None:
        self.fit, self._sets, self._patches = fit, sets, patches
        self._approximate = approximate
        self._kept: list[LocalSets] = []
        self._numbers_seen = 0

    @cached_property
    def error_basis(self) -> FloatArray | None:
        """Orthonormal rows spanning the error's directions; None if deletion ignores the error."""
        noise = self.fit.problem.noise
        if self._approximate or not noise.n_parts:
            return None
        directions = np.array([channel.direction for channel in noise.channels]) @ self.fit.recentre
        return np.linalg.qr(directions.T)[0].T

    def each(self, whole_matrices: bool = False) -> Iterator[LocalSets]:
        """The patches, ready for work."""
        size = self.fit.problem.n_fixed + 1
        if self._sets.are_single:
            rank = 1 if self.error_basis is None else 1 + len(self.error_basis)
            patches = self._patches.each(
                2 * rank * size, 2 * (size if whole_matrices else rank) ** 2
            )
            yield from (LocalSets(self.fit, patch) for patch in patches)
            return
        # Finding the frames is most of the work, and with error the outlier test needs them too.
        yield from self._kept
        for patch in self._patches.each(4 * size, 8 * size**2, skip=len(self._kept)):
            local = LocalSets(self.fit, patch)
            self._numbers_seen += 2 * patch.design.size + patch.rows.size * (size + 3)
            self._numbers_seen += local.whitened.size + 2 * local.inverse.size
            if self.fit.problem.noise.n_parts and self._numbers_seen < _NUMBERS_KEPT:
                self._kept.append(local)
            yield local

    def estimates(self) -> Iterator[Piece]:
        """`Estimates`, and each deleted row's error of prediction."""
        for local in self.each():
            patch = local.frame.patch
            removal, sizes = local.removal(self.error_basis), self._sets.sizes[patch.members]
            estimates = estimates_after(self.fit, removal, sizes, self._approximate)
            moved = local.whitened[:, :, -1] + times(local.whitened[:, :, :-1], estimates.change)
            errors = times(local.inverse, moved)
            yield Piece(patch.members, estimates, patch.by_entry(local.frame.expand(errors)))

    def effect_information(self) -> Iterator[Piece]:
        """`EffectInformation`."""
        n_effects = self.fit.problem.components.n_effects
        for local in self.each():
            traces = n_effects + np.einsum("sii->s", local.inverse) - local.inverse.shape[1]
            yield Piece(local.frame.patch.members, EffectInformation(-local.logdet, traces))

    def _pulls(
        self, estimates: Estimates, press: FloatArray
    ) -> Iterator[tuple[FloatArray, FloatArray, sparse.csr_array]]:
        """Blocks of sets with δ and U[S]'τ, from which b − b_(S) = T(U[S]'τ − U'Xδ)."""
        sets, problem = self._sets, self.fit.problem
        members = np.setdiff1d(np.arange(len(sets)), self._patches.oversized, assume_unique=True)
        space = problem.space
        width = problem.layout.n_columns if space.is_plain else space.n_crossed
        count = _NUMBERS_IN_A_BLOCK // (width + problem.n_fixed + 8)
        errors = sparse.csr_array((press, sets.rows, sets.bounds), (len(sets), problem.nobs))
        for start in range(0, len(members), count):
            chosen = members[start : start + count]
            yield chosen, estimates.change[chosen], errors[chosen] @ problem.layout.design

    def _form(self, matrix: EffectMatrix) -> Callable[[FloatArray, sparse.csr_array], FloatArray]:
        """z' matrix z for z = U[S]'τ − U'Xδ, without forming z."""
        fixed = self.fit.projected[:, :-1]
        applied = matrix @ fixed
        corner = fixed.T @ applied
        return lambda change, pull: (
            matrix.quadratic_forms(pull) + dot(change @ corner - 2 * (pull @ applied), change)
        )

    def effect_changes(self, estimates: Estimates, press: FloatArray) -> Iterator[Piece]:
        """`EffectChanges`."""
        fit, covariance = self.fit, self.fit.covariance
        posterior, shrinkage = covariance.posterior, covariance.shrinkage
        fitted = self._form(posterior.through(covariance.gram, posterior))
        prior = self._form(shrinkage.through(covariance.prior, shrinkage.T))
        columns = fit.projected.copy()
        columns[:, -1] = shrinkage.T @ columns[:, -1]  # U'[X v]
        applied = posterior @ columns
        for members, change, pull in self._pulls(estimates, press):
            along = pull @ applied - multiply(change, columns[:, :-1].T @ applied)
            forms = fitted(change, pull), prior(change, pull)
            yield Piece(members, EffectChanges(*forms, dot(along[:, :-1], change), along[:, -1]))

    def factor_distances(self, estimates: Estimates, press: FloatArray) -> Iterator[Piece]:
        """`FactorDistances`: the form in T, less the form in the T of the other factors alone."""
        whole = self._form(self.fit.covariance.posterior)
        others = [self._form(cov.posterior) for _, cov in without_each_factor(self.fit)]
        for members, change, pull in self._pulls(estimates, press):
            parts = np.array([form(change, pull) for form in others]).reshape(-1, len(members))
            yield Piece(members, FactorDistances((whole(change, pull) - parts).T))
