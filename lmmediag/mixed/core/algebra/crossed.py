"""Cross-products and their elimination for crossed designs, one data set after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.elimination import Elimination, times_by_group
from lmmediag.mixed.core.algebra.layout import Profile
from lmmediag.mixed.core.algebra.link import Link
from lmmediag.mixed.core.algebra.nested import NoiseWeights
from lmmediag.mixed.core.algebra.pairs import contracted, moved_products, pair_traces
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.stacks import transpose
from lmmediag.mixed.core.algebra.tiered import Panel, to_array
from lmmediag.support.arrays import FloatArray, IntArray

# A fit holds dense arrays of m × m, and of q × m only if the error varies by row.
_SQUARES_IN_A_FIT = 8
_PANELS_FOR_UNEVEN_ERRORS = 7
# Up to this many effects, forming all of U'CU costs less than the iterations that it saves.
WHOLE_LIMIT = 1000
# The chain's upper levels join the dense rest if that leaves it this small, or hardly larger.
DENSE_LIMIT = 400


class _DataSet(NamedTuple):
    nobs: float
    totals: FloatArray  # Z'Z
    cross: FloatArray  # U'Z
    gram: Panel
    weight_totals: FloatArray
    weighted_grams: tuple[Panel | None, ...]  # None where the weights are ones
    link: Link | None = None  # None where only `Covariance` can keep the chain sparse


def _linked(space: EffectSpace, data: _DataSet, is_reused: bool) -> _DataSet:
    rest = space.layout.n_columns - space.layout.ranges[0].stop
    if rest > max(DENSE_LIMIT, 1.25 * space.n_crossed):
        return data
    return data._replace(link=Link(space.layout, data.gram, is_reused))


def _sum_rows(
    space: EffectSpace, columns: FloatArray, weightings: Sequence[Profile], rows: IntArray | None
) -> _DataSet:
    chosen = slice(None) if rows is None else rows
    design = space.layout.design if rows is None else space.layout.design[rows]
    columns = columns[chosen]
    return _DataSet(
        len(columns),
        columns.T @ columns,
        design.T @ columns,
        space.weighted_gram(None, rows),
        np.array([len(columns) if w is None else w[chosen].sum() for w in weightings]),
        tuple(None if w is None else space.weighted_gram(w, rows) for w in weightings),
    )


@dataclass(frozen=True, eq=False)
class CrossedSums:
    """All that the likelihood needs from the rows of each data set."""

    space: EffectSpace
    members: tuple[_DataSet, ...]

    @classmethod
    def build(
        cls, space: EffectSpace, columns: FloatArray, weightings: Sequence[Profile]
    ) -> CrossedSums:
        """Sum all rows as one data set."""
        layout = space.layout
        squares = _SQUARES_IN_A_FIT + 3 * sum(v.width**2 for v in layout.levels[: layout.depth])
        panels = squares * space.n_crossed / layout.n_columns
        if any(weights is not None for weights in weightings):
            panels += _PANELS_FOR_UNEVEN_ERRORS
        space.require_panels(panels, "Fitting the model")
        return cls(space, (_linked(space, _sum_rows(space, columns, weightings, None), True),))

    @cached_property
    def nobs(self) -> FloatArray:
        """Rows in each data set."""
        return np.array([member.nobs for member in self.members], dtype=float)

    @cached_property
    def totals(self) -> FloatArray:
        """Z'Z for each data set."""
        return np.array([member.totals for member in self.members])

    @property
    def has_exact_curvature(self) -> bool:
        """Whether `Factor.exact_curvature` gives a value."""
        return self.space.layout.n_columns <= WHOLE_LIMIT

    @property
    def projected(self) -> FloatArray:
        """U'Z of the first data set."""
        return self.members[0].cross

    def without(
        self, columns: FloatArray, weightings: Sequence[Profile], rows: IntArray, bounds: IntArray
    ) -> CrossedSums:
        """One data set for each set of rows, with that set's share subtracted."""
        whole, members = self.members[0], []
        for dropped in np.split(rows, bounds[1:-1]):
            part = _sum_rows(self.space, columns, weightings, dropped)
            grams = zip(whole.weighted_grams, part.weighted_grams)
            members.append(
                _DataSet(
                    whole.nobs - part.nobs,
                    whole.totals - part.totals,
                    whole.cross - part.cross,
                    whole.gram - part.gram,
                    whole.weight_totals - part.weight_totals,
                    tuple(None if first is None else first - second for first, second in grams),
                )
            )
        return CrossedSums(self.space, tuple(_linked(self.space, m, False) for m in members))

    def with_columns(self, columns: FloatArray) -> CrossedSums:
        """The same rows and groups with other values of Z, given as data sets × columns × rows."""
        whole, design = self.members[0], self.space.layout.design
        members = (whole._replace(totals=z @ z.T, cross=design.T @ z.T) for z in columns)
        return CrossedSums(self.space, tuple(members))

    def take(self, members: IntArray) -> CrossedSums:
        """These data sets."""
        if len(self.members) == 1:
            return self
        return CrossedSums(self.space, tuple(self.members[index] for index in members))

    def factor(self, gamma: FloatArray) -> CrossedFactor:
        """Eliminate the random effects, at one Γ for each data set."""
        members = self.members * len(gamma) if len(self.members) == 1 else self.members
        return CrossedFactor(self.space, members, gamma)


