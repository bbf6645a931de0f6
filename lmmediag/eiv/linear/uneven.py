"""The linear relation when each row has its own errors: York's regression, for any covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmediag.diagnostics.deletions import Deletions, refit_each
from lmmediag.eiv.fitting import Deleted, Fit, normal_root
from lmmediag.eiv.linear.estimator import LinearFit
from lmmediag.exceptions import FitError, LmmediagError
from lmmediag.support.arrays import FloatArray, IntArray

_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class RowErrors:
    """Row i's errors have covariance D_i T D_i, over the columns of X and then y."""

    covariance: FloatArray  # T
    scales: FloatArray | None  # the diagonals of D; None where they are the true values
    is_known: bool


class UnevenFit(Fit):
    """The β that minimizes Σ v_i²/q_i, q_i being the variance of row i's residual v_i."""

    variants = ("functional",)

    def __init__(
        self,
        endog: FloatArray,
        exog: FloatArray,
        offset: FloatArray | None,
        errors: RowErrors,
        start: FloatArray | None = None,
    ) -> None:
        self.endog, self.exog, self.offset, self._errors = endog, exog, offset, errors
        self.error_cov, self.is_known = errors.covariance, errors.is_known
        self._readings = np.column_stack([exog, endog])
        self.scales = np.abs(self._readings) if errors.scales is None else errors.scales
        even = LinearFit(endog, exog, offset, self.error_cov * self._products, self.is_known)
        self.basis, self.root, self.mismeasured = even.basis, even.root, even.mismeasured
        self._solve(even.params if start is None else start)
        self.fitted, self.q = endog - self.resid, float(self._variances.mean())
        self.scale = 1.0 if self.is_known else self.minimum / (len(exog) - len(self.params))
        self.pearson = self.resid / np.sqrt(self.scale * self._variances)

    @property
    def _products(self) -> FloatArray:
        return self.scales.T @ self.scales / len(self.scales)

    def _move_to(self, params: FloatArray) -> None:
        self.params, relation = params, np.append(-params, 1.0)
        self.resid = self._readings @ relation - (0.0 if self.offset is None else self.offset)
        links = self.scales * ((self.scales * relation) @ self.error_cov)
        self._variances = links @ relation
        if not self._variances.min() > 0:
            raise FitError("Some row has no error at all. Give every row a positive variance.")
        self._truth = self._readings - links * (self.resid / self._variances)[:, None]
        self.predicted_exog = self._truth[:, :-1]
        self.regressors = self.predicted_exog @ self.basis / np.sqrt(self._variances)[:, None]
        self.minimum = float(np.sum(self.resid**2 / self._variances))

    @property
    def _turned(self) -> FloatArray:
        """The derivative of each row's score in its response."""
        return (2 * self.predicted_exog - self.exog) @ self.basis / self._variances[:, None]

    def _hessian(self) -> FloatArray:
        pulled = self.scales[:, :-1] * (self.resid / self._variances)[:, None]
        lost = self.basis.T @ (pulled.T @ pulled * self.error_cov[:-1, :-1]) @ self.basis
        return self._turned.T @ (self._turned * self._variances[:, None]) - lost

    def _solve(self, params: FloatArray) -> None:
        self._move_to(params)
        for _ in range(_MOST_STEPS):
            if self._errors.scales is None:
                # Halfway, since a row near zero can otherwise swing between two levels.
                self.scales = (self.scales + np.abs(self._truth)) / 2
                self._move_to(self.params)
            score, hessian = (
                self.regressors.T @ (self.resid / self._variances**0.5),
                self._hessian(),
            )
            if np.linalg.eigvalsh(hessian)[0] <= 0:
                hessian = self.regressors.T @ self.regressors
            step, params, before = np.linalg.solve(hessian, score), self.params, self.minimum
            if step @ score <= 1e-20 * before:
                return
            for halving in range(30):
                self._move_to(params + self.basis @ step / 2**halving)
                if self.minimum <= before * (1 + 1e-12):
                    break
        raise FitError(
            "The slopes are not determined: the search for them did not settle. Check the error "
            "variances, or drop a covariate that is unrelated to the response."
        )

    @cached_property
    def influence(self) -> FloatArray:  # type: ignore[override]
        """See `Fit`."""
        scores = self.regressors * (self.resid / np.sqrt(self._variances))[:, None]
        return scores @ np.linalg.inv(self._hessian())

    @cached_property
    def metric(self) -> FloatArray:  # type: ignore[override]
        """The normal-theory covariance."""
        inverse = np.linalg.inv(self._hessian())
        return self.scale * inverse @ self.regressors.T @ self.regressors @ inverse

    def covariance(self, cov_type: str) -> FloatArray:
        """See `Fit`."""
        n, p = self.exog.shape
        if cov_type == "information":
            return self.metric
        return self.influence.T @ self.influence * (n / (n - p))

    def _refit(self, kept: IntArray) -> FloatArray:
        scales, offset = (v if v is None else v[kept] for v in (self._errors.scales, self.offset))
        errors = replace(self._errors, scales=scales)
        fit = UnevenFit(self.endog[kept], self.exog[kept], offset, errors, self.params)
        return np.append(fit.params, fit.scale)

    def without(self, deletions: Deletions, n_jobs: int | None, progress: bool) -> Deleted:
        """See `Fit`."""
        width = len(self.params) + 1
        values, reason = refit_each(self._refit, deletions, width, n_jobs=n_jobs, progress=progress)
        return Deleted((self.params - values[:, :-1]) @ self.root.T, values[:, -1], reason)

    def perturbation(self, scheme: str, column: int | None) -> tuple[FloatArray, FloatArray]:
        """See `Fit`. The rows' error variances are held."""
        if scheme == "error_covariance":
            raise LmmediagError(
                "The errors differ by row, so there is no one covariance to perturb. To see their "
                "effect, fit with other variances."
            )
        hessian = self._hessian()
        if scheme == "case_weight":
            delta = self.influence @ hessian
        elif column is None:
            delta = self._turned * np.std(self.resid, ddof=1)
        else:
            delta = np.outer(self.resid / self._variances, self.basis[column])
            delta = (delta - self.params[column] * self._turned) * self.exog[:, column].std(ddof=1)
        return delta / self.scale, hessian / self.scale

    def simulate(self, rng: np.random.Generator, variant: str) -> tuple[FloatArray, FloatArray]:
        """See `Fit`."""
        errors = rng.standard_normal(self._truth.shape) @ normal_root(self.scale * self.error_cov)
        drawn = self._truth + errors * self.scales
        return drawn[:, -1], drawn[:, :-1]

    def on(self, endog: FloatArray, exog: FloatArray) -> UnevenFit:
        """See `Fit`."""
        return UnevenFit(endog, exog, self.offset, self._errors, self.params)
