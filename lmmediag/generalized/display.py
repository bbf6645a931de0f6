"""A generalized fit's summary, tables and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.findings import notes_of
from lmmediag.exceptions import LmmediagError
from lmmediag.generalized.checks import assumptions
from lmmediag.generalized.inference import ratios
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.generalized.residuals import residuals
from lmmediag.mixed.checks.findings import is_cheap
from lmmediag.mixed.display import broom
from lmmediag.mixed.display.plots import plot_ranef_qq
from lmmediag.mixed.display.summary import boundary_notes, standard_errors, variance_rows
from lmmediag.output import plots
from lmmediag.output.errors import error_table
from lmmediag.output.summary import Summary
from lmmediag.support.options import check_flags
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _header(record: GeneralizedRecord) -> dict[str, Any]:
    design, nodes, fit = record.source, record.options.n_agq, record.fit
    method = "Laplace" if nodes == 1 else f"{nodes}-point quadrature"
    if not design.errors.is_zero:
        method = f"{'calibrated' if record.calibration else 'corrected'} {method}"
    header: dict[str, Any] = {"Formula": design.formula}
    header["Family"] = f"{record.family.name} ({record.family.link})"
    if design.endog_levels is not None:
        header["Event"] = str(design.endog_levels[1])
    header |= {"Method": method, "Observations": len(design.index)}
    header["Dropped as missing"] = design.n_dropped
    if design.weights is not None:
        header["Dropped for no trials"] = design.weights.n_zero
    header["Standard errors"] = standard_errors(record)
    header["Converged"] = "yes, singular" if fit.converged and fit.is_singular else fit.converged
    return {**header, "Log-likelihood": record.llf, "AIC": record.aic, "BIC": record.bic}


def summarize(record: GeneralizedRecord, alpha: float) -> Summary:
    """The summary of a fit."""
    errors, title = record.source.errors, "Generalized linear mixed model"
    tables = {"Fixed effects": record.coefficients.table(alpha)}
    if record.family.ratio is not None:
        tables[f"{record.family.ratio.capitalize()}s"] = ratios(record, alpha)
    if record.design.random:
        tables["Variances"] = variance_rows(record)
    if errors.sources:
        tables["Measurement error"] = error_table(errors, record.reliabilities)
        title += " with measurement error"
    notes = [*record.design.aliasing.notes(), *boundary_notes(record), *errors.notes()]
    if not errors.is_zero and record.options.cov_type == "information":
        notes.append("These standard errors leave out the uncertainty of the correction.")
    if not record.fit.converged:
        notes.insert(0, "The fit did not converge, so none of these figures can be relied on.")
    notes += notes_of(assumptions(record, record.fit.converged and is_cheap(record)))
    if not is_cheap(record):
        notes.append("With data this large, the residuals are checked only by check().")
    return Summary(title, _header(record), tables, notes)


def tidy(
    record: GeneralizedRecord, effects: Any, conf_int: bool, conf_level: float, exponentiate: bool
) -> pd.DataFrame:
    """The table of `GeneralizedMixedMEResults.tidy`."""
    check_flags(exponentiate=exponentiate)
    table = broom.tidy(record, effects, conf_int, conf_level)
    if exponentiate:
        ratios(record, 0.05)  # which refuses the probit
        fixed = table["effect"] == "fixed"
        if not fixed.any():
            raise LmmediagError("exponentiate= is for the fixed effects. Add 'fixed' to effects=.")
        names = table.columns.intersection(["estimate", "conf.low", "conf.high"])
        table.loc[fixed, names] = np.exp(table.loc[fixed, names])
        table.loc[fixed, "std.error"] *= table.loc[fixed, "estimate"]
    return table


def glance(record: GeneralizedRecord) -> pd.DataFrame:
    """As in broom.mixed, the deviance is that of the residuals."""
    return broom.glance(record).assign(deviance=np.sum(residuals(record, "deviance") ** 2))


def _named(record: GeneralizedRecord, kind: str, seed: Seed) -> pd.Series:
    seed = 0 if seed is None and kind == "quantile" else seed  # the same picture each time
    return residuals(record, kind, seed).rename(f"{kind.capitalize()} residual")


def plot_residuals(
    record: GeneralizedRecord, kind: str, n_labels: int, seed: Seed, ax: Axes | None
) -> Figure:
    """Residuals against the linear predictor."""
    values, fit = _named(record, kind, seed), record.working.fit
    # A row's own response pulls its fit, which would tilt the plot. Its fixed part is all but free.
    design = record.design
    fixed = design.exog @ record.params.to_numpy() + record.criterion.offset
    if fit.problem.noise.n_parts:  # and so would the error that the two share
        rows, raw = record.working.rows, fit.problem.in_response_units(fit.residuals)
        fixed = fixed + raw * rows.residual_noise / rows.conditional_variance(fit.scale)
    fitted = record.by_row(fixed).rename("Linear predictor, without random effects")
    return plots.scatter_plot(
        fitted, values, hline=0.0, n_labels=n_labels, title="Residuals", ax=ax
    )


def plot_qq(record: GeneralizedRecord, n_labels: int, seed: Seed, ax: Axes | None) -> Figure:
    """A normal quantile plot of the quantile residuals."""
    values = _named(record, "quantile", seed)
    return plots.qq_plot(values, n_labels=n_labels, title="Fit of the distribution", ax=ax)


def plot_diagnostics(influence: Any, n_labels: int, fig: Figure | None) -> Figure:
    """Six plots on one sheet."""
    fig, record = plots.new_figure(fig, (14, 8)), influence._record
    axes = fig.subplots(2, 3).ravel()
    plot_residuals(record, "quantile", n_labels, None, axes[0])
    plot_qq(record, n_labels, None, axes[1])
    influence.plot_influence(n_labels=n_labels, ax=axes[3])
    shown = {4: ("cooks_distance", "Influence on the fixed effects")}
    if record.design.random:
        plot_ranef_qq(record, None, n_labels, axes[2])
        shown[5] = "cooks_gamma", "Influence on the variances"
    else:
        shown |= {2: ("hat_diag", "Leverage"), 5: ("student_resid", "Outliers")}
    for place, (measure, title) in shown.items():
        influence.plot_index(measure, n_labels=n_labels, ax=axes[place])
        axes[place].set_title(title)
    return fig
