"""Sets of row positions, held end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmediag.support.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class RowSets:
    """Set k is ``rows[bounds[k]:bounds[k + 1]]``. A position in `rows` is called an *entry*."""

    rows: IntArray
    bounds: IntArray

    @classmethod
    def cases(cls, nobs: int) -> RowSets:
        """Each row alone."""
        return cls(np.arange(nobs), np.arange(nobs + 1))

    @classmethod
    def groups(cls, codes: IntArray) -> RowSets:
        """The rows of each code. Rows with a negative code are in no set."""
        kept = np.flatnonzero(codes >= 0)
        # Sorting code and position as one key is several times faster than a stable argsort.
        rows = np.sort(codes[kept].astype(np.int64) * len(codes) + kept) % len(codes)
        return cls(rows, np.concatenate([[0], np.cumsum(np.bincount(codes[kept]))]))

    @classmethod
    def listed(cls, sets: Sequence[IntArray]) -> RowSets:
        """These sets, which may overlap."""
        return cls(np.concatenate(sets), np.cumsum([0, *map(len, sets)]))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> IntArray:
        """Rows in each set."""
        return np.diff(self.bounds)

    @cached_property
    def owners(self) -> IntArray:
        """The set of each entry."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def are_single(self) -> bool:
        """Whether every set is one row."""
        return len(self.rows) == len(self)

    def entries(self, members: IntArray) -> IntArray:
        """The entries of these sets, set after set."""
        sizes = self.sizes[members]
        ends = np.cumsum(sizes)
        return np.arange(sizes.sum()) + np.repeat(self.bounds[members] - (ends - sizes), sizes)

    def take(self, members: IntArray) -> RowSets:
        """These sets, which may repeat."""
        bounds = np.concatenate([[0], np.cumsum(self.sizes[members])])
        return RowSets(self.rows[self.entries(members)], bounds)

    def split(self, kept: BoolArray) -> tuple[IntArray, RowSets]:
        """The rows of the sets that are not kept, and the others' among the rows that remain."""
        dropped, others = np.sort(self.rows[~kept[self.owners]]), self.take(np.flatnonzero(kept))
        return dropped, RowSets(others.rows - np.searchsorted(dropped, others.rows), others.bounds)

    def rows_of(self, member: int) -> IntArray:
        """The rows of one set."""
        return self.rows[self.bounds[member] : self.bounds[member + 1]]

    def totals(self, by_entry: FloatArray) -> FloatArray:
        """The sum over each set."""
        return by_entry if self.are_single else np.add.reduceat(by_entry, self.bounds[:-1], axis=0)
