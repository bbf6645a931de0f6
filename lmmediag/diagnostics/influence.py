"""The base of every family's influence object: measures by name, tables and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import DeletionWarning, LmmediagError
from lmmediag.output import plots
from lmmediag.support.options import check_number, unknown_choice
from lmmediag.support.warn import warn_at_caller

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The columns of OLSInfluence.summary_frame(), and the members behind them.
_COLUMN_MEMBERS = {
    "cooks_d": "cooks_distance",
    "standard_resid": "resid_studentized_internal",
    "hat_diag": "hat_matrix_diag",
    "student_resid": "resid_studentized_external",
}
OLS_COLUMNS = (
    "dfbetas",
    "cooks_d",
    "standard_resid",
    "hat_diag",
    "dffits_internal",
    "student_resid",
    "dffits",
)


def warn_undefined_deletions(labels: pd.Index, reason: str) -> None:
    """One warning for all the deletions whose entries are NaN; none if there are none."""
    if len(labels):
        which = "Deleting" if len(labels) == 1 else "Deleting any one of"
        warn_at_caller(
            f"{which} {list_text(labels)} leaves a model that cannot be fitted: {reason}. "
            "Those entries are NaN; the others stand.",
            DeletionWarning,
        )


class InfluenceBase:
    """Tables and plots over the measures that a subclass defines as lazy members.

    A measure is a Series, a pair whose first item is one, or a DataFrame. Each column of a
    DataFrame is a measure too, named by a prefix and the column: ``dfb_AGE``.
    """

    _MEASURES: ClassVar[tuple[str, ...]] = ()  # every measure, in the order of "all"
    _PREFIXES: ClassVar[Mapping[str, str]] = {"dfbetas": "dfb_"}  # one per DataFrame measure
    _DEFAULT_MEASURE: ClassVar[str] = "cooks_distance"
    # The residual, leverage and bubble size of `plot_influence`.
    _BUBBLE_MEASURES: ClassVar[tuple[str, str, str]] = (
        "resid_studentized_external",
        "hat_matrix_diag",
        "cooks_distance",
    )

    def _measure_names(self) -> Sequence[str]:
        """The measures that this object has."""
        return self._MEASURES

    def _default_columns(self) -> Sequence[str]:
        """The measures in `summary_frame()`."""
        return [name for name in OLS_COLUMNS if self._member_name(name) is not None]

    def _null_value(self, member: str) -> float | None:
        """A two-sided measure's value for an idle case (0 if signed, 1 for a ratio), else None."""
        if member == "cov_ratio":
            return 1.0
        return 0.0 if member.startswith(("resid", "dffits", "dfbeta")) else None

    def _cutoff(self, member: str) -> float | None:
        """The customary cut-off, as a distance from the null value where there is one."""
        return None

    def _member_name(self, name: str) -> str | None:
        """The member behind a measure's name, a column's name or a prefixed name."""
        names = self._measure_names()
        if not isinstance(name, str):
            return None
        if name in names:
            return name
        if _COLUMN_MEMBERS.get(name) in names:
            return _COLUMN_MEMBERS[name]
        fits = [m for m, prefix in self._PREFIXES.items() if m in names and name.startswith(prefix)]
        return max(fits, key=lambda member: len(self._PREFIXES[member]), default=None)

    def _known_member(self, name: str) -> str:
        member = self._member_name(name)
        if member is None:
            raise unknown_choice("measure", name, self._measure_names())
        return member

    def _columns(self, name: str) -> dict[str, pd.Series]:
        """The one or several columns that a name stands for."""
        member = self._known_member(name)
        value = getattr(self, member)
        value = value[0] if isinstance(value, tuple) else value
        if not isinstance(value, pd.DataFrame):
            return {name: value}
        prefix = self._PREFIXES.get(member, f"{member}_")
        columns = {f"{prefix}{column}": series for column, series in value.items()}
        if name == member or name in _COLUMN_MEMBERS:
            return columns
        if name not in columns:
            raise unknown_choice("measure", name, columns)
        return {name: columns[name]}

    def _measure(self, name: str) -> pd.Series:
        """One measure as a Series under that name."""
        columns = self._columns(name)
        if len(columns) != 1:
            raise LmmediagError(f"{name!r} has several columns. Name one: {', '.join(columns)}.")
        return next(iter(columns.values())).rename(name)

    def summary_frame(self, measures: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulate measures, one row for each deletion.

        Parameters
        ----------
        measures : str or list of str, optional
            Names of members, or ``"all"``. The default is the columns of statsmodels'
            ``OLSInfluence.summary_frame()``, as far as they apply to the model.

        Returns
        -------
        DataFrame
            A measure with a value per coefficient gives a column for each, such as ``dfb_x``.
        """
        if measures is None:
            measures = self._default_columns()
        elif isinstance(measures, str) or not pd.api.types.is_list_like(measures):
            measures = self._measure_names() if measures == "all" else [str(measures)]
        columns: dict[str, pd.Series] = {}
        for name in measures:
            columns.update(self._columns(name))
        if not columns:
            raise LmmediagError("Name at least one measure, or pass 'all'.")
        # By position: labels may repeat.
        return pd.DataFrame(
            {name: series.to_numpy() for name, series in columns.items()},
            index=next(iter(columns.values())).index,
        )

    def plot_index(
        self,
        measure: str | None = None,
        *,
        threshold: float | None = None,
        n_labels: int = 5,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot a measure against the order of the cases.

        Parameters
        ----------
        measure : str, optional
            Any column of ``summary_frame("all")``. The default is Cook's distance.
        threshold : float, optional
            Where to draw a line; for a two-sided measure, a distance from its null value. The
            default is the measure's customary cut-off, if it has one. A line far beyond all
            the points is written in a corner instead.
        n_labels : int, default 5
            How many of the most extreme cases to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_number("threshold", threshold)
        name = self._DEFAULT_MEASURE if measure is None else measure
        member = self._known_member(name)
        return plots.index_plot(
            self._measure(name),
            centre=self._null_value(member),
            threshold=self._cutoff(member) if threshold is None else threshold,
            n_labels=n_labels,
            ax=ax,
        )

    def plot_influence(self, *, n_labels: int = 5, ax: Axes | None = None) -> Figure:
        """Plot studentized residuals against leverage, with area showing Cook's distance.

        Parameters
        ----------
        n_labels : int, default 5
            How many of the most influential cases to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        residual, leverage, size = self._BUBBLE_MEASURES
        return plots.bubble_plot(
            self._measure(leverage).rename("Leverage"),
            self._measure(residual).rename("Studentized residual"),
            self._measure(size),
            x_cutoff=self._cutoff(leverage),
            y_cutoff=self._cutoff(residual),
            n_labels=n_labels,
            ax=ax,
        )
