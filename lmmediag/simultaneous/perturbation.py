"""Derivatives of the FIML score under each perturbation, with Σ held at its estimate.

Each function returns Δ, with a row for each perturbation and a column for each coefficient of the
system's basis.
"""

import numpy as np

from lmmediag.simultaneous.fitting import SystemFit
from lmmediag.support.arrays import FloatArray, IntArray


def _inverse_gamma(fit: SystemFit) -> FloatArray:
    return np.linalg.inv(fit.at.stacked[: fit.system.n_endog])


def _feedback(fit: SystemFit) -> FloatArray:
    """Equations × coefficients: how an equation's error reaches each regressor."""
    return _inverse_gamma(fit) @ fit.system.basis[: fit.system.n_endog]


def _pull(fit: SystemFit) -> FloatArray:
    """EΣ⁻¹, with a column for each coefficient."""
    return (fit.residuals @ fit.weights)[:, fit.system.equation]


def information(fit: SystemFit) -> FloatArray:
    """Observed information."""
    feedback = _feedback(fit)[fit.system.equation]
    products = fit.at.moments[fit.at.z, fit.at.z]
    return products * fit.by_coefficient(fit.weights) + fit.system.nobs * feedback * feedback.T


def case_weights(fit: SystemFit) -> FloatArray:
    """Each row's score."""
    return fit.system.regressors * _pull(fit) - np.diag(_feedback(fit)[fit.system.equation])


def column(fit: SystemFit, variable: int) -> FloatArray:
    """One variable moved in each row: by its reduced-form error's SD, or else by its own."""
    system = fit.system
    values = system.values[:, variable]
    if variable < system.n_endog:
        values = values - fit.solved[:, variable]
    reach = (fit.at.stacked[variable, : system.n_stochastic] @ fit.weights)[system.equation]
    return values.std(ddof=1) * (system.basis[variable] * _pull(fit) + system.regressors * reach)


def structure(fit: SystemFit) -> tuple[FloatArray, IntArray, IntArray]:
    """Each fixed entry of Γ and B moved by 1: Δ, and each entry's variable and equation."""
    system, m = fit.system, fit.system.n_endog
    is_fixed = np.ones(system.fixed.shape, dtype=bool)
    is_fixed[system.variable, system.equation] = False
    equation, variable = np.nonzero(is_fixed.T)
    weights = np.zeros((m, len(fit.theta)))
    weights[: system.n_stochastic] = fit.weights[:, system.equation]
    delta = (system.values.T @ system.regressors)[variable] * weights[equation]
    in_gamma = variable < m
    delta[in_gamma] += (
        system.nobs
        * _inverse_gamma(fit)[system.equation].T[variable[in_gamma]]
        * _feedback(fit)[equation[in_gamma]]
    )
    return np.where(in_gamma[:, None], delta, -delta), variable, equation
