"""The sheet of diagnostic plots for a single-equation model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lmmediag.diagnostics.influence import InfluenceBase
from lmmediag.output import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnostic_sheet(
    fitted: pd.Series, influence: InfluenceBase, *, n_labels: int, fig: Figure | None
) -> Figure:
    """Residuals against fitted values, their normal plot, the influence plot and an index plot."""
    fig = plots.new_figure(fig, (10, 7.5))
    axes = fig.subplots(2, 2).ravel()
    residuals = influence._measure(influence._BUBBLE_MEASURES[0]).rename("Studentized residual")
    plots.scatter_plot(
        fitted,
        residuals,
        hline=0,
        n_labels=n_labels,
        title="Residuals",
        ax=axes[0],
    )
    plots.qq_plot(residuals, n_labels=n_labels, title="Normal quantiles", ax=axes[1])
    influence.plot_influence(n_labels=n_labels, ax=axes[2])
    influence.plot_index(n_labels=n_labels, ax=axes[3])
    axes[3].set_title("Influence by case")
    return fig
