"""Products with U, in the storage that suits the design's size."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lmmediag.mixed.core.algebra.layout import Layout, Profile, combine
from lmmediag.mixed.core.algebra.tiered import EffectMatrix, Panel, PlainMatrix, Tier, TieredMatrix
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.memory import require_memory

# With this few random effects, full matrices are faster than SciPy's sparse bookkeeping.
PLAIN_LIMIT = 128


def _nested_gram(layout: Layout, weights: Profile) -> sparse.csr_array:
    """U' diag(weights) U from sums by group, since a group meets only the groups that hold it."""
    pieces = []
    for index, (level, extent) in enumerate(zip(layout.levels, layout.ranges)):
        groups = holders = np.arange(level.size)
        for outer, outer_extent in zip(layout.levels[index:], layout.ranges[index:]):
            for i, j in np.ndindex(level.width, outer.width):
                products = combine(combine(level.columns[i], outer.columns[j]), weights)
                sums = np.bincount(level.codes, products, level.size).astype(float)
                rows = extent.start + groups * level.width + i
                columns = outer_extent.start + holders * outer.width + j
                pieces.append((sums, rows, columns))
                if outer is not level:
                    pieces.append((sums, columns, rows))
            holders = holders if outer.parent is None else outer.parent[holders]
    values, rows, columns = map(np.concatenate, zip(*pieces))
    return sparse.csr_array((values, (rows, columns)), shape=(layout.n_columns,) * 2)


class EffectSpace:
    """The q random effects of a layout: their Gram matrices and block-diagonal matrices."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.is_plain = layout.n_columns <= PLAIN_LIMIT
        chained = layout.ranges[layout.depth - 1].stop if layout.depth else 0
        self.remainder = slice(chained, layout.n_columns)
        self.n_crossed = layout.n_columns - chained

    def require_panels(self, count: float, work: str) -> None:
        """Stop unless `count` dense panels for the crossed remainder fit in memory."""
        crossed = self.layout.levels[self.layout.depth :]
        names = ", ".join(f"{level.name!r} ({level.size:,} levels)" for level in crossed)
        require_memory(
            count * self.layout.n_columns * self.n_crossed,
            f"{work} with {names} crossed with the largest grouping factor",
            "Only nested factors stay sparse: drop or coarsen a crossed factor, or use fewer "
            "of its levels.",
        )

    @cached_property
    def gram(self) -> Panel:
        """G = U'U."""
        return self._whole_gram(None)

    def weighted_gram(self, weights: Profile, rows: IntArray | None = None) -> Panel:
        """U' diag(weights) U, over these rows or all."""
        if rows is not None:
            return self._gram(self.layout.design[rows], None if weights is None else weights[rows])
        return self.gram if weights is None else self._whole_gram(weights)

    def _whole_gram(self, weights: Profile) -> Panel:
        if self.layout.is_nested and not self.is_plain:
            return _nested_gram(self.layout, weights)
        return self._gram(self.layout.design, weights)

    def _gram(self, design: sparse.csr_array, weights: Profile) -> Panel:
        shape, size = (design.shape[0], self.layout.n_slots), self.layout.n_columns
        values = design.data.reshape(shape)
        weighted = values if weights is None else values * weights[:, None]
        if self.is_plain and shape[0] * shape[1] ** 2 < 2**22:
            columns = design.indices.reshape(shape)
            cells = columns[:, :, None] * size + columns[:, None, :]
            products = weighted[:, :, None] * values[:, None, :]
            return np.bincount(cells.ravel(), products.ravel(), size * size).reshape(size, size)
        scaled = sparse.csr_array((weighted.ravel(), design.indices, design.indptr), design.shape)
        gram = design.T.tocsr() @ scaled
        return gram.toarray() if self.is_plain else gram

    def expand(self, by_slot: FloatArray) -> Panel:
        """The q × q matrix that repeats each level's block of `by_slot` for every group."""
        rows, columns, entries, starts = self._block_pattern
        shape, values = (self.layout.n_columns,) * 2, by_slot.ravel()[entries]
        if not self.is_plain:
            return sparse.csr_array((values, columns.copy(), starts.copy()), shape)
        expanded = np.zeros(shape)
        expanded[rows, columns] = values
        return expanded

    @cached_property
    def _block_pattern(self) -> tuple[IntArray, ...]:
        """Each nonzero's row, column and place in `by_slot`, and where each row starts."""
        layout, pieces = self.layout, [np.zeros((3, 0), dtype=np.intp)]
        for level, span, extent in layout.parts:
            group, i, j = np.indices((level.size, level.width, level.width)).reshape(3, -1)
            first = extent.start + group * level.width
            entries = (span.start + i) * layout.n_slots + span.start + j
            pieces.append(np.array([first + i, first + j, entries]))
        rows, columns, entries = np.hstack(pieces).astype(np.int32)
        starts = np.searchsorted(rows, np.arange(layout.n_columns + 1)).astype(np.int32)
        return rows, columns, entries, starts

    @cached_property
    def selectors(self) -> tuple[sparse.csr_array, ...]:
        """The columns of the identity for each level of the chain, then for any remainder."""
        extents = list(self.layout.ranges[: self.layout.depth])
        if self.n_crossed:
            extents.append(self.remainder)
        identity = sparse.csr_array(sparse.identity(self.layout.n_columns, format="csr"))
        return tuple(identity[extent].T.tocsr() for extent in extents)

    def as_matrix(self, by_slot: FloatArray) -> EffectMatrix:
        """`expand`, in the form that multiplies with T and P."""
        expanded = self.expand(by_slot)
        if self.is_plain:
            return PlainMatrix(self.layout, expanded)
        tiers = (Tier(i, expanded @ columns, columns) for i, columns in enumerate(self.selectors))
        return TieredMatrix(self.layout, tuple(tier for tier in tiers if tier.left.count_nonzero()))
