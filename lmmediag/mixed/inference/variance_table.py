"""Variance components with standard errors, and intervals by approximation or from the profile."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.formula import Design
from lmmediag.mixed.core.estimate import solved
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.identification import held_at_zero
from lmmediag.mixed.core.uncertainty.information import Uncertainty
from lmmediag.mixed.core.uncertainty.profile import Inflation, LikelihoodProfile, Target
from lmmediag.mixed.naming import RESIDUAL, effect_names
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice

_PERFECT = 1 - 1e-9
# How far the chi-squared's upper limit may exceed what the number of groups can account for.
_OVERSHOOT = 3.0


class _Row(NamedTuple):
    name: str
    target: Target
    at: tuple[int, ...]  # among all the random columns
    n_units: int  # the groups that it is estimated from


def _rows(design: Design) -> Iterator[_Row]:
    names, blocks, start = effect_names(design), [], 0
    for block, term in enumerate(design.random):
        blocks.append((block, start, term))
        for j in range(len(term.columns)):
            yield _Row(
                names[start + j], Target("variance", block, (j,)), (start + j,), term.n_levels
            )
        start += len(term.columns)
    yield _Row(RESIDUAL, Target("residual"), (), 0)
    for block, start, term in blocks:
        for i, j in combinations(range(len(term.columns)), 2):
            at, pair = (start + i, start + j), f"({names[start + i]}, {names[start + j]})"
            yield _Row(f"cov{pair}", Target("covariance", block, (i, j)), at, term.n_levels)
            yield _Row(f"corr{pair}", Target("correlation", block, (i, j)), at, term.n_levels)


def _quantity(row: _Row, fit: Fit) -> tuple[float, FloatArray]:
    """Its estimate, and its gradient in σ² and θ."""
    components = fit.problem.components
    if not row.at:
        return fit.scale, np.eye(components.size + 1)[0]
    ratios = components.in_caller_units(fit.theta)
    by_theta = fit.scale * components.in_caller_units(np.eye(components.size))
    covariance, slopes = fit.scale * ratios, np.concatenate([ratios[None], by_theta])
    i, j = row.at[0], row.at[-1]
    if row.target.kind != "correlation":
        return covariance[i, j], slopes[:, i, j]
    spread = np.sqrt(max(covariance[i, i] * covariance[j, j], 0.0))
    if not spread > 0:
        return np.nan, slopes[:, i, j]
    correlation = float(np.clip(covariance[i, j] / spread, -1, 1))
    relative = slopes[:, i, i] / covariance[i, i] + slopes[:, j, j] / covariance[j, j]
    return correlation, slopes[:, i, j] / spread - correlation * relative / 2


def _value(row: _Row, fit: Fit, scale: float, entries: FloatArray) -> float:
    """The row's quantity at this σ² and σ²θ."""
    if not row.at:
        return scale
    covariance, i, j = fit.problem.components.in_caller_units(entries), row.at[0], row.at[-1]
    if row.target.kind != "correlation":
        return covariance[i, j]
    spread = np.sqrt(max(covariance[i, i] * covariance[j, j], 0.0))
    return float(np.clip(covariance[i, j] / spread, -1, 1)) if spread > 0 else np.nan


def _is_on_boundary(row: _Row, fit: Fit, value: float) -> bool:
    ratios = fit.problem.components.in_caller_units(fit.theta).diagonal()
    at_zero = any(ratios[i] <= 0 for i in row.at)
    return at_zero or (row.target.kind == "correlation" and abs(value) >= _PERFECT)


def _approximate_limits(row: _Row, value: float, error: float, alpha: float) -> list[float]:
    from scipy.special import chdtri

    margins = np.array([-1, 1]) * critical_values(alpha, None) * error
    if row.target.kind == "covariance":
        return list(value + margins)
    if row.target.kind == "correlation":
        return list(np.tanh(np.arctanh(value) + margins / (1 - value**2)))
    df = 2 * (value / error) ** 2
    with np.errstate(divide="ignore", over="ignore"):
        return list(df * value / chdtri(df, [alpha / 2, 1 - alpha / 2]))


def _breaks_down(row: _Row, value: float, error: float) -> bool:
    """Whether a variance is too near zero, beside its error, to be a scaled chi-squared.

    A group's mean square is one, on a degree of freedom for each group but the first, and its
    upper limit less the residual's share is the yardstick. Few groups alone are no breakdown.
    """
    from scipy.special import chdtri

    if not value >= error / np.sqrt(2):  # under one degree of freedom, or at zero
        return True
    if not row.at:
        return False
    df = row.n_units - 1
    yardstick = value + error * np.sqrt(df / 2) * (df / chdtri(df, 0.975) - 1)
    return bool(_approximate_limits(row, value, error, 0.05)[1] > _OVERSHOOT * yardstick)


