"""Read and validate an error covariance given as me_cov."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import listing, show


def covariance_labels(given: Any, what: str) -> list[Any]:
    """The covariates that a mapping, series or labelled frame speaks of."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise DataError(
            f"{what} must name its covariates: a mapping such as {{'x': 0.5}}, or a covariance "
            f"DataFrame with their names as index and columns; got {type(given).__name__}."
        )
    labels = list(given.keys())
    rows = list(given.index) if isinstance(given, pd.DataFrame) else labels
    if len(set(labels)) < len(labels) or len(rows) != len(labels) or set(rows) != set(labels):
        raise DataError(
            f"{what} must have each covariate once in its index and once in its columns; they "
            f"are {listing(rows)} and {listing(labels)}."
        )
    return labels


def covariance_block(given: Any, labels: Sequence[Any], what: str) -> FloatArray:
    """The valid covariance matrix of some of the labels."""
    if isinstance(given, pd.DataFrame):
        entries = given.loc[list(labels), list(labels)].to_numpy().tolist()
    else:  # a variance for each label, or a mapping as from DataFrame.to_dict()
        rows = [given[a] if isinstance(given[a], Mapping) else {a: given[a]} for a in labels]
        entries = [
            [row.get(b, None if a == b else 0.0) for b in labels] for a, row in zip(labels, rows)
        ]
    for label, row in zip(labels, entries):
        for entry in row:
            if not is_real_number(entry):
                raise DataError(
                    f"{what} must hold one finite number for each variance and covariance, but "
                    f"has {show(entry)[:40]} for {label!r}. For a value per row, write "
                    "me(x, var=column) in a formula."
                )
    return checked_covariance(
        np.array(entries, float).reshape(len(labels), len(labels)), labels, what
    )


def is_real_number(value: Any) -> bool:
    """Whether the value is one finite number, and not a boolean."""
    array = np.asarray(value) if np.isscalar(value) or isinstance(value, np.ndarray) else None
    return (
        array is not None and array.ndim == 0 and array.dtype.kind in "fiu" and np.isfinite(array)
    )


def checked_covariance(matrix: FloatArray, labels: Sequence[Any], what: str) -> FloatArray:
    """The matrix, if it is symmetric and positive semidefinite, whatever the units."""
    for label, variance in zip(labels, matrix.diagonal()):
        if variance < 0:
            raise DataError(
                f"{what} gives {label!r} a negative error variance ({variance:g}). A variance is "
                "zero or more."
            )
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return matrix
    sd = np.sqrt(matrix.diagonal())
    bound = np.outer(sd, sd)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * bound)[:1]:
        raise DataError(
            f"{what} is not symmetric: the covariance of {labels[i]!r} and {labels[j]!r} is given "
            f"as {matrix[i, j]:g} and as {matrix[j, i]:g}. Make the two agree."
        )
    for i, j in np.argwhere(np.abs(matrix) > (1 + 1e-8) * bound)[:1]:
        raise DataError(
            f"{what} is not positive semidefinite: the covariance of {labels[i]!r} and "
            f"{labels[j]!r} ({matrix[i, j]:g}) implies a correlation beyond ±1. Check that it "
            "holds variances and covariances, not standard deviations or correlations."
        )
    if np.linalg.eigvalsh(matrix / np.where(bound > 0, bound, 1))[0] < -1e-8:
        raise DataError(
            f"{what} is not positive semidefinite: no errors in {listing(labels)} can have these "
            "correlations all at once. Check the covariances."
        )
    return (matrix + matrix.T) / 2
