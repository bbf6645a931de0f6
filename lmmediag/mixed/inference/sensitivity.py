"""How the coefficients depend on the assumed error variance."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import ErrorVarianceError, LmmediagError
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.solvers.solve import follow_error
from lmmediag.mixed.record import FitRecord
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice, check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# At the limit itself the intervals are unbounded, which would flatten the rest of the plot.
N_POINTS = 20
_SHARE_OF_LIMIT = 0.95


class Sensitivity:
    """Coefficients over a range of error variances, from `MixedMEResults.me_sensitivity`.

    Attributes
    ----------
    covariate : str
        The covariate whose error variance was varied.
    stated : float
        Its error variance in the original fit.
    limit : float
        Roughly the largest error variance at which the model can be fitted.
    """

    def __init__(self, table: pd.DataFrame, covariate: str, stated: float, limit: float) -> None:
        self._table = table
        self.covariate, self.stated, self.limit = covariate, stated, limit

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate every coefficient at every error variance.

        Returns
        -------
        DataFrame
            ``error_variance``, the ``reliability`` it implies, ``term``, ``estimate``,
            ``std_err``, ``lower``, ``upper`` and ``pvalue``. Beyond `limit` the figures are NaN.
        """
        return self._table.copy()

    def _path(self, term: str | None) -> tuple[str, pd.DataFrame]:
        terms = list(self._table["term"].unique())
        if term is None:
            term = next((name for name in (self.covariate, *terms[::-1]) if name in terms), "")
        check_choice("coefficient", term, terms)
        rows = self._table[self._table["term"] == term]
        return term, rows.drop(columns="term").set_index("error_variance")

    def plot(self, term: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot a coefficient and its interval against the error variance.

        Parameters
        ----------
        term : str, optional
            The coefficient. The default is that of `covariate`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            A dashed line marks the stated variance.
        """
        term, path = self._path(term)
        path = path.sort_index().rename_axis(f"Error variance of {self.covariate}")
        estimate = path["estimate"].rename(f"Coefficient of {term}")
        return plots.band_plot(
            estimate, path["lower"], path["upper"], hline=0.0, vline=self.stated, ax=ax
        )

    def __repr__(self) -> str:
        term, path = self._path(None)
        path.index = pd.Index([f"{value:.4g}" for value in path.index], name="error_variance")
        header = {"Covariate": self.covariate, "Stated": self.stated, "Limit": self.limit}
        return Summary("Sensitivity to the error variance", header, {term: path}).as_text()


def _with_variance(problem: Problem, index: int, variance: float) -> Problem:
    """The problem with one source's mean error variance replaced, its correlations kept."""
    errors, selected = problem.errors, np.eye(len(problem.errors.sources))[index]
    if errors.covariance[index, index] == 0:
        problem = problem.with_error_covariance(errors.covariance + np.diag(selected))
    factor = variance / problem.errors.mean_variances[index]
    return problem.with_error_scaled(np.where(selected, factor, 1.0))


def _checked_variances(variances: Any) -> FloatArray:
    try:
        values = np.atleast_1d(np.asarray(variances, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise LmmediagError(f"variances must be a list of numbers, 0 or more; got {variances!r}.")
    return values


def sensitivity(
    record: FitRecord, variances: Any, covariate: str | None, n_points: int, alpha: float
) -> Sensitivity:
    """Fit the model at each error variance."""
    check_alpha(alpha)
    check_count("n_points", n_points, minimum=2)
    if variances is not None and n_points != N_POINTS:
        raise LmmediagError("n_points= sizes the default range. Give it or variances=, not both.")
    problem = record.fit.problem
    names = [source.name for source in problem.errors.sources]
    if not names:
        raise LmmediagError(
            "The model has no me() term. Mark the covariate as me(x, var=0), fit, and call "
            "me_sensitivity() on that."
        )
    if covariate is None and len(names) > 1:
        raise LmmediagError(
            f"Say whose error to vary: pass covariate= with one of {', '.join(names)}."
        )
    covariate = names[0] if covariate is None else covariate
    check_choice("covariate", covariate, names)
    index = names.index(covariate)
    stated = float(problem.errors.mean_variances[index])
    observed = problem.errors.sources[index].observed_variance
    widest = _with_variance(problem, index, max(observed, stated))
    settings = replace(record.fit.settings, penalty=None)
    share = follow_error(
        lambda s: _with_variance(widest, index, s * max(observed, stated)), settings
    )[1]
    limit = max(share * max(observed, stated), stated)
    if variances is None:
        variances = np.linspace(0.0, max(_SHARE_OF_LIMIT * limit, stated), n_points)

    tables = []
    for variance in _checked_variances(variances):
        figures = np.full((problem.n_fixed, 5), np.nan)
        try:
            changed = _with_variance(widest, index, variance)
            fit = FitRecord.of(record.design, record.options, changed).coefficients
            figures = np.column_stack([fit.params, fit.bse, fit.conf_int(alpha), fit.pvalues])
        except ErrorVarianceError:
            pass
        table = pd.DataFrame(figures, columns=["estimate", "std_err", "lower", "upper", "pvalue"])
        keys = {"error_variance": variance, "reliability": 1 - variance / observed}
        tables.append(pd.DataFrame({**keys, "term": list(record.names)}).join(table))
    return Sensitivity(pd.concat(tables, ignore_index=True), names[index], stated, limit)
