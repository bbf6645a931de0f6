"""Liu and ridge penalties with their data-driven defaults, and measures of collinearity."""

from dataclasses import dataclass, replace

import numpy as np

from lmmediag.exceptions import FitError
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.likelihood import Penalty
from lmmediag.support.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Shrinkage:
    """A request for a Liu or ridge fit. `value` is d or alpha; None asks for the default."""

    kind: str
    value: float | None
    standardize: bool


def constant_columns(exog: FloatArray) -> BoolArray:
    """Which columns are an intercept."""
    # Only columns that start out constant need a pass over all rows.
    constant = (exog[:64] == exog[0]).all(axis=0)
    for column in np.flatnonzero(constant):
        constant[column] = (exog[:, column] == exog[0, column]).all()
    return constant


def _column_scales(exog: FloatArray, standardize: bool) -> FloatArray:
    """What each coefficient is multiplied by before it is penalized."""
    if not standardize:
        return np.ones(exog.shape[1])
    constant = constant_columns(exog)
    if not constant.any():
        return np.sqrt(np.mean(exog**2, axis=0))
    return np.where(constant, 0.0, exog.std(axis=0, ddof=1))


def _default_value(kind: str, fit: Fit, to_penalized: FloatArray, beta: FloatArray) -> float:
    coefficients = to_penalized @ beta
    if kind == "ridge":  # Hoerl, Kennard and Baldwin (1975)
        return float(len(coefficients) * fit.scale / (coefficients @ coefficients))
    # Liu (1993), in terms of the inverse eigenvalues, which are the accurate ones here.
    inverses, axes = np.linalg.eigh(to_penalized @ fit.inverse @ to_penalized.T)
    shares = inverses / (1.0 + inverses)
    gain = fit.scale * (inverses @ shares) / np.sum((coefficients @ axes * shares) ** 2)
    return float(np.clip(1.0 - gain, 0.0, 1.0))


def choose_penalty(request: Shrinkage, fit: Fit, exog: FloatArray) -> tuple[Shrinkage, Penalty]:
    """The request with its value filled in from the unpenalized fit, and its penalty."""
    transform = fit.problem.transform
    scales = _column_scales(exog, request.standardize)
    to_penalized = (scales[:, None] * transform[:-1, :-1])[scales > 0]
    if not len(to_penalized):
        raise FitError("The model has no coefficient to shrink but the intercept. Use fit().")
    origin = np.linalg.solve(transform[:-1, :-1], transform[:-1, -1])
    value = request.value
    if value is None:
        value = _default_value(request.kind, fit, to_penalized, -fit.weights[:-1] - origin)
    matrix = to_penalized.T @ to_penalized
    liu = request.kind == "liu"
    penalty = Penalty(matrix, origin, value) if liu else Penalty(value * matrix, origin, 0.0)
    return replace(request, value=value), penalty


def _information_root(fit: Fit) -> FloatArray:
    """F with F'F = A for the caller's columns. Forming A itself would square its condition."""
    return np.linalg.cholesky(fit.information).T @ np.linalg.inv(fit.problem.transform[:-1, :-1])


def condition_number(fit: Fit) -> float:
    """The square root of A's largest eigenvalue over its smallest."""
    return float(np.linalg.cond(_information_root(fit))) if fit.problem.n_fixed else np.nan


def variance_inflation(fit: Fit, constant: BoolArray) -> FloatArray:
    """Each other coefficient's variance over what it would be beside the intercept alone."""
    root, to_caller = _information_root(fit), fit.problem.transform[:-1, :-1]
    intercept = np.linalg.qr(root[:, constant])[0]
    centred = root - intercept @ (intercept.T @ root)
    variances = np.sum(to_caller @ np.linalg.inv(fit.information) * to_caller, axis=1)
    return (variances * np.sum(centred**2, axis=0))[~constant]
