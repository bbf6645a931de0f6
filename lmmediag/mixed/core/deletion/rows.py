"""Leverages and residual variances, row by row."""

from functools import cached_property

import numpy as np

from lmmediag.mixed.core.algebra.operators import Operator, Spread
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.core.deletion.patches import row_diagonal
from lmmediag.mixed.core.deletion.stages import MeanShift
from lmmediag.mixed.core.fit import Fit
from lmmediag.support.arrays import FloatArray

# An r_ii this small is zero: the model fits that row exactly, whatever its response.
NO_RESIDUAL = 1e-10


class RowStatistics:
    """The diagonals of C, R and RNR, and what follows from them, in standardized units."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.has_error = bool(fit.problem.noise.n_parts)

    @cached_property
    def precision(self) -> FloatArray:
        """c_ii."""
        return row_diagonal(self.fit.precision)

    @cached_property
    def fixed_leverage(self) -> FloatArray:
        """c_ii − r_ii."""
        whitened = self.fit.whitened[:, :-1]
        return dot(whitened @ self.fit.inverse, whitened)

    @cached_property
    def residual_share(self) -> FloatArray:
        """r_ii, or NaN where it is not positive."""
        share = self.precision - self.fixed_leverage
        return np.where(share > NO_RESIDUAL, share, np.nan)

    @property
    def leverage(self) -> FloatArray:
        """1 − r_ii."""
        return 1.0 - self.precision + self.fixed_leverage

    def _noise_times_solved(self) -> tuple[FloatArray, FloatArray]:
        """NCXA⁻¹, and half of A⁻¹X'C times that."""
        fit = self.fit
        solved = fit.whitened[:, :-1] @ fit.inverse
        applied = Operator.of(fit.problem.space, fit.noise).apply(solved)
        return applied, solved.T @ applied / 2

    @cached_property
    def noise_partner(self) -> FloatArray:
        """Ψ such that RNR = CNC + CXΨ' + ΨX'C."""
        applied, corner = self._noise_times_solved()
        return self.fit.whitened[:, :-1] @ corner - self.fit.precision.apply(applied)

    @cached_property
    def residual_noise(self) -> FloatArray | float:
        """m_i = (RNR)_ii."""
        if not self.has_error:
            return 0.0
        own = row_diagonal(self.fit.whitened_noise)
        return own + 2 * dot(self.fit.whitened[:, :-1], self.noise_partner)

    @cached_property
    def deleted_mean_square(self) -> FloatArray:
        """The calibrated s²_(i)."""
        fit = self.fit
        left = fit.problem.nobs - fit.problem.n_fixed - 1
        lost = (fit.residuals**2 - self.residual_noise) / self.residual_share
        return (fit.state.quadratic - lost) / (left or np.nan)

    def conditional_variance(self, mean_square: FloatArray | float) -> FloatArray:
        """Var(v_i) = s² r_ii + m_i. It is zero where a gross outlier held all the variance."""
        return np.maximum(mean_square * self.residual_share + self.residual_noise, 0.0)

    def marginal_variance(self, mean_square: FloatArray | float) -> FloatArray:
        """Var(y_i − x_i'β) at the estimated β."""
        fixed = self.fit.problem.columns[:, :-1]
        share = self.spread_diagonal(Spread(1.0, self.fit.gamma))
        share -= dot(fixed @ self.fit.inverse, fixed)
        variance = mean_square * np.where(share > NO_RESIDUAL, share, np.nan)
        if self.has_error:
            applied, corner = self._noise_times_solved()
            variance += self.spread_diagonal(self.fit.noise) + 2 * dot(
                fixed, fixed @ corner - applied
            )
        return np.maximum(variance, 0.0)

    def spread_diagonal(self, spread: Spread) -> FloatArray:
        """The diagonal of V, N or the like."""
        values = self.fit.problem.layout.row_values
        shared = 0.0 if spread.by_slot is None else dot(values @ spread.by_slot, values)
        return np.zeros(len(values)) + spread.diagonal + shared

    def mean_shifts(self) -> tuple[MeanShift, FloatArray]:
        """The tests for every row alone, and τ."""
        residuals, squares = self.fit.residuals, self.fit.residuals**2
        with np.errstate(divide="ignore", invalid="ignore"):
            internal = squares / self.conditional_variance(self.fit.mean_square)
            external = squares / self.conditional_variance(self.deleted_mean_square)
        tests = MeanShift(
            squares / self.residual_share, self.deleted_mean_square, internal, external
        )
        return tests, residuals / self.residual_share
