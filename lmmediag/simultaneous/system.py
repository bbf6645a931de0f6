"""A system of linear equations as arrays, and the well-scaled coordinates it is solved in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmediag.support.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class System:
    """YΓ − XB = (E, 0), written as ``values @ coefficients(θ)`` with values = (Y, X).

    There is one equation for each endogenous variable: the stochastic ones, then the identities.
    """

    values: FloatArray  # rows × variables, the endogenous ones first
    fixed: FloatArray  # variables × equations: (Γ; −B) with every free coefficient at zero
    variable: IntArray  # the variable that each coefficient multiplies
    equation: IntArray  # the equation that each coefficient is in, in increasing order

    @property
    def nobs(self) -> int:
        """Number of rows."""
        return len(self.values)

    @property
    def n_endog(self) -> int:
        """Number of endogenous variables."""
        return int(self.fixed.shape[1])

    @property
    def n_stochastic(self) -> int:
        """Number of equations with an error term."""
        return int(self.equation[-1]) + 1

    @cached_property
    def membership(self) -> FloatArray:
        """Coefficients × stochastic equations: 1 where the coefficient is in the equation."""
        return np.eye(self.n_stochastic)[self.equation]

    @property
    def sizes(self) -> IntArray:
        """Number of coefficients in each stochastic equation."""
        return np.bincount(self.equation)

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """Γ stacked on −B."""
        stacked = self.fixed.copy()
        stacked[self.variable, self.equation] -= theta
        return stacked

    def residuals(self, theta: FloatArray) -> FloatArray:
        """Structural residuals: rows × stochastic equations."""
        return self.values @ self.coefficients(theta)[:, : self.n_stochastic]

    def reduced_form(self, theta: FloatArray) -> FloatArray:
        """B Γ⁻¹: predetermined × endogenous variables."""
        stacked = self.coefficients(theta)
        return -np.linalg.solve(stacked[: self.n_endog].T, stacked[self.n_endog :].T).T

    def loglike(self, theta: FloatArray) -> float:
        """The full-information log-likelihood, maximized over Σ."""
        residuals = self.residuals(theta)
        n, g = residuals.shape
        jacobian = np.linalg.slogdet(self.coefficients(theta)[: self.n_endog])[1]
        spread = np.linalg.slogdet(residuals.T @ residuals / n)[1]
        return float(n * (jacobian - spread / 2 - g * (1 + np.log(2 * np.pi)) / 2))

    def take(self, rows: IntArray) -> System:
        """The same system on these rows."""
        return replace(self, values=self.values[rows])

    @cached_property
    def basis(self) -> FloatArray:
        """Variables × coefficients: combinations that are orthonormal within each equation."""
        basis = np.zeros((self.values.shape[1], len(self.variable)))
        for g in range(self.n_stochastic):
            own = np.flatnonzero(self.equation == g)
            triangle = np.linalg.qr(self.values[:, self.variable[own]], mode="r")
            basis[np.ix_(self.variable[own], own)] = np.linalg.inv(triangle)
        return basis

    @cached_property
    def regressors(self) -> FloatArray:
        """Rows × coefficients: the regressors in that basis."""
        return self.values @ self.basis

    @cached_property
    def instruments(self) -> FloatArray:
        """An orthonormal basis of the predetermined variables, which may be collinear."""
        columns = self.values[:, self.n_endog :]
        left, singular, _ = np.linalg.svd(
            columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny),
            full_matrices=False,
        )
        return left[:, singular > 1e-12]


class Coordinates:
    """Steps φ away from some θ, in the system's orthonormal basis.

    Every estimator depends on the data only through the cross-products of `rows`. In these
    coordinates forming them loses no digits, and leaving rows out is a subtraction.
    """

    def __init__(self, system: System, origin: FloatArray) -> None:
        self.system, self.origin = system, origin
        self.stacked = system.coefficients(origin)
        p, g = len(origin), system.n_stochastic
        self.z, self.e, self.x = slice(p), slice(p, p + g), slice(p + g, None)
        self.rows = np.hstack([system.regressors, system.residuals(origin), system.instruments])
        self.moments = self.rows.T @ self.rows

    def change(self, steps: FloatArray) -> FloatArray:
        """The change in θ that each step makes."""
        system = self.system
        same_equation = system.membership @ system.membership.T
        return steps @ (system.basis[system.variable] * same_equation).T

    def gamma(self, steps: FloatArray) -> FloatArray:
        """Γ after each step."""
        system, m = self.system, self.system.n_endog
        moved = (system.basis[:m] * steps[:, None, :]) @ np.eye(m)[system.equation]
        return self.stacked[:m] - moved

    def residual_map(self, steps: FloatArray) -> FloatArray:
        """For each step, the matrix that takes a row's regressors and residuals to its new ones."""
        member = self.system.membership
        kept = np.broadcast_to(np.eye(member.shape[1]), (len(steps), *2 * member.shape[1:]))
        return np.concatenate([-steps[:, :, None] * member, kept], axis=1)

    def products(self, moments: FloatArray, steps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Z'E and E'E after each step."""
        mapping = self.residual_map(steps)
        crossed = moments[:, : self.e.stop, : self.e.stop] @ mapping
        return crossed[:, self.z], mapping.transpose(0, 2, 1) @ crossed
