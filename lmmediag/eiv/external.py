"""Measures that use the scale estimated without the case."""

from functools import cached_property

import numpy as np
import pandas as pd

from lmmediag.eiv.influence import RegressionInfluence
from lmmediag.support.arrays import FloatArray


class ExternalScaleInfluence(RegressionInfluence):
    """Adds the externally studentized members, for a model with normal errors."""

    _MEASURES = (*RegressionInfluence._MEASURES, "resid_studentized_external", "dffits")

    @property
    def _deleted_scale(self) -> FloatArray:
        return self._refits.scale

    @cached_property
    def _sd_ratio(self) -> FloatArray:
        """The errors' standard deviation without each case, over that with it."""
        return np.sqrt(self._deleted_scale / self._fit.scale)

    @cached_property
    def sigma2_not_obsi(self) -> pd.Series:
        """The fit's `scale` without the case."""
        return self._labelled(self._deleted_scale, "sigma2_not_obsi")

    @cached_property
    def resid_studentized_external(self) -> pd.Series:
        """Studentized residuals, with the scale estimated without the case."""
        self._require_rows("resid_studentized_external")
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.resid_studentized_internal.to_numpy() / self._sd_ratio
        return self._labelled(values, "resid_studentized_external")

    @cached_property
    def dffits(self) -> tuple[pd.Series, float]:
        """DFFITS from the externally studentized residuals, and its cut-off."""
        return self._dffits(self.resid_studentized_external, "dffits")