class VarianceTable:
    """The figures of `MixedMEResults.variance_table`."""

    def __init__(self, record: FitRecord) -> None:
        fit = record.fit
        self._fit, self._uncertainty = fit, record.uncertainty
        self._rows = list(_rows(record.design))
        self._index = [row.name for row in self._rows]
        squared = fit.problem.unit**2
        self._units = [1.0 if r.target.kind == "correlation" else squared for r in self._rows]
        scale, entries = record.variances
        self._true = [_value(row, fit, scale, entries) for row in self._rows]
        self._doubt = record.correction_error
        self._is_calibrated = not record.is_one_stage
        self._held = set(held_at_zero(fit.problem, fit.settings.identified))

    def _estimate(self, row: _Row) -> tuple[float, float]:
        value, gradient = _quantity(row, self._fit)
        if self._held.intersection(row.at):
            return (np.nan if row.target.kind == "correlation" else 0.0), np.nan
        if _is_on_boundary(row, self._fit, value):
            return value, np.nan
        return value, np.sqrt(self._uncertainty.variance_of(gradient))

    @cached_property
    def _at_maximum(self) -> Fit:
        """The ML fit. As in lme4, a REML fit's profile is that of the full likelihood."""
        fit = self._fit
        if not fit.settings.reml:
            return fit
        return solved(fit.problem, replace(fit.settings, reml=False, identified=None), fit.theta)

    def _inflation(self, row: _Row) -> Inflation | None:
        fit, least = self._at_maximum, 1.0
        if self._uncertainty.cov_type != "sandwich" or not fit.problem.noise.n_parts:
            return None
        value, gradient = _quantity(row, fit)
        if fit.is_singular and not _is_on_boundary(row, fit, value):
            # A variance stuck at zero passes the error's noise on to the others.
            kinds = (Uncertainty(fit, kind) for kind in ("sandwich", "information"))
            sandwich, plain = (kind.variance_of(gradient) for kind in kinds)
            least = sandwich / plain

        def inflation(at: Fit) -> tuple[float, float]:
            passed_on = 1 + (least - 1) * min(fit.scale / at.scale, 1.0) ** 2
            own, variance = Uncertainty(at, "sandwich").inflation(_quantity(row, at)[1])
            return max(passed_on, own), variance

        return inflation

    def _profile_limits(self, row: _Row, alpha: float) -> list[float]:
        with self._fit.problem.threads():
            profile = LikelihoodProfile(self._at_maximum, row.target, self._inflation(row))
            return list(profile.limits(float(critical_values(alpha, None) ** 2)))

    def _limits(self, row: _Row, alpha: float, method: str | None) -> list[float]:
        value, error = self._estimate(row)
        if self._held.intersection(row.at):
            return [np.nan, np.nan]
        if method == "profile" or (len(row.at) < 2 and _breaks_down(row, value, error)):
            return self._profile_limits(row, alpha)
        return [np.nan] * 2 if np.isnan(error) else _approximate_limits(row, value, error, alpha)

    def _about_true_values(self, figures: FloatArray, alpha: float) -> FloatArray:
        """A calibrated fit's figures, less what the calibration left unknown."""
        if not self._is_calibrated:
            return figures
        kinds, true = np.array([row.target.kind for row in self._rows]), np.array(self._true)
        doubt = self._doubt * np.abs(figures[:, 0] - true) * (kinds != "correlation")
        gaps = figures[:, 2:] - figures[:, :1]
        limits = np.hypot(gaps, critical_values(alpha, None) * doubt[:, None]) * [-1, 1]
        lowest = np.select([kinds == "correlation", kinds == "covariance"], [-1, -np.inf], 0)
        highest = np.where(kinds == "correlation", 1, np.inf)
        limits = np.clip(true[:, None] + limits, lowest[:, None], highest[:, None])
        return np.column_stack([true, np.hypot(figures[:, 1], doubt), limits])

    def standard_errors(self) -> pd.Series:
        """Its column ``std_err``, which needs no profile."""
        figures = np.array([[*self._estimate(row), 0.0, 0.0] for row in self._rows])
        return pd.Series(self._about_true_values(figures, 0.05)[:, 1], self._index) * self._units

    def frame(self, alpha: float, method: str | None) -> pd.DataFrame:
        """The whole table."""
        check_alpha(alpha)
        if method is not None:
            check_choice("method", method, ("profile",))
        figures = [[*self._estimate(row), *self._limits(row, alpha, method)] for row in self._rows]
        columns = ["estimate", "std_err", "lower", "upper"]
        true = self._about_true_values(np.array(figures), alpha)
        return pd.DataFrame(true * np.c_[self._units], self._index, columns)
