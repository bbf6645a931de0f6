"""q × q matrices, such as T and P, that are dense as written but low-rank group by group."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.mixed.core.algebra.stacks import multiply, transpose
from lmmediag.support.arrays import FloatArray, IntArray

# A *panel* is a matrix with a row for each random effect: a NumPy or a SciPy sparse array.
Panel: TypeAlias = Any

# Above this share of nonzeros, BLAS on the full array beats sparse products.
_DENSE_SHARE = 0.12
_WHOLE_BELOW = 5


def to_array(panel: Panel) -> FloatArray:
    """A panel as a NumPy array."""
    return panel if isinstance(panel, np.ndarray) else panel.toarray()


def densify_if_full(panel: Panel) -> Panel:
    """The panel in whichever form multiplies faster."""
    if isinstance(panel, np.ndarray) or panel.nnz <= _DENSE_SHARE * np.prod(
        panel.shape, dtype=float
    ):
        return panel
    return panel.toarray()


def row_dots(left: Panel, right: Panel) -> FloatArray:
    """The inner product of each row of one panel with the same row of the other."""
    if isinstance(left, np.ndarray):
        if isinstance(right, np.ndarray):
            return np.einsum("ij,ij->i", left, right)
        left, right = right, left
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


class Tier(NamedTuple):
    """A *tier* is a term ``left @ right.T``, where each column belongs to one group.

    A column is zero outside that group and the groups nested in it. The crossed remainder counts
    as one group, at level `Layout.depth`, that holds everything.
    """

    level: int
    left: Panel
    right: Panel


@dataclass(frozen=True, eq=False)
class TieredMatrix:
    """A sum of tiers. Products keep this form, so storage stays linear in q for nested designs."""

    layout: Layout
    tiers: tuple[Tier, ...]

    @property
    def T(self) -> TieredMatrix:
        """The transpose."""
        return self._with(Tier(level, right, left) for level, left, right in self.tiers)

    def _with(self, tiers: Iterable[Tier]) -> TieredMatrix:
        return TieredMatrix(self.layout, tuple(tiers))

    def __add__(self, other: Any) -> TieredMatrix:
        return self._with(self.tiers + other.tiers)

    def __mul__(self, factor: float) -> TieredMatrix:
        return self._with(Tier(level, left * factor, right) for level, left, right in self.tiers)

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        return sum((t.left @ (t.right.T @ columns) for t in self.tiers), np.zeros(columns.shape))

    def up_to(self, level: int, panel: Panel) -> Panel | None:
        """The tiers at or below `level` times a panel, or None if there are none."""
        total = None
        for tier in self.tiers:
            if tier.level <= level:
                inner = tier.right.T @ panel
                if tier.level == self.layout.depth:
                    inner = to_array(inner)
                product = tier.left @ inner
                total = product if total is None else total + product
        return total

    def scale_columns(self, block_diagonal: Panel) -> TieredMatrix:
        """This matrix times one that has a block for each group."""
        return self._with(
            Tier(level, left, block_diagonal.T @ right) for level, left, right in self.tiers
        )

    def through(self, gram: Panel, other: Any) -> TieredMatrix:
        """``self @ gram @ other``, where `gram` has no nonzero that U'U lacks.

        Each pair of tiers is absorbed into the coarser of the two, whose groups hold the other's.
        """
        tiers = []
        for level, left, right in other.tiers:
            absorbed = self.up_to(level, gram @ left)
            if absorbed is not None:
                tiers.append(Tier(level, absorbed, right))
        for level, left, right in self.tiers:
            if any(tier.level < level for tier in other.tiers):
                tiers.append(Tier(level, left, other.T.up_to(level - 1, gram.T @ right)))
        return self._with(tiers)

    def trace(self, gram: Panel) -> float:
        """tr(gram @ self)."""
        return float(sum(row_dots(gram @ left, right).sum() for _, left, right in self.tiers))

    def block_sums(self, gram: Panel | None = None) -> FloatArray:
        """The diagonal blocks of ``gram @ self`` summed over each level's groups, by slot."""
        layout = self.layout
        sums = np.zeros((layout.n_slots, layout.n_slots))
        for _, left, right in self.tiers:
            left = left if gram is None else gram @ left
            diagonal = row_dots(left, right)
            for level, span, extent in layout.parts:
                rows = [
                    slice(extent.start + i, extent.stop, level.width) for i in range(level.width)
                ]
                for i, j in np.ndindex(level.width, level.width):
                    dots = diagonal[rows[i]] if i == j else row_dots(left[rows[i]], right[rows[j]])
                    sums[span.start + i, span.start + j] += dots.sum()
        return sums

    def quadratic_forms(self, vectors: Panel) -> FloatArray:
        """x' self x for each row x of a sparse matrix."""
        forms = (row_dots(vectors @ left, vectors @ right) for _, left, right in self.tiers)
        return sum(forms, np.zeros(vectors.shape[0]))

    @cached_property
    def _crossed_whole(self) -> FloatArray | None:
        """The remainder's tiers multiplied out, unless that takes much room and saves little."""
        crossed = [tier for tier in self.tiers if tier.level == self.layout.depth]
        if not crossed:
            return None
        size, width = crossed[0].left.shape
        if size > _WHOLE_BELOW * width and size**2 > min(self.layout.n_rows * width, 2**20):
            return None
        whole = to_array(crossed[0].left @ crossed[0].right.T)
        for _, left, right in crossed[1:]:
            whole += to_array(left @ right.T)
        return whole

    @cached_property
    def _packed(self) -> list[Tier]:
        """The tiers as arrays, with every row cut down to the columns of its own group."""
        depth = self.layout.depth
        packed = [
            Tier(depth, *(np.ascontiguousarray(to_array(panel)) for panel in tier[1:]))
            for tier in self.tiers
            if tier.level == depth and self._crossed_whole is None
        ]
        for index, level in enumerate(self.layout.levels[:depth]):
            fold = np.tile(np.eye(level.width), (level.size, 1))
            pairs = [(t.left @ fold, t.right @ fold) for t in self.tiers if t.level == index]
            if pairs:
                packed.append(Tier(index, *(np.hstack(side) for side in zip(*pairs))))
        return packed

    def submatrices(self, columns: IntArray) -> FloatArray:
        """The principal submatrix on each row of `columns`."""
        whole = self._crossed_whole
        if whole is None:
            total = np.zeros((*columns.shape, columns.shape[1]))
        else:
            total = whole[columns[:, :, None], columns[:, None, :]]
        for level, left, right in self._packed:
            block = multiply(left.take(columns, axis=0), transpose(right.take(columns, axis=0)))
            if level < self.layout.depth and columns.shape[1] > 1:
                owner = self.layout.owners[level][columns]
                block *= owner[:, :, None] == owner[:, None, :]
            total += block
        return total

    @cached_property
    def _by_finest_group(self) -> FloatArray:
        return self.submatrices(self.layout.paths)

    def row_blocks(self, rows: IntArray) -> FloatArray:
        """The submatrix on the columns that each row of U touches."""
        layout = self.layout
        if layout.is_nested:
            return self._by_finest_group.take(layout.levels[0].codes[rows], axis=0)
        return self.submatrices(layout.row_columns.take(rows, axis=0))


