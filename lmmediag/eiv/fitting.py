"""What the linear and generalized linear estimators have in common, as arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lmmediag.diagnostics.deletions import Deletions
from lmmediag.support.arrays import FloatArray
from lmmediag.support.rank import dependent_columns, triangular_root

LOST_RANK = "the other rows do not determine every coefficient"


class Whitened(NamedTuple):
    """Orthonormal columns: ``original = columns @ root`` and ``columns = original @ basis``."""

    columns: FloatArray
    root: FloatArray
    basis: FloatArray


class DependentColumnsError(Exception):
    """Raised by `whiten` with the positions of the columns, for the caller to explain."""


def whiten(matrix: FloatArray) -> Whitened:
    """Orthonormalize, so that units and origins cost the estimators no accuracy."""
    from scipy.linalg.lapack import dtrtri

    root = triangular_root(matrix)
    if dependent := dependent_columns(matrix, root):
        raise DependentColumnsError(*dependent)
    basis = dtrtri(root)[0]
    columns = matrix @ basis
    # A second pass removes what rounding left of the correlation.
    polish = np.linalg.cholesky(columns.T @ columns).T
    inverse = dtrtri(polish)[0]
    return Whitened(columns @ inverse, polish @ root, basis @ inverse)


def normal_root(covariance: FloatArray) -> FloatArray:
    """R with R'R = covariance, for a matrix that may be singular or badly scaled."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    units = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * sd


def exact_span(exact: FloatArray) -> FloatArray:
    """An orthonormal basis for a constant and the columns that have no error."""
    centred = exact[:, np.ptp(exact, axis=0) > 0]
    centred = centred - centred.mean(axis=0)
    left, values, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.column_stack([np.full(len(exact), len(exact) ** -0.5), left[:, values > 1e-9]])


class Deleted(NamedTuple):
    """The fits without each deletion. Those that failed are NaN."""

    change: FloatArray  # full minus deleted coefficients, whitened
    scale: FloatArray
    reason: str  # why they failed


class Fit(ABC):
    """An estimate with its derivatives.

    Whatever runs over the coefficients is in whitened coordinates, except `params`;
    ``basis @ change`` is a change in the caller's.
    """

    variants: tuple[str, ...] = ("functional", "structural")  # that `simulate` takes

    if TYPE_CHECKING:
        # Open types, so that a subclass may use an attribute or a property.
        endog: Any  # with no offset subtracted
        exog: Any
        params: Any
        basis: Any
        root: Any  # the inverse of `basis`
        scale: Any
        fitted: Any
        resid: Any
        pearson: Any  # residuals over their standard deviations
        predicted_exog: Any  # the estimate of the true covariates, in the caller's units
        regressors: Any  # rows whose hat matrix gives the leverages
        influence: Any  # each row's first-order effect on the coefficients
        metric: Any  # the covariance of the coefficients by which D1 measures a change

    @abstractmethod
    def covariance(self, cov_type: str) -> FloatArray:
        """The whitened covariance of the coefficients."""

    @abstractmethod
    def without(self, deletions: Deletions, n_jobs: int | None, progress: bool) -> Deleted:
        """The estimates after each deletion, as a refit would give them."""

    @abstractmethod
    def perturbation(self, scheme: str, column: int | None) -> tuple[FloatArray, FloatArray]:
        """Δ and the information, for local influence."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, variant: str) -> tuple[FloatArray, FloatArray]:
        """A response and covariates drawn from the fitted model."""

    @abstractmethod
    def on(self, endog: FloatArray, exog: FloatArray) -> Fit:
        """The same estimator applied to other values for the same rows."""
