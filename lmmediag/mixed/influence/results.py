"""The influence object that users hold. It labels the measures of `core.deletion`.

δ is β − β_(S) and d is b − b_(S). The members of statsmodels' OLSInfluence use s² = Q/(n − p), as
there, and the papers' measures use the fit's own σ².
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from lmmediag.base.wald import estimable_restrictions
from lmmediag.diagnostics.case_table import case_table
from lmmediag.diagnostics.changes import DeletionInfluence, Yardstick, dffits
from lmmediag.diagnostics.influence import warn_undefined_deletions
from lmmediag.diagnostics.labels import list_text
from lmmediag.diagnostics.outliers import outlier_table
from lmmediag.exceptions import ConvergenceWarning, LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.mixed.core.deletion import measures
from lmmediag.mixed.core.deletion.dispatch import METHODS, Deletion
from lmmediag.mixed.core.deletion.stages import MeanShift
from lmmediag.mixed.influence.ranking import unusual
from lmmediag.mixed.naming import deletion_sets, effect_names, factor_names
from lmmediag.mixed.record import FitRecord
from lmmediag.output import plots
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.options import (
    check_alpha,
    check_choice,
    check_count,
    check_workers,
    unknown_choice,
)
from lmmediag.support.warn import warn_at_caller

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.table import SimpleTable

# These have a value for each deleted row, so they join the others only when sets are single rows.
_BY_ROW = ("mean_shift", "resid_press", "resid_press_marginal")
_OF_RANDOM_EFFECTS = ("ranef", "gamma")
_RATIOS = ("cfir1_beta", "cfir1_ranef", "info_ratio_gamma")


class MixedMEInfluence(DeletionInfluence):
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
    _TAIL_NAME = None

    def __init__(
        self, design: Design, deletion: Deletion, labels: pd.Index, *, quiet: bool = False
    ) -> None:
        self.method = deletion.method
        self._design, self._deletion, self._labels = design, deletion, labels
        self._fit, self._sets = deletion.fit, deletion.sets
        self._nobs, self._n_fixed = self._fit.problem.nobs, self._fit.problem.n_fixed
        self._unit = self._fit.problem.unit
        self._has_warned = quiet
        fit, problem = self._fit, self._fit.problem
        params = pd.Series(problem.coefficients(fit.weights), list(design.names))
        covariance, df_resid = fit.mean_square * fit.inverse, self._nobs - self._n_fixed
        self._yardstick = Yardstick(params, problem.to_caller, covariance, df_resid)

    def _warn_once(self, undefined: BoolArray, reason: str | None = None) -> None:
        if self._has_warned or not undefined.any():
            return
        self._has_warned = True
        if reason is None:
            reason = "a coefficient or a variance rests on those rows alone (leverage 1)"
            if self._fit.problem.noise.n_parts:
                reason += ", or the error variance is too large for the rows that remain"
        warn_undefined_deletions(self._labels[undefined], reason)

    @cached_property
    def _proper(self) -> BoolArray:
        proper = self._deletion.proper
        unfinished = proper & ~self._deletion.converged
        if unfinished.any() and not self._has_warned:
            warn_at_caller(
                f"The refits without {list_text(self._labels[unfinished])} did not converge, so "
                "their entries are approximate: see `converged`. Fit with a larger maxiter.",
                ConvergenceWarning,
            )
        self._warn_once(~proper)
        return proper

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        """A measure that needs the deleted estimates."""
        return self._labelled(np.where(self._proper, values, np.nan), name)

    def _frame(self, values: FloatArray, columns: Any) -> pd.DataFrame:
        if not self._proper.all():
            values = np.where(self._proper[:, None], values, np.nan)
        return pd.DataFrame(values, index=self._labels, columns=list(columns), copy=False)

    def _by_entry(self, values: FloatArray, name: str) -> pd.Series:
        """One value for each deleted row: under the set's label and its own, for larger sets."""
        if self._sets.are_single:
            return self._labelled(values, name)
        rows = self._design.index.take(self._sets.rows).to_flat_index()
        index = pd.MultiIndex.from_arrays([self._labels.take(self._sets.owners), rows])
        return pd.Series(values, index=index, name=name)

    @property
    def _change(self) -> FloatArray:
        change = self._deletion.estimates.change
        return change if self._proper.all() else np.where(self._proper[:, None], change, np.nan)

    @property
    def _sd_ratio(self) -> FloatArray:
        return np.sqrt(self._deletion.mean_square / self._fit.mean_square)

    def _predicted(self, by_entry: FloatArray, name: str) -> pd.Series:
        """A value for each deleted row, in the response's units, from the deleted estimates."""
        values = self._fit.problem.in_response_units(by_entry, self._sets.rows)
        return self._by_entry(np.where(self._proper[self._sets.owners], values, np.nan), name)

    def _ratios(self, theta: FloatArray) -> pd.DataFrame:
        matrices = self._fit.problem.components.in_caller_units(theta)
        return self._frame(np.einsum("sii->si", matrices), effect_names(self._design))

    @cached_property
    def _ratio_influence(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        theta, distance, ratio = self._deletion.ratio_influence
        self._warn_once(self._proper & np.isnan(distance), "it has no information about a variance")
        return theta, distance, ratio

    def _total(self, by_row: FloatArray, name: str) -> pd.Series:
        return self._labelled(self._sets.totals(by_row[self._sets.rows]), name)

    def _own_rows(self, by_row: FloatArray, name: str) -> pd.Series:
        return self._by_entry(by_row[self._sets.rows], name)

    @cached_property
    def _shift_tests(self) -> MeanShift:
        tests = self._deletion.mean_shifts[0]
        self._warn_once(np.isnan(tests.external))
        return tests

    def _scaled_change(self, change: FloatArray, variance: FloatArray, name: str) -> pd.Series:
        size = measures.signed_root(self._deletion, self._sets.totals(change**2), change)
        return self._series(dffits(size, variance), name)

    @cached_property
    def _dffits_cutoff(self) -> float:
        return float(2 * np.sqrt(self._deletion.rows.leverage.mean()))

    def _dffits(self, mean_square: Any, name: str) -> tuple[pd.Series, float]:
        change, leverage = measures.fitted_change(self._deletion), self.hat_matrix_diag.to_numpy()
        return self._scaled_change(change, mean_square * leverage, name), self._dffits_cutoff

    def _exponential(self, logs: FloatArray, name: str) -> pd.Series:
        with np.errstate(over="ignore"):
            return self._series(np.exp(logs), name)

    def _over_scale(self, values: FloatArray, name: str) -> pd.Series:
        return self._series(values / self._fit.scale, name)

    @property
    def _scale_ratio(self) -> FloatArray:
        return self._deletion.scale / self._fit.scale

    def _measure_names(self) -> Sequence[str]:
        has_effects = bool(self._design.random)
        return [
            name
            for name in self._MEASURES
            if (self._sets.are_single or name not in _BY_ROW)
            and (has_effects or not any(word in name for word in _OF_RANDOM_EFFECTS))
        ]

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

    def __repr__(self) -> str:
        return f"<MixedMEInfluence: {len(self._sets):,} deletions, method {self.method!r}>"

    @cached_property
    def converged(self) -> pd.Series:
        """Whether each deletion has proper, converged estimates."""
        return self._labelled(self._deletion.converged & self._proper, "converged")

    @cached_property
    def scale_not_obsi(self) -> pd.Series:
        """The residual variance without the set, with the divisor of the fit's own `scale`."""
        return self._series(self._deletion.scale * self._unit**2, "scale_not_obsi")

    @cached_property
    def sigma2_not_obsi(self) -> pd.Series:
        """The same with the unbiased divisor, as in OLSInfluence."""
        return self._series(self._deletion.mean_square * self._unit**2, "sigma2_not_obsi")

    @cached_property
    def vcomp_not_obsi(self) -> pd.DataFrame:
        """The variance components without the set. Only "refit" moves their ratios to `scale`."""
        return self._ratios(self._deletion.theta) * self.scale_not_obsi.to_numpy()[:, None]

    @cached_property
    def gamma_not_obsi(self) -> pd.DataFrame:
        """The variance ratios without the set: one scoring step, or the refit's, at least 0."""
        theta = self._deletion.theta if self.method == "refit" else self._ratio_influence[0]
        return self._ratios(theta).clip(lower=0.0)

    @cached_property
    def hat_matrix_diag(self) -> pd.Series:
        """Leverage: a response's weight in its own fitted value, summed over a set."""
        return self._total(self._deletion.rows.leverage, "hat_matrix_diag")

    @cached_property
    def leverage_fixed(self) -> pd.Series:
        """The part of the leverage that comes from unusual covariates."""
        return self._total(self._deletion.rows.fixed_leverage, "leverage_fixed")

    @cached_property
    def leverage_random(self) -> pd.Series:
        """The part of the leverage that comes through the random effects."""
        return self._total(1.0 - self._deletion.rows.precision, "leverage_random")

    @cached_property
    def hat_diag_factor(self) -> pd.Series:
        """Each row's leverage over one minus it."""
        rows = self._deletion.rows
        return self._own_rows(rows.leverage / rows.residual_share, "hat_diag_factor")

    @cached_property
    def resid(self) -> pd.Series:
        """Each deleted row's conditional residual in the full fit."""
        return self._own_rows(self._fit.problem.in_response_units(self._fit.residuals), "resid")

    @cached_property
    def resid_var(self) -> pd.Series:
        """The variance of each conditional residual, with the measurement error's share."""
        variance = self._deletion.rows.conditional_variance(self._fit.mean_square)
        return self._own_rows(self._fit.problem.in_response_units(variance**0.5) ** 2, "resid_var")

    @cached_property
    def resid_std(self) -> pd.Series:
        """The square root of `resid_var`."""
        return (self.resid_var**0.5).rename("resid_std")

    @cached_property
    def resid_studentized_internal(self) -> pd.Series:
        """Each residual over its standard deviation; for a set, the root of its F statistic."""
        values = measures.studentized(self._deletion, self._shift_tests.internal)
        return self._labelled(values, "resid_studentized_internal")

    @cached_property
    def resid_studentized_external(self) -> pd.Series:
        """The same with the variance estimated without the set: `outlier_test`'s statistic."""
        values = measures.studentized(self._deletion, self._shift_tests.external)
        return self._labelled(values, "resid_studentized_external")

    @property
    def resid_studentized(self) -> pd.Series:
        """`resid_studentized_internal`, under OLSInfluence's other name."""
        return self.resid_studentized_internal

    def get_resid_studentized_external(self, sigma: Any = None) -> pd.Series:
        """Studentize each row's residual with a given residual standard deviation.

        Parameters
        ----------
        sigma : float or array_like, optional
            One value, or one for each row of the fit. The default is s, as in statsmodels.

        Returns
        -------
        Series
        """
        if sigma is not None:
            given = pd.to_numeric(np.ravel(sigma), errors="coerce")
            if len(given) not in (1, self._fit.problem.nobs) or not (given > 0).any():
                raise LmmediagError("sigma must be a positive number, or one for each row.")
        square = self._fit.mean_square if sigma is None else (np.asarray(sigma) / self._unit) ** 2
        variance = self._deletion.rows.conditional_variance(square)
        return self._own_rows(self._fit.residuals / np.sqrt(variance), "resid_studentized")

    @cached_property
    def resid_press(self) -> pd.Series:
        """Each deleted row's error of prediction from the other rows."""
        return self._predicted(self._deletion.press, "resid_press")

    @cached_property
    def resid_press_marginal(self) -> pd.Series:
        """The same when the prediction leaves out the random effects, as in SAS."""
        before = self._fit.marginal_residuals[self._sets.rows]
        return self._predicted(
            before + measures.marginal_change(self._deletion), "resid_press_marginal"
        )

    @cached_property
    def press(self) -> pd.Series:
        """Each set's sum of squared `resid_press`, times any weights."""
        return self._series(self._sets.totals(self._deletion.press**2) * self._unit**2, "press")

    @cached_property
    def ess_press(self) -> float:
        """The PRESS statistic: the sum of `press`. It is NaN if any term is."""
        return float(self.press.to_numpy().sum())

    @cached_property
    def influence(self) -> pd.Series:
        """The change in each deleted row's own fitted value."""
        return self._predicted(measures.fitted_change(self._deletion), "influence")

    @cached_property
    def dffits_internal(self) -> tuple[pd.Series, float]:
        """The change in the set's own fitted values in standard errors, and the usual cut-off."""
        return self._dffits(self._fit.mean_square, "dffits_internal")

    @cached_property
    def dffits(self) -> tuple[pd.Series, float]:
        """As `dffits_internal`, with the variance estimated without the set."""
        return self._dffits(self._deletion.mean_square, "dffits")

    @cached_property
    def dffits_marginal(self) -> pd.Series:
        """As `dffits`, for the fixed part of the fitted values alone, as in SAS."""
        variance = self._deletion.mean_square * measures.marginal_leverage(self._deletion)
        return self._scaled_change(
            measures.marginal_change(self._deletion), variance, "dffits_marginal"
        )

    @cached_property
    def cov_ratio(self) -> pd.Series:
        """The coefficients' joint variance, without the set over with it."""
        return self._exponential(
            measures.log_volume_ratio(self._deletion, self._sd_ratio**2), "cov_ratio"
        )

    @cached_property
    def det_cov_params_not_obsi(self) -> pd.Series:
        """The determinant of the coefficients' covariance without the set."""
        return self._exponential(
            measures.log_deleted_volume(self._deletion), "det_cov_params_not_obsi"
        )

    @cached_property
    def score_test(self) -> pd.Series:
        """The papers' statistic for whether the set's mean is shifted.

        Under measurement error it is larger than chi-squared: test with `outlier_test`.
        """
        return self._labelled(self._shift_tests.explained / self._fit.scale, "score_test")

    @cached_property
    def mean_shift(self) -> pd.Series:
        """How far each row's mean is estimated to lie from where the other rows put it."""
        shifts = self._deletion.mean_shifts[1]
        self._warn_once(np.isnan(self._shift_tests.explained))
        return self._by_entry(
            self._fit.problem.in_response_units(shifts, self._sets.rows), "mean_shift"
        )

    @cached_property
    def cooks_beta(self) -> pd.Series:
        """The squared change in the coefficients, in standard errors; a sum and not a mean."""
        return self._over_scale(
            self._cooks_d.to_numpy() * self._n_fixed * self._fit.mean_square, "cooks_beta"
        )

    def cooks_contrast(self, contrast: Any) -> pd.Series:
        """Give Cook's distance for only some coefficients, or combinations of them.

        Parameters
        ----------
        contrast : str, list of str or array_like
            Names of coefficients, expressions such as ``"x1 - x2"``, or the matrix L.

        Returns
        -------
        Series
        """
        matrix, is_estimable = _contrasts(contrast, self._design.aliasing)
        norms = measures.contrast_norm(self._deletion, matrix @ self._fit.problem.to_caller)
        return self._over_scale(np.where(is_estimable, norms, np.nan), "cooks_contrast")

    @cached_property
    def cooks_ranef(self) -> pd.Series:
        """The squared change in the random effects, against how well the data determine them."""
        changes = self._deletion.effect_changes
        return self._over_scale(np.maximum(changes.fitted + changes.prior, 0.0), "cooks_ranef")

    @cached_property
    def cooks_ranef_by_factor(self) -> pd.DataFrame:
        """`cooks_ranef` for each grouping factor by itself."""
        distances = np.maximum(self._deletion.factor_distances, 0.0) / self._fit.scale
        return self._frame(distances, factor_names(self._design))

    @cached_property
    def cooks_ranef_prior(self) -> pd.Series:
        """The squared change in the random effects, against the spread between groups."""
        prior = np.maximum(self._deletion.effect_changes.prior, 0.0)
        return self._over_scale(prior, "cooks_ranef_prior")

    @cached_property
    def cooks_conditional(self) -> pd.Series:
        """The squared change in all the fitted values, over the residual variance."""
        return self._over_scale(
            measures.fitted_parts(self._deletion).sum(axis=1), "cooks_conditional"
        )

    @cached_property
    def cooks_conditional_parts(self) -> pd.DataFrame:
        """The terms of `cooks_conditional`: ``fixed``, ``random`` and ``cross``."""
        parts = measures.fitted_parts(self._deletion) / self._fit.scale
        return self._frame(parts, ["fixed", "random", "cross"])

    @cached_property
    def cooks_gamma(self) -> pd.Series:
        """The change in the variance ratios, weighted by their information."""
        return self._series(self._ratio_influence[1], "cooks_gamma")

    @cached_property
    def info_ratio_gamma(self) -> pd.Series:
        """The determinant of the variance ratios' information, without the set over with it."""
        return self._series(self._ratio_influence[2], "info_ratio_gamma")

    @cached_property
    def welsch_beta(self) -> pd.Series:
        """The change in the coefficients, on a scale that gives more weight to leverage."""
        norms = self._deletion.estimates.deleted_norm
        return self._series(measures.welsch(self._deletion, norms), "welsch_beta")

    @cached_property
    def welsch_ranef(self) -> pd.Series:
        """As `welsch_beta`, for the random effects."""
        norms = measures.deleted_effect_norm(self._deletion)
        return self._series(measures.welsch(self._deletion, norms), "welsch_ranef")

    @cached_property
    def mdffits(self) -> pd.Series:
        """Cook's distance, measured against the precision that remains without the set."""
        divisor = max(self._n_fixed, 1) * self._deletion.scale
        return self._series(self._deletion.estimates.deleted_norm / divisor, "mdffits")

    @cached_property
    def cfir1_beta(self) -> pd.Series:
        """The coefficients' joint precision, with the set over without it; 1 if unchanged."""
        return self._exponential(
            measures.log_volume_ratio(self._deletion, self._scale_ratio), "cfir1_beta"
        )

    @cached_property
    def cfir2_beta(self) -> pd.Series:
        """The same comparison as a sum; the number of coefficients if nothing changes."""
        return self._series(self._scale_ratio * self._deletion.estimates.trace_ratio, "cfir2_beta")

    @cached_property
    def cov_trace(self) -> pd.Series:
        """How far `cfir2_beta` is from the number of coefficients."""
        return (self.cfir2_beta - self._n_fixed).abs().rename("cov_trace")

    @cached_property
    def cfir1_ranef(self) -> pd.Series:
        """As `cfir1_beta`, for the random effects."""
        logs = self._fit.problem.components.n_effects * np.log(self._scale_ratio)
        return self._exponential(logs + self._deletion.effect_information.log_ratio, "cfir1_ranef")

    @cached_property
    def cfir2_ranef(self) -> pd.Series:
        """As `cfir2_beta`, for the random effects."""
        traces = self._deletion.effect_information.trace_ratio
        return self._series(self._scale_ratio * traces, "cfir2_ranef")

    @cached_property
    def cook_weisberg(self) -> pd.Series:
        """The log of how much the coefficients' 95% confidence region grows without the set."""
        return self._series(measures.cook_weisberg(self._deletion), "cook_weisberg")

    @cached_property
    def andrews_pregibon(self) -> pd.Series:
        """How far the set lies from the other rows, in response and covariates together."""
        return self._series(measures.andrews_pregibon(self._deletion), "andrews_pregibon")

    @cached_property
    def likelihood_distance(self) -> pd.Series:
        """Twice the fall in the full data's log-likelihood at the deleted estimates."""
        return self._series(self._deletion.likelihood_distance, "likelihood_distance")

    def summary_table(self, float_fmt: str = "%6.3f") -> SimpleTable:
        """Print each case's response, fit and influence, in the columns of OLSInfluence's table.

        Parameters
        ----------
        float_fmt : str, default "%6.3f"
            The format of the numbers.

        Returns
        -------
        statsmodels.iolib.table.SimpleTable
        """
        if self._labels is not self._design.index:
            raise LmmediagError("summary_table() is for cases. With by=, use summary_frame().")
        return case_table(self, self._design.endog, float_fmt)

    def flags(self, alpha: float = 0.05) -> pd.DataFrame:
        """Mark the deletions that pass a cut-off. Only ``outlier`` is a calibrated test.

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
        adjusted = outlier_table(
            self.resid_studentized_external, self._deletion.shift_pvalues
        ).iloc[:, -1]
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
        header = {
            "Deleted": "cases" if self._labels is self._design.index else self._labels.name,
            "Deletions": len(self._sets),
            "Method": self.method,
        }
        aspects = {"fixed effects": self.cooks_beta}
        if self._design.random:
            aspects.update({"random effects": self.cooks_ranef, "variances": self.cooks_gamma})
        aspects["precision"] = self.cov_trace
        aspects["outlier"] = self.resid_studentized_external.rename("student_resid")
        return unusual(header, aspects, self.flags(alpha), self._cutoff("cooks_beta"), top, alpha)

    def plot_leverage_resid2(self, *, n_labels: int = 5, ax: Axes | None = None) -> Figure:
        """Plot one minus the leverage against each case's share of the squared residuals.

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


def _contrasts(contrast: Any, aliasing: Aliasing) -> tuple[FloatArray, bool]:
    listed = [contrast] if isinstance(contrast, str) else contrast
    if isinstance(listed, (list, tuple)) and listed and all(isinstance(n, str) for n in listed):
        for name in listed:
            if name.isidentifier() and name not in aliasing.names:
                raise unknown_choice("coefficient", name, aliasing.names)
        contrast = list(listed)
    matrix, _, known = estimable_restrictions(contrast, aliasing)
    return matrix, bool(known.all())


def influence_of(
    record: FitRecord,
    by: Any = None,
    method: str = "exact",
    n_jobs: int | None = 1,
    progress: bool = False,
) -> MixedMEInfluence:
    """The influence of each case, group or set."""
    check_choice("deletion method", method, METHODS)
    check_workers(n_jobs, progress)
    reusable = method != "refit" and (by is None or isinstance(by, str))
    if reusable and (by, method) in record.deletions:
        return MixedMEInfluence(record.design, *record.deletions[by, method])
    sets, labels = deletion_sets(record.design, by)
    deletion = Deletion(record.rows, sets, method, n_jobs, progress)
    if reusable:
        record.deletions[by, method] = deletion, labels
    return MixedMEInfluence(record.design, deletion, labels)
