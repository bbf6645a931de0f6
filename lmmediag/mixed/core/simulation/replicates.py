"""Bootstrap replicates of a fit, in standardized units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.layout import Layout, Level, parents
from lmmediag.mixed.core.components import Components
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import Criterion
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.simulation.generator import DataGenerator, draw_error_covariance
from lmmediag.mixed.core.solvers.solve import resolve
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.parallel import replicate_rng

_NUMBERS_IN_A_BATCH = 2**21


class Replicates(NamedTuple):
    """The estimates of the replicates that could be fitted."""

    numbers: IntArray
    weights: FloatArray
    scale: FloatArray
    theta: FloatArray


def _fit_all(fit: Fit, criterion: Criterion, numbers: IntArray) -> Replicates:
    solution = resolve(criterion, fit.settings, fit.theta, len(numbers))
    scale = solution.state.quadratic / criterion.degrees_of_freedom(criterion.sums.nobs)
    kept = solution.converged & criterion.estimable()
    return Replicates(
        numbers[kept], solution.state.weights[kept], scale[kept], solution.theta[kept]
    )


def join(parts: list[Replicates]) -> Replicates:
    """Several batches as one."""
    return Replicates(*map(np.concatenate, zip(*parts)))


@dataclass(frozen=True, eq=False)
class ParametricBootstrap:
    """Simulates from the fit. Only the cross-products with Z are formed again."""

    fit: Fit
    generator: DataGenerator
    entropy: int

    @property
    def batch_size(self) -> int:
        """Replicates fitted at once."""
        problem = self.fit.problem
        return int(np.clip(_NUMBERS_IN_A_BATCH // problem.columns.size, 1, problem.batch_size))

    def draw(self, start: int, stop: int) -> tuple[FloatArray, Criterion]:
        """These replicates' Z, as data sets × columns × rows, and their criterion."""
        fit = self.fit
        streams = [replicate_rng(self.entropy, number) for number in range(start, stop)]
        columns = np.array([self.generator.draw(rng).T for rng in streams])
        criterion = fit.settings.criterion(fit.problem, fit.problem.sums.with_columns(columns))
        if any(source.df for source in fit.problem.errors.sources):
            covariances = np.array(
                [draw_error_covariance(fit.problem.errors, rng) for rng in streams]
            )
            criterion = replace(criterion, error_covariances=covariances)
        return columns, criterion

    def __call__(self, start: int, stop: int) -> Replicates:
        """Fit these replicates."""
        return _fit_all(self.fit, self.draw(start, stop)[1], np.arange(start, stop))


class GroupBootstrap:
    """Draws whole groups with replacement. A group drawn twice counts as two groups."""

    batch_size = 16

    def __init__(self, fit: Fit, codes: IntArray, entropy: int) -> None:
        self.fit, self._entropy = fit, entropy
        self._groups = RowSets.groups(codes)
        drawn = Level("", codes, len(self._groups), ())
        self._within = [parents(level, drawn) is not None for level in fit.problem.layout.levels]

    def _resample(self, rng: np.random.Generator) -> Problem:
        drawn = self._groups.take(rng.integers(len(self._groups), size=len(self._groups)))
        problem = self.fit.problem.take(drawn.rows)
        levels = list(problem.layout.levels)
        for index in np.flatnonzero(self._within).tolist():
            level = levels[index]
            found, codes = np.unique(drawn.owners * level.size + level.codes, return_inverse=True)
            levels[index] = replace(level, codes=codes, size=len(found))
        for index in range(problem.layout.depth - 1):
            levels[index] = replace(levels[index], parent=parents(levels[index], levels[index + 1]))
        layout = Layout(tuple(levels), problem.layout.depth, problem.nobs)
        return replace(
            problem, layout=layout, components=Components(layout, problem.components.blocks)
        )

    def __call__(self, start: int, stop: int) -> Replicates:
        """Fit these replicates."""
        fit, parts = self.fit, []
        for number in range(start, stop):
            rng = replicate_rng(self._entropy, number)
            criterion = fit.settings.criterion(self._resample(rng))
            covariance = draw_error_covariance(fit.problem.errors, rng)
            criterion = replace(criterion, error_covariances=covariance[None])
            parts.append(_fit_all(fit, criterion, np.array([number])))
        return join(parts)
