"""The generalized linear errors-in-variables model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmmediag.eiv.glm.estimator import METHODS, GlmFit, Problem
from lmmediag.eiv.glm.families import Family, read_family
from lmmediag.eiv.glm.results import GLMMEResults
from lmmediag.eiv.model import RegressionModel, check_fixed_only
from lmmediag.exceptions import (
    DataError,
    ErrorVarianceError,
    FitError,
    FormulaError,
    LmmediagError,
    LmmediagWarning,
)
from lmmediag.formula import Design, build_design, caller_namespace, design_from_arrays
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_design, load_design
from lmmediag.support.options import check_choice, check_count
from lmmediag.support.terms import ErrorModel
from lmmediag.support.warn import warn_at_caller
from lmmediag.support.wording import where


def _choose_family(family: Family | None, design: Design) -> Family:
    """No family is assumed, except for a response that can only be binary."""
    if family is None:
        family = read_family("binomial")
        if family.invalid(design.endog).any():
            raise LmmediagError(
                f"The response {design.endog_name!r} is not binary, so say what it is: "
                "family='poisson' or family='gaussian'."
            )
    invalid = family.invalid(design.endog)
    if invalid.any():
        raise DataError(
            f"A {family.name} response must be {family.allowed}, but {design.endog_name!r} is "
            f"not in {where(invalid, design.index)}. Recode it, or choose another family."
        )
    return family


def _best_fit(problem: Problem) -> GlmFit:
    try:
        return GlmFit(replace(problem, method=problem.best_method))
    except FitError as error:
        if problem.family.name != "poisson" or isinstance(error, ErrorVarianceError):
            raise
    fit = GlmFit(replace(problem, method="quasi"))
    warn_at_caller(
        "The corrected score has no root in these data, so method='quasi' was used. It takes the "
        "true covariates to be normal, and is biased if they are skewed.",
        LmmediagWarning,
    )
    return fit


class GLMMEModel(RegressionModel):
    """A generalized linear model (GLM) whose covariates are measured with error (ME).

    It has no random effects. The link is the family's canonical one.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The covariates. No intercept is added.
    family : str or statsmodels.genmod.families.Family, optional
        Binomial (0 or 1), Poisson or Gaussian. It may be left out for a binary response.
    me_cov : mapping, DataFrame or array_like, optional
        The error variances or covariance of the columns of `exog`.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.

    Attributes
    ----------
    endog_names : str
        The name of the response.
    exog_names : list of str
        The names of the coefficients.

    Examples
    --------
    >>> from lmmediag import GLMMEModel, datasets
    >>> formula = "diabetes ~ me(fasting_glucose, var=0.01)"
    >>> model = GLMMEModel.from_formula(formula, datasets.load_diabetes(), family="binomial")
    >>> results = model.fit("auto")
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        *,
        me_cov: Any = None,
        missing: str = "raise",
    ) -> None:
        design = design_from_arrays(endog, exog, me_cov=me_cov, missing=missing)
        self._set_up(design, None if family is None else read_family(family))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        me_cov: Any = None,
        subset: Any = None,
        missing: str = "drop",
        collinear: str = "raise",
    ) -> GLMMEModel:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ me(x, var=0.5) + z + offset(log(t))"``. Every form of ``me()`` works
            except ``by=``.
        data : DataFrame
        family : str or statsmodels.genmod.families.Family, optional
            Binomial (0 or 1, or two levels of which the second is the event), Poisson or
            Gaussian. It may be left out for a binary response.
        me_cov : mapping or DataFrame, optional
            Error variances, or a labelled covariance, for the covariates written as ``me(x)``.
        subset, missing, collinear
            As for `MixedMEModel.from_formula`.

        Returns
        -------
        GLMMEModel
        """
        family = None if family is None else read_family(family)
        design = build_design(
            formula,
            data,
            me_cov=me_cov,
            subset=subset,
            missing=missing,
            collinear=collinear,
            namespace=caller_namespace(),
            allow_binary_response=family is None or family.name == "binomial",
        )
        return cls._from_design(design, family)

    def _set_up(self, design: Design, family: Family | None) -> None:
        check_fixed_only(design, "GLMMEModel")
        for source in design.errors.sources:
            if source.by is not None:
                raise FormulaError(
                    f"The error of {source.name!r} is shared within {source.by!r}, but GLMMEModel "
                    "needs independent rows. Aggregate to one row for each group, or use "
                    "MixedMEModel for a continuous response."
                )
        self._adopt(design)
        self._family = _choose_family(family, design)

    def _document(self, fit: Any) -> Record:
        return {"design": dump_design(self._design), "family": self._family.name}

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any]) -> GLMMEModel:
        design = load_design(document["design"], namespace)
        return cls._from_design(design, read_family(document["family"]))

    def fit(
        self, method: str = "stefanski", *, cov_type: str | None = None, maxiter: int = 100
    ) -> GLMMEResults:
        """Estimate the coefficients.

        Parameters
        ----------
        method : {"stefanski", "auto", "stein", "quasi", "em", "naive", "corrected_score"}
            ``"auto"`` takes the one that holds for large errors too: ``"quasi"`` for a binomial
            response and ``"corrected_score"`` for the others. The default,
            ``"stefanski"`` removes the first-order bias, and suits small errors. ``"stein"``
            (regression calibration), ``"quasi"`` (quasi-likelihood) and ``"em"`` take the true
            covariates to be normal; of these ``"quasi"`` is consistent. ``"corrected_score"`` is
            consistent whatever their distribution, but does not exist for a binomial response.
            ``"naive"`` ignores the error.
        cov_type : {"sandwich", "plug_in", "information"}, optional
            The sandwich allows for the correction being estimated from the same data;
            ``"plug_in"`` treats it as known, as the thesis does. The default is ``"sandwich"``,
            or ``"information"`` for the naive method, which then equals statsmodels' GLM.
        maxiter : int, default 100
            The most Newton steps in each stage.

        Returns
        -------
        GLMMEResults

        Raises
        ------
        ErrorVarianceError
            If the error exceeds the variation in the data.
        FitError
            If the data are separated, or the estimate diverges.

        Warns
        -----
        LmmediagWarning
            If ``"stefanski"`` leaves enough bias to spoil its intervals.
        """
        check_choice("method", method, (*METHODS, "auto"))
        check_count("maxiter", maxiter)
        if cov_type is None:
            cov_type = "information" if method == "naive" else "sandwich"
        check_choice("cov_type", cov_type, ("sandwich", "plug_in", "information"))
        if method == "corrected_score" and self._family.name == "binomial":
            raise LmmediagError(
                "No corrected score exists for logistic regression (Stefanski 1989). Use "
                "method='stefanski' for a small error, or method='quasi' for a large one."
            )
        design = self._design
        problem = Problem(
            endog=design.endog,
            exog=design.exog,
            offset=np.zeros(len(design.endog)) if design.offset is None else design.offset,
            errors=ErrorModel() if method == "naive" else design.errors,
            names=design.names,
            family=self._family,
            method=method,
            maxiter=maxiter,
        )
        fit = _best_fit(problem) if method == "auto" else GlmFit(problem)
        results = GLMMEResults(
            self, fit, method=fit.problem.method, cov_type=cov_type, maxiter=maxiter
        )
        if results._bias_note:
            warn_at_caller(results._bias_note, LmmediagWarning)
        return results


GLMMEResults._model_class = GLMMEModel
