"""Random terms and measurement error as plain arrays: what formulas hand to the numerical core."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from lmmediag._typing import FloatArray, IntArray


def _take(values: FloatArray | None, rows: IntArray) -> FloatArray | None:
    return None if values is None else values[rows]


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects that vary by one grouping factor and are correlated with each other.

    ``(x|g)`` is one term of two columns; ``(x||g)`` is two terms of one column each.
    """

    factor: str
    codes: IntArray  # each row's level, 0 .. n_levels - 1
    n_levels: int
    columns: tuple[str, ...]  # "Intercept", or the design column's name
    values: FloatArray | None  # rows × columns; None for a lone intercept


@dataclass(frozen=True, eq=False)
class ErrorSource:
    """One mismeasured covariate.

    Its error in row i is ``row_scale[i] * e[groups[i]]``, and that error times ``loadings[i]``
    is added to ``columns`` of the design matrix. The variance of e is in `ErrorModel.covariance`.
    """

    name: str
    columns: tuple[int, ...]
    origin: str  # where the variance came from, as the summary prints it
    observed_variance: float  # sample variance of the covariate as read
    loadings: FloatArray | None = None  # rows × columns; None for one column loaded by 1
    row_scale: FloatArray | None = None  # None when every row has the same variance
    groups: IntArray | None = None  # None when each row has its own error
    by: str | None = None  # the name of the factor behind `groups`
    df: float | None = None  # degrees of freedom, when the variance was estimated from replicates
    readings: FloatArray | None = None  # the covariate, when a reliability gave the variance


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """All measurement error in a design. Only sources with the same `by` may be correlated."""

    sources: tuple[ErrorSource, ...] = ()
    covariance: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def is_zero(self) -> bool:
        """Whether the covariates are exact."""
        return not self.covariance.any()

    @property
    def mean_variances(self) -> FloatArray:
        """Each source's error variance, averaged over the rows."""
        spread = [1.0 if s.row_scale is None else np.mean(s.row_scale**2) for s in self.sources]
        return np.diag(self.covariance) * np.array(spread)

    def scaled(self, factors: float | FloatArray) -> ErrorModel:
        """The same errors with each variance multiplied by its factor, correlations kept."""
        root = np.sqrt(np.broadcast_to(factors, len(self.sources)))
        return replace(self, covariance=self.covariance * np.outer(root, root))

    def take(self, rows: IntArray) -> ErrorModel:
        """The errors of these rows, with the variances held."""
        sources = tuple(
            replace(
                source,
                loadings=_take(source.loadings, rows),
                row_scale=_take(source.row_scale, rows),
                groups=_take(source.groups, rows),
                readings=_take(source.readings, rows),
            )
            for source in self.sources
        )
        return replace(self, sources=sources)
