"""Residual and random-effect plots for a mixed model, alone and on one sheet."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import critical_values
from lmmediag.exceptions import LmmediagError
from lmmediag.formula.grid import ReferenceGrid
from lmmediag.mixed.core.uncertainty.effects import effect_errors
from lmmediag.mixed.inference.comparisons import naive_fit
from lmmediag.mixed.inference.means import MarginalMeans, listed_columns
from lmmediag.mixed.inference.prediction import predict
from lmmediag.mixed.influence.outliers import residuals as scaled
from lmmediag.mixed.influence.results import influence_of
from lmmediag.mixed.naming import effect_names
from lmmediag.mixed.record import FitRecord
from lmmediag.output import plots
from lmmediag.output.estimates import caterpillar, plot_estimates
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 100


def _fitted_values(record: FitRecord, kind: str) -> pd.Series:
    """Fitted values, less the part of their measurement error that the residual reveals.

    An error that raises a fitted value lowers its residual, which would tilt the plot of a
    correct model. The error's share of each residual is handed back, and the tilt goes.
    """
    fitted = predict(record, None, kind == "conditional", False, None)
    if record.design.errors.is_zero:
        return fitted.rename("Fitted value")
    rows = record.rows
    variance = rows.conditional_variance if kind == "conditional" else rows.marginal_variance
    share = variance(0.0) / variance(record.fit.mean_square)
    adjusted = fitted + share * scaled(record, kind, "raw").to_numpy()
    return adjusted.rename("Fitted value, adjusted for error")


def plot_residuals(record: FitRecord, kind: str, n_labels: int, ax: Axes | None) -> Figure:
    """Studentized residuals against fitted values."""
    residuals = scaled(record, kind, "internal").rename("Studentized residual")
    fitted = _fitted_values(record, kind)
    title = f"{kind.capitalize()} residuals"
    return plots.scatter_plot(fitted, residuals, hline=0.0, n_labels=n_labels, title=title, ax=ax)


def plot_qq(record: FitRecord, kind: str, n_labels: int, ax: Axes | None) -> Figure:
    """A normal quantile plot of the studentized residuals."""
    residuals = scaled(record, kind, "internal").rename("Studentized residual")
    return plots.qq_plot(residuals, n_labels=n_labels, title="Normality of residuals", ax=ax)


def _one_effect(record: FitRecord, effect: str | None, tables: list[FloatArray]) -> pd.Series:
    """One column of a table for each term, by group."""
    design = record.design
    if not design.random:
        raise LmmediagError("The model has no random effects to plot. Use plot_qq().")
    names = effect_names(design)
    effect = names[0] if effect is None else effect
    check_choice("random effect", effect, names)
    columns = [(t.factor, c) for t, table in zip(design.random, tables) for c in table.T]
    factor, values = columns[names.index(effect)]
    return pd.Series(values, design.levels[factor], name=f"Predicted effect: {effect}")


def plot_ranef_qq(record: FitRecord, effect: str | None, n_labels: int, ax: Axes | None) -> Figure:
    """A normal quantile plot of one random effect."""
    series = _one_effect(record, effect, record.effects)
    return plots.qq_plot(series, n_labels=n_labels, title="Normality of random effects", ax=ax)


def plot_ranef(record: FitRecord, effect: str | None, alpha: float, ax: Axes | None) -> Figure:
    """A caterpillar plot of one random effect."""
    check_alpha(alpha)
    values = _one_effect(record, effect, record.effects)
    errors = _one_effect(record, effect, effect_errors(record.fit))
    return caterpillar(values, critical_values(alpha, None) * errors, ax)


def plot_effect(
    record: FitRecord,
    name: Any,
    by: Any,
    at: Any,
    alpha: float,
    ax: Axes | None,
    kind: type[MarginalMeans] = MarginalMeans,
) -> Figure:
    """Marginal means along one column, beside those of the fit that ignores the error."""
    grid = ReferenceGrid(record.source, at)
    names, within = listed_columns(grid, [name], by)
    if name in grid.ranges and name not in (at or {}) and len(grid.values[name]) == 1:
        grid.set(name, np.linspace(*grid.ranges[name], _CURVE_POINTS))
    is_curve = name in grid.ranges and len(grid.values[name]) > 1
    if is_curve:
        grid.set(name, grid.values[name].sort_values())
    table = kind(record, grid, names, within, None).summary_frame(alpha)
    if not record.source.errors.is_zero:
        naive = kind(naive_fit(record), grid, names, within, None)
        table["naive"] = naive.summary_frame()["mean"].to_numpy()
    return plot_estimates(table, len(within), record.design.endog_name, ax, as_curves=is_curve)


def plot_diagnostics(record: FitRecord, n_labels: int, fig: Figure | None) -> Figure:
    """Six plots on one sheet."""
    fig = plots.new_figure(fig, (14, 8))
    axes = fig.subplots(2, 3).ravel()
    influence = influence_of(record)
    plot_residuals(record, "conditional", n_labels, axes[0])
    plot_qq(record, "conditional", n_labels, axes[1])
    influence.plot_influence(n_labels=n_labels, ax=axes[3])
    influence.plot_index("cooks_distance", n_labels=n_labels, ax=axes[4])
    axes[4].set_title("Influence on the fixed effects")
    if record.design.random:
        plot_ranef_qq(record, None, n_labels, axes[2])
        influence.plot_index("cooks_ranef", n_labels=n_labels, ax=axes[5])
        axes[5].set_title("Influence on the random effects")
    else:
        influence.plot_leverage_resid2(n_labels=n_labels, ax=axes[2])
        influence.plot_index("cov_ratio", n_labels=n_labels, ax=axes[5])
        axes[5].set_title("Influence on precision")
    return fig
