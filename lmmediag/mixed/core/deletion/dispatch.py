"""One deletion mechanism for every method and kind of set. Each stage runs when first needed."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.stacks import dot, invert_definite, times
from lmmediag.mixed.core.deletion.direct import DirectDeletion
from lmmediag.mixed.core.deletion.local import LocalDeletion
from lmmediag.mixed.core.deletion.local_score import variance_scores
from lmmediag.mixed.core.deletion.patches import Patches
from lmmediag.mixed.core.deletion.removal import Estimates
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.deletion.shift import mean_shift_tests
from lmmediag.mixed.core.deletion.stages import (
    EffectChanges,
    EffectInformation,
    MeanShift,
    Piece,
    Refits,
    VarianceScore,
    assemble,
)
from lmmediag.mixed.core.deletion.tails import f_tail
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import with_response
from lmmediag.support.arrays import BoolArray, FloatArray

METHODS = ("exact", "approx", "refit")


class Deletion:
    """The deleted estimates for each set, in standardized units."""

    def __init__(
        self,
        rows: RowStatistics,
        sets: RowSets,
        method: str,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> None:
        self.fit: Fit = rows.fit
        self.rows, self.sets, self.method = rows, sets, method
        self._patches = Patches(self.fit.problem.space, sets)
        approximate = method == "approx"
        direct = np.arange(len(sets)) if method == "refit" else self._patches.oversized
        self._direct = DirectDeletion(self.fit, sets, direct, approximate, n_jobs, progress)
        self._local = LocalDeletion(self.fit, sets, self._patches, approximate)

    def _join(self, direct: Iterable[Piece], local: Iterable[Piece] = ()) -> tuple[Any, FloatArray]:
        pieces = direct if self.method == "refit" else chain(direct, local)
        return self._assemble(pieces)

    def _assemble(self, pieces: Iterable[Piece]) -> tuple[Any, FloatArray]:
        with self.fit.problem.threads():
            return assemble(pieces, len(self.sets), len(self.sets.rows))

    @cached_property
    def _refits(self) -> Refits:
        held = np.broadcast_to(self.fit.theta, (len(self.sets), len(self.fit.theta)))
        if self.method == "refit":
            return self._join(self._direct.refits(held))[0]
        return Refits(held, np.ones(len(self.sets), dtype=bool))

    @cached_property
    def theta(self) -> FloatArray:
        """The variance ratios that go with each deletion: held, or estimated again."""
        theta = self._refits.theta
        return np.where(np.isnan(theta), self.fit.theta, theta) if self.method == "refit" else theta

    @cached_property
    def _estimates(self) -> tuple[Estimates, FloatArray]:
        return self._join(self._direct.estimates(self.theta), self._local.estimates())

    @property
    def estimates(self) -> Estimates:
        """The coefficients, Q and information."""
        return self._estimates[0]

    @property
    def press(self) -> FloatArray:
        """For each entry, y − x'β_(S) − u'b_(S)."""
        return self._estimates[1]

    @cached_property
    def proper(self) -> BoolArray:
        """Whether the model can be fitted without each set."""
        return self.estimates.proper & ~np.isnan(self._refits.theta).any(axis=1)

    @property
    def converged(self) -> BoolArray:
        """Whether each deletion has converged estimates."""
        return self._refits.converged & self.proper

    @cached_property
    def residual_freedom(self) -> FloatArray:
        """n − |S| − p, with a placeholder where the deletion is improper."""
        return np.maximum(self.fit.problem.nobs - self.fit.problem.n_fixed - self.sets.sizes, 1)

    @cached_property
    def scale(self) -> FloatArray:
        """σ²_(S)."""
        return self.estimates.quadratic / np.maximum(self.fit.freedom - self.sets.sizes, 1)

    @cached_property
    def mean_square(self) -> FloatArray:
        """s²_(S)."""
        return self.estimates.quadratic / self.residual_freedom

    @cached_property
    def effect_changes(self) -> EffectChanges:
        """Forms in the change of the random effects."""
        direct = self._direct.effect_changes(self.theta, self.estimates.change)
        return self._join(direct, self._local.effect_changes(*self._estimates))[0]

    @cached_property
    def factor_distances(self) -> FloatArray:
        """The change of each factor's effects, against their conditional covariance."""
        direct = self._direct.factor_distances(self.theta, self.estimates.change)
        return self._join(direct, self._local.factor_distances(*self._estimates))[0].distances

    @cached_property
    def effect_information(self) -> EffectInformation:
        """The information about the random effects, against the deleted."""
        direct = self._direct.effect_information(self.theta)
        return self._join(direct, self._local.effect_information())[0]

    @cached_property
    def mean_shifts(self) -> tuple[MeanShift, FloatArray]:
        """The outlier tests and shifts. They come from the full fit, whatever the method."""
        fit, sets = self.fit, self.sets
        if sets.are_single:
            with fit.problem.threads():
                tests, shifts = self.rows.mean_shifts()
            if np.array_equal(sets.rows, np.arange(len(shifts))):
                return tests, shifts
            return MeanShift(*(field[sets.rows] for field in tests)), shifts[sets.rows]
        is_ordinary = not self.rows.has_error and fit.settings.penalty is None
        if is_ordinary and self.method != "refit" and self.proper.all():
            # Shifting a set's means is then the same as deleting it, which is already done.
            explained = self.estimates.explained
            internal, external = explained / fit.mean_square, explained / self.mean_square
            return MeanShift(explained, self.mean_square, internal, external), self.press
        pieces = mean_shift_tests(self.rows, sets, self._local.each(), self._patches.oversized)
        return self._assemble(pieces)

    @property
    def shift_pvalues(self) -> FloatArray:
        """The p-value of each external mean-shift test."""
        sizes = self.sets.sizes
        return f_tail(self.mean_shifts[0].external / sizes, sizes, self.residual_freedom)

    def scores(self, change: FloatArray, scale: FloatArray) -> VarianceScore:
        """The deleted data's derivatives in θ, at β − change and these σ²."""
        direct = self._direct.scores(self.theta, change, scale)
        return self._join(direct, variance_scores(self._local, change, scale))[0]

    @cached_property
    def likelihood_distance(self) -> FloatArray:
        """The full data's deviance at the deleted estimates, less its minimum."""
        fit, change = self.fit, self.estimates.change
        least = fit.state.deviance - fit.freedom * np.log(2 * np.pi * fit.scale)
        if self.method == "refit":
            rest = self._join(self._direct.deviances(self.theta, change, self.scale))[0].deviance
        else:
            weights = with_response(-change)
            quadratic = dot(weights @ fit.recentred(fit.state.corrected), weights)
            rest = least - fit.freedom + quadratic / self.scale
        return fit.freedom * np.log(self.scale / fit.scale) + rest - least

    def _ratio_information(self, products: FloatArray, traces: FloatArray, nobs: Any) -> FloatArray:
        """The information about θ; except in the papers' form, with σ² profiled out."""
        if self.method == "approx":
            return products / 2
        outer = traces[..., :, None] * traces[..., None, :]
        return (products - outer / np.reshape(nobs, (-1, 1, 1))) / 2

    @cached_property
    def ratio_influence(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """θ_(S), Cook's distance for θ, and the ratio of the informations' determinants."""
        fit, components = self.fit, self.fit.problem.components
        if not components.size:
            return self.theta, np.zeros(len(self.sets)), np.ones(len(self.sets))
        products = fit.settings.criterion(fit.problem).trace_products(fit.factor)
        whole = self._ratio_information(products, fit.state.traces[None], fit.problem.nobs)[0]
        score = self.scores(self.estimates.change, self.scale)
        left = np.maximum(fit.problem.nobs - self.sets.sizes, 1)
        deleted = self._ratio_information(score.products, score.traces, left)
        units = np.outer(*[1.0 / np.sqrt(products[0].diagonal())] * 2)
        _, logdet, informative = invert_definite(deleted * units, 1e-10)
        ratio = np.exp(logdet - np.linalg.slogdet(whole * units)[1]) * informative
        step = self.theta - fit.theta
        if self.method != "refit":
            # One scoring step. On a singular fit it stays on the boundary.
            free = components.free_directions(fit.theta)
            inverse, _, solvable = invert_definite(free.T @ deleted @ free)
            step = times(inverse, -0.5 * score.gradient @ free) @ free.T
            step[~(solvable & informative)] = np.nan
        return fit.theta + step, dot(step @ whole, step), ratio
