"""The verbs that linear and generalized mixed models share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import pandas as pd

from lmmediag.base.coefficients import Coefficients
from lmmediag.base.results import ResultsBase
from lmmediag.diagnostics.labels import label_positions
from lmmediag.formula import Design, caller_namespace
from lmmediag.formula.update import updated_design
from lmmediag.mixed.display import paper_table, plots
from lmmediag.mixed.display.random_effects import covariances_by_group, ranef, series_by_group
from lmmediag.mixed.inference import comparisons, explained, terms
from lmmediag.mixed.inference.bootstrap import Bootstrap, bootstrap
from lmmediag.mixed.inference.sensitivity import Sensitivity, sensitivity
from lmmediag.mixed.naming import group_codes
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import IntArray
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import MultiCompResult


Results = TypeVar("Results", bound="MixedResultsBase")


class MixedResultsBase(ResultsBase):
    """Each method hands the fit's record to a function elsewhere."""

    _model_class: ClassVar[Any]  # set by the model's module, which imports that of its results
    if TYPE_CHECKING:
        summary: Any

    def __init__(self, model: Any, record: FitRecord) -> None:
        self.model, self._record, problem = model, record, record.fit.problem
        self.nobs, self.df_resid = problem.nobs, problem.nobs - problem.n_fixed
        self.converged, self.cov_type = record.fit.converged, record.options.cov_type

    @classmethod
    def _of(cls: type[Results], record: FitRecord) -> Results:
        return cls(cls._model_class._from_design(record.source), record)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._record)

    def __repr__(self) -> str:
        name = self.model.formula or self.model.endog_names
        return f"<{type(self).__name__} {name}: {self.nobs:,} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _coefficients(self) -> Coefficients:
        return self._record.coefficients

    @property
    def _design(self) -> Design:  # type: ignore[override]
        return self._record.design

    def _without(self: Results, rows: IntArray) -> Results:
        record = self._record.without(rows)
        return type(self)(self.model._from_design(record.source), record)

    def _groups(self, by: Any) -> tuple[IntArray, pd.Index]:
        return group_codes(self._record.design, by)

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

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        paper_table.put_plug_in_first(MixedResultsBase)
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
        """The response less `fittedvalues`."""
        return self._record.resid

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, given the random effects."""
        return self._record.fittedvalues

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

    def refit(self: Results, drop: Any) -> Results:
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
        results
            Of the same class as these.
        """
        return self._without(label_positions(self._record.design.index, drop))

    def update(self: Results, formula: str) -> Results:
        """Fit a changed formula to the rows of this fit, with the same weights and options.

        Rows that this fit left out stay out, so a smaller model can be passed to `compare`.

        Parameters
        ----------
        formula : str
            As in R, ``.`` stands for what was there: ``". ~ . + x"``, ``". ~ . - (1|g)"``.

        Returns
        -------
        results
            Of the same class as these.
        """
        design = updated_design(self._record.source, formula, caller_namespace())
        options = self._record.options
        if options.method == "zare" and any(len(term.columns) > 1 for term in design.random):
            options = replace(options, method=None)
        return self._of(self._record.refit(design, options))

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
