"""Deletion by subtracting a set's cross-products and eliminating again.

This serves refits, and closed forms for sets too large to work on row by row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.stacks import dot, invert_definite, times
from lmmediag.mixed.core.algebra.sums import Factor
from lmmediag.mixed.core.deletion.factors import without_each_factor
from lmmediag.mixed.core.deletion.removal import Estimates, FullRemoval, estimates_after
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.deletion.stages import (
    EffectChanges,
    EffectInformation,
    FactorDistances,
    FullDeviance,
    Piece,
    Refits,
    VarianceScore,
)
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import Criterion, with_response
from lmmediag.mixed.core.solvers.solve import resolve
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.parallel import map_batches


@dataclass(frozen=True, eq=False)
class Batch:
    """Some of the sets, with the variance ratios that go with them. It is sent to workers."""

    fit: Fit
    sets: RowSets
    theta: FloatArray
    approximate: bool

    def criterion(self) -> Criterion:
        """The criterion of the data without each set."""
        problem = self.fit.problem
        sums = problem.sums_without(self.sets.rows, self.sets.bounds)
        return self.fit.settings.criterion(problem, sums)

    def eliminate(self) -> tuple[Criterion, Factor]:
        """That criterion, and its elimination at each set's θ."""
        criterion = self.criterion()
        return criterion, criterion.sums.factor(self.fit.problem.components.matrix(self.theta))

    def removal(self, criterion: Criterion, factor: Factor) -> FullRemoval:
        """What the deletion, and any change in θ, takes from the cross-products."""
        state = self.fit.state
        if self.approximate:
            return FullRemoval(self.fit.recentred(state.cross_products - factor.cross_products))
        return FullRemoval(self.fit.recentred(state.corrected - criterion.correct(factor)))

    def weights(self, change: FloatArray) -> FloatArray:
        """(−β_(S), 1)."""
        return with_response(-change) @ self.fit.recentre.T

    def effect_changes(self, change: FloatArray) -> FloatArray:
        """b − b_(S), as q × sets."""
        return (self.fit.effects - self.eliminate()[1].effects(self.weights(change))).T


def _leaves_two_groups(fit: Fit, sets: RowSets) -> BoolArray:
    """Whether every variance still has two groups to be estimated from."""
    enough = np.ones(len(sets), dtype=bool)
    for block in fit.problem.components.blocks:
        level = fit.problem.layout.levels[block.level]
        if level.size > sets.sizes.max() + 1:
            continue
        counts = np.bincount(level.codes, minlength=level.size)
        cells = sets.owners * level.size + level.codes[sets.rows]
        taken = np.bincount(cells, minlength=len(sets) * level.size).reshape(len(sets), -1)
        enough &= (taken < counts).sum(axis=1) >= 2
    return enough


def _refit(batch: Batch) -> tuple[Refits, None]:
    fit, criterion = batch.fit, batch.criterion()
    usable = np.flatnonzero(criterion.estimable() & _leaves_two_groups(fit, batch.sets))
    theta, converged = np.full(batch.theta.shape, np.nan), np.zeros(len(batch.sets), dtype=bool)
    if usable.size:
        solution = resolve(criterion.take(usable), fit.settings, fit.theta, len(usable))
        # Without error an unfinished fit is still a fit; with it, one is falling towards Q = 0.
        kept = solution.converged | (not fit.problem.noise.n_parts)
        theta[usable[kept]], converged[usable] = solution.theta[kept], solution.converged
    return Refits(theta, converged), None


def _estimates(batch: Batch) -> tuple[Estimates, FloatArray]:
    fit, sets, layout = batch.fit, batch.sets, batch.fit.problem.layout
    criterion, factor = batch.eliminate()
    estimates = estimates_after(
        fit, batch.removal(criterion, factor), sets.sizes, batch.approximate
    )
    weights = batch.weights(estimates.change)
    effects = factor.effects(weights)[sets.owners[:, None], layout.row_columns[sets.rows]]
    marginal = dot(fit.problem.columns[sets.rows], weights[sets.owners])
    return estimates, marginal - dot(layout.row_values[sets.rows], effects)


def _effect_changes(batch: Batch, change: FloatArray) -> tuple[EffectChanges, None]:
    fit, space = batch.fit, batch.fit.problem.space
    moved = batch.effect_changes(change)
    prior = space.expand(fit.problem.components.pseudo_inverse(fit.theta))
    along = moved.T @ fit.projected
    with_residuals = along[:, -1] - (space.gram @ fit.effects) @ moved
    fitted, weighted = (dot(moved.T, (matrix @ moved).T) for matrix in (space.gram, prior))
    return EffectChanges(fitted, weighted, dot(along[:, :-1], change), with_residuals), None


