"""Measurement error in the form that the algebra uses.

The error in Z = [X y] is a sum of *channels*, each a source's error times a number per row and a
fixed direction. Pairs of channels give *parts* N_u and loadings L_u, with

    E[Δ'WΔ] = Σ tr(W N_u) L_u        Cov(Δa) = Σ (a'L_u a) N_u

A part is diagonal for errors that are independent between rows. A shared error is a column of U
whose variance ratio is held at zero, so the elimination that handles random effects handles it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.layout import Profile, combine, take_profile
from lmmediag.mixed.core.algebra.operators import Spread
from lmmediag.mixed.core.algebra.stacks import trace_of_product
from lmmediag.mixed.core.algebra.sums import Factor
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorSource, overlap


@dataclass(frozen=True, eq=False)
class Channel:
    """The way one source's error reaches one column of the design."""

    source: int
    profile: Profile
    direction: FloatArray  # in the standardized columns of Z
    slot: int | None = None  # its column of U, for a shared error
    occasions: FloatArray | None = None  # its source's

    def weights_with(self, other: Channel) -> Profile:
        """The covariance of two channels in each row, per unit covariance of their sources."""
        shared = None if self.source == other.source else overlap(self.occasions, other.occasions)
        return combine(combine(self.profile, other.profile), shared)


def source_profiles(source: ErrorSource) -> list[Profile]:
    """How strongly the source's error enters each of its columns, row by row."""
    if source.loadings is None:
        return [source.row_scale]
    return [combine(None if (c == 1).all() else c, source.row_scale) for c in source.loadings.T]


@dataclass(frozen=True, eq=False)
class Noise:
    """The parts of the error: first the diagonal ones, then the shared ones."""

    channels: tuple[Channel, ...]
    covariance: FloatArray  # of the sources
    weightings: tuple[Profile, ...]  # the diagonal parts
    shared: FloatArray  # the other parts, each slots × slots
    by_sources: FloatArray  # sources × sources × parts × columns × columns, per unit covariance

    @classmethod
    def build(
        cls, channels: Sequence[Channel], covariance: FloatArray, n_slots: int, n_columns: int
    ) -> Noise:
        """Collect the pairs of correlated channels into as few parts as possible."""
        weightings: dict[frozenset[Any], Profile] = {}
        shared: dict[frozenset[Any], FloatArray] = {}
        uses = []
        for first, second in _correlated_pairs(channels, covariance):
            if first.slot is None or second.slot is None:
                key: frozenset[Any] = frozenset((id(first.profile), id(second.profile)))
                if first.source != second.source and first.occasions is not None:
                    key |= {frozenset((first.source, second.source))}
                weights = weightings.get(key, first.weights_with(second))
                if weights is not None and not weights.any():
                    continue
                weightings[key] = weights
            else:
                key = frozenset((first.slot, second.slot))
                unit = _unit(first.slot, second.slot, n_slots)
                shared[key] = (unit + unit.T) / 2
            uses.append((key, first, second))
        keys = [*weightings, *shared]
        by_sources = np.zeros((*covariance.shape, len(keys), n_columns, n_columns))
        for key, first, second in uses:
            loading = np.outer(first.direction, second.direction)
            by_sources[first.source, second.source, keys.index(key)] += loading
        parts = np.array(list(shared.values())).reshape(len(shared), n_slots, n_slots)
        return cls(tuple(channels), covariance, tuple(weightings.values()), parts, by_sources)

    @property
    def n_parts(self) -> int:
        """Zero when there is no error."""
        return self.by_sources.shape[2]

    def loadings(self, covariance: FloatArray | None = None) -> FloatArray:
        """L_u, at the stated covariance of the sources or at a stack of others."""
        covariance = self.covariance if covariance is None else covariance
        return np.einsum("...st,stuij->...uij", covariance, self.by_sources)

    def traces(self, factor: Factor) -> FloatArray:
        """tr(C N_u), as data sets × parts."""
        if not len(self.shared):
            return factor.weighted_traces()
        shared = trace_of_product(factor.block_sums[:, None], self.shared)
        return np.concatenate([factor.weighted_traces(), shared], axis=1)

    def split(self, weights: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Σ weights N_u, as the weights of the diagonal parts and the sum of the shared ones."""
        count = len(self.weightings)
        if not len(self.shared):
            return weights, None
        return weights[..., :count], np.einsum("...u,uij->...ij", weights[..., count:], self.shared)

    def spread(self, weights: FloatArray) -> Spread:
        """Σ weights N_u."""
        row_weights, by_slot = self.split(weights)
        diagonal: float | FloatArray = 0.0
        for weight, weighting in zip(row_weights, self.weightings):
            if weight:
                diagonal = diagonal + (float(weight) if weighting is None else weight * weighting)
        return Spread(diagonal, by_slot if by_slot is not None and by_slot.any() else None)

    def pair_spread(self, first: Channel, second: Channel) -> Spread:
        """The covariance between two channels' errors, per unit covariance of their sources."""
        if first.slot is None or second.slot is None:
            weights = first.weights_with(second)
            return Spread(1.0 if weights is None else weights)
        return Spread(0.0, _unit(first.slot, second.slot, self.shared.shape[1]))

    def covariance_with(self, channel: Channel, weights: FloatArray) -> Spread:
        """Cov(this channel's error, Δ weights). Not symmetric for shared errors in interactions."""
        diagonal: float | FloatArray = 0.0
        by_slot = np.zeros(self.shared.shape[1:])
        for other in self.channels:
            size = float(self.covariance[channel.source, other.source] * other.direction @ weights)
            if size:
                pair = self.pair_spread(channel, other)
                diagonal = diagonal + size * pair.diagonal
                by_slot += 0.0 if pair.by_slot is None else size * pair.by_slot
        return Spread(diagonal, by_slot if by_slot.any() else None)

    def take(self, rows: IntArray) -> Noise:
        """The errors of these rows."""
        return replace(
            self,
            channels=tuple(
                replace(
                    c,
                    profile=take_profile(c.profile, rows),
                    occasions=take_profile(c.occasions, rows),
                )
                for c in self.channels
            ),
            weightings=tuple(take_profile(weights, rows) for weights in self.weightings),
        )


def _unit(row: int, column: int, size: int) -> FloatArray:
    matrix = np.zeros((size, size))
    matrix[row, column] = 1.0
    return matrix


def _correlated_pairs(
    channels: Sequence[Channel], covariance: FloatArray
) -> Iterator[tuple[Channel, Channel]]:
    return ((a, b) for a in channels for b in channels if covariance[a.source, b.source])
