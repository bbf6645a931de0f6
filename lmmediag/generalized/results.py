"""A generalized mixed model's results. Each method hands the record to a function elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.findings import check_summary
from lmmediag.exceptions import LmmediagError
from lmmediag.generalized import display, inference, residuals
from lmmediag.generalized.checks import all_findings
from lmmediag.generalized.inference import GeneralizedPrediction, ResponseMeans, is_mean
from lmmediag.generalized.influence import GeneralizedMixedMEInfluence, GeneralizedSimulator
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.generalized.report import write_report
from lmmediag.generalized.saving import dump_fit, load_fit
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.mixed.display.plots import plot_effect
from lmmediag.mixed.inference.intervals import get_prediction
from lmmediag.mixed.inference.means import MarginalMeans, marginal_means
from lmmediag.mixed.inference.prediction import predict
from lmmediag.mixed.influence.sway import variance_growth
from lmmediag.mixed.naming import deletion_sets
from lmmediag.mixed.results_base import MixedResultsBase
from lmmediag.output.summary import Summary
from lmmediag.storage.archive import Record
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.files import FilePath
from lmmediag.support.parallel import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class GeneralizedMixedMEResults(MixedResultsBase):
    """A fitted `GeneralizedMixedMEModel`. Coefficients and variances are on the link's scale.

    Attributes
    ----------
    model : GeneralizedMixedMEModel
        The model that was fitted.
    nobs, df_resid : int
        The rows in the fit, and those less the fixed effects.
    converged : bool
        Whether the iteration finished.
    cov_type : str
        The kind of standard errors asked for.
    """

    _record: GeneralizedRecord

    def _document(self) -> Record:
        return dump_fit(self._record)

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any], file: str) -> Any:
        return cls._of(load_fit(document, namespace))

    def _write_report(self, path: FilePath, also_by: Sequence[str] = ()) -> None:
        write_report(self, path, also_by)

    def _simulator(self, influence: GeneralizedMixedMEInfluence) -> GeneralizedSimulator:
        return GeneralizedSimulator(influence)

    def _sway(self, name: str, codes: IntArray) -> tuple[FloatArray, FloatArray]:
        sets, record = RowSets.groups(codes), self._record
        change = GeneralizedMixedMEInfluence(record, sets, pd.RangeIndex(len(sets))).dfbeta[name]
        return change.to_numpy(), np.sqrt(1 + variance_growth(record.working, name, codes))

    def variance_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the variance components with standard errors and Wald intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``; NaN on the boundary. They leave out
            the uncertainty of a correction for error, which `bootstrap` includes.
        """
        return inference.variance_table(self._record, alpha)

    def residuals(self, kind: str = "deviance", *, seed: Seed = None) -> pd.Series:
        """Give residuals of any kind.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "quantile"}, default "deviance"
            The first three are glmer's. A quantile residual places a count among those that the
            model would simulate for it from the other rows, breaking ties at random. Under the
            model it is standard normal, however small the counts.
        seed : int or numpy.random.Generator, optional
            Makes quantile residuals repeatable.

        Returns
        -------
        Series
        """
        return residuals.residuals(self._record, kind, seed)

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
    ) -> pd.Series:
        """Predict the probability or rate, taking the covariates given as their true values.

        Parameters
        ----------
        exog, random, allow_new_levels
            As for `MixedMEResults.predict`. Effects that are left out are at zero, which gives a
            typical group and not the average over groups.
        which : {"mean", "linear"}, default "mean"
            The scale of the response, or of the link.

        Returns
        -------
        Series
        """
        linear = predict(self._record, exog, random, allow_new_levels, None)
        mean = self._record.family.mean(linear.to_numpy())
        return pd.Series(mean, linear.index) if is_mean(which) else linear

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
    ) -> GeneralizedPrediction:
        """Predict, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, which, random, allow_new_levels
            As for `predict`. A new group's interval includes its unknown effects.

        Returns
        -------
        GeneralizedPrediction
        """
        family = self._record.family if is_mean(which) else None
        linear = get_prediction(self._record, exog, random, allow_new_levels, None, 1.0)
        return GeneralizedPrediction(linear, family)

    def simulate(self, n_sim: int = 1, *, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the rows of the fit, with new random effects.

        Parameters
        ----------
        n_sim, seed
            As for `MixedMEResults.simulate`.

        Returns
        -------
        DataFrame
            A column for each: counts, 0 and 1, or proportions. For ``cbind()``, the successes.
        """
        return inference.simulate(self._record, n_sim, seed)

    def marginal_means(
        self,
        specs: Any,
        *,
        by: Any = None,
        at: Any = None,
        slope_of: Any = None,
        which: str | None = None,
    ) -> MarginalMeans:
        """Estimate the probability or rate at each level of a column, as emmeans does.

        Parameters
        ----------
        specs, by, at, slope_of
            As for `MixedMEResults.marginal_means`.
        which : {"mean", "linear"}, optional
            The default is ``"mean"``, on which comparisons are odds or rate ratios. Slopes are
            always on the link's scale.

        Returns
        -------
        MarginalMeans
        """
        as_means = slope_of is None if which is None else is_mean(which)
        if as_means and slope_of is not None:
            raise LmmediagError("Slopes are on the link's scale. Leave out which='mean'.")
        kind = ResponseMeans if as_means else MarginalMeans
        return marginal_means(self._record, specs, by, at, slope_of, kind)

    def influence(
        self,
        by: Any = None,
        method: str = "approx",
        *,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> GeneralizedMixedMEInfluence:
        """Measure what each case, group or set of rows does to the fit.

        Parameters
        ----------
        by, n_jobs, progress
            As for `MixedMEResults.influence`.
        method : {"approx", "refit"}, default "approx"
            One step from the fit, in which the coefficients and the variances both move but any
            calibration is held; or everything estimated again.

        Returns
        -------
        GeneralizedMixedMEInfluence
        """
        sets, labels = deletion_sets(self._record.design, by)
        return GeneralizedMixedMEInfluence(self._record, sets, labels, method, n_jobs, progress)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
        *,
        by: Any = None,
        stepwise: bool = False,
    ) -> pd.DataFrame:
        """Test each count, or each group's total, against what the other rows predict for it.

        The p-value is a tail of the count's own distribution, so it holds for small counts. A
        single yes or no can be flagged only where it was all but impossible.

        Parameters
        ----------
        method, alpha, labels, order, cutoff, by, stepwise
            As for `MixedMEResults.outlier_test`.

        Returns
        -------
        DataFrame
            ``student_resid``, a normal score; ``unadj_p``; and the corrected p-value. With
            `stepwise`, also ``outlier``.
        """
        layout = {"alpha": alpha, "labels": labels, "order": order, "cutoff": cutoff}
        return residuals.outlier_test(self._record, method, by, stepwise, layout)

    def check(self) -> Summary:
        """Check for overdispersion, a missing random slope, few groups and outliers.

        Returns
        -------
        Summary
            The table is ``tables["Checks"]``.
        """
        return check_summary(all_findings(self._record))

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Summarize the coefficients, their odds or rate ratios, the variances and the error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the confidence intervals.

        Returns
        -------
        Summary
        """
        return display.summarize(self._record, alpha)

    def tidy(
        self,
        *,
        effects: str | Sequence[str] = ("fixed", "ran_pars"),
        conf_int: bool = False,
        conf_level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the estimates as R's broom.mixed does.

        Parameters
        ----------
        effects, conf_int, conf_level
            As for `MixedMEResults.tidy`.
        exponentiate : bool, default False
            Whether to give the fixed effects as odds or rate ratios.

        Returns
        -------
        DataFrame
        """
        return display.tidy(self._record, effects, conf_int, conf_level, exponentiate)

    def glance(self) -> pd.DataFrame:
        """Summarize the fit in one row, with the columns of R's broom.mixed.

        Returns
        -------
        DataFrame
        """
        return display.glance(self._record)

    def plot_residuals(
        self,
        kind: str = "quantile",
        *,
        n_labels: int = 3,
        seed: Seed = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot residuals against the fixed part of the linear predictor.

        Parameters
        ----------
        kind, seed
            As for `residuals`. The default seed is 0.
        n_labels, ax
            As for `MixedMEResults.plot_residuals`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return display.plot_residuals(self._record, kind, n_labels, seed, ax)

    def plot_qq(self, *, n_labels: int = 3, seed: Seed = None, ax: Axes | None = None) -> Figure:
        """Draw a normal quantile plot of the quantile residuals.

        Parameters
        ----------
        n_labels, seed, ax
            As for `plot_residuals`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return display.plot_qq(self._record, n_labels, seed, ax)

    def plot_effect(
        self,
        name: Any,
        *,
        by: Any = None,
        at: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the probability or rate along one column, beside the fit that ignores the error.

        Parameters
        ----------
        name, by, at, alpha, ax
            As for `MixedMEResults.plot_effect`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_effect(self._record, name, by, at, alpha, ax, ResponseMeans)

    def plot_diagnostics(self, *, n_labels: int = 3, fig: Figure | None = None) -> Figure:
        """Draw residual, leverage and influence plots on one sheet.

        Parameters
        ----------
        n_labels, fig
            As for `MixedMEResults.plot_diagnostics`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return display.plot_diagnostics(self.influence(), n_labels, fig)
