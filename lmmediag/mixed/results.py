"""The results of a mixed model. Each method hands the fit's record to a function elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.results import ResultsBase
from lmmediag.diagnostics.curvature import LocalInfluence
from lmmediag.diagnostics.envelope import Envelope
from lmmediag.diagnostics.findings import check_summary
from lmmediag.diagnostics.labels import label_positions
from lmmediag.formula import Design, caller_namespace
from lmmediag.formula.update import updated_design
from lmmediag.mixed.checks.findings import all_findings
from lmmediag.mixed.core import shrinkage
from lmmediag.mixed.display import broom, paper_table, plots
from lmmediag.mixed.display.random_effects import covariances_by_group, ranef, series_by_group
from lmmediag.mixed.display.report import write_report
from lmmediag.mixed.display.summary import summarize
from lmmediag.mixed.inference import comparisons, explained, terms
from lmmediag.mixed.inference.bootstrap import Bootstrap, bootstrap
from lmmediag.mixed.inference.intervals import Prediction, get_prediction
from lmmediag.mixed.inference.means import MarginalMeans, marginal_means
from lmmediag.mixed.inference.prediction import predict, simulate
from lmmediag.mixed.inference.sensitivity import Sensitivity, sensitivity
from lmmediag.mixed.inference.variance_table import VarianceTable
from lmmediag.mixed.influence.envelopes import MixedSimulator
from lmmediag.mixed.influence.local import local_influence
from lmmediag.mixed.influence.outliers import outlier_test, residuals
from lmmediag.mixed.influence.results import MixedMEInfluence, influence_of
from lmmediag.mixed.influence.sway import sway
from lmmediag.mixed.naming import group_codes
from lmmediag.mixed.record import FitRecord
from lmmediag.mixed.saving import load_fit, save_fit
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.files import FilePath
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import MultiCompResult


class MixedMEResults(ResultsBase):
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

    _model_class: ClassVar[Any]  # set by the model's module, which imports this one

    def __init__(self, model: Any, record: FitRecord) -> None:
        self.model, self._record = model, record
        fit, request = record.fit, record.options.shrinkage
        self.nobs, self.df_resid = fit.problem.nobs, fit.problem.nobs - fit.problem.n_fixed
        self.scale, self.converged = record.scale, fit.converged
        self.reml, self.method = fit.settings.reml, fit.settings.method
        self.cov_type = record.options.cov_type
        self.d = request.value if request and request.kind == "liu" else None
        self.alpha = request.value if request and request.kind == "ridge" else None

    @classmethod
    def _of(cls, record: FitRecord) -> MixedMEResults:
        return cls(cls._model_class._from_design(record.source), record)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._record)

    def __repr__(self) -> str:
        name = self.model.formula or self.model.endog_names
        return f"<MixedMEResults {name}: {self.nobs:,} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _coefficients(self) -> Coefficients:
        return self._record.coefficients

    @property
    def _design(self) -> Design:  # type: ignore[override]
        return self._record.design

    def _without(self, rows: IntArray) -> MixedMEResults:
        record = self._record.without(rows)
        return type(self)(self.model._from_design(record.source), record)

    def _groups(self, by: Any) -> tuple[IntArray, pd.Index]:
        return group_codes(self._record.design, by)

    def _sway(self, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray]:
        return sway(self._record, name, codes)

    def _simulator(self, influence: MixedMEInfluence) -> MixedSimulator:
        return MixedSimulator(influence)

    @property
    def _results(self) -> SimpleNamespace:
        """statsmodels' plots look here for the results as plain arrays."""
        arrays = {"params": self.params.to_numpy(), "resid": self.resid.to_numpy()}
        return SimpleNamespace(model=self.model, **arrays)

    # maketables' plug-in protocol

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return paper_table.coefficient_table(self._record)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.design.endog_name

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(paper_table.default_statistics(self._record))

    def __maketables_stat__(self, key: str) -> float | None:
        return paper_table.statistic(self._record, key)

    # Estimates

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        paper_table.put_plug_in_first(MixedMEResults)
        return self._record.params

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects, under statsmodels' other name."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """Their standard errors, under statsmodels' other name."""
        return self.bse

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: one block for each term."""
        return self._record.cov_re

    @property
    def vcomp(self) -> pd.Series:
        """The variances of the random effects: ``g`` for an intercept, ``x|g`` for a slope."""
        return self._record.vcomp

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
    def is_singular(self) -> bool:
        """Whether a variance is zero or a correlation is ±1."""
        return self._record.fit.is_singular

    @property
    def llf(self) -> float:
        """The corrected log-likelihood, restricted under REML."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as lme4 does."""
        return self._record.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting parameters as lme4 does."""
        return self._record.bic

    @property
    def df_model(self) -> int:
        """The number of fixed effects, less one for an intercept."""
        return explained.model_df(self._record)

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

    @property
    def vif(self) -> pd.Series:
        """Variance inflation factors from the corrected information, for all but the intercept."""
        return self._record.vif

    def ranef(self) -> dict[str, pd.DataFrame]:
        """Give the predicted random effects, as lme4 does.

        Returns
        -------
        dict of DataFrame
            For each grouping factor, a row for each level and a column for each effect.
        """
        return ranef(self._record)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """A Series for each group, as in MixedLM; keyed by (factor, level) if there are several."""
        return series_by_group(self._record)

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's effects given the data, keyed as `random_effects`."""
        return covariances_by_group(self._record)

    @property
    def resid(self) -> pd.Series:
        """The conditional residuals, y − Xβ − Ub."""
        return self._record.resid

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ + Ub, with any offset."""
        return self._record.fittedvalues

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

    def anova(self, type: int = 3) -> pd.DataFrame:
        """Test each fixed term, in a way that does not depend on the factors' contrasts.

        Parameters
        ----------
        type : {3, 2}, default 3
            Type 3 tests a term averaged equally over the levels of factors that it interacts
            with; type 2 tests it as if those interactions were absent. In both, a covariate that
            it interacts with is at zero, as in lmerTest.

        Returns
        -------
        DataFrame
            ``F``, ``df_num``, ``df_denom`` and ``pvalue`` by term. `df_denom` follows the fit's
            `ddf`, and is infinite without one.
        """
        return terms.anova(self._record, type)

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

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor by its own coefficients, as statsmodels does.

        Where the factor is in an interaction, use `marginal_means` to average over the others.

        Parameters
        ----------
        term_name : str
            The factor, as in the formula.
        method : str or list of str, default "hs"
            Corrections that ``statsmodels.stats.multitest.multipletests`` knows.
        alpha : float, default 0.05
            The familywise level.
        factor_labels : list of str, optional
            Names to use for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its `result_frame`.
        """
        return terms.t_test_pairwise(self._record, term_name, method, alpha, factor_labels)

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

    def refit(self, drop: Any) -> MixedMEResults:
        """Fit the same model, with the same options, without some rows.

        The columns of the design, the error variances and any d or alpha stay as they are, so the
        coefficients mean the same in both fits. A standardized penalty is scaled to the rows that
        remain, whereas ``influence(method="refit")`` holds it too. If a factor loses a level, its
        column is dropped and named in the summary; a lost reference gives way to the next level.

        Parameters
        ----------
        drop : label or list of labels
            Labels from the data's index. A label that repeats drops all its rows.

        Returns
        -------
        MixedMEResults
        """
        return self._without(label_positions(self._record.design.index, drop))

    def update(self, formula: str) -> MixedMEResults:
        """Fit a changed formula to the rows of this fit, with the same weights and options.

        Rows that this fit left out stay out, so a smaller model can be passed to `compare`.

        Parameters
        ----------
        formula : str
            As in R, ``.`` stands for what was there: ``". ~ . + x"``, ``". ~ . - (1|g)"``.

        Returns
        -------
        MixedMEResults
        """
        design = updated_design(self._record.source, formula, caller_namespace())
        options = self._record.options
        if options.method == "zare" and any(len(term.columns) > 1 for term in design.random):
            options = replace(options, method=None)
        return self._of(self._record.refit(design, options))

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

    def compare_naive(self) -> pd.DataFrame:
        """Set the fit beside the one that ignores the measurement error.

        Returns
        -------
        DataFrame
            ``naive`` and ``corrected`` coefficients and variances, the coefficients' standard
            errors, and the ``% change`` that the correction makes.
        """
        return comparisons.compare_naive(self._record)

    def me_sensitivity(
        self,
        variances: Any = None,
        *,
        covariate: str | None = None,
        n_points: int = 20,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Fit the model over a range of error variances, for when the true one is a guess.

        Parameters
        ----------
        variances : array_like, optional
            The variances to try; where they differ by row, their mean. The default runs from zero
            to just short of where the fit breaks down.
        covariate : str, optional
            Whose error to vary, if several have one. The others and the correlations are held.
        n_points : int, default 20
            How many variances the default range has.
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Sensitivity
            With `summary_frame` and `plot`.
        """
        return sensitivity(self._record, variances, covariate, n_points, alpha)

    def bootstrap(
        self,
        n_boot: int = 999,
        *,
        method: str = "parametric",
        by: Any = None,
        seed: Seed = None,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> Bootstrap:
        """Draw the bootstrap distribution of the coefficients and variances.

        Parameters
        ----------
        n_boot : int, default 999
            The number of replicates.
        method : {"parametric", "groups"}, default "parametric"
            Simulate new random effects, residuals and measurement errors from the fit; or draw
            whole groups with replacement, which does not assume normality.
        by : str or Series, optional
            The groups to draw. The default is the outermost grouping factor. In a crossed design
            it must be given, and the other factors' levels are treated as fixed.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable, whatever `n_jobs` is.
        n_jobs : int or None, default 1
            Workers: -1 for all, None to follow ``joblib.parallel_config``.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        Bootstrap

        Warns
        -----
        ConvergenceWarning
            If some replicates could not be fitted.
        """
        return bootstrap(self._record, n_boot, method, by, seed, n_jobs, progress)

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
        return plots.plot_ranef_qq(self._record, effect, n_labels, ax)

    def plot_ranef(
        self, effect: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw a caterpillar plot: the groups' predicted effects in order, with their intervals.

        Parameters
        ----------
        effect : str, optional
            A label of `vcomp`. The default is the first.
        alpha : float, default 0.05
            One minus the level of the intervals, which come from `random_effects_cov`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            Of more than 2,000 groups, that many are drawn, evenly spaced in rank.
        """
        return plots.plot_ranef(self._record, effect, alpha, ax)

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

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page on the fit and its diagnostics.

        It opens with what was found, in plain sentences. Then come the summary, the naive fit
        beside the corrected one, the checks, the cases and groups, and the plots, each with a
        sentence on reading it. It has no scripts and fetches nothing.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is complete.
        """
        write_report(self, path)

    def save(self, path: FilePath) -> None:
        """Write the fit to a file that `load` opens, in this release and in later ones.

        The file is a zip of JSON and NumPy arrays, not a pickle. It holds every column of the
        rows in the fit, so share it only with those who may see the data.

        Parameters
        ----------
        path : str or path-like
            Any name, such as ``"fit.lmmediag"``. An existing file is replaced only once the new
            one is complete.

        Raises
        ------
        DataError
            If the file cannot be written, or the fit uses labels that cannot be stored, such as
            objects of your own class.

        Warns
        -----
        LmmediagWarning
            If such a column, which the fit does not use, is left out.
        """
        save_fit(path, self._record)

    @classmethod
    def load(cls, path: FilePath, *, namespace: Mapping[str, Any] | None = None) -> MixedMEResults:
        """Read a fit that `save` wrote, without fitting it again.

        The file holds a formula, which is code that `predict` runs on new data, so take saved
        models only from people you trust.

        Parameters
        ----------
        path : str or path-like
            The saved file.
        namespace : mapping, optional
            Your own functions that the formula calls, by name. Those not given are looked for
            where `load` is called. Only `predict` on new data needs them.

        Returns
        -------
        MixedMEResults

        Raises
        ------
        DataError
            If the file is missing, damaged, not a saved model, or in a newer format.
        """
        return cls._of(load_fit(path, namespace, caller_namespace()))
