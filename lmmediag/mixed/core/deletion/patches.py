"""The rows and columns of an n × n operator that belong to a set, for many sets at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.layout import Profile
from lmmediag.mixed.core.algebra.operators import Operator
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.stacks import multiply, times, transpose
from lmmediag.mixed.core.algebra.tiered import EffectMatrix
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray

_NUMBERS_IN_A_PATCH = 2**19
# Sets whose sizes are within this ratio share a patch, the smaller ones padded.
_SIZE_RATIO = 1.25
# A set with a larger slice of U than this is quicker to delete by eliminating again.
_LARGEST_SLICE = 1_500_000


@dataclass(frozen=True, eq=False)
class Patch:
    """A *patch* is sets of like size, padded to one shape, with the columns of U they touch."""

    members: IntArray
    entries: IntArray  # sets × size
    rows: IntArray  # sets × size
    real: BoolArray | None  # False on padding; None if there is none
    columns: IntArray  # sets × touched
    design: FloatArray  # sets × size × touched; zero on padding

    def gather(self, values: FloatArray) -> FloatArray:
        """The sets' rows of an array of n rows, zero on padding."""
        picked = values.take(self.rows, axis=0)
        if self.real is not None:
            picked[np.nonzero(~self.real)] = 0.0
        return picked

    def blocks(self, matrix: EffectMatrix) -> FloatArray:
        """A q × q matrix on each set's `columns`."""
        if self.rows.shape[1] == 1:
            return matrix.row_blocks(self.rows[:, 0])
        return matrix.submatrices(self.columns)

    def by_entry(self, values: FloatArray) -> tuple[IntArray, FloatArray]:
        """The real entries, and their share of a sets × size array."""
        if self.real is None:
            return self.entries.ravel(), values.ravel()
        return self.entries[self.real], values[self.real]

    def frame(self, spanning: Sequence[FloatArray], weights: FloatArray | None = None) -> Frame:
        """Combinations of each set's rows that span U's columns and these, if that is fewer."""
        size, width = self.rows.shape[1], sum(part.shape[2] for part in (self.design, *spanning))
        if size <= max(width, 1):
            return Frame(self, None)
        stacked = np.concatenate([self.design, *spanning], axis=2)
        if weights is None:
            return Frame(self, np.linalg.qr(stacked)[0])
        root = np.sqrt(weights)[:, :, None]
        return Frame(self, root * np.linalg.qr(root * stacked)[0], orthonormal=False)


class Frame:
    """A *frame* is a patch seen through a basis of its rows, so that no matrix is size × size.

    Outside the basis C is the identity and any other operator is its diagonal.
    """

    def __init__(self, patch: Patch, basis: FloatArray | None, orthonormal: bool = True) -> None:
        self.patch, self._basis, self._orthonormal = patch, basis, orthonormal
        self.design = self.project(patch.design)

    def project(self, values: FloatArray) -> FloatArray:
        """Sets × size × any, in the basis."""
        return values if self._basis is None else transpose(self._basis) @ values

    def expand(self, vectors: FloatArray) -> FloatArray:
        """One vector per set, from the basis back to its rows."""
        return vectors if self._basis is None else times(self._basis, vectors)

    def _scaled_design(self, profile: Profile) -> FloatArray:
        if profile is None:
            return self.design
        return self.project(profile[self.patch.rows][:, :, None] * self.patch.design)

    def _restrict_diagonal(self, diagonal: float | FloatArray) -> FloatArray:
        count, width, _ = self.design.shape
        values: Any = diagonal[self.patch.rows] if isinstance(diagonal, np.ndarray) else diagonal
        if self._basis is not None and (np.ndim(values) or not self._orthonormal):
            return self.project(np.expand_dims(values, -1) * self._basis)
        total = np.zeros((count, width * width))
        total[:, :: width + 1] = values
        return total.reshape(count, width, width)

    def restrict(self, operator: Operator) -> FloatArray:
        """The operator's submatrix on each set."""
        total = self._restrict_diagonal(operator.diagonal)
        for left, matrix, right in operator.terms:
            half = multiply(self._scaled_design(left), self.patch.blocks(matrix))
            total += multiply(half, transpose(self._scaled_design(right)))
        return total

    def trace_outside(self, operator: Operator) -> FloatArray | float:
        """The trace on each set's rows, less the trace of `restrict`."""
        if self._basis is None and self.patch.real is None:
            return 0.0
        patch, diagonal = self.patch, operator.diagonal
        real = np.ones(patch.rows.shape) if patch.real is None else patch.real
        if not isinstance(diagonal, np.ndarray):
            return diagonal * (real.sum(axis=1) - self.design.shape[1])
        inside = 1.0 if self._basis is None else np.einsum("sij,sij->si", self._basis, self._basis)
        return (diagonal[patch.rows] * (real - inside)).sum(axis=1)


