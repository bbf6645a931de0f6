"""Cross-products and their elimination for crossed designs, one data set after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.layout import Profile
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.stacks import trace_of_product
from lmmediag.mixed.core.algebra.tiered import Panel
from lmmediag.support.arrays import FloatArray, IntArray

# A fit holds dense arrays of m × m, and of q × m only if the error varies by row.
_SQUARES_IN_A_FIT = 8
_PANELS_FOR_UNEVEN_ERRORS = 7


class _DataSet(NamedTuple):
    nobs: float
    totals: FloatArray  # Z'Z
    cross: FloatArray  # U'Z
    gram: Panel
    weight_totals: FloatArray
    weighted_grams: tuple[Panel | None, ...]  # None where the weights are ones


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
        return cls(space, (_sum_rows(space, columns, weightings, None),))

    @cached_property
    def nobs(self) -> FloatArray:
        """Rows in each data set."""
        return np.array([member.nobs for member in self.members], dtype=float)

    @cached_property
    def totals(self) -> FloatArray:
        """Z'Z for each data set."""
        return np.array([member.totals for member in self.members])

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
        return CrossedSums(self.space, tuple(members))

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


class CrossedFactor:
    """The quantities of `Factor`, for crossed designs."""

    def __init__(self, space: EffectSpace, members: Sequence[_DataSet], gamma: FloatArray) -> None:
        self._space, self._gamma = space, gamma
        self._pairs = [(data, Covariance(space, g, data.gram)) for data, g in zip(members, gamma)]
        self._projected = [cov.whiten(data.cross) for data, cov in self._pairs]  # U'CZ
        self.logdet = np.array([cov.logdet for _, cov in self._pairs])
        self.cross_products = np.array(
            [
                data.totals - data.cross.T @ (cov.prior @ projected)
                for (data, cov), projected in zip(self._pairs, self._projected)
            ]
        )

    @cached_property
    def block_sums(self) -> FloatArray:
        """Σ over groups of the diagonal blocks of U'CU."""
        return np.array([cov.block_sums for _, cov in self._pairs])

    def weighted_traces(self) -> FloatArray:
        """tr(C diag(w)) for each weighting w."""
        unweighted = trace_of_product(self.block_sums, self._gamma)
        return np.array(
            [
                data.weight_totals
                - [
                    plain if gram is None else cov.posterior.trace(gram)
                    for gram in data.weighted_grams
                ]
                for (data, cov), plain in zip(self._pairs, unweighted)
            ]
        )

    def noise_sums(self, row_weights: FloatArray, by_slot: FloatArray | None) -> FloatArray:
        """The block sums of U'CNCU = P'U'NUP."""
        sums = np.zeros(self._gamma.shape)
        for index, (data, cov) in enumerate(self._pairs):
            weighted = list(zip(row_weights[index], data.weighted_grams))
            uneven = [gram * weight for weight, gram in weighted if gram is not None]
            if uneven:
                gram = sum(uneven[1:], uneven[0])
                sums[index] += cov.shrinkage.T.through(gram, cov.shrinkage).block_sums()
            # Equal weights are a shared error in disguise, since C² = C − CUΓU'C.
            even = sum(weight for weight, gram in weighted if gram is None)
            middle = (0.0 if by_slot is None else by_slot[index]) - even * cov.gamma
            sums[index] += even * cov.block_sums
            if middle.any():
                sums[index] += cov.squared_sums(middle)
        return sums

    def projection_sums(self, weights: FloatArray) -> FloatArray:
        """The block sums of U'CZww'Z'CU, for weights of data sets × columns of Z × any."""
        layout = self._space.layout
        sums = np.zeros(self._gamma.shape)
        projections = np.array(self._projected) @ weights
        for level, span, extent in zip(layout.levels, layout.spans, layout.ranges):
            blocks = projections[:, extent].reshape(len(sums), level.size, level.width, -1)
            sums[:, span, span] = np.einsum("bgic,bgjc->bij", blocks, blocks)
        return sums

    def whitened_products(self) -> FloatArray:
        """Z'C²Z."""
        pairs = zip(self._pairs, self._projected)
        return self.cross_products - np.array([p.T @ (cov.prior @ p) for (_, cov), p in pairs])

    def effects(self, weights: FloatArray) -> FloatArray:
        """ΓU'CZw, for one vector of weights per data set."""
        solved = zip(self._pairs, self._projected, weights)
        return np.array([cov.prior @ (projected @ w) for (_, cov), projected, w in solved])
