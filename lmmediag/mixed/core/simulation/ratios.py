"""The null distribution of a corrected likelihood ratio between two sets of random terms."""

from dataclasses import replace

import numpy as np

from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.simulation.generator import DataGenerator
from lmmediag.mixed.core.simulation.replicates import ParametricBootstrap
from lmmediag.mixed.core.solvers.solve import resolve
from lmmediag.support.arrays import FloatArray


class RatioBootstrap:
    """Simulates from the smaller fit, and fits both. Their fixed columns span the same space."""

    def __init__(self, small: Fit, big: Fit, entropy: int) -> None:
        self._draws, self._big = ParametricBootstrap(small, DataGenerator(small), entropy), big
        self.batch_size = min(self._draws.batch_size, big.problem.batch_size)
        self._to_big = np.linalg.lstsq(small.problem.columns, big.problem.columns, rcond=None)[0]
        own, theirs = ([s.name for s in fit.problem.errors.sources] for fit in (small, big))
        self._sources = np.array([[name == other for other in own] for name in theirs], float)

    def __call__(self, start: int, stop: int) -> FloatArray:
        """Twice the gain in these replicates; NaN where either fit fails."""
        small, big, deviances = self._draws.fit, self._big, []
        columns, criterion = self._draws.draw(start, stop)
        other = big.settings.criterion(
            big.problem, big.problem.sums.with_columns(self._to_big.T @ columns)
        )
        if criterion.error_covariances is not None:
            covariances = self._sources @ criterion.error_covariances @ self._sources.T
            other = replace(other, error_covariances=covariances)
        for fit, own in ((small, criterion), (big, other)):
            solution = resolve(own, fit.settings, fit.theta, stop - start)
            deviances.append(np.where(solution.converged, solution.state.deviance, np.nan))
        return np.maximum(deviances[0] - deviances[1], 0.0)
