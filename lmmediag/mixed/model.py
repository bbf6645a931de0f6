"""The linear mixed model with measurement error in its covariates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.clusters import cluster_names
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import build_design, caller_namespace, design_from_arrays
from lmmediag.mixed.calibrated import CalibratedRecord
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.shrinkage import Shrinkage
from lmmediag.mixed.model_base import MixedModelBase, redirecting_keywords
from lmmediag.mixed.record import FitRecord, problem_of
from lmmediag.mixed.results import MixedMEResults
from lmmediag.support.options import check_flags

_MAXITER = 200
_TOL = 1e-9


class MixedMEModel(MixedModelBase):
    """A linear mixed model whose covariates may be measured with error.

    The model is y = Zβ + Ub + ε, where X = Z + Δ is seen in place of Z and the covariance of Δ is
    stated. It is fitted by Nakamura's corrected likelihood; with no error that is lme4's model.
    Most users start from `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The fixed effects' design, with a column of ones if an intercept is wanted. The column
        names of a DataFrame, or of a matrix from patsy or formulaic, are kept.
    groups : array_like, DataFrame or mapping, optional
        One or several grouping factors, each of which gets a random intercept.
    me_cov : mapping, DataFrame or array_like, optional
        Error variances by column name, or the errors' covariance matrix.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that hold a missing value.
    weights : array_like, optional
        Precision weights, as in `from_formula`.

    Attributes
    ----------
    formula : str or None
        The formula, or None for a model made from arrays.
    endog, exog : ndarray
        The response and design of the rows in the fit, read-only.
    endog_names : str
        The name of the response.
    exog_names : list of str
        The names of the coefficients.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        *,
        me_cov: Any = None,
        missing: str = "raise",
        weights: Any = None,
    ) -> None:
        self._design = design_from_arrays(
            endog, exog, groups, me_cov=me_cov, missing=missing, weights=weights
        )

    @classmethod
    @redirecting_keywords
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        me_cov: Any = None,
        subset: Any = None,
        missing: str = "drop",
        collinear: str = "raise",
        weights: Any = None,
    ) -> MixedMEModel:
        """Build a model from an lme4 formula, with ``me()`` around covariates that have error.

        Parameters
        ----------
        formula : str or formulaic.Formula
            Such as ``"y ~ w + me(x, var=0.5) + (1|g)"``. It is code, and may call the caller's
            functions, so take formulas only from people you trust.
        data : DataFrame
            It is not changed, and later changes to it do not reach the model.
        me_cov : mapping or DataFrame, optional
            The error variances, or covariance matrix, of covariates written as bare ``me(x)``.
            The default is ``data.attrs["me_cov"]``.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that lack a value in a column that the formula uses.
        collinear : {"raise", "drop"}, default "raise"
            What to do with a fixed column that is a combination of earlier ones. Those of empty
            cells and nested factors are dropped in any case. The summary names what was dropped.
        weights : str or array_like, optional
            A column, or a number for each row: lme4's precision weights, under which a row has
            residual variance σ²/w. They are not survey weights or counts of repeated rows. A weight
            of zero leaves its row out.

        Returns
        -------
        MixedMEModel

        Examples
        --------
        >>> from lmmediag import MixedMEModel, datasets
        >>> formula = "y ~ RM + AGE + me(NOXSQ, var=0.5) + (1|district)"
        >>> MixedMEModel.from_formula(formula, datasets.load_boston()).fit().nobs
        132
        """
        design = build_design(
            formula,
            data,
            me_cov=me_cov,
            subset=subset,
            missing=missing,
            collinear=collinear,
            weights=weights,
            namespace=caller_namespace(2),
        )
        return cls._from_design(design)

    @cached_property
    def _problem(self) -> Problem:
        return problem_of(self._design)

    def _fit(self, options: FitOptions) -> MixedMEResults:
        return self._results(FitRecord.of(self._design, options, self._problem))

    def _results(self, record: FitRecord) -> MixedMEResults:
        _ = record.jackknife  # so that clusters that will not do are refused here, and not later
        return MixedMEResults(self, record)

    def fit(
        self,
        *,
        reml: bool = False,
        method: str | None = None,
        cov_type: str = "sandwich",
        cluster: str | Sequence[str] | None = None,
        ddf: str | None = None,
        maxiter: int = _MAXITER,
        tol: float = _TOL,
    ) -> MixedMEResults:
        """Maximize the corrected likelihood.

        Parameters
        ----------
        reml : bool, default False
            Whether to use the restricted likelihood. lme4 and statsmodels default to True.
        method : {"zare", "newton"}, optional
            The default is Zare's iteration where the variance components are independent and
            Newton's method where some are correlated. Both reach the same point.
        cov_type : {"sandwich", "cluster", "information"}, default "sandwich"
            ``"sandwich"`` allows for normal measurement error, and trusts the rest of the model.
            ``"cluster"`` leaves out each cluster in turn and trusts only that they are
            independent, so it holds with heavy tails, unequal variances or a missing random
            slope; tests then use t on one fewer than the clusters. ``"information"`` is the
            papers' formula, too small under error and equal to the sandwich without.
        cluster : str or list of str, optional
            Grouping factors or columns, for ``"cluster"``. The default is the outermost factor,
            or each of several that are crossed, or the rows if there are no groups.
        ddf : {"satterthwaite", "kenward-roger"}, optional
            Refer tests and intervals to t and F with these degrees of freedom, which matters with
            few groups. Kenward and Roger's also widens the covariance, and needs ``reml=True``.
            The default is normal theory.
        maxiter : int, default 200
            The most iterations.
        tol : float, default 1e-9
            Stop when the relative change in the variance ratios is below this.

        Returns
        -------
        MixedMEResults

        Raises
        ------
        ErrorVarianceError
            If the measurement error is too large for the data.

        Warns
        -----
        ConvergenceWarning
            If the iteration stops short. A variance at zero is not a failure: see `is_singular`.
        """
        names = cluster_names(cov_type, cluster)
        return self._fit(FitOptions(reml, method, cov_type, ddf, maxiter, tol, cluster=names))

    def fit_calibrated(
        self,
        *,
        reml: bool = False,
        method: str | None = None,
        cov_type: str = "sandwich",
        cluster: str | Sequence[str] | None = None,
        ddf: str | None = None,
        maxiter: int = _MAXITER,
        tol: float = _TOL,
    ) -> MixedMEResults:
        """Fit by regression calibration: predict each true covariate, then fit the model to that.

        The prediction uses the exact covariates and the group's other readings. That makes it
        steadier than `fit` where little of a covariate's spread within groups is real, and lets
        ``me(x)`` be a random slope. It assumes one slope within and between groups.

        Parameters
        ----------
        reml, method, cluster, ddf, maxiter, tol
            As for `fit`.
        cov_type : {"sandwich", "cluster", "information"}, default "sandwich"
            As for `fit`. The first two include the uncertainty of the prediction.

        Returns
        -------
        MixedMEResults
            Its `influence`, `local_influence`, `outlier_test` and `envelope` hold the predicted
            covariates fixed. Whatever fits the model anew predicts them anew.

        Raises
        ------
        ErrorVarianceError
            If the error accounts for all the variation in the readings.
        """
        names = cluster_names(cov_type, cluster)
        options = FitOptions(reml, method, cov_type, ddf, maxiter, tol, cluster=names)
        return self._results(CalibratedRecord.calibrated(self._design, options))

    def fit_liu(
        self,
        d: float | None = None,
        *,
        standardize: bool = True,
        reml: bool = False,
        method: str | None = None,
        cov_type: str = "sandwich",
        cluster: str | Sequence[str] | None = None,
        maxiter: int = _MAXITER,
        tol: float = _TOL,
    ) -> MixedMEResults:
        """Fit Liu's estimator, which steadies collinear coefficients by shrinking them.

        The variance components are estimated again at the shrunken coefficients.

        Parameters
        ----------
        d : float, optional
            From 0 to 1, where 1 is the ordinary fit. The default is Liu's (1993) rule.
        standardize : bool, default True
            Penalize the coefficients of columns scaled to unit variance, and spare the intercept.
            False is the published estimator, which penalizes every raw coefficient.
        reml, method, cov_type, cluster, maxiter, tol
            As for `fit`.

        Returns
        -------
        MixedMEResults
            With the value used in `d`.
        """
        if d is not None and (not isinstance(d, Real) or not 0 <= d <= 1):
            raise LmmediagError(
                f"d must lie between 0 and 1, or be None for Liu's rule; got {d!r}."
            )
        check_flags(standardize=standardize)
        shrinkage = Shrinkage("liu", None if d is None else float(d), bool(standardize))
        names = cluster_names(cov_type, cluster)
        return self._fit(FitOptions(reml, method, cov_type, None, maxiter, tol, shrinkage, names))

    def fit_ridge(
        self,
        alpha: float | None = None,
        *,
        standardize: bool = True,
        reml: bool = False,
        method: str | None = None,
        cov_type: str = "sandwich",
        cluster: str | Sequence[str] | None = None,
        maxiter: int = _MAXITER,
        tol: float = _TOL,
    ) -> MixedMEResults:
        """Fit the ridge estimator, which steadies collinear coefficients with a penalty.

        The variance components are estimated again at the shrunken coefficients.

        Parameters
        ----------
        alpha : float, optional
            At least 0, which is the ordinary fit. The default is pσ²/β'β over the penalized
            coefficients (Hoerl, Kennard and Baldwin 1975).
        standardize : bool, default True
            As for `fit_liu`.
        reml, method, cov_type, cluster, maxiter, tol
            As for `fit`.

        Returns
        -------
        MixedMEResults
            With the value used in `alpha`.
        """
        if alpha is not None and (not isinstance(alpha, Real) or not 0 <= alpha < np.inf):
            raise LmmediagError(
                f"alpha must be a finite number, 0 or more, or None for the default; got {alpha!r}."
            )
        check_flags(standardize=standardize)
        shrinkage = Shrinkage("ridge", None if alpha is None else float(alpha), bool(standardize))
        names = cluster_names(cov_type, cluster)
        return self._fit(FitOptions(reml, method, cov_type, None, maxiter, tol, shrinkage, names))


MixedMEResults._model_class = MixedMEModel
