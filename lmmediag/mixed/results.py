"""The results of a mixed model: estimates, diagnostics, and the fits to compare them with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmmediag._typing import IntArray
from lmmediag.diagnostics.labels import label_positions
from lmmediag.diagnostics.parallel import Seed
from lmmediag.mixed import comparisons
from lmmediag.mixed.bootstrap import Bootstrap, bootstrap
from lmmediag.mixed.broom import TidyTables
from lmmediag.mixed.sensitivity import Sensitivity, sensitivity
from lmmediag.mixed.summary import summarize
from lmmediag.output.summary import Summary


class MixedMEResults(TidyTables):
    """A fitted mixed model, from `MixedMEModel.fit`, `fit_liu` or `fit_ridge`.

    The names are those of statsmodels' ``MixedLMResults`` and of lme4, except that `params` holds
    the fixed effects only. Everything per row carries the labels of the caller's data.

    Attributes
    ----------
    model : MixedMEModel
    scale : float
        The residual variance σ², with the measurement error's share taken out.
    nobs, df_resid : int
        The rows in the fit, and those less the fixed effects.
    converged, reml : bool
    method, cov_type : str
        The solver and the kind of standard errors used.
    d, alpha : float or None
        The constant of a Liu or ridge fit.
    """

    def __repr__(self) -> str:
        name = self._design.formula or self._design.endog_name
        return f"<MixedMEResults {name}: {self.nobs:,} rows; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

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
        return summarize(self, alpha)

    def _without(self, rows: IntArray) -> MixedMEResults:
        design = self._design.take(np.delete(np.arange(self.nobs), rows))
        return self.model._from_design(design)._fit(self._options)

    def refit(self, drop: Any) -> MixedMEResults:
        """Fit the same model, with the same options, without some rows.

        The columns of the design, the error variances and any d or alpha stay as they are, so the
        coefficients mean the same in both fits.

        Parameters
        ----------
        drop : label or list of labels
            Labels from the data's index. A label that repeats drops all its rows.

        Returns
        -------
        MixedMEResults
        """
        return self._without(label_positions(self._design.index, drop))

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
        return comparisons.compare_deleted(self, sets)

    def compare_naive(self) -> pd.DataFrame:
        """Set the fit beside the one that ignores the measurement error.

        Returns
        -------
        DataFrame
            ``naive`` and ``corrected`` coefficients and variances, the coefficients' standard
            errors, and the ``% change`` that the correction makes.
        """
        return comparisons.compare_naive(self)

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
        return sensitivity(self, variances, covariate, n_points, alpha)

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
        return bootstrap(self, n_boot, method, by, seed, n_jobs, progress)
