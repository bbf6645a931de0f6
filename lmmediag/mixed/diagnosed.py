"""The diagnostic verbs of a mixed model's results."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.diagnostics.envelope import Envelope
from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.diagnostics.outliers import outlier_table
from lmmediag.exceptions import LmmediagError
from lmmediag.mixed.core.deletion.dispatch import METHODS, Deletion
from lmmediag.mixed.core.deletion.rows import RowStatistics
from lmmediag.mixed.core.residuals import KINDS, SCALINGS, scaled_residuals
from lmmediag.mixed.display import plots as plotting
from lmmediag.mixed.estimates import MixedEstimates
from lmmediag.mixed.influence.envelopes import MixedSimulator
from lmmediag.mixed.influence.local import local_influence
from lmmediag.mixed.influence.results import MixedMEInfluence
from lmmediag.mixed.naming import deletion_sets
from lmmediag.support.options import check_choice, check_workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OUTLIER_MEASURES = ("resid_studentized_external", "student_resid", "score_test")


class MixedDiagnostics(MixedEstimates):
    """The part of `MixedMEResults` that looks for unusual cases and groups."""

    @cached_property
    def _rows(self) -> RowStatistics:
        return RowStatistics(self._fit)

    @cached_property
    def _closed_forms(self) -> dict[tuple[str | None, str], tuple[Deletion, pd.Index]]:
        """Deletions already worked out, so that `outlier_test` and `influence` share the work."""
        return {}

    def _simulator(self, influence: MixedMEInfluence) -> MixedSimulator:
        return MixedSimulator(influence)

    def influence(
        self,
        by: Any = None,
        method: str = "exact",
        *,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> MixedMEInfluence:
        """Measure what each case, group or set of rows does to the fit.

        Parameters
        ----------
        by : str, Series or list of lists, optional
            What to delete. The default is each row. The name of a grouping factor or of any column
            or index level of the data, or a Series or array of each row's group, deletes each
            group; several names, each combination. A list of lists of row labels, such as
            ``[[9, 15], [9, 16]]``, deletes each list.
        method : {"exact", "approx", "refit"}, default "exact"
            ``"exact"`` is the closed form with the variance ratios held. ``"approx"`` is the
            papers' closed form, which leaves out a term in the measurement error. ``"refit"``
            estimates everything again, starting from this fit.
        n_jobs : int or None, default 1
            Workers for the refits: -1 for all, None to follow ``joblib.parallel_config``.
        progress : bool, default False
            Whether to show a progress bar during the refits.

        Returns
        -------
        MixedMEInfluence
        """
        check_choice("deletion method", method, METHODS)
        check_workers(n_jobs, progress)
        reusable = method != "refit" and (by is None or isinstance(by, str))
        if reusable and (by, method) in self._closed_forms:
            return MixedMEInfluence(self._design, *self._closed_forms[by, method])
        sets, labels = deletion_sets(self._design, by)
        deletion = Deletion(self._rows, sets, method, n_jobs, progress)
        if reusable:
            self._closed_forms[by, method] = deletion, labels
        return MixedMEInfluence(self._design, deletion, labels)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
        *,
        by: Any = None,
        envelope: Envelope | None = None,
    ) -> pd.DataFrame:
        """Test each case or group for a shift in mean, allowing for the measurement error.

        A case's externally studentized residual is referred to t(n − p − 1). A group is tested
        for a shift in any of its rows, against F(size, n − p − size).

        Parameters
        ----------
        method : str, default "bonf"
            A correction that ``statsmodels.stats.multitest.multipletests`` knows.
        alpha : float, default 0.05
            The familywise level, for the corrections that use it.
        labels : array_like, optional
            Labels to use in place of the data's.
        order : bool, default False
            Whether to put the largest statistics first.
        cutoff : float, optional
            Keep only the rows whose corrected p-value is below this.
        by : str, Series or list of lists, optional
            Groups or sets to test in place of cases, as in `influence`.
        envelope : Envelope, optional
            Take the p-values from ``envelope("student_resid")`` or ``envelope("score_test")``,
            simulated with the same `by`. The last column is then ``envelope(p)``.

        Returns
        -------
        DataFrame
            ``student_resid`` (for a group, the square root of F), ``unadj_p`` and the corrected
            p-value, as in statsmodels' OLS.
        """
        influence = self.influence(by)
        statistic = influence.resid_studentized_external
        if envelope is None:
            pvalues, adjusted = influence._pvalues(), None
        elif method != "bonf":
            raise LmmediagError(
                "An envelope's p-values are simultaneous already. Leave out method=."
            )
        else:
            simulated = _simulated_pvalues(envelope, influence)
            method, pvalues, adjusted = "envelope", simulated["unadj_p"], simulated["pvalue"]
        options = {"alpha": alpha, "labels": labels, "order": order, "cutoff": cutoff}
        return outlier_table(statistic, pvalues, method=method, adjusted=adjusted, **options)

    def residuals(self, kind: str = "conditional", scaling: str = "raw") -> pd.Series:
        """Give residuals of either kind, on any scale.

        Parameters
        ----------
        kind : {"conditional", "marginal"}, default "conditional"
            y − Xβ − Ub, or y − Xβ.
        scaling : {"raw", "pearson", "internal", "external"}, default "raw"
            ``"pearson"`` divides by the model's standard deviation of the response, given the
            random effects or not. ``"internal"`` and ``"external"`` studentize: they divide by
            the residual's own standard deviation, with s² from all rows or from the other rows.
            All three include the measurement error.

        Returns
        -------
        Series
        """
        check_choice("kind of residual", kind, KINDS)
        check_choice("scaling", scaling, SCALINGS)
        values = scaled_residuals(self._rows, kind, scaling)
        warn_undefined_deletions(self._design.index[np.isnan(values)], "the row has leverage 1")
        return self._by_row(values)

    def local_influence(
        self,
        scheme: str = "case_weight",
        *,
        covariate: str | None = None,
        params: Any = "all",
        by: Any = None,
    ) -> LocalInfluence:
        """Measure how sharply the corrected likelihood responds to small perturbations.

        Parameters
        ----------
        scheme : str, default "case_weight"
            ``"case_weight"``: row i has residual variance σ²/w_i. ``"group_weight"``: w_g weights
            a group's log-likelihood. ``"response"`` and ``"covariate"``: w_i standard deviations
            are added, of the residuals and of the covariate. ``"error_covariance"``: w is added to
            each covariance of the errors, and 2w to each variance.
        covariate : str, optional
            For the ``"covariate"`` scheme: the name of a coefficient or of an ``me()`` term.
        params : str or list of str, default "all"
            ``"all"``, ``"fixed"``, ``"variance"``, or names of coefficients.
        by : str, Series or list of lists, optional
            The groups of ``"group_weight"``. The default is the outermost grouping factor.

        Returns
        -------
        LocalInfluence
            For a REML fit, that of the ML fit.
        """
        return local_influence(self, scheme, covariate, params, by)

    def plot_residuals(
        self, kind: str = "conditional", *, n_labels: int = 3, ax: Axes | None = None
    ) -> Figure:
        """Plot studentized residuals against fitted values.

        The fitted values are adjusted for the measurement error, which would otherwise tilt the
        plot of a correct model.

        Parameters
        ----------
        kind : {"conditional", "marginal"}, default "conditional"
            Whether the fitted values include the random effects.
        n_labels : int, default 3
            How many of the largest residuals to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.plot_residuals(self, kind, n_labels, ax)

    def plot_qq(
        self, kind: str = "conditional", *, n_labels: int = 3, ax: Axes | None = None
    ) -> Figure:
        """Draw a normal quantile plot of the studentized residuals.

        Parameters
        ----------
        kind, n_labels, ax
            As for `plot_residuals`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.plot_qq(self, kind, n_labels, ax)

    def plot_ranef_qq(
        self, effect: str | None = None, *, n_labels: int = 3, ax: Axes | None = None
    ) -> Figure:
        """Draw a normal quantile plot of predicted random effects.

        Parameters
        ----------
        effect : str, optional
            A label of `vcomp`. The default is the first.
        n_labels, ax
            As for `plot_residuals`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.plot_ranef_qq(self, effect, n_labels, ax)

    def plot_diagnostics(self, *, n_labels: int = 3, fig: Figure | None = None) -> Figure:
        """Draw residual, normality, leverage and influence plots on one sheet.

        Parameters
        ----------
        n_labels : int, default 3
            How many of the most extreme cases to label in each plot.
        fig : matplotlib.figure.Figure, optional
            An empty figure to draw in. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.plot_diagnostics(self, n_labels, fig)


def _simulated_pvalues(envelope: Any, influence: MixedMEInfluence) -> pd.DataFrame:
    measures = envelope.measures if isinstance(envelope, Envelope) else ()
    for name in (name for name in _OUTLIER_MEASURES if name in measures):
        table, observed = envelope.summary_frame(name), influence._measure(name)
        if len(table) == len(observed) and np.allclose(table["observed"], observed, equal_nan=True):
            return table
    raise LmmediagError(
        "envelope= must be this fit's envelope('student_resid') or envelope('score_test'), "
        "simulated with the same by=."
    )
