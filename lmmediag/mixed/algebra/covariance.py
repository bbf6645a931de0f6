"""Block elimination of I + GΓ for any design: the chain level by level, then the remainder."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from lmmediag._typing import FloatArray
from lmmediag.mixed.algebra.blocks import invert_blocks
from lmmediag.mixed.algebra.space import EffectSpace
from lmmediag.mixed.algebra.tiered import (
    EffectMatrix,
    Panel,
    PlainMatrix,
    Tier,
    TieredMatrix,
    block_diagonal,
    densify_if_full,
    to_array,
)


class Covariance:
    """log|V|, P and T at one Γ. Γ is never inverted, so it may be singular.

    `gram` stands in for U'U when rows are left out.
    """

    def __init__(self, space: EffectSpace, gamma: FloatArray, gram: Panel | None = None) -> None:
        self.space = space
        self.gamma = gamma
        self.gram = space.gram if gram is None else gram
        self.prior = space.expand(gamma)
        self.logdet = 0.0
        self.shrinkage: EffectMatrix = self._plain() if space.is_plain else self._tiered()

    @cached_property
    def posterior(self) -> EffectMatrix:
        """T = PΓ: the covariance of the random effects given y and β, over σ²."""
        return self.shrinkage.scale_columns(self.prior)

    def whiten(self, projected: FloatArray) -> FloatArray:
        """U'Cz, from U'z. A second pass recovers the digits that a large Γ costs."""
        solved = self.shrinkage.T @ projected
        return solved + self.shrinkage.T @ (projected - solved - self.gram @ (self.prior @ solved))

    def effects(self, projected: FloatArray) -> FloatArray:
        """ΓU'Cz, from U'z."""
        return self.prior @ self.whiten(projected)

    def _plain(self) -> PlainMatrix:
        return PlainMatrix(self.space.layout, self._invert_dense(self.gram, self.prior).T)

    def _tiered(self) -> TieredMatrix:
        layout = self.space.layout
        eliminated = TieredMatrix(layout, ())  # P of the model with the levels done so far
        for index, selector in enumerate(self.space.selectors):
            is_chained = index < layout.depth
            extent = layout.ranges[index] if is_chained else self.space.remainder
            lower = eliminated.up_to(index, self.prior @ (self.gram @ selector))
            # U @ basis is this level's columns of U, times that smaller model's C.
            basis = selector if lower is None else selector - lower
            if not is_chained:
                basis = densify_if_full(basis)
            projected = self.gram[: extent.stop] @ basis
            own, prior = projected[extent], self.prior[extent, extent]
            if is_chained:
                right = self._chained_panel(index, projected[: extent.start], own, prior)
            else:
                right = self._crossed_panel(projected[: extent.start], to_array(own), prior)
            eliminated = TieredMatrix(layout, (*eliminated.tiers, Tier(index, basis, right)))
        return eliminated

    def _chained_panel(self, index: int, below: Panel, own: Panel, prior: Panel) -> Panel:
        layout = self.space.layout
        level, span = layout.levels[index], layout.spans[index]
        fold = np.tile(np.eye(level.width), (level.size, 1))
        grams = (own @ fold).reshape(1, level.size, level.width, level.width).transpose(2, 3, 0, 1)
        inverses, _, logdets = invert_blocks(grams, self.gamma[None, span, span])
        self.logdet += float(logdets.sum())
        inverse = block_diagonal(inverses[:, :, 0].transpose(2, 0, 1))
        above = sparse.csr_array((layout.n_columns - layout.ranges[index].stop, own.shape[1]))
        return sparse.csr_array(sparse.vstack([-below @ (prior @ inverse), inverse, above], "csr"))

    def _crossed_panel(self, below: Panel, own: FloatArray, prior: Panel) -> FloatArray:
        inverse = self._invert_dense(own, prior)
        return np.vstack([(below @ -prior) @ inverse, inverse])

    def _invert_dense(self, gram: FloatArray, prior: Panel) -> FloatArray:
        """(I + gram prior)⁻¹, adding its part to the log-determinant."""
        from scipy.linalg import lapack

        if not len(gram):
            return gram
        matrix = np.ascontiguousarray(prior @ gram)
        matrix.flat[:: len(matrix) + 1] += 1.0
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.logdet += float(np.log(np.abs(factors.diagonal())).sum())
        return lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
