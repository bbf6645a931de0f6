"""How the response's variance divides between fixed effects, random effects and the residual."""

from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.operators import Operator, Spread
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray


class VarianceShares(NamedTuple):
    """Nakagawa's shares, as in R's performance: random slopes count by their mean over the rows."""

    fixed: float
    random: float
    residual: float

    @property
    def r2_marginal(self) -> float:
        """The fixed effects' share."""
        return self.fixed / sum(self)

    @property
    def r2_conditional(self) -> float:
        """That of the fixed and random effects together."""
        return 1.0 - self.residual / sum(self)

    @property
    def icc(self) -> float:
        """The random effects' share of what the fixed effects leave."""
        return self.random / (self.random + self.residual)


def variance_shares(record: FitRecord) -> VarianceShares:
    """In the caller's units, and for the true covariates."""
    design, fit, n = record.design, record.fit, record.fit.problem.nobs
    units = fit.problem.in_response_units(np.ones(n))
    fixed = np.var(design.exog @ record.params.to_numpy(), ddof=1)
    if fit.problem.noise.n_parts:
        in_mean = units @ Operator.of(fit.problem.space, fit.noise).apply(units) / n
        fixed -= (record.rows.spread_diagonal(fit.noise) @ units**2 - in_mean) / (n - 1)

    def unexplained(scale: float, entries: FloatArray) -> tuple[float, float]:
        spread = Spread(0.0, fit.problem.components.matrix(entries))
        random = record.rows.spread_diagonal(spread) @ units**2 / n
        return float(random), scale * float(units @ units) / n

    # What a calibrated covariate leaves unknown of the true one is the fixed effects' too.
    random, residual = unexplained(*record.variances)
    fixed += sum(unexplained(fit.scale, fit.scale * fit.theta)) - random - residual
    return VarianceShares(max(float(fixed), 0.0), random, residual)


def model_df(record: FitRecord) -> int:
    """The coefficients, less one if they span a constant."""
    fixed, ones = record.fit.problem.columns[:, :-1], record.fit.problem.root_weights
    ones = np.ones(len(fixed)) if ones is None else ones
    left = ones - fixed @ np.linalg.solve(fixed.T @ fixed, fixed.T @ ones)
    return fixed.shape[1] - bool(left @ left < 1e-16 * (ones @ ones))
