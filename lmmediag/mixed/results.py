"""The results of a mixed model. Each method hands the fit's record to a function elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.diagnostics.envelope import Envelope
from lmmediag.diagnostics.findings import check_summary
from lmmediag.mixed.checks.findings import all_findings
from lmmediag.mixed.core import shrinkage
from lmmediag.mixed.display import broom, plots
from lmmediag.mixed.display.report import write_report
from lmmediag.mixed.display.summary import summarize
from lmmediag.mixed.inference import comparisons, explained
from lmmediag.mixed.inference.intervals import Prediction, get_prediction
from lmmediag.mixed.inference.means import MarginalMeans, marginal_means
from lmmediag.mixed.inference.prediction import predict, simulate
from lmmediag.mixed.inference.variance_table import VarianceTable
from lmmediag.mixed.influence.envelopes import MixedSimulator
from lmmediag.mixed.influence.local import local_influence
from lmmediag.mixed.influence.outliers import outlier_test, residuals
from lmmediag.mixed.influence.results import MixedMEInfluence, influence_of
from lmmediag.mixed.influence.sway import sway
from lmmediag.mixed.record import FitRecord
from lmmediag.mixed.results_base import MixedResultsBase
from lmmediag.mixed.saving import dump_fit, load_fit
from lmmediag.output.summary import Summary
from lmmediag.storage.archive import Record
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.files import FilePath
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MixedMEResults(MixedResultsBase):
    """A fitted mixed model, from `MixedMEModel.fit` or one of its variants.

    The names are those of statsmodels' ``MixedLMResults`` and of lme4, except that `params` holds
    the fixed effects only. Everything per row carries the labels of the caller's data.

    Attributes
    ----------
    model : MixedMEModel
        The model that was fitted.
    scale : float
        The residual variance σ², with the measurement error's share taken out.
    nobs, df_resid : int
        The rows in the fit, and those less the fixed effects.
    converged, reml : bool
        Whether the iteration finished, and whether the likelihood is the restricted one.
    method, cov_type : str
        The solver and the kind of standard errors used.
    d, alpha : float or None
        The constant of a Liu or ridge fit.
    """

    def __init__(self, model: Any, record: FitRecord) -> None:
        super().__init__(model, record)
        settings, request = record.fit.settings, record.options.shrinkage
        self.scale, self.reml, self.method = record.scale, settings.reml, settings.method
        self.d = request.value if request and request.kind == "liu" else None
        self.alpha = request.value if request and request.kind == "ridge" else None

    def _sway(self, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray]:
        return sway(self._record, name, codes)

    def _document(self) -> Record:
        return dump_fit(self._record)

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any], file: str) -> Any:
        return cls._of(load_fit(document, namespace, file))

    def _write_report(self, path: FilePath, also_by: Sequence[str] = ()) -> None:
        write_report(self, path, also_by)

    def _simulator(self, influence: MixedMEInfluence) -> MixedSimulator:
        return MixedSimulator(influence)

    @property
    def _results(self) -> SimpleNamespace:
        """statsmodels' plots look here for the results as plain arrays."""
        arrays = {"params": self.params.to_numpy(), "resid": self.resid.to_numpy()}
        return SimpleNamespace(model=self.model, **arrays)

    # Estimates

    @property
    def bse_re(self) -> pd.Series:
        """The standard errors of `vcomp`; NaN for a variance at zero."""
        return VarianceTable(self._record).standard_errors().iloc[: len(self.vcomp)]

    def variance_table(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Tabulate the variance components with standard errors and confidence intervals.

        Standard errors come from the observed information, with a sandwich for measurement error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"profile"}, optional
            ``"profile"`` gives lme4's profile-likelihood intervals, which are those of the ML fit
            under REML too, widened by the sandwich where there is error. The default is quicker:
            scaled chi-squared for variances and Fisher's z for correlations, with the profile only
            for a variance at or near zero, where the chi-squared breaks down.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper`` for each variance, the residual
            variance, and each covariance and correlation. On the boundary (a variance of zero, a
            correlation of ±1) the standard error is NaN.
        """
        return VarianceTable(self._record).frame(alpha, method)

    @property
    def rsquared_marginal(self) -> float:
        """The share of the response's variance that the fixed effects explain, free of error."""
        return explained.variance_shares(self._record).r2_marginal

    @property
    def rsquared_conditional(self) -> float:
        """The share that the fixed and random effects explain together."""
        return explained.variance_shares(self._record).r2_conditional

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        return explained.variance_shares(self._record).icc

    @property
    def condition_number(self) -> float:
        """The square root of the eigenvalue ratio of the corrected information, unscaled."""
        return shrinkage.condition_number(self._record.fit)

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
        return residuals(self._record, kind, scaling)

    def predict(
        self,
        exog: Any = None,
        *,
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
        groups: Any = None,
    ) -> pd.Series:
        """Predict the response, taking the covariates given as their true values.

        Parameters
        ----------
        exog : DataFrame, mapping or array_like, optional
            New rows. The default is the rows of the fit.
        random : bool, str or list of str, default True
            Whether to add the random effects, as lme4 does. False gives population values, as
            MixedLM does. Names of grouping factors, as in `ranef`, add only those factors' effects.
            Only the grouping columns that are used are needed.
        allow_new_levels : bool, default False
            Give a group that was not in the fit random effects of zero, in place of an error.
        groups : array_like, optional
            The new rows' groups, for a model made from arrays.

        Returns
        -------
        Series
            NaN for a row with a missing value, or in a cell that the fit cannot estimate.
        """
        return predict(self._record, exog, random, allow_new_levels, groups)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
        groups: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict, with standard errors and with intervals for the mean and for a new response.

        For a group in the fit, the errors include that of its predicted effects. A new group's
        effects are unknown, which widens both intervals. The effects that `random` leaves out are
        no part of the mean, and widen only the interval for a new response.

        Parameters
        ----------
        exog, random, allow_new_levels, groups
            As for `predict`.
        weights : float, str or array_like, optional
            The precision weights of the new responses. The default is the column that gave the
            fit its weights, or 1 if it had none.

        Returns
        -------
        Prediction
        """
        return get_prediction(self._record, exog, random, allow_new_levels, groups, weights)

    def simulate(self, n_sim: int = 1, *, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the rows of the fit, with new random effects and residuals.

        Under error the true covariates are drawn too, given their readings, so each response can
        be fitted with the same formula and the same readings.

        Parameters
        ----------
        n_sim : int, default 1
            How many responses.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        DataFrame
            A column for each response.
        """
        return simulate(self._record, n_sim, seed)

    # Tests of terms and levels

    def marginal_means(
        self, specs: Any, *, by: Any = None, at: Any = None, slope_of: Any = None
    ) -> MarginalMeans:
        """Estimate the mean at each level of a column, averaged over the others, as emmeans does.

        Other factors' levels count equally, as do the values of a covariate that has only two.
        Other covariates are at their means.

        Parameters
        ----------
        specs : str or list of str
            Columns of the data, whose levels or combinations are compared.
        by : str or list of str, optional
            Columns within whose levels they are compared.
        at : mapping, optional
            Values to use for some columns, such as ``{"week": [0, 12]}``.
        slope_of : str, optional
            A covariate. Gives the slopes along it in place of the means.

        Returns
        -------
        MarginalMeans
            With `summary_frame`, `pairs`, `contrast` and `plot`.
        """
        return marginal_means(self._record, specs, by, at, slope_of)

    # Diagnostics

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
        return influence_of(self._record, by, method, n_jobs, progress)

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
        stepwise: bool = False,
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
        stepwise : bool, default False
            Look for outliers that hide each other: remove the worst, refit and test again, for up
            to three steps that find nothing, and try those of highest leverage apart from each
            other. Each is then tested against the clean rest.

        Returns
        -------
        DataFrame
            ``student_resid`` (for a group, the square root of F), ``unadj_p`` and the corrected
            p-value, as in statsmodels' OLS. With `stepwise`, also ``outlier``.
        """
        layout = {"alpha": alpha, "labels": labels, "order": order, "cutoff": cutoff}
        return outlier_test(self._record, method, by, envelope, stepwise, layout)

    def check(self) -> Summary:
        """Check the assumptions on which the default intervals rest.

        It looks for heavy or skewed tails, unequal variance, a missing random slope, few groups,
        weak reliability and outliers, and gives the evidence and the call that deals with each.

        Returns
        -------
        Summary
            The table is ``tables["Checks"]``.
        """
        return check_summary(all_findings(self._record))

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
        return local_influence(self._record, scheme, covariate, params, by)

    # Other fits

    def compare_deleted(self, sets: Any) -> pd.DataFrame:
        """Set the fit beside refits without some rows, as in Zare and Rasekh's tables 1 to 3.

        Parameters
        ----------
        sets : list or str
            Row labels or lists of them, such as ``[9, [9, 15]]``; or a column, for its groups.

        Returns
        -------
        DataFrame
            For each fit, ``estimate``, ``t`` and the absolute ``% change``. The rows are the
            coefficients, the variances, and the determinants of the information about the fixed
            and the random effects; the last is NaN for a singular fit.
        """
        return comparisons.compare_deleted(self._record, sets)

    # Output

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Summarize the fixed effects, the variances and the measurement error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Summary
        """
        return summarize(self._record, alpha)

    def tidy(
        self,
        *,
        effects: str | Sequence[str] = ("fixed", "ran_pars"),
        conf_int: bool = False,
        conf_level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate the estimates with the columns, names and order of R's broom.mixed.

        Parameters
        ----------
        effects : str or list of str, default ("fixed", "ran_pars")
            ``"fixed"``: the coefficients. ``"ran_pars"``: standard deviations and correlations.
            ``"ran_vals"``: the predicted random effects, with their conditional standard
            deviations. ``"ran_coefs"``: each group's coefficients, fixed plus random.
        conf_int : bool, default False
            Whether to add Wald intervals for ``"fixed"`` and ``"ran_vals"``. Those for variances
            are in `variance_table`.
        conf_level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            Those of ``effect``, ``group``, ``level``, ``term``, ``estimate``, ``std.error``,
            ``statistic``, ``conf.low`` and ``conf.high`` that apply. A fit with
            `ddf` has ``df`` and ``p.value`` too, as lmerTest's does. Terms are
            spelled as in R: ``(Intercept)``, ``armlow``, ``sd__Observation``.
        """
        return broom.tidy(self._record, effects, conf_int, conf_level)

    def glance(self) -> pd.DataFrame:
        """Summarize the fit in one row, with the columns of R's broom.mixed.

        Returns
        -------
        DataFrame
            ``nobs``, ``sigma``, ``logLik``, ``AIC``, ``BIC``, ``deviance`` (``REMLcrit`` under
            REML) and ``df.residual``, which unlike `df_resid` also subtracts the variance
            parameters.
        """
        return broom.glance(self._record)

    def augment(self) -> pd.DataFrame:
        """Set fitted values, residuals and influence beside the data, as R's broom.mixed does.

        Returns
        -------
        DataFrame
            The rows in the fit under the caller's labels: the columns that the model uses, then
            ``.fitted``, ``.resid``, ``.hat``, ``.cooksd``, ``.fixed`` (the fitted values without
            random effects), and lme4's ``.mu``, ``.offset``, ``.sqrtXwt``, ``.sqrtrwt``,
            ``.weights`` and ``.wtres``.

        Notes
        -----
        ``.cooksd`` is lme4's h r²/(p (1 − h)²), for the Pearson residual r, which here includes
        the measurement error. It is not the change in the fixed effects: for that, see `influence`.
        """
        return broom.augment(self._record)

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
        return plots.plot_residuals(self._record, kind, n_labels, ax)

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
        return plots.plot_qq(self._record, kind, n_labels, ax)

    def plot_effect(
        self,
        name: Any,
        *,
        by: Any = None,
        at: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the mean response along one column, with its confidence band.

        Under measurement error, the fit that ignores the error is drawn beside it.

        Parameters
        ----------
        name : str
            A covariate or factor.
        by, at
            As for `marginal_means`. Each level of `by` has its own colour.
        alpha, ax
            As for `plot_ranef`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_effect(self._record, name, by, at, alpha, ax)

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
        return plots.plot_diagnostics(self._record, n_labels, fig)
