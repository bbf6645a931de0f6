"""Deletion measures for the generalized linear errors-in-variables model."""

from functools import cached_property

from lmmediag.eiv.fitting import Deleted
from lmmediag.eiv.influence import RegressionInfluence


class GLMMEInfluence(RegressionInfluence):
    """Leverage, residuals and deletion measures of a `GLMMEModel` fit.

    Returned by ``results.influence()``. Members named as in statsmodels' ``OLSInfluence`` have
    its shapes, with Pearson residuals and the weighted hat matrix. The thesis's measures are `d1`,
    `d2`, `d3` and `influence_function`. Under the default ``method="approx"`` all are closed forms
    except `d1`, which refits for each deletion and is refused for more than 10,000 single rows.
    """

    @cached_property
    def _refits(self) -> Deleted:
        self._limit_refits("d1")
        return super()._refits
