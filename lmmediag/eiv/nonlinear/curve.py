"""A curve, the data it is fitted to, and the distance between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmediag.support.arrays import FloatArray, IntArray

CurveFunction = Callable[[Sequence[FloatArray], FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Curve:
    """Y = g(x, β) + e and X = x + u, where (e, u) has covariance σ² times `ratio`.

    The unknowns are β and `shift`, the rows × K array x − X of the K covariates with error.
    """

    function: CurveFunction  # g(columns, β), one value for each row
    response: FloatArray
    columns: tuple[FloatArray, ...]  # every covariate as observed
    noisy: tuple[int, ...]  # which columns have error
    ratio: FloatArray  # (1 + K) × (1 + K), response first; positive definite

    @property
    def nobs(self) -> int:
        """Number of rows."""
        return len(self.response)

    @cached_property
    def precision(self) -> FloatArray:
        """Inverse of `ratio`."""
        return np.linalg.inv(self.ratio)

    @cached_property
    def magnitude(self) -> float:
        """Size of the response, which sets the rounding error of g."""
        return float(np.abs(self.response).max()) or 1.0

    @cached_property
    def spread(self) -> float:
        """Range over which g is expected to vary."""
        return float(self.response.std()) or self.magnitude

    def no_shift(self) -> FloatArray:
        """The shift that leaves the covariates as observed."""
        return np.zeros((self.nobs, len(self.noisy)))

    def values(self, beta: FloatArray, shift: FloatArray) -> FloatArray:
        """The curve at the shifted covariates. NaN or infinite outside its domain."""
        columns = list(self.columns)
        for k, column in enumerate(self.noisy):
            columns[column] = columns[column] + shift[:, k]
        with np.errstate(all="ignore"):
            return self.function(columns, beta)

    def errors(self, beta: FloatArray, shift: FloatArray) -> FloatArray:
        """Each row's (e, u)."""
        return np.column_stack([self.response - self.values(beta, shift), -shift])

    def distances(self, beta: FloatArray, shift: FloatArray) -> FloatArray:
        """Each row's squared distance from its point on the curve; infinite if there is none."""
        errors = self.errors(beta, shift)
        with np.errstate(all="ignore"):
            squares = np.einsum("ti,ti->t", errors @ self.precision, errors)
        return np.where(np.isfinite(squares), squares, np.inf)

    def rounding(self) -> float:
        """The sum of squared distances that rounding alone could leave."""
        return float(self.nobs * self.precision[0, 0] * (1e-14 * self.magnitude) ** 2)

    def take(self, rows: IntArray) -> Curve:
        """The same curve on these rows."""
        columns = tuple(column[rows] for column in self.columns)
        return replace(self, response=self.response[rows], columns=columns)
