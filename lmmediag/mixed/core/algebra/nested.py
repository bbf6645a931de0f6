"""Cross-products and their elimination for nested designs, for many data sets at once.

Arrays are rows × columns × data sets × groups, as in `blocks`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lmmediag.mixed.core.algebra.blocks import (
    flip,
    for_all_groups,
    invert_blocks,
    outer_sums,
    product,
    sum_to_parents,
)
from lmmediag.mixed.core.algebra.layout import Layout, Level, Profile, combine, take_profile
from lmmediag.mixed.core.algebra.pairs import contracted, moved_products
from lmmediag.support.arrays import FloatArray, IntArray

# Small enough that a complex step's second-order term is below rounding error.
_COMPLEX_STEP = 1e-40

NoiseWeights: TypeAlias = tuple[FloatArray, FloatArray | None]  # the arguments of `noise_sums`


def _group_sums(
    level: Level, cells: IntArray, n_sets: int, weights: Profile, others: Sequence[Profile]
) -> FloatArray:
    sums = np.empty((level.width, len(others), n_sets, level.size))
    for i, column in enumerate(level.columns):
        weighted = combine(column, weights)
        for j, other in enumerate(others):
            totals = np.bincount(cells, combine(weighted, other), n_sets * level.size)
            sums[i, j] = totals.reshape(n_sets, level.size)
    return sums


@dataclass(frozen=True, eq=False)
class NestedSums:
    """All that the likelihood needs from the rows. An axis of one data set is shared by all."""

    layout: Layout
    nobs: FloatArray
    totals: FloatArray  # Z'Z, where Z = [X y]
    crosses: tuple[FloatArray, ...]  # per level: own columns × Z
    grams: tuple[FloatArray, ...]  # per level: own columns × own and coarser columns
    weight_totals: FloatArray  # data sets × weightings
    weighted_grams: tuple[tuple[FloatArray, ...] | None, ...]  # None where the weights are ones

    @classmethod
    def build(
        cls,
        layout: Layout,
        columns: FloatArray,
        weightings: Sequence[Profile],
        bounds: IntArray | None = None,
    ) -> NestedSums:
        """Sum all rows as one data set, or the rows between consecutive `bounds` as several."""
        edges = np.array([0, layout.n_rows]) if bounds is None else bounds
        n_sets, levels = len(edges) - 1, layout.levels
        cells = [level.codes for level in levels]
        if bounds is not None:
            owner = np.repeat(np.arange(n_sets), np.diff(edges))
            cells = [owner * level.size + level.codes for level in levels]

        def grams(weights: Profile) -> tuple[FloatArray, ...]:
            paths = ([c for outer in levels[i:] for c in outer.columns] for i in range(len(levels)))
            return tuple(
                _group_sums(level, cell, n_sets, weights, path)
                for level, cell, path in zip(levels, cells, paths)
            )

        nobs = np.diff(edges).astype(float)
        weight_totals = np.empty((n_sets, len(weightings)))
        for index, weights in enumerate(weightings):
            weight_totals[:, index] = (
                nobs if weights is None else np.add.reduceat(weights, edges[:-1])
            )
        return cls(
            layout,
            nobs,
            np.array([part.T @ part for part in np.split(columns, edges[1:-1])]),
            tuple(
                _group_sums(level, cell, n_sets, None, list(columns.T))
                for level, cell in zip(levels, cells)
            ),
            grams(None),
            weight_totals,
            tuple(None if weights is None else grams(weights) for weights in weightings),
        )

    @property
    def has_exact_curvature(self) -> bool:
        """Whether `Factor.exact_curvature` gives a value."""
        return len(self.grams) == 1

    @property
    def projected(self) -> FloatArray:
        """U'Z of the first data set."""
        n_columns = self.totals.shape[1]
        by_level = [c[:, :, 0].transpose(2, 0, 1).reshape(-1, n_columns) for c in self.crosses]
        return np.concatenate([np.empty((0, n_columns)), *by_level])

    def without(
        self, columns: FloatArray, weightings: Sequence[Profile], rows: IntArray, bounds: IntArray
    ) -> NestedSums:
        """One data set for each set of rows, with that set's share subtracted."""
        weightings = [take_profile(weights, rows) for weights in weightings]
        share = self.build(self.layout.take(rows), columns[rows], weightings, bounds)

        def minus(
            whole: Sequence[FloatArray], part: Sequence[FloatArray]
        ) -> tuple[FloatArray, ...]:
            return tuple(first - second for first, second in zip(whole, part))

        return NestedSums(
            self.layout,
            self.nobs - share.nobs,
            self.totals - share.totals,
            minus(self.crosses, share.crosses),
            minus(self.grams, share.grams),
            self.weight_totals - share.weight_totals,
            tuple(
                None if whole is None or part is None else minus(whole, part)
                for whole, part in zip(self.weighted_grams, share.weighted_grams)
            ),
        )

    def with_columns(self, columns: FloatArray) -> NestedSums:
        """The same rows and groups with other values of Z, given as data sets × columns × rows."""
        n_sets, n_columns, _ = columns.shape
        flat = columns.reshape(n_sets * n_columns, -1).T
        projected = (self.layout.design.T @ flat).reshape(-1, n_sets, n_columns)
        crosses = tuple(
            projected[extent]
            .reshape(level.size, level.width, n_sets, -1)
            .transpose(1, 3, 2, 0)
            .copy()
            for level, extent in zip(self.layout.levels, self.layout.ranges)
        )
        return replace(self, totals=columns @ columns.swapaxes(1, 2), crosses=crosses)

    def take(self, members: IntArray) -> NestedSums:
        """These data sets."""
        if len(self.totals) == 1 or np.array_equal(members, np.arange(len(self.totals))):
            return self

        def pick(array: FloatArray, axis: int) -> FloatArray:
            return array if array.shape[axis] == 1 else array.take(members, axis=axis)

        def pick_levels(arrays: Sequence[FloatArray]) -> tuple[FloatArray, ...]:
            return tuple(pick(array, 2) for array in arrays)

        return NestedSums(
            self.layout,
            pick(self.nobs, 0),
            pick(self.totals, 0),
            pick_levels(self.crosses),
            pick_levels(self.grams),
            pick(self.weight_totals, 0),
            tuple(None if grams is None else pick_levels(grams) for grams in self.weighted_grams),
        )

    def gram_times(self, columns: Sequence[FloatArray]) -> tuple[FloatArray, ...]:
        """U'U times columns that are given level by level, as `crosses` are."""
        levels, paths = self.layout.levels, list(columns)
        for index in reversed(range(len(levels) - 1)):
            coarser = paths[index + 1].take(levels[index].parent, axis=3)  # type: ignore[arg-type]
            paths[index] = np.concatenate([columns[index], coarser])
        products, received = [], np.zeros((self.layout.n_slots, 1, 1, 1))
        for index, (level, gram) in enumerate(zip(levels, self.grams)):
            products.append(product(gram, paths[index]) + received[: level.width])
            if level.parent is not None:
                passed = (
                    product(flip(gram[:, level.width :]), columns[index]) + received[level.width :]
                )
                received = sum_to_parents(passed, level.parent, levels[index + 1].size)
        return tuple(products)

    def factor(self, gamma: FloatArray) -> NestedFactor:
        """Eliminate the random effects, at one Γ for each data set."""
        return NestedFactor(self, gamma)


