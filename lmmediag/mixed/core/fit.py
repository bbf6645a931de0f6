"""A fitted model in standardized units, and the matrices that its diagnostics share."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.operators import Operator, Spread, between_precisions, precision
from lmmediag.mixed.core.algebra.sums import Factor
from lmmediag.mixed.core.likelihood import Evaluation
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.solvers.descent import Solution
from lmmediag.mixed.core.solvers.solve import Settings
from lmmediag.support.arrays import FloatArray

_PANELS_IN_DIAGNOSTICS = 12


@dataclass(frozen=True, eq=False)
class Fit:
    """One data set at its estimates. Everything derived is computed when first asked for."""

    problem: Problem
    settings: Settings
    theta: FloatArray
    state: Evaluation  # without the leading axis
    converged: bool = True
    iterations: int = 0

    @classmethod
    def from_solution(cls, problem: Problem, settings: Settings, solution: Solution) -> Fit:
        """The first data set of a solution."""
        outcome = bool(solution.converged[0]), int(solution.iterations[0])
        return cls(problem, settings, solution.theta[0], solution.state.member(0), *outcome)

    @classmethod
    def at(cls, problem: Problem, settings: Settings, theta: FloatArray) -> Fit:
        """The fit with the variance ratios held at θ."""
        state = settings.criterion(problem).evaluate(theta[None, :])
        return cls(problem, settings, theta, state.member(0))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def weights(self) -> FloatArray:
        """(−β, 1)."""
        return self.state.weights

    @property
    def freedom(self) -> int:
        """The divisor that turns Q into σ²."""
        return self.problem.nobs - self.problem.n_fixed * self.settings.reml

    @property
    def scale(self) -> float:
        """σ²."""
        return float(self.state.quadratic / self.freedom)

    @property
    def mean_square(self) -> float:
        """s² = Q/(n − p)."""
        return float(self.state.quadratic / (self.problem.nobs - self.problem.n_fixed))

    @cached_property
    def gamma(self) -> FloatArray:
        """Γ, by slot."""
        return self.problem.components.matrix(self.theta)

    @cached_property
    def is_singular(self) -> bool:
        """Whether Γ is on its boundary."""
        return bool(self.problem.components.singular_blocks(self.theta))

    @property
    def information(self) -> FloatArray:
        """A."""
        return self.state.corrected[:-1, :-1]

    @property
    def penalty_matrix(self) -> FloatArray | float:
        """What a Liu or ridge fit adds to A."""
        return 0.0 if self.settings.penalty is None else self.settings.penalty.matrix

    @cached_property
    def penalized(self) -> FloatArray:
        """The matrix that takes A's place in the diagnostics."""
        return self.information + self.penalty_matrix

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverse of `penalized`."""
        return np.linalg.inv(self.penalized)

    @cached_property
    def recentre(self) -> FloatArray:
        """The matrix that turns Z = [X y] into [X r]."""
        matrix = np.eye(len(self.weights))
        matrix[:, -1] = self.weights
        return matrix

    def recentred(self, products: FloatArray) -> FloatArray:
        """Cross-products of [X y] as those of [X r]."""
        return self.recentre.T @ products @ self.recentre

    @cached_property
    def factor(self) -> Factor:
        """The elimination at the estimates."""
        return self.problem.sums.factor(self.gamma[None])

    @cached_property
    def effects(self) -> FloatArray:
        """b."""
        return self.factor.effects(self.weights[None])[0]

    @cached_property
    def marginal_residuals(self) -> FloatArray:
        """r = y − Xβ."""
        return self.problem.columns @ self.weights

    @cached_property
    def residuals(self) -> FloatArray:
        """v = Cr."""
        return self.marginal_residuals - self.problem.layout.design @ self.effects

    @cached_property
    def covariance(self) -> Covariance:
        """P and T at the estimates."""
        self.problem.space.require_panels(_PANELS_IN_DIAGNOSTICS, "Computing diagnostics")
        return Covariance(self.problem.space, self.gamma)

    @cached_property
    def precision(self) -> Operator:
        """C."""
        return precision(self.covariance)

    @cached_property
    def projected(self) -> FloatArray:
        """U'[X r]."""
        return self.problem.sums.projected @ self.recentre

    @cached_property
    def whitened(self) -> FloatArray:
        """C[X r], whose last column is v."""
        columns = self.problem.columns @ self.recentre
        columns -= self.problem.layout.design @ self.covariance.effects(self.projected)
        return columns

    @cached_property
    def loadings(self) -> FloatArray:
        """The error's loadings on [X r]."""
        return self.recentred(self.problem.noise.loadings())

    @cached_property
    def noise(self) -> Spread:
        """N, the covariance that measurement error adds to the residuals."""
        return self.problem.noise.spread(self.loadings[:, -1, -1])

    @cached_property
    def noise_parts(self) -> list[Spread]:
        """Each N_u."""
        return [self.problem.noise.spread(unit) for unit in np.eye(self.problem.noise.n_parts)]

    @cached_property
    def whitened_noise(self) -> Operator:
        """CNC."""
        return between_precisions(self.covariance, self.noise)

    @cached_property
    def whitened_noise_parts(self) -> list[Operator]:
        """Each C N_u C."""
        return [between_precisions(self.covariance, part) for part in self.noise_parts]

    @property
    def variance_directions(self) -> list[Spread]:
        """∂V/∂θ for each parameter."""
        return [Spread(0.0, direction) for direction in self.problem.components.directions]
