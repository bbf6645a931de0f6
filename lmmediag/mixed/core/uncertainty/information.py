"""The score, information and covariance of all parameters: β, σ² and the square root of Γ.

In those coordinates a singular Γ is a stationary point, so it needs no special treatment.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from lmmediag.mixed.core.algebra.operators import (
    Operator,
    Spread,
    before_precision,
    between_precisions,
)
from lmmediag.mixed.core.curvature import Curvature, curvature
from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.problem import Problem
from lmmediag.mixed.core.solvers.descent import natural_scale
from lmmediag.mixed.core.uncertainty.estimated_variances import estimated_error_excess
from lmmediag.mixed.core.uncertainty.sandwich import coefficient_covariance, known_error_excess
from lmmediag.support.arrays import FloatArray

_DIFFERENCE = 1e-4


def inverse_information(information: FloatArray) -> FloatArray:
    """Its inverse, whatever the units, with no variance in directions that it cannot see."""
    units = np.sqrt(np.abs(information.diagonal())) + 1e-150
    scales = np.outer(units, units)
    return np.linalg.pinv(information / scales, 1e-10, hermitian=True) / scales


class Uncertainty:
    """Second-order quantities at a fit. *Variance parameters* are σ² and the root of Γ."""

    def __init__(self, fit: Fit, cov_type: str) -> None:
        self.fit, self.cov_type = fit, cov_type
        components = fit.problem.components
        root = components.root(fit.theta)
        self._free = np.eye(components.size)  # columns: the moves of the root that are not held
        if fit.settings.identified is not None:
            axes, sizes, _ = np.linalg.svd(fit.settings.identified.T)
            self._free = axes[:, sizes > 1e-8]
        self.jacobian = components.root_jacobian(root) @ self._free
        self.point = np.concatenate([[fit.scale], root @ self._free])
        root_scale = np.sqrt(natural_scale(components, fit.state.traces[None])[0] @ self._free**2)
        self._steps = _DIFFERENCE * np.concatenate([[fit.scale], root_scale])

    def score(self, problem: Problem, point: FloatArray) -> FloatArray:
        """The gradient of l* for a problem, at the fitted β and these variance parameters."""
        components, root = problem.components, self._free @ point[1:]
        return self._score(
            problem, point[0], components.square(root), components.root_jacobian(root) @ self._free
        )

    def _score(
        self, problem: Problem, scale: float, theta: FloatArray, jacobian: FloatArray
    ) -> FloatArray:
        fit, components = self.fit, problem.components
        criterion = fit.settings.criterion(problem)
        factor = problem.sums.factor(components.matrix(theta)[None])
        corrected = criterion.correct(factor)
        inverse = np.linalg.inv(corrected[:, :-1, :-1]) if fit.settings.reml else corrected
        columns = criterion.columns(fit.weights[None], np.array([scale]), inverse)
        gradient = criterion.gradient(factor, columns)[1][0]
        moments = corrected[0] @ fit.weights
        in_scale = (moments @ fit.weights / scale - fit.freedom) / (2 * scale)
        in_root = -0.5 * gradient @ jacobian
        return np.concatenate([moments[:-1] / scale, [in_scale], in_root])

    def score_shift(self, error_covariance: FloatArray) -> FloatArray:
        """How the score changes when the errors' covariance is replaced by this one."""
        problem = self.fit.problem
        changed = problem.with_error_covariance(error_covariance)
        return self.score(changed, self.point) - self.score(problem, self.point)

    def differences(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Central differences of a function of the variance parameters, along the first axis."""
        return np.array(
            [
                (function(self.point + move) - function(self.point - move)) / (2 * step)
                for step, move in zip(self._steps, np.diag(self._steps))
            ]
        )

    @cached_property
    def _curvature(self) -> Curvature | None:
        """None where it would not be exact: under error, unless U'CU is small or by groups."""
        fit, problem = self.fit, self.fit.problem
        is_whole = problem.sums.has_exact_curvature
        if not problem.components.size or (problem.noise.n_parts and not is_whole):
            return None
        criterion = fit.settings.criterion(problem)
        columns = criterion.columns(fit.weights[None], np.array([fit.scale]), fit.inverse[None])
        traces = None if is_whole else criterion.trace_products(fit.factor)
        loadings, part_sums = problem.noise.loadings()[None], criterion.part_sums(fit.factor)
        return curvature(problem, fit.factor, columns, loadings, part_sums, traces)

    def _variance_rows(self, found: Curvature) -> FloatArray:
        """The information's rows for σ² and the root, from the derivatives in θ."""
        fit, components, scale = self.fit, self.fit.problem.components, self.fit.scale
        moved = self.jacobian.T @ (found.falls[0] @ fit.weights) / scale
        along = moved @ fit.weights / (2 * scale)
        moves = components.matrix(self._free.T)
        slope = components.matrix(fit.state.gradient * (1.0 + components.is_variance) / 2)
        corner = self.jacobian.T @ found.corner[0] @ self.jacobian / 2
        corner += np.einsum("aij,bji->ab", slope @ moves, moves)
        first = np.concatenate(
            [np.zeros(fit.problem.n_fixed), [fit.freedom / (2 * scale**2)], along]
        )
        return np.vstack([first, np.column_stack([moved[:, :-1], along, corner])])

    @cached_property
    def information(self) -> FloatArray:
        """The observed information."""
        fit, n_fixed = self.fit, self.fit.problem.n_fixed
        if self._curvature is None:
            rows = -self.differences(lambda point: self.score(fit.problem, point))
        else:
            rows = self._variance_rows(self._curvature)
        cross, corner = rows[:, :n_fixed], rows[:, n_fixed:]
        return np.block([[fit.information / fit.scale, cross.T], [cross, (corner + corner.T) / 2]])

    @cached_property
    def variance_covariance(self) -> FloatArray:
        """The covariance of the variance parameters."""
        fit, n_fixed = self.fit, self.fit.problem.n_fixed
        inverse = inverse_information(self.information)
        if self.cov_type == "sandwich" and fit.problem.noise.n_parts:
            inverse = (
                inverse + inverse @ self._score_excess(self.jacobian, self.information) @ inverse
            )
        return inverse[n_fixed:, n_fixed:]

    def inflation(self, gradient: FloatArray) -> tuple[float, float]:
        """What the error multiplies a function's variance by, and that variance without it.

        `gradient` is in σ² and θ. The expected information in θ holds for a variance at zero too.
        """
        from scipy.linalg import block_diag

        fit, n_fixed = self.fit, self.fit.problem.n_fixed
        products = fit.settings.criterion(fit.problem).trace_products(fit.factor)[0]
        side = fit.state.traces[None] / fit.scale
        corner = np.block([[fit.problem.nobs / fit.scale**2, side], [side.T, products]]) / 2
        information = block_diag(fit.information / fit.scale, corner)
        excess = self._score_excess(np.eye(len(products)), information)[n_fixed:, n_fixed:]
        solved = inverse_information(corner) @ gradient
        variance = float(solved @ gradient)
        return float(1 + solved @ excess @ solved / variance), variance

    def variance_of(self, gradient: FloatArray) -> float:
        """The variance of a function with this gradient in σ² and θ, with any boundary held."""
        gradient = np.append(gradient[0], gradient[1:] @ self.jacobian)
        return float(abs(gradient @ self.variance_covariance @ gradient))

    def _score_excess(self, jacobian: FloatArray, information: FloatArray) -> FloatArray:
        """The variance of the score beyond the information, from the moments of normal errors."""
        fit, problem = self.fit, self.fit.problem
        problem.space.require_panels(30 * len(self.point), "Standard errors of the variances")
        scale, covariance = fit.scale, fit.covariance
        # The score for a variance parameter is r'CWCr/2σ⁴, where W is the derivative of σ²V.
        slopes = [Spread(0.0, scale * problem.components.matrix(j)) for j in jacobian.T]
        whitened = [fit.precision, *(between_precisions(covariance, slope) for slope in slopes)]
        noise = Operator.of(problem.space, fit.noise)
        with_noise = [operator @ noise for operator in whitened]
        factors = [Operator(problem.space, 1.0, ())]
        factors += [before_precision(covariance, slope) for slope in slopes]
        corner = np.zeros((len(whitened), len(whitened)))
        for j, k in combinations_with_replacement(range(len(whitened)), 2):
            mixed = (factors[k] @ noise @ whitened[j]).trace()
            pure = (with_noise[j] @ with_noise[k]).trace()
            corner[j, k] = corner[k, j] = (2 * scale * mixed + pure) / (2 * scale**4)

        cross = np.zeros((len(whitened), problem.n_fixed))
        for channel in problem.noise.channels:
            link = Operator.of(problem.space, problem.noise.covariance_with(channel, fit.weights))
            traces = [
                scale * (link @ alone).trace() + (link @ both @ fit.precision).trace()
                for alone, both in zip(whitened, with_noise)
            ]
            cross += np.outer(traces, channel.direction[:-1]) / scale**3
        excess = np.block([[known_error_excess(fit) / scale**2, cross.T], [cross, corner]])

        def shift(move: FloatArray) -> FloatArray:
            changed = problem.with_error_covariance(problem.errors.covariance + move)
            after, before = (self._score(p, scale, fit.theta, jacobian) for p in (changed, problem))
            return after - before

        def multipliers() -> FloatArray:
            forms = [each.apply(fit.marginal_residuals) / (2 * scale**2) for each in whitened]
            return np.column_stack([fit.whitened[:, :-1] / scale, *forms])

        return excess + estimated_error_excess(fit, information + excess, shift, multipliers)

    @cached_property
    def covariance_slopes(self) -> FloatArray:
        """The derivatives of the coefficients' covariance in the variance parameters."""
        fit = self.fit
        is_plain = self.cov_type == "information" or not fit.problem.noise.n_parts
        if is_plain and self._curvature is not None:
            falls = np.tensordot(self.jacobian.T, self._curvature.falls[0, :, :-1, :-1], 1)
            return np.concatenate(
                [fit.inverse[None], fit.scale * fit.inverse @ falls @ fit.inverse]
            )

        def covariance_at(point: FloatArray) -> FloatArray:
            moved = Fit.at(
                fit.problem, fit.settings, fit.problem.components.square(self._free @ point[1:])
            )
            state = moved.state._replace(weights=fit.weights, quadratic=point[0] * fit.freedom)
            return coefficient_covariance(replace(moved, state=state), self.cov_type)

        return self.differences(covariance_at)