class _Elimination:
    """The part of the elimination that does not involve Z. It also runs on complex numbers."""

    def __init__(self, layout: Layout, grams: Sequence[FloatArray], gamma: FloatArray) -> None:
        self.layout = layout
        self.priors = [for_all_groups(gamma[:, span, span]) for span in layout.spans]
        self.logdet = np.zeros(len(gamma))
        self.rows: list[FloatArray] = []  # own rows of U'CU for the model of the finer levels
        self.inverses: list[FloatArray] = []  # (I + own block × Γ)⁻¹
        self.posteriors: list[FloatArray] = []  # Γ times that
        passed_up = None
        for level, rows, span in zip(layout.levels, grams, layout.spans):
            width = level.width
            if passed_up is not None:
                rows = rows - passed_up[:width]
            inverse, posterior, logdets = invert_blocks(rows[:, :width], gamma[:, span, span])
            self.logdet += logdets.sum(axis=1)
            self.rows.append(rows)
            self.inverses.append(inverse)
            self.posteriors.append(posterior)
            passed_up = self.pass_up(len(self.rows) - 1, rows[:, width:], passed_up, width)

    def pass_up(
        self, index: int, rows: FloatArray, received: FloatArray | None, skip: int
    ) -> FloatArray | None:
        """What eliminating this level and the finer ones takes from the coarser levels' rows."""
        level = self.layout.levels[index]
        if level.parent is None:
            return None
        link = product(flip(self.rows[index][:, level.width :]), self.posteriors[index])
        taken = product(link, rows)
        if received is not None:
            taken += received[level.width :, skip:]
        return sum_to_parents(taken, level.parent, self.layout.levels[index + 1].size)

    @cached_property
    def back_substitution(self) -> tuple[FloatArray, list[FloatArray], FloatArray]:
        """U'CU's block sums, each level's own and coarser columns of T, and U'CU's first blocks."""
        layout = self.layout
        kind = self.inverses[0].dtype if self.inverses else float
        sums = np.zeros((len(self.logdet), layout.n_slots, layout.n_slots), dtype=kind)
        posterior_rows: list[FloatArray] = []
        path = own = np.empty(0)
        for index in reversed(range(len(layout.levels))):
            level, span = layout.levels[index], layout.spans[index]
            reduced = product(self.inverses[index], self.rows[index])
            own, posterior = reduced[:, : level.width], self.posteriors[index]
            if level.parent is None:
                path = posterior
            else:
                coarser = path.take(level.parent, axis=3)
                link, prior = reduced[:, level.width :], self.priors[index]
                spread = product(link, coarser)
                explained = product(spread, flip(link))
                own = own - explained
                side = -product(prior, spread)
                corner = posterior + product(product(prior, explained), prior)
                posterior = np.concatenate([corner, side], axis=1)
                if index:
                    path = np.concatenate([posterior, np.concatenate([flip(side), coarser], 1)])
            sums[:, span, span] = own.sum(axis=3).transpose(2, 0, 1)
            posterior_rows.insert(0, posterior)
        return sums, posterior_rows, own