@dataclass(frozen=True, eq=False)
class PlainMatrix:
    """The same operations on a matrix small enough that structure would only add overhead."""

    layout: Layout
    values: FloatArray

    @property
    def T(self) -> PlainMatrix:
        """The transpose."""
        return PlainMatrix(self.layout, self.values.T)

    def __add__(self, other: Any) -> PlainMatrix:
        return PlainMatrix(self.layout, self.values + other.values)

    def __mul__(self, factor: float) -> PlainMatrix:
        return PlainMatrix(self.layout, self.values * factor)

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        return self.values @ columns

    def scale_columns(self, block_diagonal: Panel) -> PlainMatrix:
        """This matrix times one that has a block for each group."""
        return PlainMatrix(self.layout, self.values @ block_diagonal)

    def through(self, gram: Panel, other: Any) -> PlainMatrix:
        """``self @ gram @ other``."""
        return PlainMatrix(self.layout, self.values @ gram @ other.values)

    def trace(self, gram: Panel) -> float:
        """tr(gram @ self)."""
        return float(np.einsum("ij,ji->", gram, self.values))

    def block_sums(self, gram: Panel | None = None) -> FloatArray:
        """The diagonal blocks of ``gram @ self`` summed over each level's groups, by slot."""
        layout = self.layout
        values = self.values if gram is None else gram @ self.values
        sums = np.zeros((layout.n_slots, layout.n_slots))
        for level, span, extent in layout.parts:
            blocks = values[extent, extent].reshape((level.size, level.width) * 2)
            sums[span, span] = np.einsum("gigj->ij", blocks)
        return sums

    def quadratic_forms(self, vectors: Panel) -> FloatArray:
        """x' self x for each row x of a sparse matrix."""
        return row_dots(vectors, vectors @ self.values)

    def submatrices(self, columns: IntArray) -> FloatArray:
        """The principal submatrix on each row of `columns`."""
        return self.values[columns[:, :, None], columns[:, None, :]]

    def row_blocks(self, rows: IntArray) -> FloatArray:
        """The submatrix on the columns that each row of U touches."""
        return self.submatrices(self.layout.row_columns.take(rows, axis=0))


EffectMatrix: TypeAlias = TieredMatrix | PlainMatrix


def block_diagonal(blocks: FloatArray) -> sparse.csr_array:
    """A stack of square blocks laid along the diagonal."""
    count, width, _ = blocks.shape
    size = count * width
    columns = np.repeat(np.arange(count) * width, width * width) + np.tile(np.arange(width), size)
    pattern = (indices.astype(np.int32) for indices in (columns, np.arange(size + 1) * width))
    return sparse.csr_array((blocks.ravel(), *pattern), (size, size))
