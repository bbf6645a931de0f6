"""The likelihood's elimination of a crossed design: the first level by groups, the rest densely.

With Q = (I + G₁₁Γ₁)⁻¹ by group and F = QH, the rest has S = G₂₂ − H'Γ₁QH and M = (S + Γ₂⁻¹)⁻¹, and

    U'CU = [[QG₁₁ − FMF', FMΓ₂⁻¹], [Γ₂⁻¹MF', Γ₂⁻¹ − Γ₂⁻¹MΓ₂⁻¹]]

The rest is turned to Γ₂'s own axes. An evaluation costs one Cholesky inversion.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from lmmediag.mixed.core.algebra.blocks import invert_blocks
from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.mixed.core.algebra.link import Link, symmetric
from lmmediag.mixed.core.algebra.remainder import LEAST_RATIO, multiply_large
from lmmediag.mixed.core.algebra.stacks import transpose
from lmmediag.mixed.core.algebra.tiered import to_array
from lmmediag.support.arrays import FloatArray

# Where a variance is so small that M keeps this share of it, 1 − share has lost digits.
_NEARLY_ALL = 0.999
# About this many times the rounding error is lost, as a variance ratio times its group's rows.
_LOSSY = 1e5


def times_by_group(layout: Layout, by_slot: FloatArray, columns: FloatArray) -> FloatArray:
    """expand(by_slot) @ columns."""
    parts = []
    for level, span, extent in layout.parts:
        rows = columns[extent].reshape(level.size, level.width, -1)
        product = by_slot[span, span] * rows if level.width == 1 else by_slot[span, span] @ rows
        parts.append(product.reshape(-1, *columns.shape[1:]))
    return np.concatenate(parts)


class Elimination:
    """What `Covariance` gives a fit, without forming P."""

    def __init__(self, layout: Layout, gamma: FloatArray, link: Link) -> None:
        self._layout, self.gamma, self._link, self.gram = layout, gamma, link, link.gram
        self._span, self._first = layout.spans[0], layout.ranges[0].stop
        own = link.own.transpose(1, 2, 0)[:, :, None]
        found = invert_blocks(own, gamma[None, self._span, self._span])
        self._kept, self._posterior = (blocks[:, :, 0].transpose(2, 0, 1) for blocks in found[:2])
        self._axes, ratios = np.eye(len(gamma)), []
        for span, _, shape in self._rest():
            values, self._axes[span, span] = np.linalg.eigh(gamma[span, span])
            ratios.append(np.tile(np.maximum(values, LEAST_RATIO), shape[0]))
        self._ratios = np.concatenate(ratios)
        matrix, lapack = self._complement(), scipy.linalg.lapack
        matrix.flat[:: len(matrix) + 1] += 1.0 / self._ratios
        factor, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
        if failed:  # rounding has made it indefinite
            self.logdet, self._inverse = np.nan, np.diag(self._ratios)
            return
        self.logdet = float(found[2].sum() + np.log(factor.diagonal() ** 2 * self._ratios).sum())
        self._inverse = lapack.dpotri(factor, overwrite_c=True)[0].T

    def _rest(self) -> Iterator[tuple[slice, slice, tuple[int, int, int]]]:
        """Each other level's slots, its rows of M, and their shape by group."""
        layout, first = self._layout, self._first
        for level, span, extent in zip(layout.levels[1:], layout.spans[1:], layout.ranges[1:]):
            yield (
                span,
                slice(extent.start - first, extent.stop - first),
                (level.size, level.width, -1),
            )

    @property
    def _has_slopes(self) -> bool:
        return any(level.width > 1 for level in self._layout.levels[1:])

    def _turn_rows(self, rows: FloatArray, by_slot: FloatArray) -> FloatArray:
        """Multiply each group's rows by its level's block, in place. A lone effect has no axes."""
        for span, extent, shape in self._rest():
            if shape[1] > 1:
                rows[extent] = (by_slot[span, span] @ rows[extent].reshape(shape)).reshape(
                    -1, rows.shape[1]
                )
        return rows

    def _turned(self, matrix: FloatArray, axes: FloatArray) -> FloatArray:
        """axes' matrix axes, in place."""
        if self._has_slopes:
            self._turn_rows(self._turn_rows(symmetric(matrix), axes.T).T, axes.T)
        return matrix

    def _complement(self) -> FloatArray:
        return self._turned(self._link.complement(self._posterior), self._axes)

    def _by_group(self, blocks: FloatArray, columns: FloatArray) -> FloatArray:
        rows = columns.reshape(*blocks.shape[:2], -1)
        return (blocks * rows if blocks.shape[1] == 1 else blocks @ rows).reshape(columns.shape)

    def _solve(self, projected: FloatArray) -> FloatArray:
        link, own = self._link.panel, projected[: self._first]
        rest = projected[self._first :] - link.T @ self._by_group(self._posterior, own)
        rest = scipy.linalg.blas.dsymm(1.0, self._inverse.T, self._turn_rows(rest, self._axes.T))
        solved = self._turn_rows(rest / self._ratios[:, None], self._axes)
        own = self._by_group(self._kept, own - link @ self._turn_rows(rest, self._axes))
        return np.concatenate([own, solved])

    def whiten(self, projected: FloatArray) -> FloatArray:
        """U'Cz, from U'z. A second pass recovers the digits that a large Γ costs."""
        solved = self._solve(projected)
        if self.gamma.max() * self._link.largest < _LOSSY:
            return solved
        effects = times_by_group(self._layout, self.gamma, solved)
        return solved + self._solve(projected - solved - self.gram @ effects)

    def _through_link(self, middle: FloatArray) -> FloatArray:
        """The diagonal blocks of F middle F'."""
        middle = self._turned(middle.copy(), self._axes.T) if self._has_slopes else middle
        return self._kept @ self._link.blocks(middle) @ transpose(self._kept)

    @cached_property
    def _taken(self) -> FloatArray:
        return self._through_link(self._inverse)

    @cached_property
    def _rest_diagonal(self) -> FloatArray:
        """Of U'CU on the rest. Its other entries are those of −Γ₂⁻¹MΓ₂⁻¹."""
        kept = self._inverse.diagonal() / self._ratios
        explained, small = 1.0 - kept, np.flatnonzero(kept > _NEARLY_ALL)
        if len(small):
            rows = (symmetric(matrix)[small] for matrix in (self._inverse, self._complement()))
            explained[small] = np.einsum("ij,ij->i", *rows)
        return explained / self._ratios

    def _rest_sums(self, sums: FloatArray) -> FloatArray:
        return self._axes @ sums @ self._axes.T

    @cached_property
    def first_blocks(self) -> FloatArray:
        """The first level's diagonal blocks of U'CU."""
        return self._kept @ self._link.own - self._taken

    @cached_property
    def block_sums(self) -> FloatArray:
        """The block sums of U'CU."""
        sums = np.zeros(self.gamma.shape)
        sums[self._span, self._span] = self.first_blocks.sum(axis=0)
        for span, extent, (size, width, _) in self._rest():
            own, ratios = self._inverse[extent, extent], self._ratios[extent][:width]
            lower = np.tril(np.einsum("gigj->ij", own.reshape(size, width, size, width)), -1)
            diagonal = self._rest_diagonal[extent].reshape(size, width).sum(axis=0)
            sums[span, span] = np.diag(diagonal) - (lower + lower.T) / np.outer(ratios, ratios)
        return self._rest_sums(sums)

    @cached_property
    def _scaled(self) -> FloatArray:
        """Γ₂⁻¹M."""
        return symmetric(self._inverse) / self._ratios[:, None]

    def _rest_block(self) -> FloatArray:
        block = self._scaled / -self._ratios
        np.fill_diagonal(block, self._rest_diagonal)
        return block

    def rest_block(self) -> FloatArray:
        """U'CU on the rest."""
        return self._turned(self._rest_block(), self._axes.T)

    def whole(self) -> FloatArray:
        """U'CU."""
        first, (size, width, _) = self._first, self._kept.shape
        link = self._turn_rows(
            self._by_group(self._kept, to_array(self._link.panel)).T, self._axes.T
        )
        side, whole = self._scaled @ link, np.empty((self._layout.n_columns,) * 2)
        whole[:first, :first] = link.T @ (side * -self._ratios[:, None])
        groups = np.arange(size)
        own = whole[:first].reshape(size, width, -1)[:, :, :first].reshape(size, width, size, width)
        own[groups, :, groups] += self._kept @ self._link.own
        whole[first:, :first] = self._turn_rows(side, self._axes)
        whole[:first, first:], whole[first:, first:] = side.T, self.rest_block()
        return whole

    def squared_sums(self, by_slot: FloatArray) -> FloatArray:
        """The block sums of U'CU Σ U'CU, for Σ = expand(by_slot)."""
        span, scaled, sums = self._span, self._scaled, np.zeros(self.gamma.shape)
        by_slot, is_lone = self._axes.T @ by_slot @ self._axes, span.stop == 1
        weight = np.eye(1) if is_lone else by_slot[span, span]
        squares = self._link.squares(transpose(self._kept) @ weight @ self._kept)
        # MF'ΣF. With one effect a group, Σ is left for later and this is the only m × m product.
        solved = multiply_large(self._inverse, symmetric(self._turned(squares, self._axes)))
        factor = by_slot[0, 0] if is_lone else 1.0
        rest, middle = self._rest_block(), np.empty(scaled.shape)
        for slots, extent, shape in self._rest():
            own, ratios = by_slot[slots, slots], self._ratios[extent][: shape[1]]
            sums[slots, slots] += (
                _row_sums(solved[extent], scaled[extent], shape) * factor / ratios[:, None]
            )
            moved = _times_rows(own, rest[extent], shape)
            for other, columns, (size, width, _) in self._rest():
                halves = (
                    part[:, columns].reshape(-1, size, width) for part in (rest[extent], moved)
                )
                sums[other, other] += np.einsum("rgi,rgj->ij", *halves)
            middle[extent] = _times_rows(own / ratios[:, None], scaled[extent], shape)
        middle += factor * solved.T if is_lone else solved.T  # (Γ₂⁻¹ΣΓ₂⁻¹ + F'ΣF)M
        if is_lone:
            sums[0, 0] = np.einsum("ij,ij->", solved, middle)
        else:
            sums[span, span] = self._through_link(multiply_large(self._inverse, middle)).sum(axis=0)
        alone = self._kept @ self._link.own
        side = (alone @ by_slot[span, span] @ (alone / 2 - self._taken)).sum(axis=0)
        sums[span, span] += side + side.T
        return self._rest_sums(sums)


def _times_rows(block: FloatArray, rows: FloatArray, shape: tuple[int, int, int]) -> FloatArray:
    return block * rows if len(block) == 1 else (block @ rows.reshape(shape)).reshape(rows.shape)


def _row_sums(left: FloatArray, right: FloatArray, shape: tuple[int, int, int]) -> FloatArray:
    """The block sum of left @ right.T."""
    return np.einsum("gim,gjm->ij", left.reshape(shape), right.reshape(shape))
