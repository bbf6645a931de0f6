"""Marginal means and slopes, and contrasts between them."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.base.multiplicity import adjusted
from lmmediag.base.wald import critical_values
from lmmediag.exceptions import LmmediagError
from lmmediag.formula.grid import ReferenceGrid
from lmmediag.mixed.record import FitRecord
from lmmediag.output.estimates import plot_estimates
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_choice, unknown_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ADJUSTMENTS = ("holm", "bonferroni", "none")


def _flat(index: pd.MultiIndex) -> pd.Index:
    return index.get_level_values(0) if index.nlevels == 1 else index


class MarginalMeans:
    """Means or slopes on a reference grid, from `MixedMEResults.marginal_means`.

    They are for the population, at the covariates' true values, and on the scale of the formula's
    response. One that needs an empty cell is NaN.
    """

    def __init__(
        self, record: FitRecord, grid: ReferenceGrid, names: list[Any], by: list[Any], slope_of: Any
    ) -> None:
        self._record, self._names, self._by, self._slope_of = record, names, by, slope_of
        self._index, self._levels = _flat(grid.cells(by + names)), _flat(grid.cells(names))
        self._families = [()] if not by else grid.cells(by).tolist()
        self._rows, self._offsets = grid.averages(by + names, slope_of)

    @property
    def _versus(self) -> str:
        return "-"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means with their confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``mean`` (with `slope_of`, the mean slope), ``std_err``, ``df``, ``lower`` and
            ``upper``, by the levels of `by` and then those compared.
        """
        check_alpha(alpha)
        means, errors, df = self._record.combinations(self._rows)
        means, margin = means + self._offsets, critical_values(alpha, df) * errors
        columns = {"mean": means, "std_err": errors, "df": df}
        return pd.DataFrame(
            {**columns, "lower": means - margin, "upper": means + margin}, self._index
        )

    def pairs(self, adjust: str = "tukey", *, alpha: float = 0.05) -> pd.DataFrame:
        """Compare every two means, within each level of `by`.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}, default "tukey"
            How to allow for the number of pairs in a level of `by`. Holm's p-values come with
            Bonferroni's intervals.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``df``, ``statistic``, ``pvalue``, ``lower`` and ``upper``,
            for the earlier level less the later.
        """
        check_choice("adjustment", adjust, ("tukey", *_ADJUSTMENTS))
        if len(self._levels) < 2:
            raise LmmediagError(
                "There is only one mean, so there are no pairs. A covariate stays at its mean "
                f"unless you give it values: at={{{self._names[0]!r}: [0, 1]}}."
            )
        labels = [" ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in self._levels]
        pairs, identity = list(combinations(range(len(labels)), 2)), np.eye(len(labels))
        titles = [f"{labels[i]} {self._versus} {labels[j]}" for i, j in pairs]
        return self._test(
            np.array([identity[i] - identity[j] for i, j in pairs]), titles, adjust, alpha
        )

    def contrast(
        self, contrasts: Mapping[str, Any], adjust: str = "none", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate your own combinations of the means, within each level of `by`.

        Parameters
        ----------
        contrasts : mapping
            From a name to a weight for each level in order, or to weights by level:
            ``{"dose - placebo": {"low": 0.5, "high": 0.5, "placebo": -1}}``.
        adjust : {"none", "holm", "bonferroni"}, default "none"
            How to allow for the number of contrasts. Tukey's method is for `pairs` only.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            As from `pairs`.
        """
        check_choice("adjustment", adjust, _ADJUSTMENTS)
        if not isinstance(contrasts, Mapping) or not contrasts:
            raise LmmediagError("contrasts must map names to weights, as in {'b - a': [-1, 1, 0]}.")
        weights = np.array([self._weights(*each) for each in contrasts.items()])
        return self._test(weights, list(contrasts), adjust, alpha)

    def _weights(self, name: Any, given: Any) -> FloatArray:
        levels = self._levels.tolist()
        if isinstance(given, Mapping | pd.Series):
            for level in (level for level in dict(given) if level not in levels):
                raise unknown_choice("level", level, levels)
            given = [given.get(level, 0.0) for level in levels]
        weights = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), float)
        if len(weights) != len(levels) or not np.isfinite(weights).all() or not weights.any():
            raise LmmediagError(
                f"The contrast {name!r} needs a number for each of the {len(levels)} levels, not "
                "all of them zero."
            )
        return weights

    def _test(
        self, weights: FloatArray, titles: list[Any], adjust: str, alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        tables, count = [], len(self._families)
        for rows, offsets in zip(np.split(self._rows, count), np.split(self._offsets, count)):
            estimates, errors, df = self._record.combinations(weights @ rows)
            estimates += weights @ offsets
            # Means that the model makes equal differ by rounding error alone.
            is_void = np.abs(weights @ rows) <= 1e-9 * (np.abs(weights) @ np.abs(rows))
            statistic = estimates / np.where(is_void.all(axis=1), np.nan, errors)
            pvalues, widths = adjusted(statistic, df, adjust, alpha)
            limits = estimates - widths * errors, estimates + widths * errors
            tables.append(np.column_stack([estimates, errors, df, statistic, pvalues, *limits]))
        labels = [(*family, title) for family in self._families for title in titles]
        index = _flat(pd.MultiIndex.from_tuples(labels, names=[*self._by, "contrast"]))
        columns = ["estimate", "std_err", "df", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.vstack(tables), index, columns)

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw the means with their confidence intervals, in a colour for each level of `by`.

        Whether two intervals overlap does not test their difference: use `pairs`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        response = self._record.design.endog_name
        label = response if self._slope_of is None else f"Slope of {response} on {self._slope_of}"
        return plot_estimates(self.summary_frame(alpha), len(self._by), label, ax)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def listed_columns(grid: ReferenceGrid, specs: Any, by: Any) -> tuple[list[Any], list[Any]]:
    """The columns to compare, and those to compare them within."""
    names, within = (
        [grid.known(name) for name in (given if isinstance(given, list | tuple) else [given])]
        for given in (specs, [] if by is None else by)
    )
    if not names or len({*names, *within}) < len(names) + len(within):
        raise LmmediagError("Name at least one column, and each only once, counting those in by=.")
    return names, within


def marginal_means(
    record: FitRecord,
    specs: Any,
    by: Any,
    at: Any,
    slope_of: Any,
    kind: type[MarginalMeans] = MarginalMeans,
) -> MarginalMeans:
    """The result of `MixedMEResults.marginal_means`."""
    grid = ReferenceGrid(record.source, at)
    if slope_of is not None and grid.known(slope_of) not in grid.ranges:
        raise LmmediagError(
            f"{slope_of!r} is a factor, so it has no slope. Use pairs() on its means."
        )
    return kind(record, grid, *listed_columns(grid, specs, by), slope_of)
