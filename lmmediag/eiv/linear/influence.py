"""Deletion measures for the linear errors-in-variables model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag._typing import FloatArray
from lmmediag.eiv.influence import RegressionInfluence


class LinearMEInfluence(RegressionInfluence):
    """Leverage, residuals and deletion measures of a `LinearMEModel` fit.

    Returned by ``results.influence()``. Members named as in statsmodels' ``OLSInfluence`` have its
    shapes, and its values when only the response has an error. The thesis's measures are `d1`,
    `d2`, `d3` and `influence_function`. All take time and memory linear in the number of rows.
    """

    _MEASURES = (
        *RegressionInfluence._MEASURES,
        "resid_studentized_external",
        "dffits",
        "resid_press",
    )

    @cached_property
    def _sd_ratio(self) -> FloatArray:
        """The errors' standard deviation without each case, over that with it."""
        return np.sqrt(self._refits.scale / self._fit.scale)

    def _dfbetas_unit(self) -> FloatArray:
        # Where the other rows fit exactly, no standard error is left to divide by.
        ratio = np.where(self._sd_ratio > 0, self._sd_ratio, np.nan)
        return np.outer(ratio, super()._dfbetas_unit())

    @cached_property
    def influence_function(self) -> pd.DataFrame:
        """The derivative of the coefficients with respect to each case's weight, times n."""
        totals = self._deletions.totals(self._fit.influence)
        return self._frame(self._n * totals @ self._fit.basis.T)

    @cached_property
    def sigma2_not_obsi(self) -> pd.Series:
        """The fit's `scale` without the case."""
        return self._series(self._refits.scale, "sigma2_not_obsi")

    @cached_property
    def resid_studentized_external(self) -> pd.Series:
        """Studentized residuals, with the scale estimated without the case."""
        self._require_rows("resid_studentized_external")
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.resid_studentized_internal.to_numpy() / self._sd_ratio
        return self._series(values, "resid_studentized_external")

    @cached_property
    def dffits(self) -> tuple[pd.Series, float]:
        """DFFITS from the externally studentized residuals, and its cut-off."""
        return self._dffits(self.resid_studentized_external, "dffits")

    @cached_property
    def resid_press(self) -> pd.Series:
        """Each case's residual from the fit without it."""
        self._require_rows("resid_press")
        moved = np.sum(self._fit.exog @ self._fit.basis * self._change, axis=1)
        return self._series(self._fit.resid + moved, "resid_press")
