"""Results that can be fitted again without some of their rows."""

from typing import Any, TypeVar

import numpy as np

from lmmediag.base.results import ResultsBase
from lmmediag.diagnostics.labels import label_positions
from lmmediag.support.arrays import IntArray

Results = TypeVar("Results", bound="RefittableResults")


class RefittableResults(ResultsBase):
    """Adds `refit` to results that can fit a subset of their rows."""

    def _refit_rows(self: Results, kept: IntArray) -> Results:
        """The same model, with the same options, on these row positions."""
        raise NotImplementedError

    def _without(self: Results, rows: IntArray) -> Results:
        return self._refit_rows(np.delete(np.arange(len(self._design.index)), rows))

    def refit(self: Results, drop: Any = ()) -> Results:
        """Fit the same model again without some rows.

        The columns of the design and the error variances stay as they are.

        Parameters
        ----------
        drop : label or list of labels
            Rows to leave out, by the data's index. A repeated label drops all its rows.

        Returns
        -------
        results
            Of the same class as these.
        """
        return self._without(label_positions(self._design.index, drop))
