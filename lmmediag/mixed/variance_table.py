"""Variance components with standard errors and intervals, by the delta method."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lmmediag._inference import critical_values
from lmmediag._typing import FloatArray
from lmmediag.formula import Design
from lmmediag.mixed.fit import Fit
from lmmediag.mixed.naming import RESIDUAL, covariance_pairs, effect_names
from lmmediag.mixed.uncertainty import Uncertainty

_PERFECT = 1 - 1e-9


def variance_table(
    design: Design, fit: Fit, uncertainty: Uncertainty, alpha: float
) -> pd.DataFrame:
    """The table of `MixedMEResults.variance_table`."""
    from scipy.special import chdtri

    components, squared_unit = fit.problem.components, fit.problem.unit**2
    ratios = components.in_caller_units(fit.theta)
    covariance = squared_unit * fit.scale * ratios
    by_root = fit.scale * components.in_caller_units(uncertainty.jacobian.T)
    slopes = squared_unit * np.concatenate([ratios[None], by_root])
    normal = float(critical_values(alpha, None))

    def error(gradient: FloatArray) -> float:
        return float(np.sqrt(abs(gradient @ uncertainty.variance_covariance @ gradient)))

    def variance_row(value: float, gradient: FloatArray) -> list[float]:
        if value == 0:
            return [0.0, np.nan, np.nan, np.nan]
        df = 2 * (value / error(gradient)) ** 2
        with np.errstate(divide="ignore", over="ignore"):
            lower, upper = df * value / chdtri(df, [alpha / 2, 1 - alpha / 2])
        # With under one degree of freedom the chi-squared is so skewed that it says nothing.
        return [value, error(gradient), lower if df >= 1 else 0.0, upper]

    names = effect_names(design)
    rows = [(name, variance_row(covariance[i, i], slopes[:, i, i])) for i, name in enumerate(names)]
    rows.append(
        (RESIDUAL, variance_row(squared_unit * fit.scale, squared_unit * np.eye(len(slopes))[0]))
    )
    for i, j in covariance_pairs(design):
        value, spread = covariance[i, j], np.sqrt(covariance[i, i] * covariance[j, j])
        margin = normal * error(slopes[:, i, j]) if spread else np.nan
        pair = f"({names[i]}, {names[j]})"
        rows.append((f"cov{pair}", [value, margin / normal, value - margin, value + margin]))
        correlation = value / spread if spread else np.nan
        row = [float(np.clip(correlation, -1, 1)), np.nan, np.nan, np.nan]
        if abs(correlation) < _PERFECT:
            relative = slopes[:, i, i] / covariance[i, i] + slopes[:, j, j] / covariance[j, j]
            row[1] = error(slopes[:, i, j] / spread - correlation * relative / 2)
            margins = np.array([-normal, normal]) * row[1] / (1 - correlation**2)
            row[2:] = np.tanh(np.arctanh(correlation) + margins)
        rows.append((f"corr{pair}", row))
    return pd.DataFrame(
        [row for _, row in rows],
        index=[name for name, _ in rows],
        columns=["estimate", "std_err", "lower", "upper"],
    )
