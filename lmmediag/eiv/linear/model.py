"""The linear errors-in-variables model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lmmediag.eiv.fitting import Fit
from lmmediag.eiv.linear.errors import row_errors, unstated_in
from lmmediag.eiv.linear.estimator import LinearFit
from lmmediag.eiv.linear.results import LinearMEResults
from lmmediag.eiv.linear.uneven import RowErrors, UnevenFit
from lmmediag.eiv.model import RegressionModel, check_fixed_only
from lmmediag.formula import Design, build_design, caller_namespace, design_from_arrays
from lmmediag.storage.archive import Record
from lmmediag.storage.design import dump_design, load_design
from lmmediag.support.arrays import IntArray
from lmmediag.support.options import check_choice


class LinearMEModel(RegressionModel):
    """A linear relation among true values, with the response and covariates read with error.

    The true values obey the relation exactly: there is no error in the equation. With one
    covariate this is Deming regression, as used to compare two methods of measurement, and with
    equal variances it is orthogonal regression (total least squares). If the response also varies
    for reasons other than measurement, use `MixedMEModel` with no random term.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The covariates. No intercept is added.
    error_ratio : mapping or DataFrame, optional
        The error variances up to a common multiple, which is estimated, or a labelled covariance
        matrix. It must name the response; covariates that it does not name are exact. Unlabelled
        arrays are named ``y`` and ``const``, ``x1``, ``x2``, ... as in statsmodels.
    me_cov : mapping or DataFrame, optional
        The same, when the variances themselves are known. Give this or `error_ratio`. In either
        mapping, a variance that differs by row is a column's name or a value for each row.
    proportional : bool, default False
        Whether each error's standard deviation is in proportion to the true value, as in many
        assays. The variances given are then squared coefficients of variation.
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
    >>> from lmmediag import LinearMEModel, datasets
    >>> ratio = {"mile_time": 1, "quarter_mile_time": 1}
    >>> data = datasets.load_health_club()
    >>> model = LinearMEModel.from_formula("mile_time ~ quarter_mile_time", data, error_ratio=ratio)
    >>> results = model.fit()
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        error_ratio: Any = None,
        me_cov: Any = None,
        proportional: bool = False,
        missing: str = "raise",
    ) -> None:
        self._set_up(
            design_from_arrays(endog, exog, missing=missing), error_ratio, me_cov, proportional
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        error_ratio: Any = None,
        me_cov: Any = None,
        proportional: bool = False,
        subset: Any = None,
        missing: str = "drop",
        collinear: str = "raise",
    ) -> LinearMEModel:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + x2 + C(site)"``. With `me_cov`, a covariate's variance may be
            stated in the formula instead, as in ``me(x1, var=0.5)`` or ``me(replicates(a, b))``.
        data : DataFrame
        error_ratio, me_cov, proportional
            As for the class.
        subset, missing, collinear
            As for `MixedMEModel.from_formula`.

        Returns
        -------
        LinearMEModel
        """
        design = build_design(
            formula,
            data,
            me_cov=unstated_in(formula),
            subset=subset,
            missing=missing,
            collinear=collinear,
            namespace=caller_namespace(),
        )
        return cls._from_design(design, error_ratio, me_cov, proportional)

    def _set_up(self, design: Design, error_ratio: Any, me_cov: Any, proportional: Any) -> None:
        check_fixed_only(design, "LinearMEModel")
        self._adopt(design)
        self._errors = row_errors(design, error_ratio, me_cov, proportional)

    def _on_rows(self, rows: IntArray) -> LinearMEModel:
        model = super()._on_rows(rows)
        kept = [*map(self._design.names.index, model.exog_names), -1]
        scales = self._errors.scales
        if scales is not None:
            scales = (scales[rows] if len(scales) > 1 else scales)[:, kept]
        covariance = self._errors.covariance[kept][:, kept]
        model._errors = replace(self._errors, covariance=covariance, scales=scales)
        return model

    def _document(self, fit: Any) -> Record:
        return {"design": dump_design(self._design), "errors": dict(vars(self._errors))}

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any]) -> LinearMEModel:
        model = cls.__new__(cls)
        model._adopt(load_design(document["design"], namespace))
        model._errors = RowErrors(**document["errors"])
        return model

    def fit(self, *, cov_type: str | None = None) -> LinearMEResults:
        """Fit by maximum likelihood.

        Parameters
        ----------
        cov_type : {"sandwich", "jackknife", "information"}, optional
            Standard errors from the influence functions, from leaving out each row, or from normal
            theory (Fuller 1987). All allow for the error in the covariates. The default is the
            sandwich, or the jackknife where the errors differ by row; each of its deletions is
            then one step from the fit.

        Returns
        -------
        LinearMEResults

        Raises
        ------
        FitError
            If the best-fitting relation is vertical or not unique, or the data fit exactly.
        """
        design, errors = self._design, self._errors
        is_even = errors.scales is not None and len(errors.scales) == 1
        if cov_type is None:
            cov_type = "sandwich" if is_even else "jackknife"
        check_choice("cov_type", cov_type, ("sandwich", "jackknife", "information"))
        data = design.endog, design.exog, design.offset
        fit: Fit
        if is_even:
            fit = LinearFit(*data, errors.covariance, errors.is_known)
        else:
            fit = UnevenFit(*data, errors)
        return LinearMEResults(self, fit, cov_type=cov_type)


LinearMEResults._model_class = LinearMEModel
