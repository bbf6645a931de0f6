"""Read a curve's error covariance, and refuse a curve that cannot be fitted."""

from typing import Any

import numpy as np

from lmmediag.eiv.nonlinear.curve import Curve
from lmmediag.eiv.nonlinear.design import CurveDesign
from lmmediag.eiv.nonlinear.estimator import undetermined
from lmmediag.eiv.nonlinear.expansion import is_positive_definite
from lmmediag.eiv.nonlinear.solver import Solution
from lmmediag.exceptions import DataError, FitError, FormulaError, LmmediagError
from lmmediag.formula.errors.me_cov import covariance_block, covariance_labels
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import count, listing, suggestion, where


def read_errors(
    design: CurveDesign, error_ratio: Any, me_cov: Any
) -> tuple[tuple[int, ...], FloatArray, str]:
    """The covariates with error, T over the response and those, and where T came from."""
    names = [design.endog_name, *map(str, design.covariates)]
    kinds = [values.dtype.kind for values in (design.endog, *design.covariates.values())]
    numeric = [name for name, kind in zip(names, kinds) if kind == "f"]
    if len(set(names)) < len(names):
        raise DataError(f"endog and a column of exog are both named {names[0]!r}. Rename one.")
    given, what = (error_ratio, "error_ratio") if me_cov is None else (me_cov, "me_cov")
    note = "Error variances are the ratios given, times the estimated scale."
    if me_cov is not None:
        if error_ratio is not None:
            raise LmmediagError("Give error_ratio or me_cov, not both.")
        note = "The error variances were given as known."
    elif error_ratio is None:
        given = dict.fromkeys(numeric, 1)
        note = "No error_ratio was given, so the error variances are equal in the data's units."
        if len(numeric) > 2:
            raise LmmediagError(
                f"With several covariates, say which have error: error_ratio={given} for equal "
                "variances in all. Those left out are exact."
            )
    labels = covariance_labels(given, what)
    for label in labels:
        if str(label) not in numeric:
            raise DataError(
                f"{what} names {label!r}, which is neither the response nor a numeric covariate "
                f"of the curve.{suggestion(label, numeric)} Those are {listing(numeric, 20)}."
            )
    positions = [names.index(str(label)) for label in labels]
    ratio = np.zeros((len(names), len(names)))
    ratio[np.ix_(positions, positions)] = covariance_block(given, labels, what)
    if not ratio[0, 0]:
        raise DataError(
            f"{what} must give the response {names[0]!r} a positive variance. If it is exact, "
            "solve the curve for a covariate and make that the response."
        )
    noisy = np.flatnonzero(ratio.diagonal())
    ratio = ratio[np.ix_(noisy, noisy)]
    if not is_positive_definite(ratio, ratio.diagonal(), 1e-10):
        raise DataError(f"{what} makes some errors perfectly correlated. Lower the covariances.")
    return tuple(int(column) - 1 for column in noisy[1:]), ratio, note


def _point(design: CurveDesign, beta: FloatArray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(design.names, beta))


def check_start(design: CurveDesign, curve: Curve) -> None:
    """There must be rows enough, and the curve must have a value in each that is its alone."""
    n, p = curve.nobs, len(design.start)
    if n <= p:
        raise DataError(
            f"Too few rows: {count(n, 'row')} for {count(p, 'parameter')}, and at least {p + 1} "
            "are needed. Use more rows or a simpler curve."
        )
    if np.ptp(curve.response) == 0:
        raise DataError(f"The response {design.endog_name!r} is constant. Check the column.")
    for column in curve.noisy:
        if np.ptp(curve.columns[column]) == 0:
            raise DataError(
                f"The covariate {list(design.covariates)[column]!r} is constant, so it cannot have "
                "been read with error. Check the column, or leave it out of error_ratio or me_cov."
            )
    values = curve.values(design.start, curve.no_shift())
    if not np.isfinite(values).all():
        raise DataError(
            f"The curve is not finite in {where(~np.isfinite(values), design.index)} at "
            f"{_point(design, design.start)}. Change start, or leave out rows that are outside "
            "the curve's domain."
        )
    # Away from the start too, where a parameter of zero could hide the dependence.
    beta = design.start + 0.01 * (design.start == 0)
    whole = curve.values(beta, curve.no_shift())
    for rows in (np.arange(n // 2), np.arange(n // 2, n)):
        part = curve.take(rows)
        try:
            alone = part.values(beta, part.no_shift())
        except FormulaError:
            alone = np.full(len(rows), np.inf)
        if not np.allclose(alone, whole[rows], 1e-9, 1e-9 * curve.spread, equal_nan=True):
            raise FormulaError(
                f"In {design.function.what}, a row's value depends on other rows, as through "
                "mean() or an array that is not a covariate. Write a summary as a number, and "
                "pass anything else as a column."
            )


def check_solution(design: CurveDesign, solution: Solution) -> None:
    """The curve must have derivatives where the search ended, and they must have full rank."""
    rough = ~solution.expansion.smooth
    if rough.any():
        raise FitError(
            f"The curve has no derivative in {where(rough, design.index)} at "
            f"{_point(design, solution.beta)}: it jumps there, or is at the edge of its domain. "
            "Change start, leave those rows out, or leave an exact covariate out of error_ratio."
        )
    flat = [design.names[j] for j in undetermined(solution)]
    if flat:
        effect = "it does" if len(flat) == 1 else "changing them together does"
        raise FitError(
            f"The data do not determine {listing(flat)}: at {_point(design, solution.beta)}, "
            f"{effect} not move the curve. Remove a redundant parameter, or try other start "
            "values."
        )
