"""All the readings as one long vector, and the pieces of its covariance.

The true covariates are a regression on the exact ones, plus an intercept for each grouping factor
and a residual, each correlated between covariates. A covariate read once for a whole group has one
entry for the group, and takes only the intercepts of the factors that hold that group.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lmmediag.exceptions import FormulaError
from lmmediag.mixed.core.algebra.layout import Level, arrange, combine, parents
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.terms import ErrorModel, ErrorSource, overlap

# Groups needed for each column, before the columns' group means join the predictors.
_GROUPS_FOR_MEANS = 4


class Component(NamedTuple):
    """One unstructured covariance of true covariates: the residual's, or a factor's."""

    members: list[int]  # the sources that have it
    sums: list[sparse.csr_array]  # for each of them, groups × entries
    slots: IntArray | None  # their place in Γ; None for the residual


def indicator(codes: IntArray, values: FloatArray | None = None) -> sparse.csr_array:
    """Groups × rows: it sums the rows of each group, each times its value."""
    values = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((values, (codes, np.arange(len(codes)))))


def _level(codes: IntArray) -> Level:
    return Level("", codes, int(codes.max()) + 1, ())


def _means(codes: IntArray, columns: FloatArray) -> FloatArray:
    return indicator(codes) @ columns / np.bincount(codes)[:, None]


def _span(columns: FloatArray) -> FloatArray:
    """Orthonormal columns for a constant and these, whose units must be alike."""
    centred = columns - columns.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred)
    kept = values > 1e-10 * len(columns)
    constant = np.full(len(columns), len(columns) ** -0.5)
    return np.column_stack([constant, centred @ (vectors[:, kept] / np.sqrt(values[kept]))])


def _predictors(exact: FloatArray, factors: Sequence[Level], units: IntArray) -> FloatArray:
    """The exact covariates and their group means, since x may follow the two differently."""
    exact = exact[:, np.ptp(exact, axis=0) > 0]
    exact = _span((exact - exact.mean(axis=0)) / exact.std(axis=0))[:, 1:] * np.sqrt(len(exact))
    enough = _GROUPS_FOR_MEANS * (exact.shape[1] + 1)
    means = [_means(f.codes, exact)[f.codes] for f in factors if f.size >= enough]
    if units.max() + 1 == len(units):
        return _span(_means(units, np.hstack([exact, *means])))
    between = _means(units, exact)
    if len(between) >= enough:
        return _span(between)
    shares, axes = np.linalg.eigh(between[units].T @ between[units] / len(units))
    return _span(between @ axes[:, shares > 1 - 1e-9])  # those that describe whole groups


def _units(source: ErrorSource, readings: FloatArray) -> IntArray:
    """Each row's entry among its source's: its group, if that was read once."""
    if source.groups is not None:
        means = _means(source.groups, readings[:, None])[source.groups, 0]
        if np.allclose(readings, means, rtol=1e-12, atol=1e-12):
            return source.groups
    return np.arange(len(readings))


class Stack:
    """The readings, each over its standard deviation, source after source."""

    def __init__(
        self, readings: FloatArray, errors: ErrorModel, exact: FloatArray, codes: Sequence[IntArray]
    ) -> None:
        self.errors, self.sd, n = errors, readings.std(axis=0), len(readings)
        readings = (readings - readings.mean(axis=0)) / self.sd
        units = [_units(*each) for each in zip(errors.sources, readings.T)]
        starts = np.cumsum([0, *(own.max() + 1 for own in units)])
        self.size, self.spans = starts[-1], [slice(*pair) for pair in pairwise(starts)]
        self.entries = np.column_stack(units) + starts[:-1]  # of each row's readings
        self.values, self._rows = np.empty(self.size), np.empty(self.size, dtype=np.intp)
        self.values[self.entries], self._rows[self.entries] = readings, np.arange(n)[:, None]

        pairs = list(enumerate(zip(errors.sources, units)))
        self.by_row = [s for s, (source, own) in pairs if own is not source.groups]
        # A shared error in a covariate that varies within the group is a column of U.
        self.in_effects = [s for s in self.by_row if errors.sources[s].groups is not None]
        self._check_correlations()
        factors: list[Level] = []
        shared = [source.groups for source in errors.sources if source.groups is not None]
        for level in map(_level, [*(own for own in codes if own.max() + 1 < n), *shared]):
            if not any(f.size == level.size and parents(f, level) is not None for f in factors):
                factors.append(level)
        blocks = [_predictors(exact, factors, own) for own in units]
        self.predictors = sparse.block_diag(blocks).toarray() if len(blocks) > 1 else blocks[0]
        self._arrange(factors, units)

    def _check_correlations(self) -> None:
        for s, t in np.argwhere(self.errors.covariance):
            if s in self.in_effects and t not in self.in_effects:
                first, second = (self.errors.sources[k] for k in (s, t))
                raise FormulaError(
                    f"The errors of {first.name!r} and {second.name!r} are correlated, but only "
                    f"the first varies within {first.by!r}, and calibration cannot model that. "
                    "Give it its group means, or state no covariance."
                )

    def _profile(self, source: int, is_error: bool = False) -> FloatArray:
        values, span = np.zeros(self.size), self.spans[source]
        scale = self.errors.sources[source].row_scale if is_error else None
        values[span] = 1.0 if scale is None else scale[self._rows[span]]
        return values

    def _sums(self, source: int, codes: IntArray | None, is_error: bool) -> sparse.csr_array:
        """Groups × entries for one source; with no codes, each entry is a group."""
        own = np.arange(self.size)[self.spans[source]]
        groups = own - own[0] if codes is None else codes[self._rows[own]]
        values = self._profile(source, is_error)[own]
        return sparse.csr_array((values, (groups, own)), (groups.max() + 1, self.size))

    def _arrange(self, factors: Sequence[Level], units: Sequence[IntArray]) -> None:
        sources, levels, roles = self.errors.sources, [], {}
        for k, factor in enumerate(factors):
            members = [s for s, own in enumerate(units) if parents(_level(own), factor) is not None]
            noisy = [s for s in self.in_effects if _is_same(sources[s].groups, factor)]
            columns = [*map(self._profile, members), *(self._profile(s, True) for s in noisy)]
            if members:
                levels.append(Level(str(k), factor.codes[self._rows], factor.size, (*columns,)))
                roles[str(k)] = factor, members, noisy
        layout = arrange(levels, self.size)
        self.space = EffectSpace(layout)
        self.error_slots: dict[int, int] = {}
        residual = Component(self.by_row, [self._sums(s, None, False) for s in self.by_row], None)
        self.components = [residual] if self.by_row else []
        for level, span in zip(layout.levels, layout.spans):
            factor, members, noisy = roles[level.name]
            slots = np.arange(span.start, span.stop)
            sums = [self._sums(s, factor.codes, False) for s in members]
            self.components.append(Component(members, sums, slots[: len(members)]))
            self.error_slots |= dict(zip(noisy, slots[len(members) :]))
        self._error_sums = [
            self._sums(s, source.groups if s in self.in_effects else None, True)
            for s, source in enumerate(sources)
        ]

    def standardized(self, covariance: FloatArray) -> FloatArray:
        """A covariance of the errors in the stack's units."""
        return covariance / np.outer(self.sd, self.sd)

    def noise(self, covariance: FloatArray, vectors: FloatArray) -> FloatArray:
        """N times entries × any, for this covariance of the errors."""
        total, sources, sums = np.zeros(vectors.shape), self.errors.sources, self._error_sums
        for s, t in np.argwhere(covariance):
            shared = overlap(sources[s].occasions, sources[t].occasions)
            moved = sums[t] @ vectors * (1.0 if shared is None else shared[:, None])
            total += self.standardized(covariance)[s, t] * (sums[s].T @ moved)
        return total

    def own_errors(self) -> list[tuple[IntArray, FloatArray, bool]]:
        """For each kind of unit: its entries, their errors' covariance, and whether it is a row."""
        sources, covariance = self.errors.sources, self.standardized(self.errors.covariance)
        kinds: dict[str | None, list[int]] = {}
        for s, source in enumerate(sources):
            kinds.setdefault(None if s in self.by_row else source.by, []).append(s)
        found = []
        for kind, members in kinds.items():
            entries = np.column_stack([np.arange(self.size)[self.spans[s]] for s in members])
            blocks = np.zeros((len(entries), len(members), len(members)))
            for i, j in np.ndindex(blocks.shape[1:]):
                first, second = sources[members[i]], sources[members[j]]
                if members[i] not in self.in_effects:
                    scale = combine(first.row_scale, second.row_scale)
                    scale = combine(scale, overlap(first.occasions, second.occasions))
                    blocks[:, i, j] = 1.0 if scale is None else scale[self._rows[entries[:, 0]]]
            found.append((entries, blocks * covariance[np.ix_(members, members)], kind is None))
        return found


def _is_same(codes: IntArray | None, factor: Level) -> bool:
    level = None if codes is None else _level(codes)
    return level is not None and level.size == factor.size and parents(level, factor) is not None
