"""The null distribution of a measure's order statistics, by simulating and refitting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.parallel import map_batches, replicate_rng

_END_RANKS = 100
_MIDDLE_RANKS = 200
_BATCH_SIZE = 8


class Simulator(Protocol):
    """What a model supplies for envelopes. It is sent to workers, so it must pickle."""

    def simulate(self, rng: np.random.Generator, variant: str) -> Any:
        """Draw one data set from the fitted model, measurement error included."""

    def refit(self, data: Any, measures: Sequence[str]) -> Sequence[FloatArray]:
        """Fit that data set and give each measure, without warnings; `FitError` if it fails."""


def kept_ranks(n: int) -> IntArray:
    """Zero-based ranks: all those near either end, and a bounded grid between."""
    if n <= 2 * _END_RANKS + _MIDDLE_RANKS:
        return np.arange(n)
    # Order statistics change fastest in the tails, so the grid is geometric from both ends.
    inner = np.geomspace(_END_RANKS, n / 2, _MIDDLE_RANKS // 2).astype(np.intp)
    lower = np.concatenate([np.arange(_END_RANKS), inner])
    return np.unique(np.concatenate([lower, n - 1 - lower]))


class Target:
    """An observed measure, ranked by how extreme each case is."""

    def __init__(self, name: str, values: FloatArray, null_value: float | None) -> None:
        self.name = name
        self.null_value = null_value
        self.defined = ~np.isnan(values)
        if not self.defined.any():
            raise FitError(f"{name!r} is NaN for every case, so it has no envelope.")
        self.ranks = kept_ranks(int(self.defined.sum()))
        self.sorted_extremity = np.sort(self.extremity(values[self.defined]))

    def extremity(self, values: FloatArray) -> FloatArray:
        """The values themselves if only large ones are unusual, else distance from the null."""
        return values if self.null_value is None else np.abs(values - self.null_value)


@dataclass
class Draws:
    """What is kept of one measure's simulations: nothing of size cases × simulations."""

    exceedances: IntArray  # simulated values at least as extreme as each sorted observed one
    values: list[FloatArray] = field(default_factory=list)  # at the kept ranks
    extremities: list[FloatArray] = field(default_factory=list)

    def add(self, target: Target, simulated: FloatArray) -> None:
        """Take in one simulated data set."""
        ordered = np.sort(simulated)
        extremity = ordered if target.null_value is None else np.sort(target.extremity(ordered))
        self.values.append(ordered[target.ranks])
        self.extremities.append(extremity[target.ranks])
        self.exceedances += len(ordered) - np.searchsorted(extremity, target.sorted_extremity)

    def merge(self, other: Draws) -> None:
        """Take in a later batch."""
        self.exceedances += other.exceedances
        self.values += other.values
        self.extremities += other.extremities


def _no_draws(targets: Sequence[Target]) -> list[Draws]:
    return [Draws(np.zeros(len(target.sorted_extremity), dtype=np.int64)) for target in targets]


def _one_replicate(
    simulator: Simulator, targets: Sequence[Target], rng: np.random.Generator, variant: str
) -> list[FloatArray]:
    measures = simulator.refit(simulator.simulate(rng, variant), [t.name for t in targets])
    kept = [np.asarray(values, dtype=float)[t.defined] for t, values in zip(targets, measures)]
    for target, values in zip(targets, kept):
        if not np.isfinite(values).all():
            raise FitError(f"{target.name!r} could not be computed for some case.")
    return kept


def _batch(
    simulator: Simulator,
    targets: Sequence[Target],
    variant: str,
    entropy: int,
    start: int,
    stop: int,
) -> tuple[list[Draws], list[str]]:
    draws, failures = _no_draws(targets), []
    for index in range(start, stop):
        try:
            measures = _one_replicate(simulator, targets, replicate_rng(entropy, index), variant)
        except (LmmediagError, np.linalg.LinAlgError) as error:
            failures.append(str(error))
            continue
        for kept, target, values in zip(draws, targets, measures):
            kept.add(target, values)
    return draws, failures


def simulate_draws(
    simulator: Simulator,
    targets: Sequence[Target],
    *,
    variant: str,
    n_sim: int,
    entropy: int,
    n_jobs: int | None,
    progress: bool,
) -> tuple[list[Draws], Counter[str]]:
    """Each target's simulated order statistics, and how often each cause of failure arose."""
    draws = _no_draws(targets)
    failures: Counter[str] = Counter()
    for batch, causes in map_batches(
        partial(_batch, simulator, targets, variant, entropy),
        n_sim,
        batch_size=_BATCH_SIZE,
        n_jobs=n_jobs,
        progress=progress,
        label="Simulating",
    ):
        failures.update(causes)
        for kept, more in zip(draws, batch):
            kept.merge(more)
    return draws, failures
