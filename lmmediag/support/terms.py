"""Random terms and measurement error as plain arrays: what formulas hand to the numerical core."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lmmediag.support.arrays import FloatArray, IntArray


def _take(values: FloatArray | None, rows: IntArray) -> FloatArray | None:
    return None if values is None else values[rows]


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects that vary by one grouping factor and are correlated with each other.

    ``(x|g)`` is one term of two columns; ``(x||g)`` is two terms of one column each.
    """

    factor: str
    codes: IntArray  # each row's level, 0 .. n_levels - 1
    n_levels: int
    columns: tuple[str, ...]  # "Intercept", or the design column's name
    values: FloatArray | None  # rows × columns; None for a lone intercept


@dataclass(frozen=True, eq=False)
class ErrorSource:
    """One mismeasured covariate.

    Its error in row i is ``row_scale[i] * e[groups[i]]``, and that error times ``loadings[i]``
    is added to ``columns`` of the design matrix. The variance of e is in `ErrorModel.covariance`.
    """

    name: str
    columns: tuple[int, ...]
    origin: str  # where the variance came from, as the summary prints it
    observed_variance: float  # sample variance of the covariate as read
    loadings: FloatArray | None = None  # rows × columns; None for one column loaded by 1
    row_scale: FloatArray | None = None  # None when every row has the same variance
    groups: IntArray | None = None  # None when each row has its own error
    by: str | None = None  # the name of the factor behind `groups`
    df: float | None = None  # degrees of freedom, when the variance was estimated from replicates
    readings: FloatArray | None = None  # the covariate, when a reliability gave the variance
    # Rows × occasions, each row of length 1: the readings present, where that differs between
    # covariates read together. Their errors are correlated only on the occasions they share.
    occasions: FloatArray | None = None
    # For each random term that has it as a slope: the term's position, and loadings on its columns.
    slopes: tuple[tuple[int, FloatArray], ...] = ()

    def as_read(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The covariate, from its `columns` of the design, and the rows in which they show it."""
        loadings = np.ones(columns.shape) if self.loadings is None else self.loadings
        size = (loadings**2).sum(axis=1)
        return (columns * loadings).sum(axis=1) / np.where(size > 0, size, np.inf), size > 0


def overlap(first: FloatArray | None, second: FloatArray | None) -> FloatArray | None:
    """What multiplies the covariance of two sources in each row, given their `occasions`."""
    if first is None or second is None or first is second:
        return None
    return (first * second).sum(axis=1)


class Pairing(NamedTuple):
    """Two sources whose errors' covariance was estimated from readings taken together."""

    first: int
    second: int
    df: float
    overlap: float  # the share of the readings' correlation that is left between their means
    readings: str  # as the summary prints them


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """All measurement error in a design. Only sources with the same `by` may be correlated."""

    sources: tuple[ErrorSource, ...] = ()
    covariance: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    pairings: tuple[Pairing, ...] = ()

    @property
    def is_zero(self) -> bool:
        """Whether the covariates are exact."""
        return not self.covariance.any()

    @property
    def mean_variances(self) -> FloatArray:
        """Each source's error variance, averaged over the rows."""
        spread = [1.0 if s.row_scale is None else np.mean(s.row_scale**2) for s in self.sources]
        return np.diag(self.covariance) * np.array(spread)

    def scaled(self, factors: float | FloatArray) -> ErrorModel:
        """The same errors with each variance multiplied by its factor, correlations kept."""
        root = np.sqrt(np.broadcast_to(factors, len(self.sources)))
        return replace(self, covariance=self.covariance * np.outer(root, root))

    def only(self, kept: list[int]) -> ErrorModel:
        """These sources."""
        pairings = (
            pairing._replace(first=kept.index(pairing.first), second=kept.index(pairing.second))
            for pairing in self.pairings
            if pairing.first in kept and pairing.second in kept
        )
        sources = tuple(self.sources[k] for k in kept)
        return ErrorModel(sources, self.covariance[np.ix_(kept, kept)], tuple(pairings))

    def times_rows(self, factors: FloatArray) -> ErrorModel:
        """The errors of a design whose rows are multiplied by these factors."""
        sources = (
            replace(s, loadings=factors[:, None] * (1.0 if s.loadings is None else s.loadings))
            for s in self.sources
        )
        return replace(self, sources=tuple(sources))

    def replication(self) -> tuple[FloatArray, FloatArray]:
        """Each entry's degrees of freedom (0 unless replicates gave it), and its `overlap`."""
        df = np.diag([source.df or 0.0 for source in self.sources])
        shares = np.ones(df.shape)
        for s, t, own_df, share, _ in self.pairings:
            df[[s, t], [t, s]], shares[[s, t], [t, s]] = own_df, share
        return df, shares

    def draw(
        self, rng: np.random.Generator, members: list[int], root: FloatArray, n: int
    ) -> FloatArray:
        """Normal errors of these sources for n rows or groups. Their covariance is root'root."""
        errors = rng.standard_normal((n, len(members))) @ root
        occasions = {k: self.sources[s].occasions for k, s in enumerate(members)}
        paired = {k: each for k, each in occasions.items() if each is not None}
        if paired:
            width = next(iter(paired.values())).shape[1]
            by_occasion = rng.standard_normal((n, width, len(members))) @ root
            for k, each in paired.items():
                errors[:, k] = (by_occasion[:, :, k] * each).sum(axis=1)
        return errors

    def notes(self) -> list[str]:
        """What a summary says of the correlations."""
        pairings, notes = {pairing[:2]: pairing for pairing in self.pairings}, []
        for s, t in combinations(range(len(self.sources)), 2):
            pairing, spread = (
                pairings.get((s, t)),
                np.sqrt(self.covariance[s, s] * self.covariance[t, t]),
            )
            if not (spread and (pairing or self.covariance[s, t])):
                continue
            value = self.covariance[s, t] / spread / (pairing.overlap if pairing else 1.0)
            names = f"{self.sources[s].name} and {self.sources[t].name}"
            source = (
                f", estimated from readings taken together ({pairing.readings}; {pairing.df:,.0f} "
                "df). If they were not, add independent=TRUE to replicates()"
                if pairing
                else ""
            )
            notes.append(f"The errors in {names} have correlation {value:.3g}{source}.")
        return notes

    def take(self, rows: IntArray) -> ErrorModel:
        """The errors of these rows, with the variances held."""
        sources = tuple(
            replace(
                source,
                loadings=_take(source.loadings, rows),
                row_scale=_take(source.row_scale, rows),
                groups=_take(source.groups, rows),
                readings=_take(source.readings, rows),
                occasions=_take(source.occasions, rows),
                slopes=tuple((term, loadings[rows]) for term, loadings in source.slopes),
            )
            for source in self.sources
        )
        return replace(self, sources=sources)
