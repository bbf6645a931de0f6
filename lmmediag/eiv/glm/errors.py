"""Each row's error covariance, and the true covariates given their readings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmmediag.eiv.fitting import exact_span, normal_root
from lmmediag.exceptions import ErrorVarianceError, FormulaError
from lmmediag.support.arrays import FloatArray
from lmmediag.support.memory import require_memory
from lmmediag.support.terms import ErrorModel, overlap


def _apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return (matrices @ vectors[..., None])[..., 0]


def _row_scales(errors: ErrorModel, n: int) -> FloatArray:
    if all(source.row_scale is None for source in errors.sources):
        return np.ones((1, len(errors.sources)))
    ones = np.ones(n)
    return np.column_stack([ones if s.row_scale is None else s.row_scale for s in errors.sources])


@dataclass(frozen=True, eq=False)
class RowCovariance:
    """U_t = F_t' K_t F_t for each row. A leading axis of length 1 means that all rows agree."""

    loadings: FloatArray  # F: rows × sources × columns
    covariance: FloatArray  # K: rows × sources × sources

    @classmethod
    def of(cls, errors: ErrorModel, n: int, p: int) -> RowCovariance:
        """The errors in the design's own columns."""
        count = len(errors.sources)
        rows = 1 if all(source.loadings is None for source in errors.sources) else n
        require_memory(4 * rows * count * p, "The errors in interactions", "Use fewer of them.")
        loadings = np.zeros((rows, count, p))
        for k, source in enumerate(errors.sources):
            loadings[:, k, list(source.columns)] = 1 if source.loadings is None else source.loadings
        scales = _row_scales(errors, n)
        covariance = errors.covariance * scales[:, :, None] * scales[:, None, :]
        for s, t, *_ in errors.pairings:
            shared = overlap(errors.sources[s].occasions, errors.sources[t].occasions)
            if shared is not None:
                covariance = np.broadcast_to(covariance, (n, count, count)).copy()
                covariance[:, [s, t], [t, s]] *= shared[:, None]
        return cls(loadings, covariance)

    def in_basis(self, basis: FloatArray) -> RowCovariance:
        """The errors in the columns of ``exog @ basis``."""
        return replace(self, loadings=self.loadings @ basis)

    def lift(self, amounts: FloatArray) -> FloatArray:
        """What a change in each source does to the row of the design."""
        if len(self.loadings) == 1:
            return amounts @ self.loadings[0]
        return _apply(self.loadings.transpose(0, 2, 1), amounts)

    def times(self, beta: FloatArray) -> FloatArray:
        """U_t β by row."""
        return self.lift(_apply(self.covariance, self.loadings @ beta))

    def total(self, weights: FloatArray) -> FloatArray:
        """Σ weight_t U_t."""
        if len(self.covariance) == len(self.loadings) == 1:
            return weights.sum() * self.loadings[0].T @ self.covariance[0] @ self.loadings[0]
        weighted = weights[:, None, None] * self.covariance
        if len(self.loadings) == 1:
            return self.loadings[0].T @ weighted.sum(axis=0) @ self.loadings[0]
        return np.tensordot(self.loadings, weighted @ self.loadings, axes=([0, 1], [0, 1]))


def draw_errors(rng: np.random.Generator, errors: ErrorModel, n: int) -> FloatArray:
    """Normal errors for each row and source."""
    members = list(range(len(errors.sources)))
    return errors.draw(rng, members, normal_root(errors.covariance), n) * _row_scales(errors, n)


def check_error_size(errors: ErrorModel, share: float, of_what: str) -> None:
    """Refuse errors that take up a `share` of 1 or more of some variation in the data."""
    if share < 1:
        return
    largest = ", ".join(
        f"{variance / share:.3g} for {source.name!r} (given: {variance:.3g})"
        for source, variance in zip(errors.sources, errors.mean_variances)
        if variance
    )
    raise ErrorVarianceError(
        f"The measurement error is too large for the data: it exceeds {of_what}. Error variances "
        f"must stay below about {largest}. Check that they are variances, in the data's units."
    )


def _readings(exog: FloatArray, errors: ErrorModel) -> FloatArray:
    """The mismeasured covariates themselves, from the columns that they enter."""
    readings = np.empty((len(exog), len(errors.sources)))
    for k, source in enumerate(errors.sources):
        readings[:, k], is_shown = source.as_read(exog[:, list(source.columns)])
        if not is_shown.all():
            raise FormulaError(
                f"The value of {source.name!r} is needed in every row, but it enters only an "
                f"interaction that is zero in some. Add me({source.name}) as a term of its own."
            )
    return readings


class Calibration:
    """True covariates as normal, with a mean linear in the exact columns, fitted by moments.

    `exog` is the design as given. `x` and `noise` are whitened, as are the designs returned.
    """

    def __init__(
        self,
        exog: FloatArray,
        offset: FloatArray,
        errors: ErrorModel,
        x: FloatArray,
        noise: RowCovariance,
    ) -> None:
        self.x, self.noise = x, noise
        touched = [column for source in errors.sources for column in source.columns]
        self.span = exact_span(np.column_stack([np.delete(exog, touched, axis=1), offset]))
        readings = _readings(exog, errors)
        self.deviations = readings - self.span @ (self.span.T @ readings)
        self.df = max(len(exog) - self.span.shape[1], 1)
        observed = self.deviations.T @ self.deviations / self.df
        average = noise.covariance.mean(axis=0)
        share = np.abs(np.linalg.eigvals(np.linalg.solve(observed, average))).max(initial=0.0)
        check_error_size(errors, share, "the variance that the other covariates leave unexplained")
        self.true_covariance = observed - average
        self.precision = np.linalg.inv(self.true_covariance + noise.covariance)
        self.shrinkage = noise.covariance @ self.precision

    @property
    def expected(self) -> FloatArray:
        """The design at the mean of the true covariates given the readings."""
        return self.x - self.noise.lift(_apply(self.shrinkage, self.deviations))

    @property
    def remaining(self) -> RowCovariance:
        """The covariance of the true covariates given the readings."""
        return replace(self.noise, covariance=self.shrinkage @ self.true_covariance)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """A design with fresh true covariates."""
        fresh = rng.standard_normal(self.deviations.shape) @ normal_root(self.true_covariance)
        return self.x + self.noise.lift(fresh - self.deviations)

    def score_influence(
        self, respond: Callable[[FloatArray, RowCovariance | None], FloatArray]
    ) -> FloatArray:
        """Each row's effect on the total score, through the moments that it helps to estimate.

        `respond` gives the change in each row's score for changes in `expected` and `remaining`.
        """
        deviations, shrinkage = self.deviations, self.shrinkage
        n, count = deviations.shape
        effect = np.zeros(self.x.shape)
        for k in range(count):
            moved = respond(self.noise.lift(shrinkage[:, :, k]), None)
            effect += deviations[:, [k]] * (self.span @ (self.span.T @ moved))
        standardized = _apply(self.precision, deviations)
        for j, k in np.ndindex(count, count):
            spread = shrinkage[:, :, j, None] * shrinkage[:, None, :, k]
            moved = respond(
                self.noise.lift(shrinkage[:, :, j] * standardized[:, [k]]),
                replace(self.noise, covariance=spread),
            )
            entry = deviations[:, j] * deviations[:, k] / self.df
            entry = entry - self.noise.covariance[:, j, k] / n
            effect += np.outer(entry - entry.mean(), moved.sum(axis=0))
        return effect
