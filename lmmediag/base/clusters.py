"""The jackknife over clusters: a covariance that trusts only their independence."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import DataError, FitError, LmmediagError
from lmmediag.support.arrays import FloatArray, IntArray


class Clustering(NamedTuple):
    """One way of dividing the rows."""

    name: str
    codes: IntArray
    labels: pd.Index


class Jackknife(NamedTuple):
    """The covariance, with the degrees of freedom that its clusters give."""

    covariance: FloatArray
    n_clusters: int  # of the clustering that has fewest
    description: str

    def row_df(self, contrasts: FloatArray) -> FloatArray:
        """G − 1 for each contrast."""
        return np.where(np.isnan(contrasts).any(axis=1), np.nan, self.n_clusters - 1.0)

    def joint(self, contrasts: FloatArray) -> tuple[float, float]:
        """Hotelling's denominator degrees of freedom, and the factor that multiplies F."""
        df = self.n_clusters - len(contrasts)
        if df < 1:
            raise LmmediagError(
                f"{self.n_clusters} clusters cannot test {len(contrasts)} restrictions jointly. "
                "Test fewer at a time, or fit without cov_type='cluster'."
            )
        return float(df), df / (self.n_clusters - 1)


def cluster_names(cov_type: Any, cluster: Any) -> tuple[str, ...] | None:
    """The caller's `cluster`, checked."""
    if cluster is None:
        return None
    names = tuple(cluster) if isinstance(cluster, list | tuple) else (cluster,)
    if not names or not all(isinstance(name, str) for name in names):
        raise LmmediagError(
            "cluster must name a grouping factor or a column of the data, or be a list of such "
            "names for crossed clusters. Put a vector of your own into the data first."
        )
    if cov_type != "cluster":
        raise LmmediagError("cluster= goes with cov_type='cluster'. Add that, or leave it out.")
    return tuple(dict.fromkeys(names))


def is_within(inner: IntArray, outer: Any) -> bool:
    """Whether `outer`, a group or any value, is constant within every inner group."""
    holder = np.zeros(inner.max() + 1, dtype=outer.dtype)
    holder[inner] = outer
    return bool(np.array_equal(holder[inner], outer))


def outermost(ways: Sequence[Clustering]) -> list[Clustering]:
    """Those that no other holds. One that is nested in another adds nothing to it."""
    kept: list[Clustering] = []
    for way in sorted(ways, key=lambda way: len(way.labels)):
        if (way.codes < 0).any() or len(way.labels) < 2:
            raise DataError(
                f"cluster={way.name!r} must put every row of the fit in one of at least two "
                "groups. Fill in its missing values, or name another column."
            )
        if not any(is_within(way.codes, outer.codes) for outer in kept):
            kept.append(way)
    return kept


def _spread(changes: FloatArray) -> FloatArray:
    return changes.T @ changes * ((len(changes) - 1) / len(changes))


def jackknife(ways: Sequence[Clustering], changes: Callable[[IntArray], FloatArray]) -> Jackknife:
    """`changes(codes)` is β less β without each cluster, NaN where there is none."""
    each = []
    for way in ways:
        found = changes(way.codes)
        lost = np.isnan(found).any(axis=1)
        if lost.any():
            raise FitError(
                f"cov_type='cluster' leaves out each {way.name} in turn, and the model cannot be "
                f"fitted without {list_text(way.labels[lost])}. If a coefficient rests on those "
                "rows alone, remove its term or name finer clusters in cluster=. If the error "
                "variance is too large for the other rows, use fit_calibrated()."
            )
        each.append(_spread(found))
    covariance = sum(each[1:], each[0])
    for size in range(2, len(ways) + 1):  # rows that share two clusters were counted twice
        for chosen in combinations(ways, size):
            cells = np.zeros(len(chosen[0].codes), dtype=np.int64)
            for way in chosen:
                cells = np.unique(cells * len(way.labels) + way.codes, return_inverse=True)[1]
            covariance = covariance - (-1) ** size * _spread(changes(cells))
    described = " and ".join(f"{way.name} ({len(way.labels):,})" for way in ways)
    fewest = min(len(way.labels) for way in ways)
    return Jackknife(_at_least(covariance, each), fewest, f"jackknife over {described}")


def _at_least(covariance: FloatArray, each: list[FloatArray]) -> FloatArray:
    """A difference of matrices can be indefinite. Keep half of their mean in every direction."""
    if len(each) == 1:
        return covariance
    values, vectors = np.linalg.eigh(sum(each[1:], each[0]) / len(each))
    kept = values > 1e-13 * values[-1]
    root, whitener = (vectors[:, kept] * values[kept] ** power for power in (0.5, -0.5))
    ratios, axes = np.linalg.eigh(whitener.T @ covariance @ whitener)
    return (root @ axes) * np.maximum(ratios, 0.5) @ (root @ axes).T
