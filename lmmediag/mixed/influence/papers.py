"""The measures of Zare and Rasekh (2011), Zewotir and Galpin (2005) and Borhani et al. (2023).

δ is β − β_(S) and d is b − b_(S). σ² is the fit's `scale`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.wald import estimable_restrictions
from lmmediag.mixed.core.algebra.stacks import dot
from lmmediag.mixed.influence.ols import RegressionMeasures
from lmmediag.mixed.naming import factor_names
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import unknown_choice

_ELLIPSOID_LEVEL = 0.95


class PaperMeasures(RegressionMeasures):
    """Influence on the fixed effects, random effects, variances, precision and likelihood."""

    def _over_scale(self, values: FloatArray, name: str) -> pd.Series:
        return self._series(values / self._fit.scale, name)

    @property
    def _scale_ratio(self) -> FloatArray:
        return self._deletion.scale / self._fit.scale

    @cached_property
    def score_test(self) -> pd.Series:
        """The papers' score statistic for a mean shift, v'R⁻¹v/σ² on the set.

        Under measurement error it is larger than chi-squared: test with `outlier_test`.
        """
        return self._labelled(self._shift_tests.explained / self._fit.scale, "score_test")

    @cached_property
    def mean_shift(self) -> pd.Series:
        """Each row's estimated shift in mean, R⁻¹v on the set."""
        shifts = self._deletion.mean_shifts[1]
        self._warn_once(np.isnan(self._shift_tests.explained))
        return self._by_entry(shifts * self._unit, "mean_shift")

    @cached_property
    def cooks_beta(self) -> pd.Series:
        """δ'Aδ/σ², not divided by p."""
        return self._over_scale(self._change_norm, "cooks_beta")

    def cooks_contrast(self, contrast: Any) -> pd.Series:
        """Give Cook's distance for some combinations Lβ: (Lδ)'(LA⁻¹L')⁻¹(Lδ)/(rank(L) σ²).

        Parameters
        ----------
        contrast : str, list of str or array_like
            Names of coefficients, expressions such as ``"x1 - x2"``, or the matrix L.

        Returns
        -------
        Series
        """
        names = self._design.aliasing.names
        listed = [contrast] if isinstance(contrast, str) else contrast
        if isinstance(listed, (list, tuple)) and listed and all(isinstance(n, str) for n in listed):
            for name in listed:
                if name.isidentifier() and name not in names:
                    raise unknown_choice("coefficient", name, names)
            contrast = list(listed)
        matrix, _, known = estimable_restrictions(contrast, self._design.aliasing)
        matrix = matrix @ self._fit.problem.to_caller
        # Project the whitened change on the whitened contrasts, whatever their units and rank.
        root = np.linalg.cholesky(self._fit.penalized)
        whitened = np.linalg.solve(root, matrix.T)
        axes, sizes, _ = np.linalg.svd(whitened / np.linalg.norm(whitened, axis=0), False)
        along = self._change @ root @ axes[:, sizes > 1e-12]
        distances = np.where(known.all(), dot(along, along) / along.shape[1], np.nan)
        return self._over_scale(distances, "cooks_contrast")

    @cached_property
    def cooks_ranef(self) -> pd.Series:
        """d'(U'U + Γ⁻¹)d/σ²."""
        changes = self._deletion.effect_changes
        return self._over_scale(np.maximum(changes.fitted + changes.prior, 0.0), "cooks_ranef")

    @cached_property
    def cooks_ranef_by_factor(self) -> pd.DataFrame:
        """`cooks_ranef` for each factor's effects, weighted by their inverse covariance given y."""
        distances = np.maximum(self._deletion.factor_distances, 0.0) / self._fit.scale
        return self._frame(distances, factor_names(self._design))

    @cached_property
    def cooks_ranef_prior(self) -> pd.Series:
        """d'Γ⁻¹d/σ²."""
        prior = np.maximum(self._deletion.effect_changes.prior, 0.0)
        return self._over_scale(prior, "cooks_ranef_prior")

    @cached_property
    def _fitted_parts(self) -> FloatArray:
        """‖Xδ + Ud‖² in three terms."""
        changes, gram = self._deletion.effect_changes, self._fit.problem.sums.totals[0, :-1, :-1]
        fixed = dot(self._change @ gram, self._change)
        return np.column_stack([fixed, changes.fitted, 2 * changes.with_fixed])

    @cached_property
    def cooks_conditional(self) -> pd.Series:
        """‖Xδ + Ud‖²/σ²: the change in all fitted values."""
        return self._over_scale(self._fitted_parts.sum(axis=1), "cooks_conditional")

    @cached_property
    def cooks_conditional_parts(self) -> pd.DataFrame:
        """The terms of `cooks_conditional`: ``fixed``, ``random`` and ``cross``."""
        return self._frame(self._fitted_parts / self._fit.scale, ["fixed", "random", "cross"])

    @cached_property
    def cooks_gamma(self) -> pd.Series:
        """The change in the variance ratios, weighted by their information."""
        return self._series(self._ratio_influence[1], "cooks_gamma")

    @cached_property
    def info_ratio_gamma(self) -> pd.Series:
        """The determinant of the variance ratios' information, without the set over with it."""
        return self._series(self._ratio_influence[2], "info_ratio_gamma")

    def _welsch(self, norm: FloatArray, name: str) -> pd.Series:
        left = self._nobs - self._sets.sizes
        return self._series(np.sqrt(left * np.maximum(norm, 0.0) / self._deletion.scale), name)

    @cached_property
    def welsch_beta(self) -> pd.Series:
        """√((n − |S|) δ'A_(S)δ/σ²_(S))."""
        return self._welsch(self._deletion.estimates.deleted_norm, "welsch_beta")

    @cached_property
    def welsch_ranef(self) -> pd.Series:
        """√((n − |S|) d'(U_(S)'U_(S) + Γ⁻¹)d/σ²_(S))."""
        changes = self._deletion.effect_changes
        own = self._sets.totals((self._fitted_change - self._marginal_change) ** 2)
        return self._welsch(changes.fitted + changes.prior - own, "welsch_ranef")

    @cached_property
    def mdffits(self) -> pd.Series:
        """δ'A_(S)δ/(p σ²_(S))."""
        divisor = max(self._n_fixed, 1) * self._deletion.scale
        return self._series(self._deletion.estimates.deleted_norm / divisor, "mdffits")

    @cached_property
    def cfir1_beta(self) -> pd.Series:
        """The determinant of the information about β, with the set over without it."""
        return self._exponential(self._log_volume_ratio(self._scale_ratio), "cfir1_beta")

    @cached_property
    def cfir2_beta(self) -> pd.Series:
        """The trace of that information times the inverse of the deleted one; p if unchanged."""
        return self._series(self._scale_ratio * self._deletion.estimates.trace_ratio, "cfir2_beta")

    @cached_property
    def cov_trace(self) -> pd.Series:
        """|`cfir2_beta` − p|."""
        return (self.cfir2_beta - self._n_fixed).abs().rename("cov_trace")

    @cached_property
    def cfir1_ranef(self) -> pd.Series:
        """As `cfir1_beta`, for the information (U'U + Γ⁻¹)/σ² about the random effects."""
        logs = self._fit.problem.components.n_effects * np.log(self._scale_ratio)
        return self._exponential(logs + self._deletion.effect_information.log_ratio, "cfir1_ranef")

    @cached_property
    def cfir2_ranef(self) -> pd.Series:
        """As `cfir2_beta`, for the random effects; q if unchanged."""
        traces = self._deletion.effect_information.trace_ratio
        return self._series(self._scale_ratio * traces, "cfir2_ranef")

    @cached_property
    def cook_weisberg(self) -> pd.Series:
        """The log of the volume of β's 95% confidence ellipsoid, without the set over with it."""
        from scipy.special import fdtri

        rank = max(self._n_fixed, 1)
        freedoms, which = np.unique(self._deletion.residual_freedom, return_inverse=True)
        radii = fdtri(rank, freedoms, _ELLIPSOID_LEVEL)[which]
        radii /= fdtri(rank, self._nobs - self._n_fixed, _ELLIPSOID_LEVEL)
        return self._series(self._log_volume_ratio(self._scale_ratio * radii) / 2, "cook_weisberg")

    @cached_property
    def andrews_pregibon(self) -> pd.Series:
        """−½ log of v'v·det(A), without the set over with it."""
        residuals, fit = self._fit.residuals, self._fit
        along = self._change @ (residuals @ fit.problem.columns[:, :-1])
        along += self._deletion.effect_changes.with_residuals
        change = 2 * along + self._fitted_parts.sum(axis=1) - self._sets.totals(self._press**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log1p(change / (residuals @ residuals)) + self._deletion.estimates.log_ratio
        return self._series(-logs / 2, "andrews_pregibon")

    @cached_property
    def likelihood_distance(self) -> pd.Series:
        """Twice the fall in the full data's log-likelihood at the deleted estimates."""
        return self._series(self._deletion.likelihood_distance, "likelihood_distance")
