"""Degrees of freedom for the coefficients, which allow for the variances having been estimated."""

from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.fit import Fit
from lmmediag.mixed.core.uncertainty.information import Uncertainty, inverse_information
from lmmediag.support.arrays import FloatArray


class SmallSample(NamedTuple):
    """How the standardized coefficients' covariance depends on the variance parameters."""

    covariance: FloatArray
    slopes: FloatArray  # its derivatives, in σ² and then the parameters of Γ
    spread: FloatArray  # the covariance of those parameters
    jacobian: FloatArray  # ∂θ/∂(the parameters of Γ)
    widening: FloatArray | None = None  # what Kenward and Roger add to the covariance

    def row_df(
        self,
        contrasts: FloatArray,
        others: FloatArray | float = 0.0,
        slopes: FloatArray | float = 0.0,
    ) -> FloatArray:
        """Satterthwaite's, for each row alone. Its variance may have `others`, with `slopes`."""
        variances, *own = (
            np.einsum("ij,ij->i", contrasts @ matrix, contrasts)
            for matrix in (self.covariance, *self.slopes)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = (np.column_stack(own) + slopes) / (variances + others)[:, None]
            df = 2.0 / np.einsum("ia,ia->i", relative @ self.spread, relative)
        return np.where(variances + others == 0, np.inf, df)

    def joint(self, contrasts: FloatArray) -> tuple[float, float]:
        """The denominator degrees of freedom of F, and the factor that multiplies F."""
        if len(contrasts) == 1:
            return float(self.row_df(contrasts)[0]), 1.0
        if self.widening is None:
            return self._pooled(contrasts), 1.0
        return self._matched(contrasts)

    def _pooled(self, contrasts: FloatArray) -> float:
        """Rotate to independence and match the mean of F (Fai and Cornelius 1996), as lmerTest."""
        each = self.row_df(
            np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1].T @ contrasts
        )
        if np.ptp(each) < 1e-8:
            return float(each.mean())
        if (each <= 2).any():
            return 2.0
        mean = np.sum(each / (each - 2))
        return float(2 * mean / (mean - len(each)))

    def _matched(self, contrasts: FloatArray) -> tuple[float, float]:
        """Match the mean and variance of a scaled F, by Kenward and Roger's method."""
        size, contrasts = len(contrasts), np.linalg.qr(contrasts.T)[0].T
        moves = np.linalg.solve(
            contrasts @ self.covariance @ contrasts.T, contrasts @ self.slopes @ contrasts.T
        )
        traces = np.einsum("aii->a", moves)
        first, second = traces @ self.spread @ traces, np.einsum("aij,bji->ab", moves, moves)
        second = np.vdot(self.spread, second)
        both = (first + 6 * second) / (2 * size)
        g = ((size + 1) * first - (size + 4) * second) / ((size + 2) * second)
        c1, c2, c3 = np.array([g, size - g, size + 2 - g]) / (3 * size + 2 * (1 - g))
        inverse_mean = 1 - second / size
        if abs(inverse_mean) < 1e-9:  # an exact F with 2 df, whose mean is infinite
            return 2.0, 1.0
        rho = (inverse_mean / (1 - c2 * both)) ** 2 * (1 + c1 * both) / (size * (1 - c3 * both))
        df = 4 + (size + 2) / (size * rho - 1)
        return float(df), float(df * inverse_mean / (df - 2))


def satterthwaite(uncertainty: Uncertainty, covariance: FloatArray) -> SmallSample:
    """From the observed information, or its sandwich."""
    spread = uncertainty.variance_covariance
    return SmallSample(covariance, uncertainty.covariance_slopes, spread, uncertainty.jacobian)


def kenward_roger(uncertainty: Uncertainty, covariance: FloatArray) -> SmallSample:
    """From the expected information, as in pbkrtest; under error, from the sandwich."""
    fit = uncertainty.fit
    inverse, (moved, twice) = fit.inverse, _moved_information(fit)
    excess = twice - moved[:, None] @ np.linalg.inv(fit.state.cross_products[:-1, :-1]) @ moved
    if fit.problem.noise.n_parts:
        plain = satterthwaite(uncertainty, covariance)
    else:
        slopes = np.concatenate([inverse[None], fit.scale * inverse @ moved @ inverse])
        corner = fit.settings.criterion(fit.problem).trace_products(fit.factor)[0]
        corner -= np.einsum("ij,abji->ab", inverse, twice + excess)
        side = (fit.state.traces - np.einsum("ij,aji->a", inverse, moved))[None] / fit.scale
        information = np.block([[fit.freedom / fit.scale**2, side], [side.T, corner]]) / 2
        free = np.eye(len(information))
        if fit.settings.identified is not None:
            free[1:, 1:] = fit.settings.identified
        spread = free.T @ inverse_information(free @ information @ free.T) @ free
        plain = SmallSample(covariance, slopes, spread, np.eye(len(corner)))
    bias = np.tensordot(plain.jacobian @ plain.spread[1:, 1:] @ plain.jacobian.T, excess, 2)
    return plain._replace(widening=fit.scale * inverse @ (bias + bias.T) @ inverse)


def _moved_information(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """X'CV_jCX for each parameter, and X'CV_jCV_kCX for each pair."""
    space, directions, p = fit.problem.space, fit.problem.components.directions, fit.problem.n_fixed
    moved, twice = np.empty((len(directions), p, p)), np.empty((len(directions),) * 2 + (p, p))
    if len(directions):
        projected = fit.covariance.whiten(fit.projected[:, :-1])
        columns = np.array([space.expand(direction) @ projected for direction in directions])
        moved = projected.T @ columns
        for k, own in enumerate(columns):
            twice[:, k] = columns.swapaxes(1, 2) @ fit.covariance.whiten(space.gram @ own)
    return moved, twice
