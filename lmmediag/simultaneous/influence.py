"""Leverage, residuals and deletion measures for a system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from lmmediag.diagnostics.changes import ThesisInfluence, Yardstick, distances
from lmmediag.diagnostics.deletions import Deletions
from lmmediag.diagnostics.ranking import ranked_summary
from lmmediag.exceptions import LmmediagError
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.simultaneous.deletion import deleted_steps
from lmmediag.simultaneous.design import SystemDesign
from lmmediag.simultaneous.estimators import loglike_per_row
from lmmediag.simultaneous.fitting import SystemFit
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice
from lmmediag.support.parallel import map_batches
from lmmediag.support.wording import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BATCH_FLOATS = 2**19
_NO_ESTIMATE = "the other rows do not determine every coefficient, or give no maximum"


class SimultaneousInfluence(ThesisInfluence):
    """Diagnostics of a `SimultaneousModel` fit, each computed when first asked for.

    Returned by ``results.influence()``. Residuals and leverages have a column for each equation.
    Every deletion is a full refit by the fit's own method, with the error covariance re-estimated.
    """

    _PREFIXES: ClassVar[Mapping[str, str]] = {
        "dfbetas": "dfb_",
        "dfbeta": "dfbeta_",
        "influence_function": "if_",
        "hat_matrix_diag": "hat_diag_",
        "resid_studentized_internal": "standard_resid_",
        "resid": "resid_",
    }

    def __init__(
        self,
        design: SystemDesign,
        fit: SystemFit,
        deletions: Deletions,
        deletion: str,
        keep_identities: bool,
        n_jobs: int | None,
        progress: bool,
    ) -> None:
        self._design, self._fit, self._deletion, self._p = design, fit, deletion, len(fit.theta)
        self._keep_identities, self._n_jobs, self._progress = keep_identities, n_jobs, progress
        self._found: dict[str, FloatArray] = {}
        params, to_caller = pd.Series(fit.theta, design.names), fit.at.change(np.eye(self._p)).T
        df_resid = fit.residuals.size - self._p
        super().__init__(deletions, Yardstick(params, to_caller, fit.covariance, df_resid))
        if deletion == "missing" and (obstacle := self._obstacle()):
            raise LmmediagError(obstacle)

    def _obstacle(self) -> str | None:
        """Why a period's values cannot be treated as missing, if they cannot."""
        if self._fit.method != "fiml":
            cause = "rest on the likelihood. Fit with method='fiml'"
        elif not self._deletions.by_row:
            cause = "take one period at a time. Call influence() without by="
        elif self._design.entangled:
            cause = (
                "need each lagged endogenous variable to be a term of its own, as in lag(log(y)) "
                f"for log(y), and {listing(self._design.entangled)} is not. Rewrite it"
            )
        else:
            return None
        return f"d3, d4 and deletion='missing' {cause}, or use d2."

    def _measure_names(self) -> Sequence[str]:
        return [
            "d1",
            "d2",
            *(() if self._obstacle() else ("d3", "d4")),
            *("cooks_distance", "hat_matrix_diag", "dfbeta", "dfbetas", "influence_function"),
            *(("resid", "resid_studentized_internal") if self._deletions.by_row else ()),
        ]

    def _member_name(self, name: str) -> str | None:
        if name in ("d3", "d4"):
            return name  # the member says why it is not available
        return super()._member_name(name)

    def _columns(self, name: str) -> dict[str, pd.Series]:
        is_alias = name in ("leverage", "resid_studentized")
        return super()._columns(self._known_member(name) if is_alias else name)

    def _cutoff(self, member: str) -> float | None:
        from scipy.special import chdtri

        if member in ("d1", "d2", "d3", "d4", "cooks_distance"):
            return float(chdtri(self._p, 0.5)) / self._p
        return 2.0 if member == "resid_studentized_internal" else None

    def _steps(self, deletion: str) -> FloatArray:
        """The step to each deleted estimate, in the system's basis."""
        design = self._design
        if deletion == "period" and design.lag_lengths == [0]:
            deletion = "row"
        if deletion == "missing" and (obstacle := self._obstacle()):
            raise LmmediagError(obstacle)
        if deletion not in self._found:
            holders = design.holders()[:, : 1 if deletion == "row" else None]
            copies = design.copies if deletion == "missing" else None
            batches = map_batches(
                partial(
                    deleted_steps,
                    self._fit,
                    self._deletions,
                    holders,
                    copies,
                    self._keep_identities,
                ),
                len(self._labels),
                batch_size=max(_BATCH_FLOATS // self._fit.at.moments.size, 1),
                n_jobs=self._n_jobs,
                progress=self._progress,
                label="Refitting",
            )
            self._found[deletion] = np.vstack(list(batches))
            self._report(np.isnan(self._found[deletion]).any(axis=1), _NO_ESTIMATE)
        return self._found[deletion]

    def _distance(self, deletion: str, name: str) -> pd.Series:
        return self._labelled(distances(self._steps(deletion), self._fit.covariance), name)

    @property
    def _change(self) -> FloatArray:
        return -self._steps(self._deletion)

    def _by_equation(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, self._labels, self._design.equation_names, copy=True)

    def _residuals(self) -> FloatArray:
        if not self._deletions.by_row:
            raise LmmediagError("Residuals belong to single rows. Call influence() without by=.")
        return self._fit.residuals

    @cached_property
    def hat_matrix_diag(self) -> pd.DataFrame:
        """Leverage, which sums to each equation's coefficients but may leave [0, 1].

        For a set, the sum over its rows.
        """
        return self._by_equation(self._deletions.totals(self._fit.leverage()))

    @cached_property
    def resid(self) -> pd.DataFrame:
        """Structural residuals."""
        return self._by_equation(self._residuals())

    @cached_property
    def resid_studentized_internal(self) -> pd.DataFrame:
        """Residuals over their standard errors; NaN where the leverage is 1 or more."""
        residuals, slack = self._residuals(), 1 - self._fit.leverage()
        undefined = slack < 1e-9
        self._report(undefined.any(axis=1), _NO_ESTIMATE)
        variance = np.where(undefined, np.nan, slack) * self._fit.unbiased_sigma.diagonal()
        return self._by_equation(residuals / np.sqrt(variance))

    @cached_property
    def influence_function(self) -> pd.DataFrame:
        """The derivative of the coefficients with respect to the weight of each row or set."""
        return self._by_coefficient(self._deletions.totals(self._fit.influence_function()))

    @cached_property
    def d1(self) -> pd.Series:
        """Cook's distance without the row. Its values stay in later rows, as lags."""
        return self._distance("row", "d1")

    @cached_property
    def d2(self) -> pd.Series:
        """Cook's distance without every row that holds the period, lagged or not."""
        return self._distance("period", "d2")

    @cached_property
    def d3(self) -> pd.Series:
        """Cook's distance with the period's endogenous values missing, and estimated."""
        return self._distance("missing", "d3")

    @cached_property
    def d4(self) -> pd.Series:
        """The likelihood distance of the estimate behind `d3`, over the number of coefficients."""
        at, steps = self._fit.at, self._steps("missing")
        full = loglike_per_row(at, at.moments[None], np.zeros((1, self._p)))
        batches = np.array_split(np.nan_to_num(steps), steps.size * self._p // _BATCH_FLOATS + 1)
        moved = np.concatenate([loglike_per_row(at, at.moments[None], part) for part in batches])
        distance = 2 * self._fit.system.nobs * (full - moved) / self._p
        return self._labelled(np.where(np.isnan(steps[:, 0]), np.nan, distance), "d4")

    def plot_influence(
        self, *, equation: str | None = None, n_labels: int = 5, ax: Axes | None = None
    ) -> Figure:
        """Plot one equation's residuals against leverage, with area showing Cook's distance.

        Parameters
        ----------
        equation : str, optional
            The default is the first.
        n_labels : int, default 5
            How many of the most influential rows to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names, system = self._design.equation_names, self._fit.system
        equation = names[0] if equation is None else equation
        check_choice("equation", equation, names)
        return plots.bubble_plot(
            self.hat_matrix_diag[equation].rename("Leverage"),
            self.resid_studentized_internal[equation].rename("Studentized residual"),
            self.cooks_distance[0],
            x_cutoff=2 * system.sizes[names.index(equation)] / system.nobs,
            y_cutoff=2.0,
            n_labels=n_labels,
            title=f"Influence: {equation}",
            ax=ax,
        )

    def summary(self, *, top: int = 10) -> Summary:
        """List the periods whose deletion moves the coefficients most, and the cut-offs they pass.

        Parameters
        ----------
        top : int, default 10
            How many to list.

        Returns
        -------
        Summary
        """
        names = ["d1"] if self._design.lag_lengths == [0] else ["d2", "d1", "d3", "d4"]
        names = [n for n in (*names, "resid_studentized_internal") if n in self._measure_names()]
        note = "The distances' cut-off is the edge of the 50% confidence region: a rough guide."
        return ranked_summary(self, names, top=top, notes=[note])