class NestedFactor:
    """The quantities of `Factor`, for nested designs."""

    def __init__(
        self, sums: NestedSums, gamma: FloatArray, done: _Elimination | None = None
    ) -> None:
        self._sums, self._gamma = sums, gamma
        self._elimination = elimination = done or _Elimination(sums.layout, sums.grams, gamma)
        self.logdet = elimination.logdet
        self.cross_products = sums.totals + np.zeros((len(gamma), 1, 1))
        self._crosses = []
        passed_up = None
        for index, (level, cross) in enumerate(zip(sums.layout.levels, sums.crosses)):
            if passed_up is not None:
                cross = cross - passed_up[: level.width]
            self._crosses.append(cross)
            self.cross_products -= outer_sums(cross, product(elimination.posteriors[index], cross))
            passed_up = elimination.pass_up(index, cross, passed_up, 0)

    @property
    def block_sums(self) -> FloatArray:
        """Σ over groups of the diagonal blocks of U'CU."""
        return self._elimination.back_substitution[0]

    def weighted_traces(self) -> FloatArray:
        """tr(C diag(w)) for each weighting w."""
        sums = self._sums
        traces = sums.weight_totals + np.zeros((len(self._gamma), 1))
        for index, grams in enumerate(sums.weighted_grams):
            for gram, rows in zip(grams or sums.grams, self._elimination.back_substitution[1]):
                by_entry = np.einsum("ij...g,ij...g->ij...", gram, rows)
                # Entries off the level's own block stand for two in the symmetric matrix.
                traces[:, index] -= by_entry.sum((0, 1)) + by_entry[:, len(gram) :].sum((0, 1))
        return traces

    def noise_sums(self, row_weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        """The block sums of U'CNCU, as minus the derivative of those of U'(V + εN)⁻¹U."""
        sums = self._sums
        if len(sums.grams) == 1:
            return self._one_level_noise(row_weights, by_slot).sum(axis=3).transpose(2, 0, 1)
        step = 1j * _COMPLEX_STEP
        grams = list(sums.grams)
        for weights, weighted in zip(row_weights.T, sums.weighted_grams):
            moves = zip(grams, weighted or sums.grams)
            grams = [gram - (step * weights)[:, None] * move for gram, move in moves]
        gamma = self._gamma if by_slot is None else self._gamma + step * by_slot
        moved = _Elimination(sums.layout, grams, gamma).back_substitution[0]
        return moved.imag / -_COMPLEX_STEP

    def _one_level_noise(self, row_weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        """P'U'NUP group by group, which is several times quicker than a complex step."""
        gram, inverse = self._sums.grams[0], self._elimination.inverses[0]
        noise = np.zeros(inverse.shape)
        for weights, weighted in zip(row_weights.T, self._sums.weighted_grams):
            noise += weights[:, None] * (gram if weighted is None else weighted[0])
        if by_slot is not None:
            noise += product(product(gram, for_all_groups(by_slot)), gram)
        return product(product(inverse, noise), flip(inverse))

    def moved_products(self, directions: FloatArray) -> FloatArray:
        """See `Factor`."""
        projections = self._project(self._identity)[0]
        by_set = [p.transpose(2, 0, 1, 3).reshape(p.shape[2], -1, p.shape[3]) for p in projections]
        return moved_products(self._sums.layout, directions, by_set)

    def exact_curvature(
        self, directions: FloatArray, weights: FloatArray, noise: NoiseWeights | None
    ) -> FloatArray | None:
        """See `Factor`."""
        if len(self._crosses) != 1:
            return None
        own, response = self._first_blocks(weights)
        other = response - own / 2
        if noise is not None:
            other -= self._one_level_noise(*noise)
        traces = self._pair_traces(directions, own, other)
        return traces + traces.swapaxes(1, 2)

    def within_groups(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """See `Factor`."""
        own, response = self._first_blocks(weights)
        return np.array([self._pair_traces(directions, own, other) for other in (own, response)])

    def _first_blocks(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        projection = self._project(weights)[0][0]
        return self._elimination.back_substitution[2], product(projection, flip(projection))

    def _pair_traces(
        self, directions: FloatArray, own: FloatArray, other: FloatArray
    ) -> FloatArray:
        shape, span = (1, len(own) ** 2, *own.shape[2:]), self._sums.layout.spans[0]
        moves = directions[:, span, span]
        return contracted(outer_sums(own.reshape(shape), other.reshape(shape)), moves, moves)

    def response_curvature(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """See `Factor`. The columns V_jCZw take the place of Z."""
        sums, projections = self._sums, self._project(weights)[0]
        total = np.zeros((len(weights), len(directions), len(directions)))
        for column in range(weights.shape[2]):
            moved = [
                np.einsum("jab,b...->aj...", directions[:, span, span], projection[:, column])
                for span, projection in zip(sums.layout.spans, projections)
            ]
            crosses = sums.gram_times(moved)
            other = replace(
                sums, totals=np.sum(list(map(outer_sums, moved, crosses)), axis=0), crosses=crosses
            )
            total += NestedFactor(other, self._gamma, self._elimination).cross_products
        return total

    def cheap_traces(self, directions: FloatArray) -> FloatArray:
        """See `Factor`."""
        if len(self._crosses) == 1:
            own = self._elimination.back_substitution[2]
            return self._pair_traces(directions, own, own)
        count, flat = len(self._gamma), directions.reshape(len(directions), -1)
        sums = (
            self.noise_sums(np.empty((count, 0)), np.tile(d, (count, 1, 1))) for d in directions
        )
        return np.stack([each.reshape(count, -1) @ flat.T for each in sums], axis=1)

    @property
    def _identity(self) -> FloatArray:
        return np.broadcast_to(np.eye(self.cross_products.shape[1]), self.cross_products.shape)

    def _project(self, weights: FloatArray) -> tuple[list[FloatArray], list[FloatArray]]:
        """U'CZw and ΓU'CZw for each level, from the coarsest down."""
        elimination = self._elimination
        projections: list[FloatArray] = []
        effects: list[FloatArray] = []
        path = np.empty(0)
        for index in reversed(range(len(self._crosses))):
            level = self._sums.layout.levels[index]
            cross = self._crosses[index].transpose(0, 2, 1, 3)
            totals = (weights.swapaxes(1, 2) @ cross).transpose(0, 2, 1, 3)
            if level.parent is not None:
                path = path.take(level.parent, axis=3)
                totals = totals - product(elimination.rows[index][:, level.width :], path)
            projections.insert(0, product(elimination.inverses[index], totals))
            effects.insert(0, product(elimination.priors[index], projections[0]))
            path = effects[0] if level.parent is None else np.concatenate([effects[0], path])
        return projections, effects

    def projection_sums(self, weights: FloatArray) -> FloatArray:
        """The block sums of U'CZww'Z'CU, for weights of data sets × columns of Z × any."""
        sums = np.zeros(self._gamma.shape)
        for span, projection in zip(self._sums.layout.spans, self._project(weights)[0]):
            sums[:, span, span] = outer_sums(flip(projection), flip(projection))
        return sums

    def whitened_products(self) -> FloatArray:
        """Z'C²Z."""
        return self.cross_products - sum(map(outer_sums, *self._project(self._identity)))

    def effects(self, weights: FloatArray) -> FloatArray:
        """ΓU'CZw, for one vector of weights per data set."""
        by_level = self._project(weights[:, :, None])[1]
        flat = [effects[:, 0].transpose(1, 2, 0).reshape(len(weights), -1) for effects in by_level]
        return np.concatenate([np.empty((len(weights), 0)), *flat], axis=1)
