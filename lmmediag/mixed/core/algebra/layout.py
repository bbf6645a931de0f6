"""The order in which grouping factors are eliminated, and the columns of U that this gives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lmmediag.support.arrays import FloatArray, IntArray

# A *profile* is one number per row, or None for a column of ones, which is never multiplied by.
Profile: TypeAlias = FloatArray | None


def combine(first: Profile, second: Profile) -> Profile:
    """The elementwise product of two profiles."""
    if first is None:
        return second
    return first if second is None else first * second


def take_profile(profile: Profile, rows: IntArray) -> Profile:
    """These rows of a profile."""
    return None if profile is None else profile[rows]


@dataclass(frozen=True, eq=False)
class Level:
    """A *level*, as in multilevel: a grouping factor with every column that varies by it."""

    name: str
    codes: IntArray
    size: int
    columns: tuple[Profile, ...]
    parent: IntArray | None = None  # for each group, its group in the next level of the chain

    @property
    def width(self) -> int:
        """Effects per group."""
        return len(self.columns)


@dataclass(frozen=True, eq=False)
class Layout:
    """Levels in elimination order: a *chain* of `depth` nested levels, then the crossed remainder.

    A row of U has one nonzero per *slot*, a slot being one column of one level. Γ is held as a
    block-diagonal slots × slots matrix that every group of a level shares.
    """

    levels: tuple[Level, ...]
    depth: int
    n_rows: int

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Each level's slots."""
        return _consecutive([level.width for level in self.levels])

    @cached_property
    def ranges(self) -> tuple[slice, ...]:
        """Each level's columns of U, which run group by group."""
        return _consecutive([level.width * level.size for level in self.levels])

    @property
    def parts(self) -> Iterator[tuple[Level, slice, slice]]:
        """Each level with its slots and its columns of U."""
        return zip(self.levels, self.spans, self.ranges)

    def times_rows(self, factors: FloatArray) -> Layout:
        """The layout of U with each row multiplied by its factor."""
        levels = tuple(
            replace(level, columns=tuple(combine(column, factors) for column in level.columns))
            for level in self.levels
        )
        return replace(self, levels=levels)

    @property
    def n_slots(self) -> int:
        """Nonzeros in a row of U."""
        return self.spans[-1].stop if self.levels else 0

    @property
    def n_columns(self) -> int:
        """Columns of U."""
        return self.ranges[-1].stop if self.levels else 0

    @property
    def is_nested(self) -> bool:
        """Whether there is no crossed remainder."""
        return self.depth == len(self.levels)

    @cached_property
    def design(self) -> sparse.csr_array:
        """U, with each row's entries in slot order."""
        shape = (self.n_rows, self.n_slots)
        index_type = np.int32 if self.n_rows * max(self.n_slots, 1) < 2**31 else np.int64
        columns, values = np.empty(shape, dtype=index_type), np.ones(shape)
        for level, span, extent in self.parts:
            for position, profile in enumerate(level.columns):
                columns[:, span.start + position] = (
                    level.codes * np.intp(level.width) + extent.start + position
                )
                if profile is not None:
                    values[:, span.start + position] = profile
        starts = (np.arange(self.n_rows + 1) * self.n_slots).astype(index_type)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), shape=(self.n_rows, self.n_columns)
        )

    @property
    def row_columns(self) -> IntArray:
        """The columns of U that each row touches, rows × slots."""
        return self.design.indices.reshape(self.n_rows, self.n_slots)

    @property
    def row_values(self) -> FloatArray:
        """The entries of U at `row_columns`."""
        return self.design.data.reshape(self.n_rows, self.n_slots)

    @cached_property
    def owners(self) -> tuple[IntArray, ...]:
        """For each level of the chain, the group that each column of U lies in, or -1."""
        owners, current = [], np.full(self.n_columns, -1)
        for level, extent in zip(self.levels[: self.depth], self.ranges):
            current[extent] = np.repeat(np.arange(level.size), level.width)
            owners.append(current.copy())
            if level.parent is not None:
                current[: extent.stop] = level.parent[current[: extent.stop]]
        return tuple(owners)

    @cached_property
    def paths(self) -> IntArray:
        """In a nested design, the `row_columns` that the rows of each finest group share."""
        groups, columns = np.arange(self.levels[0].size), []
        for level, extent in zip(self.levels, self.ranges):
            columns.append(extent.start + groups[:, None] * level.width + np.arange(level.width))
            groups = groups if level.parent is None else level.parent[groups]
        return np.hstack(columns)

    def take(self, rows: IntArray) -> Layout:
        """These rows, with every group kept so that the columns of U stay the same."""
        levels = tuple(
            replace(
                level,
                codes=level.codes[rows],
                columns=tuple(take_profile(profile, rows) for profile in level.columns),
            )
            for level in self.levels
        )
        return Layout(levels, self.depth, len(rows))


def _consecutive(lengths: Sequence[int]) -> tuple[slice, ...]:
    slices, start = [], 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return tuple(slices)


def parents(inner: Level, outer: Level) -> IntArray | None:
    """Each inner group's outer group, or None if the inner factor is not nested in the outer."""
    parent = np.zeros(inner.size, dtype=np.intp)
    parent[inner.codes] = outer.codes
    return parent if np.array_equal(parent[inner.codes], outer.codes) else None


def arrange(levels: Sequence[Level], n_rows: int) -> Layout:
    """Put first the chain of nested levels with most columns, leaving the least to be dense."""
    ordered = sorted(levels, key=lambda level: -level.size)
    # best[i]: the column count and levels of the heaviest chain that starts at ordered[i]
    best: dict[int, tuple[int, list[Level]]] = {}
    for index in reversed(range(len(ordered))):
        inner = ordered[index]
        weight, chain = 0, [inner]
        for outer_weight, outer_chain in sorted(best.values(), key=lambda found: -found[0]):
            parent = parents(inner, outer_chain[0])
            if parent is not None:
                weight, chain = outer_weight, [replace(inner, parent=parent), *outer_chain]
                break
        best[index] = (weight + inner.size * inner.width, chain)
    chain = max(best.values(), key=lambda found: found[0], default=(0, []))[1]
    chained = {level.name for level in chain}
    remainder = [level for level in ordered if level.name not in chained]
    return Layout((*chain, *remainder), len(chain), n_rows)