class _Member:
    """One data set at one Γ."""

    def __init__(self, space: EffectSpace, data: _DataSet, gamma: FloatArray) -> None:
        self.space, self.layout, self.data, self.gamma = space, space.layout, data, gamma
        link = data.link
        self.solver = self.covariance if link is None else Elimination(self.layout, gamma, link)
        self.projected = self.solver.whiten(data.cross)  # U'CZ
        self.effects = times_by_group(self.layout, gamma, self.projected)

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.space, self.gamma, self.data.gram)

    @cached_property
    def whole(self) -> FloatArray | None:
        """U'CU, if it is small."""
        if self.layout.n_columns > WHOLE_LIMIT:
            return None
        if isinstance(self.solver, Elimination):
            return self.solver.whole()
        return self.solver.whiten(to_array(self.data.gram))

    def weighted_traces(self) -> FloatArray:
        plain = np.vdot(self.solver.block_sums, self.gamma)
        grams = self.data.weighted_grams
        taken = [plain if gram is None else self.covariance.posterior.trace(gram) for gram in grams]
        return self.data.weight_totals - taken

    def _split(
        self, weights: FloatArray, by_slot: FloatArray | None
    ) -> tuple[float, FloatArray, Panel]:
        """U'CNCU as a multiple of U'CU, a term U'CU Σ U'CU, and a term P' gram P.

        Equal weights are a shared error in disguise, since C² = C − CUΓU'C.
        """
        weighted = list(zip(weights, self.data.weighted_grams))
        even = sum(weight for weight, gram in weighted if gram is None)
        uneven = [gram * weight for weight, gram in weighted if gram is not None and weight]
        middle = (0.0 if by_slot is None else by_slot) - even * self.gamma
        return even, middle, sum(uneven[1:], uneven[0]) if uneven else None

    def noise_sums(self, weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        even, middle, gram = self._split(weights, by_slot)
        sums = even * self.solver.block_sums
        if gram is not None:
            shrinkage = self.covariance.shrinkage
            sums += shrinkage.T.through(gram, shrinkage).block_sums()
        return sums + self.solver.squared_sums(middle) if middle.any() else sums

    def exact_curvature(
        self, directions: FloatArray, weights: FloatArray, noise: NoiseWeights | None
    ) -> FloatArray:
        whole: Any = self.whole
        columns = self.projected @ weights
        even, middle, gram = (0.0, None, None) if noise is None else self._split(*noise)
        other = columns @ columns.T - (0.5 + even) * whole
        if middle is not None:
            other -= whole @ times_by_group(self.layout, middle, whole)
        if gram is not None:
            other -= self.solver.whiten(self.solver.whiten(to_array(gram)).T)
        return 2 * pair_traces(self.layout, directions, whole, other)

    def response_curvature(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        total = np.zeros((len(directions),) * 2)
        for column in (self.projected @ weights).T:
            moved = np.column_stack([times_by_group(self.layout, d, column) for d in directions])
            total += moved.T @ self.solver.whiten(self.solver.gram @ moved)
        return total

    def cheap_traces(self, directions: FloatArray) -> FloatArray:
        if self.whole is not None:
            return pair_traces(self.layout, directions, self.whole, self.whole)
        traces = np.full((len(directions),) * 2, np.nan)
        if isinstance(self.solver, Elimination):
            rest, first = self.solver.rest_block(), self.layout.spans[0]
            is_rest = ~directions[:, first, first].any(axis=(1, 2))
            found = pair_traces(self.layout, directions, rest, rest, start=1)
            traces = np.where(np.outer(is_rest, is_rest), found, traces)
        return traces

    def within_groups(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        if not isinstance(self.solver, Elimination):
            return np.zeros((2, len(directions), len(directions)))
        blocks, span = self.solver.first_blocks, self.layout.spans[0]
        columns = (self.projected[self.layout.ranges[0]] @ weights).reshape(*blocks.shape[:2], -1)
        both = np.reshape([blocks, columns @ transpose(columns)], (2, len(blocks), -1))
        moves = directions[:, span, span]
        return contracted(both[0].T @ both, moves, moves)


class CrossedFactor:
    """The quantities of `Factor`, for crossed designs."""

    def __init__(self, space: EffectSpace, members: Sequence[_DataSet], gamma: FloatArray) -> None:
        self._layout, self._shape = space.layout, gamma.shape
        self._members = [_Member(space, data, own) for data, own in zip(members, gamma)]
        self._projected = np.array([member.projected for member in self._members])
        self.logdet = np.array([member.solver.logdet for member in self._members])
        self.cross_products = np.array(
            [m.data.totals - m.data.cross.T @ m.effects for m in self._members]
        )

    def _by_level(self, columns: FloatArray) -> list[FloatArray]:
        """Data sets × groups × slots × columns."""
        parts = zip(self._layout.levels, self._layout.ranges)
        return [columns[:, at].reshape(len(columns), v.size, v.width, -1) for v, at in parts]

    def _noises(self, row_weights: FloatArray, by_slot: FloatArray | None) -> list[Any]:
        return list(zip(row_weights, [None] * len(row_weights) if by_slot is None else by_slot))

    @cached_property
    def block_sums(self) -> FloatArray:
        """See `Factor`."""
        return np.array([member.solver.block_sums for member in self._members])

    def weighted_traces(self) -> FloatArray:
        """See `Factor`."""
        return np.array([member.weighted_traces() for member in self._members])

    def noise_sums(self, row_weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        """See `Factor`."""
        pairs = zip(self._members, self._noises(row_weights, by_slot))
        return np.array([member.noise_sums(*noise) for member, noise in pairs])

    def projection_sums(self, weights: FloatArray) -> FloatArray:
        """See `Factor`."""
        sums = np.zeros(self._shape)
        for span, blocks in zip(self._layout.spans, self._by_level(self._projected @ weights)):
            sums[:, span, span] = np.einsum("bgic,bgjc->bij", blocks, blocks)
        return sums

    def moved_products(self, directions: FloatArray) -> FloatArray:
        """See `Factor`."""
        by_level = [
            b.reshape(*b.shape[:2], -1).swapaxes(1, 2) for b in self._by_level(self._projected)
        ]
        return moved_products(self._layout, directions, by_level)

    def exact_curvature(
        self, directions: FloatArray, weights: FloatArray, noise: NoiseWeights | None
    ) -> FloatArray | None:
        """See `Factor`."""
        if self._members[0].whole is None:
            return None
        noises = [None] * len(weights) if noise is None else self._noises(*noise)
        each = zip(self._members, weights, noises)
        return np.array([member.exact_curvature(directions, w, n) for member, w, n in each])

    def response_curvature(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """See `Factor`."""
        return np.array(
            [m.response_curvature(directions, w) for m, w in zip(self._members, weights)]
        )

    def cheap_traces(self, directions: FloatArray) -> FloatArray:
        """See `Factor`."""
        return np.array([member.cheap_traces(directions) for member in self._members])

    def within_groups(self, directions: FloatArray, weights: FloatArray) -> FloatArray:
        """See `Factor`."""
        pairs = zip(self._members, weights)
        return np.stack([m.within_groups(directions, w) for m, w in pairs], axis=1)

    def whitened_products(self) -> FloatArray:
        """See `Factor`."""
        return self.cross_products - np.array([m.projected.T @ m.effects for m in self._members])

    def effects(self, weights: FloatArray) -> FloatArray:
        """See `Factor`."""
        return np.array([member.effects @ own for member, own in zip(self._members, weights)])
