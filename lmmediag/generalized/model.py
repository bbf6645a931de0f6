"""The generalized linear mixed model with measurement error in its covariates."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lmmediag.base.clusters import cluster_names
from lmmediag.exceptions import LmmediagError
from lmmediag.formula import build_design, caller_namespace
from lmmediag.generalized.record import GeneralizedRecord
from lmmediag.generalized.response import check_response, read_link
from lmmediag.generalized.results import GeneralizedMixedMEResults
from lmmediag.mixed.core.estimate import FitOptions
from lmmediag.mixed.model_base import MixedModelBase, redirecting_keywords
from lmmediag.support.options import check_count

_MOST_NODES = 100


class GeneralizedMixedMEModel(MixedModelBase):
    """A mixed model for a yes/no or count response, whose covariates may be measured with error.

    Build it with `from_formula`. Without error it is lme4's ``glmer``. With error, a Poisson model
    uses a corrected score, which assumes nothing about the true covariates. No such score exists
    for a binomial model, so that is fitted by regression calibration.
    """

    def __init__(self, *_: Any, **__: Any) -> None:
        raise LmmediagError("Build this model with GeneralizedMixedMEModel.from_formula().")

    @classmethod
    @redirecting_keywords
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        family: Any = None,
        link: str | None = None,
        me_cov: Any = None,
        subset: Any = None,
        missing: str = "drop",
        collinear: str = "raise",
        weights: Any = None,
    ) -> GeneralizedMixedMEModel:
        """Build a model from an lme4 formula, with ``me()`` around covariates that have error.

        Parameters
        ----------
        formula : str
            Such as ``"sick ~ me(intake, sd=0.4) + age + (1|clinic)"``. A binomial response is 0
            and 1, true and false, a factor whose second level is the event, a proportion with
            `weights`, or ``cbind(successes, failures)``. For a rate, add ``offset(log(t))``.
        data : DataFrame
        family : {"binomial", "poisson"} or statsmodels.genmod.families.Family
            It must be given.
        link : {"logit", "probit", "log"}, optional
            The default is the logit for a binomial response and the log for a Poisson one.
        me_cov, subset, missing, collinear
            As for `MixedMEModel.from_formula`.
        weights : str or array_like, optional
            The number of trials behind each proportion.

        Returns
        -------
        GeneralizedMixedMEModel
        """
        link = read_link(family, link)
        design = build_design(
            formula,
            data,
            me_cov=me_cov,
            subset=subset,
            missing=missing,
            collinear=collinear,
            weights=weights,
            namespace=caller_namespace(2),
            allow_binary_response=link != "log",
            link=link,
        )
        check_response(design)
        return cls._from_design(design)

    def fit(
        self,
        *,
        n_agq: int = 1,
        cov_type: str = "sandwich",
        cluster: str | list[str] | None = None,
        maxiter: int = 100,
        tol: float = 1e-4,
    ) -> GeneralizedMixedMEResults:
        """Maximize the likelihood, correcting for any measurement error.

        Parameters
        ----------
        n_agq : int, default 1
            Points of adaptive quadrature, lme4's ``nAGQ``; 1 is Laplace's approximation. More need
            a single random intercept, and matter where groups have only a few yes/no rows.
        cov_type : {"sandwich", "cluster", "information"}, default "sandwich"
            Without error the default is glmer's, from the information. With error it includes the
            uncertainty of the correction: by two stages for a binomial response, and by the
            jackknife over clusters for a Poisson one. ``"cluster"`` is always that jackknife.
        cluster : str or list of str, optional
            As for `MixedMEModel.fit`.
        maxiter : int, default 100
            The most iterations.
        tol : float, default 1e-4
            Stop after a step of about this many standard errors.

        Returns
        -------
        GeneralizedMixedMEResults

        Raises
        ------
        FitError
            If the data are separated, so that no finite estimate exists.
        ErrorVarianceError
            If the measurement error is too large for the data.

        Warns
        -----
        ConvergenceWarning
            If the iteration stops short. A variance at zero is not a failure.
        """
        check_count("n_agq", n_agq)
        if n_agq > _MOST_NODES:
            raise LmmediagError(
                f"n_agq can be at most {_MOST_NODES}, and 25 is ample; got {n_agq}."
            )
        names = cluster_names(cov_type, cluster)
        options = FitOptions(False, "newton", cov_type, None, maxiter, tol, None, names, n_agq)
        record = GeneralizedRecord.calibrated(self._design, options)
        _ = record.jackknife  # so that clusters that will not do are refused here, and not later
        return GeneralizedMixedMEResults(self, record)


GeneralizedMixedMEResults._model_class = GeneralizedMixedMEModel