class Patches:
    """Divides sets into patches, leaving out those too large to treat that way."""

    def __init__(self, space: EffectSpace, sets: RowSets) -> None:
        self._space, self._sets = space, sets

    def _representatives(self) -> tuple[IntArray, IntArray, IntArray]:
        """Rows that stand for the entries: their sets, their columns, and which one each entry has.

        In a nested design a set's rows in one finest group touch the same columns, so one will do.
        """
        sets, layout = self._sets, self._space.layout
        owners = sets.owners.astype(np.int64)
        if not (layout.is_nested and layout.levels):
            return owners, layout.row_columns.take(sets.rows, axis=0), np.arange(len(owners))
        finest = layout.levels[0]
        keys = owners * finest.size + finest.codes.take(sets.rows)
        pairs, of_entry = np.unique(keys, return_inverse=True)
        return pairs // finest.size, layout.paths[pairs % finest.size], of_entry

    @cached_property
    def _touched(self) -> tuple[IntArray, IntArray, IntArray]:
        """The touched columns set after set, where each set's begin, and each entry's places."""
        owners, columns, of_entry = self._representatives()
        stride = max(self._space.layout.n_columns, 1)
        found, places = np.unique((owners[:, None] * stride + columns).ravel(), return_inverse=True)
        starts = np.searchsorted(found, np.arange(len(self._sets) + 1) * stride)
        places = places.reshape(columns.shape) - starts[owners][:, None]
        return found % stride, starts, places.take(of_entry, axis=0)

    @cached_property
    def oversized(self) -> IntArray:
        """The sets that are in no patch."""
        if self._sets.are_single:
            return np.zeros(0, dtype=np.intp)
        return np.flatnonzero(self._sets.sizes * np.diff(self._touched[1]) > _LARGEST_SLICE)

    def _count(self, size: int, touched: int, per_row: int, per_set: int) -> int:
        crossed = 0 if self._space.is_plain else self._space.n_crossed
        numbers = size * (touched + per_row) + touched * (touched + crossed) + per_set + 1
        return max(_NUMBERS_IN_A_PATCH // numbers, 1)

    def each(self, per_row: int, per_set: int = 0, skip: int = 0) -> Iterator[Patch]:
        """The patches, sized for work that holds this many numbers for each row and each set."""
        build = self._single if self._sets.are_single else self._padded
        return map(build, islice(self._members(per_row, per_set), skip, None))

    def _members(self, per_row: int, per_set: int) -> Iterator[IntArray]:
        sets, layout = self._sets, self._space.layout
        if sets.are_single:
            count = self._count(1, layout.n_slots, per_row, per_set)
            for start in range(0, len(sets), count):
                yield np.arange(start, min(start + count, len(sets)))
            return
        touched = np.diff(self._touched[1])
        classes = np.ceil(np.log(sets.sizes) / np.log(_SIZE_RATIO))
        classes[self.oversized] = -1
        for size_class in np.unique(classes[classes >= 0]):
            members = np.flatnonzero(classes == size_class)
            members = members[np.argsort(touched[members], kind="stable")]
            count = self._count(sets.sizes[members].max(), touched[members[-1]], per_row, per_set)
            for start in range(0, len(members), count):
                yield members[start : start + count]

    def _single(self, members: IntArray) -> Patch:
        rows, layout = self._sets.rows[members], self._space.layout
        columns = layout.row_columns.take(rows, axis=0)
        values = layout.row_values.take(rows, axis=0)[:, None, :]
        return Patch(members, members[:, None], rows[:, None], None, columns, values)

    def _padded(self, members: IntArray) -> Patch:
        sets, (found, starts, places) = self._sets, self._touched
        sizes, counts = sets.sizes[members, None], np.diff(starts)[members, None]
        offsets = np.arange(sizes.max())
        real = offsets < sizes
        entries = sets.bounds[members, None] + offsets * real
        rows = sets.rows.take(entries)
        spots = np.arange(counts.max())
        design = np.zeros((*rows.shape, len(spots)))
        values = self._space.layout.row_values.take(rows, axis=0) * real[:, :, None]
        np.put_along_axis(design, places.take(entries, axis=0), values, axis=2)
        columns = found[starts[members, None] + spots * (spots < counts)]
        return Patch(members, entries, rows, None if real.all() else real, columns, design)


def row_diagonal(operator: Operator) -> FloatArray:
    """The diagonal of an operator."""
    patches = Patches(operator.space, RowSets.cases(operator.space.layout.n_rows))
    return np.concatenate([p.frame(()).restrict(operator)[:, 0, 0] for p in patches.each(8)])
