"""Maximum likelihood for a linear relation among true values that are all read with error."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lmmediag.diagnostics.deletions import Deletions
from lmmediag.eiv.fitting import (
    LOST_RANK,
    Deleted,
    DependentColumnsError,
    Fit,
    exact_span,
    normal_root,
    whiten,
)
from lmmediag.eiv.linear.deletion import VERTICAL, without_each_row, without_sets
from lmmediag.exceptions import FitError
from lmmediag.support.arrays import FloatArray, IntArray


class LinearFit(Fit):
    """The relation (X, y)a = 0 that minimizes |(X, y)a|² / a'Ta, with a = (−β, 1).

    `error_cov` is T, over the columns of X and then y. If `is_known` it is the covariance
    itself; otherwise it is that up to the multiple `scale`.
    """

    def __init__(
        self,
        endog: FloatArray,
        exog: FloatArray,
        offset: FloatArray | None,
        error_cov: FloatArray,
        is_known: bool,
    ) -> None:
        self.endog, self.exog, self.offset = endog, exog, offset
        self.error_cov, self.is_known = error_cov, is_known
        n, p = exog.shape
        try:
            self.data, root, basis = whiten(
                np.column_stack([exog, endog if offset is None else endog - offset])
            )
        except DependentColumnsError:
            raise FitError(
                "The response is an exact linear function of the covariates, so the data show no "
                "error to estimate or diagnose. Check that no covariate repeats the response."
            ) from None
        self.root, self.basis = root[:p, :p], basis[:p, :p]
        self.errors = basis.T @ error_cov @ basis
        self.spectrum, self.axes = np.linalg.eigh(self.errors)
        direction = self.axes[:, -1]
        if abs(direction[p]) < VERTICAL or self.spectrum[-2] > self.spectrum[-1] * (1 - VERTICAL):
            raise FitError(
                "The slopes are not determined: under these error variances the covariates' "
                "spread is all error, and the best-fitting relation is vertical or not unique. "
                "Check the variances, or drop a covariate that is unrelated to the response."
            )
        self.relation = direction * (root[p, p] / direction[p])
        self.params = -(basis @ self.relation)[:p]
        self.resid = self.data @ self.relation
        self.fitted = endog - self.resid
        self.minimum = 1 / self.spectrum[-1]  # Nλ
        self.scale = 1.0 if is_known else self.minimum / (n - p)
        # q and k: the variance of a residual and its covariance with the errors, over the scale.
        self.q = self.relation @ self.errors @ self.relation
        self.k = (self.errors @ self.relation)[:p]
        self.pearson = self.resid / np.sqrt(self.scale * self.q)
        self.moments = np.eye(p) - self.minimum * self.errors[:p, :p]  # of the true covariates

    @property
    def mismeasured(self) -> IntArray:
        """The columns of X that have an error."""
        return np.flatnonzero(self.error_cov.diagonal()[:-1])

    @cached_property
    def regressors(self) -> FloatArray:
        """The predicted true covariates, whitened."""
        return self.data[:, :-1] - np.outer(self.resid, self.k / self.q)

    @cached_property
    def predicted_exog(self) -> FloatArray:
        """The predicted true covariates; exact columns are untouched."""
        k = (self.error_cov @ np.append(-self.params, 1.0))[:-1]
        return self.exog - np.outer(self.resid, k / self.q)

    @cached_property
    def influence(self) -> FloatArray:
        """The derivative of the coefficients with respect to each case's weight."""
        return (self.resid[:, None] * self.regressors) @ np.linalg.inv(self.moments)

    @cached_property
    def metric(self) -> FloatArray:
        """The normal-theory covariance (Fuller 1987, section 2.3)."""
        inverse = np.linalg.inv(self.moments)
        extra = self.q * self.errors[:-1, :-1] - np.outer(self.k, self.k)
        n = len(self.resid)
        return self.scale * (self.q * inverse + n * self.scale * inverse @ extra @ inverse)

    def covariance(self, cov_type: str) -> FloatArray:
        """See `Fit`."""
        if cov_type == "information":
            return self.metric
        n, p = self.exog.shape
        return self.influence.T @ self.influence * (n / (n - p))

    def without(self, deletions: Deletions, n_jobs: int | None, progress: bool) -> Deleted:
        """See `Fit`. A deletion only downdates the moments, so there is no work to share out."""
        n, p = self.exog.shape
        if deletions.by_row:
            directions, minima = without_each_row(self.data, self.spectrum, self.axes)
        else:
            directions, minima = without_sets(deletions.moments(self.data), self.errors)
        df = n - p - deletions.totals(np.ones(n))
        if self.is_known:
            scale = np.where(np.isnan(minima), np.nan, 1.0)
        else:
            scale = minima / np.where(df > 0, df, np.nan)
        change = directions[:, :p] * (self.relation[p] / directions[:, p:]) - self.relation[:p]
        return Deleted(change, scale, LOST_RANK)

    def perturbation(self, scheme: str, column: int | None) -> tuple[FloatArray, FloatArray]:
        """See `Fit`. The log-likelihood is −v'v / (2 σ² q)."""
        v, q = self.resid, self.q
        if scheme == "case_weight":
            delta = v[:, None] * self.regressors
        elif scheme == "error_covariance":
            delta = self._error_derivatives() * (v @ v / q)
        else:
            delta = self.data[:, :-1] - np.outer(v, 2 * self.k / q)
            if column is None:
                delta *= np.std(v, ddof=1)
            else:
                delta = np.outer(v, self.basis[column]) - self.params[column] * delta
                delta *= np.std(self.exog[:, column], ddof=1)
        return delta / (self.scale * q), self.moments / (self.scale * q)

    def _error_derivatives(self) -> FloatArray:
        """Eβ + k β'Eβ / q, for E = e_j e_l' + e_l e_j' and each pair j ≤ l."""
        first, second = (self.mismeasured[at] for at in np.triu_indices(len(self.mismeasured)))
        beta = self.params[:, None]
        moved = self.basis[first] * beta[second] + self.basis[second] * beta[first]
        return moved + 2 * beta[first] * beta[second] * self.k / self.q

    @cached_property
    def _population(self) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance root of the true covariates, given the exact ones."""
        columns = self.mismeasured
        readings, span = self.exog[:, columns], exact_span(np.delete(self.exog, columns, axis=1))
        mean = span @ (span.T @ readings)
        spread = (readings - mean).T @ (readings - mean)
        spread -= self.minimum * self.error_cov[np.ix_(columns, columns)]
        return mean, normal_root(spread / (len(span) - span.shape[1]))

    def simulate(self, rng: np.random.Generator, variant: str) -> tuple[FloatArray, FloatArray]:
        """See `Fit`."""
        truth = self.predicted_exog
        if variant == "structural":
            mean, root = self._population
            truth = truth.copy()
            truth[:, self.mismeasured] = mean + rng.standard_normal(mean.shape) @ root
        errors = rng.standard_normal(self.data.shape) @ normal_root(self.scale * self.error_cov)
        endog = truth @ self.params + errors[:, -1]
        return endog if self.offset is None else endog + self.offset, truth + errors[:, :-1]

    def on(self, endog: FloatArray, exog: FloatArray) -> LinearFit:
        """See `Fit`."""
        return LinearFit(endog, exog, self.offset, self.error_cov, self.is_known)
