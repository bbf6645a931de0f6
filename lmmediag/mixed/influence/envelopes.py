"""Simulating and refitting a mixed model, for envelopes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import FitError
from lmmediag.mixed.core.deletion.dispatch import Deletion
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.simulation.generator import DataGenerator
from lmmediag.mixed.core.solvers.solve import resolve
from lmmediag.mixed.influence.results import MixedMEInfluence
from lmmediag.support.arrays import FloatArray


class MixedSimulator:
    """Gives the measures of an influence object for data drawn from its fit."""

    variants = ("functional", "structural", "borhani")

    def __init__(self, influence: MixedMEInfluence) -> None:
        self._design, self._fit = influence._design, influence._fit
        self._sets, self._method = influence._sets, influence.method
        self._generator = DataGenerator(self._fit)

    def simulate(self, rng: np.random.Generator, variant: str) -> FloatArray:
        """Draw [X y]."""
        return self._generator.draw(rng, variant)

    def refit(self, data: Any, measures: Sequence[str]) -> Sequence[FloatArray]:
        """Fit it from the original estimates, and compute the measures."""
        problem, settings = self._fit.problem.with_columns(data), self._fit.settings
        solution = resolve(settings.criterion(problem), settings, self._fit.theta, 1)
        if not solution.converged[0]:
            raise FitError("The corrected likelihood has no proper maximum.")
        rows = RowStatistics(Fit.from_solution(problem, settings, solution))
        labels = pd.RangeIndex(len(self._sets))
        deletion = Deletion(rows, self._sets, self._method)
        influence = MixedMEInfluence(self._design, deletion, labels, quiet=True)
        return [influence._measure(name).to_numpy() for name in measures]
