"""The results of a mixed model: estimates, diagnostics, and the fits to compare them with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import label_positions
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import caller_namespace
from lmmediag.mixed.display.broom import TidyTables
from lmmediag.mixed.display.report import write_report
from lmmediag.mixed.display.summary import summarize
from lmmediag.mixed.inference import comparisons
from lmmediag.mixed.inference.bootstrap import Bootstrap, bootstrap
from lmmediag.mixed.inference.sensitivity import Sensitivity, sensitivity
from lmmediag.mixed.saving import load_fit, save_fit
from lmmediag.output.summary import Summary
from lmmediag.storage.relearning import keeping_first_rows
from lmmediag.support.arrays import IntArray
from lmmediag.support.files import FilePath
from lmmediag.support.parallel import Seed


class MixedMEResults(TidyTables):
    """A fitted mixed model, from `MixedMEModel.fit`, `fit_liu` or `fit_ridge`.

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
        design = keeping_first_rows(self._design).take(np.delete(np.arange(self.nobs), rows))
        return self.model._from_design(design)._fit(self._options)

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

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page on the fit and its diagnostics.

        It holds the summary, the naive fit beside the corrected one, the flagged cases and groups,
        and the plots, each with a sentence on reading it. It has no scripts and fetches nothing.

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
        save_fit(path, self._design, self._fit, self._options)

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
        from lmmediag.mixed.model import MixedMEModel  # which imports this module

        if namespace is not None and not isinstance(namespace, Mapping):
            raise LmmediagError(
                f"namespace must map names to objects, as in {{'f': f}}; got {namespace!r}."
            )
        names = {**caller_namespace(), **(namespace or {})}
        design, fit, options = load_fit(path, names)
        model = MixedMEModel._from_design(design)
        vars(model)["_problem"] = fit.problem
        return cls(model, fit, options)