def _factor_distances(batch: Batch, change: FloatArray) -> tuple[FactorDistances, None]:
    fit, space = batch.fit, batch.fit.problem.space
    moved = batch.effect_changes(change)
    prior = space.expand(fit.problem.components.pseudo_inverse(fit.theta))
    distances = []
    for columns, others in without_each_factor(fit):
        own = np.zeros(moved.shape)
        own[columns] = moved[columns]
        pulled = space.gram @ own
        forms = own * (pulled + prior @ own) - pulled * others.effects(pulled)
        distances.append(forms.sum(axis=0))
    return FactorDistances(np.array(distances).reshape(-1, len(change)).T), None


def _effect_information(batch: Batch) -> tuple[EffectInformation, None]:
    fit, space, components = batch.fit, batch.fit.problem.space, batch.fit.problem.components
    prior = space.expand(components.pseudo_inverse(fit.theta))
    log_ratios, traces = np.empty((2, len(batch.sets)))
    for index, theta in enumerate(batch.theta):
        # A singular Γ has infinite information, which cancels only against the same Γ.
        theta = fit.theta if fit.is_singular else theta
        share = space.weighted_gram(None, batch.sets.rows_of(index))
        deleted = Covariance(space, components.matrix(theta), space.gram - share)
        log_ratios[index] = fit.state.logdet - deleted.logdet
        if fit.is_singular:
            traces[index] = components.n_effects + deleted.posterior.trace(share)
        else:
            log_ratios[index] += components.log_determinant(theta)
            log_ratios[index] -= components.log_determinant(fit.theta)
            traces[index] = deleted.posterior.trace(space.gram + prior)
    return EffectInformation(log_ratios, traces), None


def _scores(batch: Batch, change: FloatArray, scale: FloatArray) -> tuple[VarianceScore, None]:
    criterion, factor = batch.eliminate()
    removed = batch.removal(criterion, factor).matrix
    inverse = invert_definite(batch.fit.information - removed[:, :-1, :-1])[0]
    columns = criterion.columns(batch.weights(change), scale, inverse)
    traces, gradient = criterion.gradient(factor, columns)
    return VarianceScore(
        gradient, traces, criterion.trace_products(factor), removed[:, :, -1]
    ), None


def _likelihoods(batch: Batch, change: FloatArray, scale: FloatArray) -> tuple[FullDeviance, None]:
    fit = batch.fit
    criterion = fit.settings.criterion(fit.problem)
    factor = criterion.sums.factor(fit.problem.components.matrix(batch.theta))
    corrected, weights = criterion.correct(factor), batch.weights(change)
    deviance = factor.logdet + dot(times(corrected, weights), weights) / scale
    if fit.settings.reml:
        _, logdet, definite = invert_definite(corrected[:, :-1, :-1])
        deviance += np.where(definite, logdet, np.nan)
    return FullDeviance(deviance), None


@dataclass(frozen=True, eq=False)
class DirectDeletion:
    """The stages of these members of the sets."""

    fit: Fit
    sets: RowSets
    members: IntArray
    approximate: bool
    n_jobs: int | None
    progress: bool

    def _run(
        self, label: str, stage: Callable[..., Any], theta: FloatArray, *by_set: FloatArray
    ) -> Iterator[Piece]:
        size = self.fit.problem.batch_size
        results = map_batches(
            partial(self._batch, stage, theta, by_set),
            len(self.members),
            batch_size=size,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label=label,
        )
        for number, (values, by_entry) in enumerate(results):
            members = self.members[number * size : (number + 1) * size]
            entries = None if by_entry is None else (self.sets.entries(members), by_entry)
            yield Piece(members, values, entries)

    def _batch(
        self, stage: Callable[..., Any], theta: FloatArray, by_set: Any, start: int, stop: int
    ) -> Any:
        members = self.members[start:stop]
        batch = Batch(self.fit, self.sets.take(members), theta[members], self.approximate)
        return stage(batch, *(values[members] for values in by_set))

    def refits(self, theta: FloatArray) -> Iterator[Piece]:
        """`Refits`, with θ NaN where there is no estimate."""
        return self._run("Refitting", _refit, theta)

    def estimates(self, theta: FloatArray) -> Iterator[Piece]:
        """`Estimates`, and each deleted row's error of prediction."""
        return self._run("Coefficients", _estimates, theta)

    def effect_changes(self, theta: FloatArray, change: FloatArray) -> Iterator[Piece]:
        """`EffectChanges`."""
        return self._run("Random effects", _effect_changes, theta, change)

    def factor_distances(self, theta: FloatArray, change: FloatArray) -> Iterator[Piece]:
        """`FactorDistances`."""
        return self._run("Random effects by factor", _factor_distances, theta, change)

    def effect_information(self, theta: FloatArray) -> Iterator[Piece]:
        """`EffectInformation`."""
        return self._run("Random effects' information", _effect_information, theta)

    def scores(self, theta: FloatArray, change: FloatArray, scale: FloatArray) -> Iterator[Piece]:
        """`VarianceScore`."""
        return self._run("Variances", _scores, theta, change, scale)

    def deviances(
        self, theta: FloatArray, change: FloatArray, scale: FloatArray
    ) -> Iterator[Piece]:
        """`FullDeviance`."""
        return self._run("Likelihoods", _likelihoods, theta, change, scale)
