"""A model's arrays, standardized so that the caller's units never reach the algebra."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from lmmediag.exceptions import FitError, FormulaError
from lmmediag.mixed.core.algebra.layout import (
    Layout,
    Level,
    Profile,
    arrange,
    combine,
    parents,
    take_profile,
)
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.sums import Sums, build_sums
from lmmediag.mixed.core.components import Block, Components, orthonormal_columns
from lmmediag.mixed.core.noise import Channel, Noise, source_profiles
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.rank import triangular_root
from lmmediag.support.terms import ErrorModel, RandomTerm
from lmmediag.support.threads import row_work, single_threaded_blas

# A residual this small beside the response is rounding error.
_EXACT_FIT = 1e-14
_NUMBERS_IN_A_BATCH = 2**18
_LARGEST_BATCH = 256
_CROSSED_BATCH = 16
_SHARED_FROM = 600


@dataclass(frozen=True, eq=False)
class Problem:
    """Z = [X y] @ transform, whose columns are orthogonal with mean square 1, and its structure.

    Coefficients on these columns travel as *weights* a = (−β, 1), so that the residual is Za.
    """

    columns: FloatArray
    transform: FloatArray
    layout: Layout
    components: Components
    noise: Noise
    errors: ErrorModel
    root_weights: Profile = None  # √w, by which every row has been multiplied

    @property
    def nobs(self) -> int:
        """n."""
        return len(self.columns)

    @property
    def n_fixed(self) -> int:
        """p."""
        return self.columns.shape[1] - 1

    @property
    def unit(self) -> float:
        """One standardized unit of the response, in the caller's units."""
        return float(1.0 / self.transform[-1, -1])

    @property
    def to_caller(self) -> FloatArray:
        """The matrix that takes a change in standardized coefficients to the caller's units."""
        return self.transform[:-1, :-1] * self.unit

    def in_response_units(
        self, values: FloatArray, rows: IntArray | slice = slice(None)
    ) -> FloatArray:
        """Standardized residuals or fitted values of these rows, as the caller would have them."""
        return values * (
            self.unit / (1.0 if self.root_weights is None else self.root_weights[rows])
        )

    def coefficients(self, weights: FloatArray) -> FloatArray:
        """β in the caller's units."""
        return -self.unit * (weights @ self.transform[:-1].T)

    @property
    def batch_size(self) -> int:
        """How many variants of the data to fit at once: enough to hide Python's overhead."""
        if not self.layout.is_nested:
            return _CROSSED_BATCH if self.space.is_plain else 1
        width = self.n_fixed + 1
        numbers = self.layout.n_columns * (width + self.layout.n_slots) + 4 * width**2
        return int(np.clip(_NUMBERS_IN_A_BATCH // numbers, 1, _LARGEST_BATCH))

    def threads(self) -> AbstractContextManager[None]:
        """The context to work in. Only a large crossed design has dense algebra to share out."""
        if self.layout.is_nested:
            return row_work(self.nobs)
        return single_threaded_blas(numpy_only=self.space.n_crossed >= _SHARED_FROM)

    @cached_property
    def space(self) -> EffectSpace:
        """Products with U."""
        return EffectSpace(self.layout)

    @cached_property
    def sums(self) -> Sums:
        """The cross-products of all rows."""
        return build_sums(self.space, self.columns, self.noise.weightings)

    def sums_without(self, rows: IntArray, bounds: IntArray) -> Sums:
        """The cross-products without each of several sets of rows."""
        return self.sums.without(self.columns, self.noise.weightings, rows, bounds)

    def take(self, rows: IntArray) -> Problem:
        """These rows, in the same coordinates."""
        return replace(
            self,
            columns=self.columns[rows],
            layout=self.layout.take(rows),
            noise=self.noise.take(rows),
            errors=self.errors.take(rows),
            root_weights=take_profile(self.root_weights, rows),
        )

    def reweighted(self, precisions: FloatArray) -> Problem:
        """The problem with each row's residual variance divided by its precision.

        It takes one pass over the rows: the groups and their order of elimination are kept.
        """
        size = np.sqrt(precisions.mean())
        root = np.sqrt(precisions) / size
        scaled = self.columns * root[:, None]
        columns, more = _standardize(scaled[:, -1], scaled[:, :-1], triangular_root(scaled[:, :-1]))
        layout = self.layout.times_rows(root)
        blocks = [replace(block, basis=block.basis / size) for block in self.components.blocks]
        channels = [
            replace(each, profile=combine(each.profile, root), direction=each.direction @ more)
            for each in self.noise.channels
        ]
        return Problem(
            columns,
            self.transform @ more / size,
            layout,
            Components(layout, blocks),
            Noise.build(channels, self.noise.covariance, layout.n_slots, len(more)),
            self.errors.times_rows(size * root),
            combine(self.root_weights, size * root),
        )

    def with_columns(self, columns: FloatArray) -> Problem:
        """The same rows and groups with other values of Z."""
        other = self._sharing_space(replace(self, columns=columns))
        vars(other)["sums"] = self.sums.with_columns(columns.T[None])
        return other

    def with_error_scaled(self, factors: float | FloatArray) -> Problem:
        """The same data with each error variance multiplied by its factor."""
        errors = self.errors.scaled(factors)
        noise = replace(self.noise, covariance=errors.covariance)
        scaled = self._sharing_space(replace(self, noise=noise, errors=errors))
        vars(scaled)["sums"] = self.sums
        return scaled

    def with_error_covariance(self, covariance: FloatArray) -> Problem:
        """The same data with another covariance of the sources, whose zeros may differ."""
        sizes = self.layout.n_slots, self.n_fixed + 1
        noise = Noise.build(self.noise.channels, covariance, *sizes)
        errors = replace(self.errors, covariance=covariance)
        return self._sharing_space(replace(self, noise=noise, errors=errors))

    def _sharing_space(self, other: Problem) -> Problem:
        vars(other)["space"] = self.space
        return other


def build_problem(
    response: FloatArray,
    exog: FloatArray,
    exog_root: FloatArray,
    terms: Sequence[RandomTerm],
    errors: ErrorModel,
) -> Problem:
    """Standardize a design. `exog_root` is R in exog = QR, and need not be accurate."""
    columns, transform = _standardize(response, exog, exog_root)
    levels: dict[str, Level] = {}

    def add_columns(level: Level) -> tuple[str, int]:
        """Join a level's columns to those already there, and say where they start."""
        earlier = levels.get(level.name, replace(level, columns=()))
        levels[level.name] = replace(earlier, columns=earlier.columns + level.columns)
        return level.name, earlier.width

    placed_terms = []
    for term in terms:
        profiles, basis = orthonormal_columns(term)
        level = Level(term.factor, term.codes, term.n_levels, tuple(profiles))
        placed_terms.append((add_columns(level), basis))
    _check_distinct(list(levels.values()))

    placed_channels: list[tuple[int, int, Profile, tuple[str, int] | None]] = []
    for index, source in enumerate(errors.sources):
        for column, profile in zip(source.columns, source_profiles(source)):
            place = None
            if source.groups is not None:
                size = int(source.groups.max()) + 1
                place = add_columns(Level(str(source.by), source.groups, size, (profile,)))
            placed_channels.append((index, column, profile, place))

    layout = arrange(list(levels.values()), len(response))
    order = {level.name: index for index, level in enumerate(layout.levels)}

    def slot(place: tuple[str, int]) -> int:
        return int(layout.spans[order[place[0]]].start + place[1])

    blocks = [
        Block(order[place[0]], slice(slot(place), slot(place) + len(basis)), basis)
        for place, basis in placed_terms
    ]
    channels = [
        Channel(
            index,
            profile,
            transform[column],
            None if place is None else slot(place),
            errors.sources[index].occasions,
        )
        for index, column, profile, place in placed_channels
    ]
    noise = Noise.build(channels, errors.covariance, layout.n_slots, len(transform))
    return Problem(columns, transform, layout, Components(layout, blocks), noise, errors)


def _standardize(
    response: FloatArray, exog: FloatArray, exog_root: FloatArray
) -> tuple[FloatArray, FloatArray]:
    nobs, n_fixed = exog.shape
    transform = np.zeros((n_fixed + 1, n_fixed + 1))
    transform[:-1, :-1] = np.linalg.inv(exog_root) * np.sqrt(nobs)
    rows = np.empty((n_fixed + 1, nobs))
    fixed, residual = rows[:-1], rows[-1]
    np.matmul(transform[:-1, :-1].T, exog.T, out=fixed)
    residual[:] = response
    size = np.sqrt(response @ response / nobs)
    spread, least_squares = size, np.zeros(n_fixed)
    # The columns are only nearly orthogonal, so a close fit needs the projection repeated.
    for _ in range(4):
        step = fixed @ residual / nobs
        least_squares += step
        residual -= step @ fixed
        before, spread = spread, np.sqrt(residual @ residual / nobs)
        if spread >= 1e-3 * before:
            break
    if spread <= _EXACT_FIT * size:
        raise FitError(
            "The fixed effects reproduce the response exactly, so no variance is left to "
            "estimate. Remove the covariate that the response was computed from."
        )
    residual /= spread
    transform[:-1, -1] = transform[:-1, :-1] @ least_squares / -spread
    transform[-1, -1] = 1.0 / spread
    return rows.T, transform


def _check_distinct(levels: Sequence[Level]) -> None:
    for first, second in combinations(levels, 2):
        intercepts = all(any(c is None for c in level.columns) for level in (first, second))
        if intercepts and first.size == second.size and parents(first, second) is not None:
            raise FormulaError(
                f"The grouping factors {first.name!r} and {second.name!r} divide the rows in the "
                "same way, so their variances cannot be told apart. Remove one of the two terms."
            )
