"""How the coefficients depend on the assumed error variance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import ErrorStructureWarning, FitError, LmmediagError
from lmmediag.mixed.core.solvers.solve import follow_error
from lmmediag.mixed.record import FitRecord
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice, check_count
from lmmediag.support.terms import ErrorModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# At the limit itself the intervals are unbounded, which would flatten the rest of the plot.
N_POINTS = 20
_SHARE_OF_LIMIT = 0.95
_BISECTIONS = 8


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


def _with_variance(errors: ErrorModel, index: int, variance: float) -> FloatArray:
    """The covariance with one source's mean error variance replaced, its correlations kept."""
    selected = np.eye(len(errors.sources))[index]
    if errors.covariance[index, index] == 0:
        errors = replace(errors, covariance=errors.covariance + np.diag(selected))
    factor = variance / errors.mean_variances[index]
    return errors.scaled(np.where(selected, factor, 1.0)).covariance


def _fit_with(record: FitRecord, covariance: FloatArray) -> FitRecord | None:
    """None where the error is too large."""
    with warnings.catch_warnings(), suppress(FitError):
        warnings.simplefilter("ignore", ErrorStructureWarning)  # large errors are asked for here
        found = record.with_errors(covariance)
        _ = found.jackknife
        return found
    return None


def _largest_share(record: FitRecord, at_share: Callable[[float], FloatArray]) -> float:
    if type(record) is FitRecord:
        widest = record.fit.problem.with_error_covariance(at_share(1.0))
        settings = replace(record.fit.settings, penalty=None)
        return follow_error(lambda s: widest.with_error_covariance(at_share(s)), settings)[1]
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _fit_with(record, at_share(middle)) else (low, middle)
    return low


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
    errors = record.source.errors
    names = [source.name for source in errors.sources]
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
    stated = float(errors.mean_variances[index])
    observed = errors.sources[index].observed_variance
    share = _largest_share(
        record, lambda s: _with_variance(errors, index, s * max(observed, stated))
    )
    limit = max(share * max(observed, stated), stated)
    if variances is None:
        variances = np.linspace(0.0, max(_SHARE_OF_LIMIT * limit, stated), n_points)

    tables = []
    for variance in _checked_variances(variances):
        figures = np.full((len(record.names), 5), np.nan)
        if changed := _fit_with(record, _with_variance(errors, index, variance)):
            fit = changed.coefficients
            figures = np.column_stack([fit.params, fit.bse, fit.conf_int(alpha), fit.pvalues])
        table = pd.DataFrame(figures, columns=["estimate", "std_err", "lower", "upper", "pvalue"])
        keys = {"error_variance": variance, "reliability": 1 - variance / observed}
        tables.append(pd.DataFrame({**keys, "term": list(record.names)}).join(table))
    return Sensitivity(pd.concat(tables, ignore_index=True), names[index], stated, limit)
