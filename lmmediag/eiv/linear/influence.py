"""Deletion measures for the linear errors-in-variables model."""

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag.eiv.external import ExternalScaleInfluence


class LinearMEInfluence(ExternalScaleInfluence):
    """Leverage, residuals and deletion measures of a `LinearMEModel` fit.

    Returned by ``results.influence()``. Members named as in statsmodels' ``OLSInfluence`` have its
    shapes, and its values when only the response has an error. The thesis's measures are `d1`,
    `d2`, `d3` and `influence_function`. All take time and memory linear in the number of rows.
    """

    _MEASURES = (*ExternalScaleInfluence._MEASURES, "resid_press")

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
