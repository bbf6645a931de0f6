"""Deletion measures for the linear errors-in-variables model."""

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag.eiv.external import ExternalScaleInfluence
from lmmediag.eiv.linear.uneven import UnevenFit
from lmmediag.support.arrays import FloatArray


class LinearMEInfluence(ExternalScaleInfluence):
    """Leverage, residuals and deletion measures of a `LinearMEModel` fit.

    Returned by ``results.influence()``. Members named as in statsmodels' ``OLSInfluence`` have its
    shapes, and its values when only the response has an error. The thesis's measures are `d1`,
    `d2`, `d3` and `influence_function`. Unless the errors differ by row, all take time and memory
    linear in the number of rows.
    """

    _MEASURES = (*ExternalScaleInfluence._MEASURES, "resid_press")

    @property
    def _deleted_scale(self) -> FloatArray:
        fit = self._fit
        if not isinstance(fit, UnevenFit) or not self._deletions.by_row:
            return self._refits.scale
        if fit.is_known:
            return np.ones(self._n)
        # One step, so that the outlier test needs no refits.
        df = self._n - self._p
        return fit.scale * (df - fit.pearson**2 / self._slack).clip(0) / (df - 1 or np.nan)

    @cached_property
    def influence_function(self) -> pd.DataFrame:
        """The derivative of the coefficients with respect to each case's weight, times n."""
        totals = self._deletions.totals(self._fit.influence)
        return self._by_coefficient(self._n * totals @ self._fit.basis.T)

    @cached_property
    def resid_press(self) -> pd.Series:
        """Each case's residual from the fit without it."""
        self._require_rows("resid_press")
        moved = np.sum(self._fit.exog @ self._fit.basis * self._change, axis=1)
        return self._labelled(self._fit.resid + moved, "resid_press")
