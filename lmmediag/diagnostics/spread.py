"""Tests of the shape and the evenness of studentized residuals.

Each takes `overlap`: about the correlation between residuals that a group's effect leaves behind,
which makes them worth fewer independent ones.
"""

from typing import NamedTuple

import numpy as np

from lmmediag.support.arrays import FloatArray

# The level of each check, so that clean data seldom get any note.
LEVEL = 0.01
# Heavy tails are the hardest to see, so they get the largest share.
_TAIL_LEVEL = 0.06
_FEWEST = 20


class Shape(NamedTuple):
    """Against the normal's."""

    skewness: float
    kurtosis: float  # in excess of 3
    pvalue: float

    @property
    def is_material(self) -> bool:
        """Significant, and large enough to matter."""
        return self.pvalue < _TAIL_LEVEL and (abs(self.skewness) > 0.4 or self.kurtosis > 0.45)


def shape(residuals: FloatArray, overlap: float = 0.0) -> Shape:
    """D'Agostino's test of skewness, and Anscombe and Glynn's of heavy tails, with Bonferroni."""
    from scipy.special import ndtr

    centred = residuals - residuals.mean()
    squares = centred**2 / np.mean(centred**2)
    skewness = float(np.mean(squares * centred) / centred.std())
    kurtosis, n = float(np.mean(squares**2)), len(residuals) / (1 + overlap**3)
    if n < _FEWEST:
        return Shape(skewness, kurtosis - 3, np.nan)
    # SciPy has both tests, but they take the rows as independent and load all of scipy.stats.
    peak = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (peak - 1)) - 1
    scaled = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)) * (w2 - 1) / 2)
    lopsided = np.arcsinh(scaled) / np.sqrt(np.log(w2) / 2)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    third = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    third *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / third * (2 / third + np.sqrt(1 + 4 / third**2))
    excess = max(kurtosis - 3 * (n - 1) / (n + 1), 0.0) / np.sqrt(variance)
    heavy = 1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / (1 + excess * np.sqrt(2 / (a - 4))))
    least = min(2 * ndtr(-abs(lopsided)), ndtr(-heavy / np.sqrt(2 / (9 * a))))
    return Shape(skewness, kurtosis - 3, float(min(2 * least, 1.0)))


class Unevenness(NamedTuple):
    """The candidate along which the residuals' size changes most surely."""

    column: int
    ratio: float  # of their variance in its top third to that in its bottom third
    pvalue: float
    sizes: FloatArray  # each residual's standard deviation, as a line in it would have it

    @property
    def is_material(self) -> bool:
        """Significant, and large enough to matter."""
        return self.pvalue < LEVEL and abs(np.log(self.ratio)) > np.log(1.4)


def unevenness(residuals: FloatArray, candidates: FloatArray, overlap: float = 0.0) -> Unevenness:
    """Glejser's test of the residuals' sizes against each column, with Bonferroni."""
    from scipy.special import ndtr

    sizes, n, sd = np.abs(residuals), len(residuals), candidates.std(axis=0)
    varies = sd > 1e-9 * np.abs(candidates).max(axis=0, initial=0.0)
    if n < _FEWEST or not varies.any():
        return Unevenness(0, 1.0, np.nan, np.ones(n))
    slopes = (sizes - sizes.mean()) @ candidates / (n * np.where(varies, sd, np.inf))
    column = int(np.abs(slopes).argmax())
    score = abs(slopes[column]) / sizes.std() * np.sqrt(n / (1 + overlap))
    along = (candidates[:, column] - candidates[:, column].mean()) / sd[column]
    low, high = np.quantile(along, [1 / 3, 2 / 3])
    ends = (
        (along <= low + 1e-9, along >= high - 1e-9) if high - low > 1e-6 else (along < 0, along > 0)
    )
    ratio = np.mean(sizes[ends[1]] ** 2) / max(np.mean(sizes[ends[0]] ** 2), 1e-300)
    line = np.maximum(1 + slopes[column] / sizes.mean() * along, 0.25)
    pvalue = float(min(2 * varies.sum() * ndtr(-score), 1.0))
    return Unevenness(column, float(ratio), pvalue, line / np.sqrt(np.mean(line**2)))
