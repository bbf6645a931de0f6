"""The nonlinear errors-in-variables model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lmmediag.eiv.model import RegressionModel
from lmmediag.eiv.nonlinear.checks import check_solution, check_start, read_errors
from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.eiv.nonlinear.design import CurveDesign, curve_from_arrays, curve_from_formula
from lmmediag.eiv.nonlinear.estimator import CurveFit
from lmmediag.eiv.nonlinear.results import NonlinearMEResults
from lmmediag.eiv.nonlinear.saving import dump_curve, load_curve
from lmmediag.eiv.nonlinear.solver import MAXITER, solve
from lmmediag.exceptions import ConvergenceWarning, LmmediagWarning
from lmmediag.formula import caller_namespace
from lmmediag.storage.archive import Record
from lmmediag.support.arrays import IntArray
from lmmediag.support.options import check_choice, check_count, check_flags
from lmmediag.support.warn import warn_at_caller


class NonlinearMEModel(RegressionModel):
    """A curve through true values, with the response and covariates read with error.

    It is fitted by orthogonal distance regression. The true values lie on the curve exactly:
    there is no error in the equation.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The covariates, one to a column.
    func : callable
        ``func(x, beta)``, as odrpack takes it: `x` is the covariate, or has a row for each of
        several. Each case's value must depend on that case alone.
    start : mapping or sequence
        A first guess at each parameter, in the order of `beta`. Those of a sequence are named
        ``b0``, ``b1``, ...
    error_ratio : mapping or DataFrame, optional
        The error variances up to a common multiple, which is estimated, or a labelled covariance
        matrix. It must name the response; covariates that it does not name are exact. Unlabelled
        arrays are named ``y`` and ``x1``, ``x2``, ... With one numeric covariate, the default is
        equal variances, so that distances are perpendicular in the data's own units.
    me_cov : mapping or DataFrame, optional
        In place of `error_ratio`, when the variances themselves are known.
    missing : {"raise", "drop"}, default "raise"
        What to do with incomplete rows.

    Attributes
    ----------
    endog_names : str
        The name of the response.
    exog_names : list of str
        The covariates.

    Examples
    --------
    >>> from lmmediag import NonlinearMEModel, datasets
    >>> results = NonlinearMEModel.from_formula(
    ...     "wave_velocity ~ b1 + b2 * (exp(b3 * gas_saturation) - 1)^2",
    ...     datasets.load_ultrasonic(),
    ...     start={"b1": 1260, "b2": -50, "b3": -0.1},
    ... ).fit(bias_correction=True)
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        func: Callable[[Any, Any], Any],
        *,
        start: Any,
        error_ratio: Any = None,
        me_cov: Any = None,
        missing: str = "raise",
    ) -> None:
        self._set_up(curve_from_arrays(endog, exog, func, start, missing), error_ratio, me_cov)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        start: Any = None,
        error_ratio: Any = None,
        me_cov: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> NonlinearMEModel:
        """Build the model from a formula as R's nls takes it, and a data frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ a * exp(b * x)"``. The right side is arithmetic, with ``^`` a power.
        data : DataFrame
        start : mapping
            The name of each parameter, with a first guess at it.
        error_ratio, me_cov : mapping or DataFrame, optional
            The errors of the response and the covariates, as for the class.
        subset, missing
            As for `MixedMEModel.from_formula`.

        Returns
        -------
        NonlinearMEModel
        """
        design = curve_from_formula(formula, data, start, subset, missing, caller_namespace())
        return cls._from_design(design, error_ratio, me_cov)

    def _set_up(self, design: CurveDesign, error_ratio: Any, me_cov: Any) -> None:
        noisy, ratio, self._error_note = read_errors(design, error_ratio, me_cov)
        columns = tuple(design.covariates.values())
        self._adopt(design)
        self._curve = Curve(design.function, design.endog, columns, noisy, ratio)
        self._is_known = me_cov is not None
        check_start(design, self._curve)

    def _on_rows(self, rows: IntArray, start: Any = None) -> NonlinearMEModel:
        model = super()._on_rows(rows)
        model._design = replace(model._design, start=start)
        model._curve = self._curve.take(rows)
        check_start(model._design, model._curve)
        return model

    def _document(self, fit: CurveFit) -> Record:
        errors: Record = {"noisy": list(self._curve.noisy), "ratio": self._curve.ratio}
        errors |= {"note": self._error_note, "is_known": self._is_known}
        return {"curve": dump_curve(self._design, fit.solution.beta), "errors": errors}

    @classmethod
    def _from_document(cls, document: Record, namespace: Mapping[str, Any]) -> NonlinearMEModel:
        model, design, errors = (
            cls.__new__(cls),
            load_curve(document["curve"], namespace),
            document["errors"],
        )
        model._adopt(design)
        columns, noisy = tuple(design.covariates.values()), tuple(errors["noisy"])
        model._curve = Curve(design.function, design.endog, columns, noisy, errors["ratio"])
        model._error_note, model._is_known = errors["note"], errors["is_known"]
        return model

    def fit(
        self,
        *,
        cov_type: str = "information",
        maxiter: int = MAXITER,
        bias_correction: bool = False,
    ) -> NonlinearMEResults:
        """Minimize the weighted sum of squared distances from the curve.

        Parameters
        ----------
        cov_type : {"information", "sandwich"}, default "information"
            ODRPACK's standard errors, or those from the scores and the full Hessian, which do not
            assume that the errors are small or of constant variance.
        maxiter : int, default 200
            The most iterations that ODRPACK may take.
        bias_correction : bool, default False
            Whether to remove the bias that arises where the curve bends within the reach of the
            errors, in one step (Amemiya and Fuller 1988).

        Returns
        -------
        NonlinearMEResults

        Raises
        ------
        FitError
            If the data do not determine the parameters, or the curve has no derivative.

        Warns
        -----
        ConvergenceWarning
            If the search did not end at a minimum.
        LmmediagWarning
            If that bias is left in, and is large enough to spoil the intervals.
        """
        check_choice("cov_type", cov_type, ("information", "sandwich"))
        check_count("maxiter", maxiter)
        check_flags(bias_correction=bias_correction)
        solution = solve(self._curve, self._design.start, maxiter)
        check_solution(self._design, solution)
        if not solution.converged:
            warn_at_caller(
                "The search did not reach a minimum. Try other start values or a larger maxiter, "
                "and check that the curve is smooth and can follow the data.",
                ConvergenceWarning,
            )
        fit = CurveFit(solution, self._is_known, bool(bias_correction))
        results = NonlinearMEResults(
            self, fit, cov_type=cov_type, maxiter=maxiter, bias_correction=bias_correction
        )
        if results._bias_note:
            warn_at_caller(results._bias_note, LmmediagWarning)
        return results


NonlinearMEResults._model_class = NonlinearMEModel
