"""The influence object that users hold: measures by name, flags, a summary and plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from lmmediag.diagnostics.outliers import outlier_table
from lmmediag.mixed.influence.papers import PaperMeasures
from lmmediag.mixed.influence.ranking import ranked_table
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_alpha, check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These have a value for each deleted row, so they join the others only when sets are single rows.
_BY_ROW = ("mean_shift", "resid_press", "resid_press_marginal")
_OF_RANDOM_EFFECTS = ("ranef", "gamma")
_RATIOS = ("cfir1_beta", "cfir1_ranef", "info_ratio_gamma")


class MixedMEInfluence(PaperMeasures):
    """Deletion diagnostics for a mixed model, from `MixedMEResults.influence`.

    Each member is computed when first asked for, with one value for each case, group or set.
    Members named as in statsmodels' ``OLSInfluence`` have its definition and shape. Where a
    deletion leaves a model that cannot be fitted, its entries are NaN and one warning says why.

    Attributes
    ----------
    method : str
        ``"exact"``, ``"approx"`` or ``"refit"``.
    """

    _MEASURES: ClassVar[tuple[str, ...]] = (
        "dfbetas",
        "cooks_distance",
        "resid_studentized_internal",
        "resid_studentized_external",
        "hat_matrix_diag",
        "leverage_fixed",
        "leverage_random",
        "dffits_internal",
        "dffits",
        "dffits_marginal",
        *_BY_ROW,
        "press",
        "score_test",
        "cooks_beta",
        "welsch_beta",
        "mdffits",
        "cooks_ranef",
        "cooks_ranef_by_factor",
        "cooks_ranef_prior",
        "welsch_ranef",
        "cooks_conditional",
        "cooks_conditional_parts",
        "cooks_gamma",
        "info_ratio_gamma",
        "cov_ratio",
        "cov_trace",
        "cfir1_beta",
        "cfir2_beta",
        "cfir1_ranef",
        "cfir2_ranef",
        "cook_weisberg",
        "andrews_pregibon",
        "likelihood_distance",
    )
    _PREFIXES: ClassVar[dict[str, str]] = {
        "dfbetas": "dfb_",
        "cooks_ranef_by_factor": "cooks_ranef_",
        "cooks_conditional_parts": "cooks_conditional_",
    }

    def _measure_names(self) -> Sequence[str]:
        has_effects = bool(self._design.random)
        return [
            name
            for name in self._MEASURES
            if (self._sets.are_single or name not in _BY_ROW)
            and (has_effects or not any(word in name for word in _OF_RANDOM_EFFECTS))
        ]

    def _columns(self, name: str) -> dict[str, pd.Series]:
        if self._known_member(name) == "cooks_distance":  # its tail areas are slow and not wanted
            return {name: self._cooks_d}
        return super()._columns(name)

    def _null_value(self, member: str) -> float | None:
        if member in _RATIOS:
            return 1.0
        centres = {
            "cfir2_beta": self._n_fixed,
            "cfir2_ranef": self._fit.problem.components.n_effects,
            "cook_weisberg": 0.0,
            "mean_shift": 0.0,
            "cooks_conditional_parts": 0.0,
        }
        return centres.get(member, super()._null_value(member))

    def _cutoff(self, member: str) -> float | None:
        from scipy.special import fdtri, stdtrit

        nobs, n_fixed = self._nobs, self._n_fixed
        if member == "cooks_beta":
            return float(n_fixed * fdtri(max(n_fixed, 1), nobs - n_fixed, 0.9))
        if not self._sets.are_single:
            return None
        if member == "resid_studentized_external":
            return -float(stdtrit(nobs - n_fixed - 1, 0.025 / len(self._sets)))
        if member in ("dffits", "dffits_internal"):
            return self._dffits_cutoff
        return float(3 * np.sqrt(n_fixed)) if member == "welsch_beta" else None

    def _pvalues(self) -> FloatArray:
        return self._deletion.shift_pvalues

    def flags(self, alpha: float = 0.05) -> pd.DataFrame:
        """Mark the deletions that pass a formal cut-off.

        Parameters
        ----------
        alpha : float, default 0.05
            The familywise level of the outlier test.

        Returns
        -------
        DataFrame of bool
            ``cooks_beta``: above pF(p, n − p) at the upper 10% point, so that β_(S) leaves the 90%
            confidence region. ``welsch_beta``, for cases: above 3√p, which a few clean cases in
            every thousand pass, so `summary` does not use it. ``outlier``: significant in the
            calibrated test, with Bonferroni's correction.
        """
        check_alpha(alpha)
        marks = {}
        for name in ("cooks_beta", "welsch_beta"):
            cutoff = self._cutoff(name)
            if cutoff is not None:
                marks[name] = getattr(self, name).to_numpy() > cutoff
        adjusted = outlier_table(self.resid_studentized_external, self._pvalues()).iloc[:, -1]
        marks["outlier"] = adjusted.to_numpy() < alpha
        return pd.DataFrame(marks, index=self._labels)

    def summary(self, *, top: int = 10, alpha: float = 0.05) -> Summary:
        """Rank the unusual cases, groups or sets, and say what each is unusual on.

        Parameters
        ----------
        top : int, default 10
            The most rows to list.
        alpha : float, default 0.05
            The familywise level of the outlier test.

        Returns
        -------
        Summary
            The ranked table is ``tables["Unusual"]``.
        """
        check_count("top", top)
        flags = self.flags(alpha)
        aspects = {"fixed effects": self.cooks_beta}
        if self._design.random:
            aspects.update({"random effects": self.cooks_ranef, "variances": self.cooks_gamma})
        aspects["precision"] = self.cov_trace
        aspects["outlier"] = self.resid_studentized_external.rename("student_resid")
        # Not Welsch's cut-off: the clean cases that pass it grow in number with the data.
        beyond = {
            "fixed effects": flags["cooks_beta"].to_numpy(),
            "outlier": flags["outlier"].to_numpy(),
        }
        table = ranked_table(aspects, beyond, top)
        notes = [
            f"* Past a cut-off: cooks_beta > {self._cutoff('cooks_beta'):.3g} for the fixed "
            f"effects, Bonferroni p < {alpha:g} for an outlier. Without a star: among the three "
            "largest and far above the rest, which is a ranking and not a test; envelope() gives "
            "p-values."
        ]
        if table.empty:
            notes = ["Nothing passes a cut-off or stands far above the rest."]
        header = {
            "Deleted": "cases" if self._labels is self._design.index else self._labels.name,
            "Deletions": len(self._sets),
            "Method": self.method,
            "Past a cut-off": int(np.any(list(beyond.values()), axis=0).sum()),
        }
        if not self._proper.all():
            header["Could not be fitted"] = int((~self._proper).sum())
        return Summary("Influence", header, {"Unusual": table}, notes)

    def __repr__(self) -> str:
        return f"<MixedMEInfluence: {len(self._sets):,} deletions, method {self.method!r}>"

    def plot_leverage_resid2(self, *, n_labels: int = 5, ax: Axes | None = None) -> Figure:
        """Plot r_ii against each case's share of the squared conditional residuals.

        This is figure 8 of Zare and Rasekh. Outliers lie to the right and cases of high leverage
        at the bottom. A set gets its mean r_ii and its total share.

        Parameters
        ----------
        n_labels : int, default 5
            How many of the most extreme cases to label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        squares = self._fit.residuals**2
        share = self._total(squares / squares.sum(), "Share of squared residuals")
        leverage = self.hat_matrix_diag / self._sets.sizes
        priority = np.maximum(share / share.max(), 0.6 * leverage / leverage.max())
        return plots.scatter_plot(
            share, (1 - leverage).rename("r_ii"), priority=priority, n_labels=n_labels, ax=ax
        )
