"""Block elimination of I + GΓ for any design: the chain level by level, then the remainder."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lmmediag.mixed.core.algebra.blocks import invert_blocks
from lmmediag.mixed.core.algebra.remainder import Remainder
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.tiered import (
    EffectMatrix,
    Panel,
    PlainMatrix,
    Tier,
    TieredMatrix,
    block_diagonal,
)
from lmmediag.support.arrays import FloatArray


class Covariance:
    """log|V|, P and T at one Γ, which may be singular.

    `gram` stands in for U'U when rows are left out.
    """

    def __init__(self, space: EffectSpace, gamma: FloatArray, gram: Panel | None = None) -> None:
        self.space = space
        self.gamma = gamma
        self.gram = space.gram if gram is None else gram
        self.prior = space.expand(gamma)
        self.logdet = 0.0
        self._remainder: Remainder | None = None
        # P, but for the remainder's term
        self._head: EffectMatrix = self._plain() if space.is_plain else self._tiered()

    def in_space(self, space: EffectSpace) -> Covariance:
        """The same elimination for a weighted U, whose own U'U is `gram`."""
        other = copy(self)
        other.space, vars(space)["gram"] = space, self.gram
        return other

    @cached_property
    def shrinkage(self) -> EffectMatrix:
        """P. A fit can mostly do without it, and so without the remainder's dense panel."""
        if self._remainder is None:
            return self._head
        return self._head + TieredMatrix(self.space.layout, (self._remainder.tier(),))

    @cached_property
    def posterior(self) -> EffectMatrix:
        """T = PΓ: the covariance of the random effects given y and β, over σ²."""
        return self.shrinkage.scale_columns(self.prior)

    def solve(self, projected: FloatArray) -> FloatArray:
        """`whiten` in one pass, for an iteration that mends its own errors."""
        solved = self._head.T @ projected
        return solved if self._remainder is None else solved + self._remainder.whiten(projected)

    def whiten(self, projected: FloatArray) -> FloatArray:
        """U'Cz, from U'z. A second pass recovers the digits that a large Γ costs."""
        solved = self.solve(projected)
        return solved + self.solve(projected - solved - self.gram @ (self.prior @ solved))

    def effects(self, projected: FloatArray) -> FloatArray:
        """ΓU'Cz, from U'z."""
        return self.prior @ self.whiten(projected)

    @cached_property
    def block_sums(self) -> FloatArray:
        """The block sums of U'CU."""
        sums = self._head.block_sums(self.gram)
        return sums if self._remainder is None else sums + self._remainder.block_sums()

    def squared_sums(self, by_slot: FloatArray) -> FloatArray:
        """The block sums of U'CU expand(by_slot) U'CU."""
        space, head, gram = self.space, self._head, self.gram
        if self._remainder is None:
            return head.T.through(gram, space.as_matrix(by_slot)).through(gram, head).block_sums()
        on_chain = by_slot.copy()
        on_chain[space.layout.spans[space.layout.depth].start :] = 0.0
        half: Any = head.T.through(gram, space.as_matrix(on_chain))
        return half.through(gram, head).block_sums() + self._remainder.squared_sums(by_slot, half)

    def _plain(self) -> PlainMatrix:
        matrix = self.prior @ self.gram
        if not len(matrix):
            return PlainMatrix(self.space.layout, matrix)
        matrix.flat[:: len(matrix) + 1] += 1.0
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.logdet = float(np.log(np.abs(factors.diagonal())).sum())
        inverse = lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
        return PlainMatrix(self.space.layout, inverse.T)

    def _tiered(self) -> TieredMatrix:
        layout = self.space.layout
        eliminated = TieredMatrix(layout, ())  # P of the model with the levels done so far
        for index, selector in enumerate(self.space.selectors):
            # U @ basis is this level's columns of U, times that smaller model's C.
            basis = selector
            if index:
                basis = basis - eliminated.up_to(index, self.prior @ (self.gram @ selector))
            if index == layout.depth:
                self._remainder = Remainder(self.space, self.gamma, self.gram, basis)
                self.logdet += self._remainder.logdet
            else:
                tier = Tier(index, basis, self._chained_panel(index, basis))
                eliminated = TieredMatrix(layout, (*eliminated.tiers, tier))
        return eliminated

    def _chained_panel(self, index: int, basis: Panel) -> Panel:
        layout = self.space.layout
        level, span, extent = layout.levels[index], layout.spans[index], layout.ranges[index]
        fold = np.tile(np.eye(level.width), (level.size, 1))
        grams = (self.gram @ (basis @ fold))[extent].reshape(1, level.size, *[level.width] * 2)
        gamma = self.gamma[None, span, span]
        inverses, _, logdets = invert_blocks(grams.transpose(2, 3, 0, 1), gamma)
        self.logdet += float(logdets.sum())
        panel = block_diagonal(inverses[:, :, 0].transpose(2, 0, 1))
        if index:
            below = self.gram[: extent.start] @ basis
            linked = -below @ (self.prior[extent, extent] @ panel)
            panel = sparse.csr_array(sparse.vstack([linked, panel], "csr"))
        panel.resize((layout.n_columns, panel.shape[1]))
        return panel
