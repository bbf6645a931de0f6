"""Residuals of a discrete response, and the outlier test that they give.

A count is judged against its own distribution, given all the other rows: the working model says
where they put its linear predictor, and how surely. A group is judged by its total in the same way.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri

from lmmediag.diagnostics.outliers import outlier_table, stepwise_table
from lmmediag.exceptions import LmmediagError
from lmmediag.generalized.core.predictive import tail
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.naming import deletion_sets, disjoint
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import check_choice, check_flags
from lmmediag.support.parallel import Seed, replicate_rng, seed_entropy

KINDS = ("response", "pearson", "deviance", "quantile")
_TINY = 1e-300


class Tails(NamedTuple):
    """Each count's place in its distribution."""

    below: FloatArray  # P(Y < y)
    at_most: FloatArray
    at_least: FloatArray
    above: FloatArray

    @property
    def pvalues(self) -> FloatArray:
        """Twice the smaller tail, which is conservative where few values are likely."""
        return np.minimum(2 * np.minimum(self.at_most, self.at_least), 1.0)

    def scores(self, position: FloatArray | float = 0.5) -> FloatArray:
        """The normal quantile at this share of the way through the count's own probability."""
        lower = self.below + position * (self.at_most - self.below)
        upper = self.at_least + position * (self.above - self.at_least)
        return np.where(lower < upper, 1, -1) * ndtri(np.minimum(lower, upper).clip(_TINY))

    @property
    def mean_squares(self) -> FloatArray:
        """The squared score, averaged over that probability. Under the model its mean is 1."""
        low, high = self.scores(0.0), self.scores(1.0)
        low, high = np.where(low + high > 0, [-high, -low], [low, high])
        moments = [z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (low, high)]
        mass = ndtr(high) - ndtr(low)
        is_point = (high - low < 1e-6) | (mass <= 0)
        return np.where(
            is_point, high**2, 1 - (moments[1] - moments[0]) / np.where(is_point, 1, mass)
        )


def _given_the_others(record: GeneralizedRecord, sets: RowSets) -> tuple[FloatArray, FloatArray]:
    """For each set's linear predictor: its fit less its prediction, and that one's variance."""
    working, fit = record.working, record.working.fit
    root, problem = working.design.root_weights, fit.problem
    sums = sparse.csr_array((root[sets.rows], sets.rows, sets.bounds), (len(sets), problem.nobs))
    total, by_effect, whitened = sums @ root, sums @ problem.layout.design, sums @ fit.whitened
    used = fit.covariance.posterior.quadratic_forms(by_effect)
    used += dot(whitened[:, :-1] @ fit.inverse, whitened[:, :-1])
    information = np.where(total - used > 1e-9 * total, total - used, np.nan)
    variance = used / (information * total)
    if sets.are_single:
        noise = (working.rows.residual_noise + 0 * root)[sets.rows] * total / information**2
    else:
        noise = sums.power(2) @ (fit.noise.diagonal + 0 * root)
        if fit.noise.by_slot is not None:
            noise += problem.space.as_matrix(fit.noise.by_slot).quadratic_forms(by_effect)
        noise /= total**2
    own = working.design.endog + record.criterion.offset - record.state.mode.eta
    gap = whitened[:, -1] * problem.unit / information - sums @ (root * own) / total
    return gap, variance + noise * problem.unit**2


def tails(record: GeneralizedRecord, sets: RowSets) -> Tails:
    """Of each set's total."""
    criterion, family, eta = record.criterion, record.family, record.state.mode.eta
    events, trials = (sets.totals(each[sets.rows]) for each in (criterion.events, criterion.trials))
    with criterion.problem.threads():
        gap, variance = _given_the_others(record, sets)
    fitted = sets.totals((criterion.trials * family.mean(eta))[sets.rows])
    if family.name == "binomial":
        fitted = np.clip(fitted / trials.clip(1), _TINY, 1 - 1e-16)
    mean = (eta[sets.rows] if sets.are_single else family.predictor(fitted)) - gap
    if record.gain > 1:  # a row's trials share the part of its covariate that is unknown
        unknown = (record.gain**2 - 1) / family.blur
        mean, variance = (
            (record.gain * mean, record.gain**2 * variance + unknown)
            if sets.are_single
            else (mean, variance)
        )
    part = partial(tail, family, n=trials, mean=mean, sd=np.sqrt(variance.clip(0)))
    return Tails(*(part(events + more, upper=upper) for upper in (False, True) for more in (0, 1)))


def residuals(record: GeneralizedRecord, kind: str, seed: Seed = None) -> pd.Series:
    """The values of `GeneralizedMixedMEResults.residuals`."""
    check_choice("kind of residual", kind, KINDS)
    criterion, eta = record.criterion, record.state.mode.eta
    if kind == "quantile":
        position = replicate_rng(seed_entropy(seed), 0).random(len(eta))
        return record.by_row(tails(record, RowSets.cases(len(eta))).scores(position))
    if seed is not None:
        raise LmmediagError("Only quantile residuals are random. Leave out seed=.")
    gaps, mean = record.resid * (criterion.trials > 0), record.family.mean(eta)
    if kind == "deviance":
        return np.sign(gaps) * np.sqrt(
            record.family.deviances(criterion.events, criterion.trials, eta)
        )
    variance = mean if record.family.name == "poisson" else mean * record.family.mean(-eta)
    return gaps * np.sqrt(criterion.trials / variance.clip(_TINY)) if kind == "pearson" else gaps


def _test_without(record: Any, sets: RowSets, kept: BoolArray) -> tuple[FloatArray, FloatArray]:
    dropped, remaining = sets.split(kept)
    found = tails(record.without(dropped), remaining)
    return found.scores(), found.pvalues


def outlier_test(
    record: GeneralizedRecord, method: str, by: Any, stepwise: bool, layout: dict[str, Any]
) -> pd.DataFrame:
    """The table of `GeneralizedMixedMEResults.outlier_test`."""
    check_flags(stepwise=stepwise)
    sets, labels = deletion_sets(record.design, by)
    found = tails(record, sets)
    statistic = pd.Series(found.scores(), labels)
    if not stepwise:
        return outlier_table(statistic, found.pvalues, method=method, **layout)
    leverage = sets.totals(record.working.rows.fixed_leverage[sets.rows])
    test = partial(_test_without, record, disjoint(sets))
    return stepwise_table(statistic, found.pvalues, leverage, test, method, layout)
