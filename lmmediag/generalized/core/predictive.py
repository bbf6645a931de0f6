"""The distribution of a count whose linear predictor is normal."""

import numpy as np
from scipy.special import ndtr

from lmmediag.generalized.core.families import Family
from lmmediag.support.arrays import FloatArray

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(40)
_MASSES = _MASSES / _MASSES.sum()


def tail(
    family: Family, y: FloatArray, n: FloatArray, mean: FloatArray, sd: FloatArray, upper: bool
) -> FloatArray:
    """P(Y ≥ y) or P(Y < y).

    Y ≥ y when η exceeds a threshold that has a distribution of its own. The integral runs over the
    narrower of the two, so that the other's distribution function is smooth across the nodes.
    """
    inside = (y >= 1) & ((y <= n) | (family.name != "binomial"))
    found = np.where(inside, 0.0, (y < 1) == upper)
    pairs, pair_of = np.unique(y[inside] + 1j * n[inside], return_inverse=True)
    thresholds = family.threshold(pairs.real, pairs.imag, _NODES[:, None])
    width = np.ptp(family.threshold(pairs.real, pairs.imag, np.array([[-1.0], [1.0]])), axis=0) / 2
    rows = np.flatnonzero(inside)
    is_wide = sd[rows] > width[pair_of]
    wide, narrow, own = rows[is_wide], rows[~is_wide], pair_of[is_wide]
    for node, mass, threshold in zip(_NODES, _MASSES, thresholds):
        found[wide] += mass * ndtr((mean[wide] - threshold[own]) / sd[wide] * (1 if upper else -1))
        eta = mean[narrow] + node * sd[narrow]
        found[narrow] += mass * family.tail(y[narrow], n[narrow], eta, upper)
    return np.where(np.isnan(mean + sd), np.nan, found)
