"""Intervals and p-values for a family of contrasts, adjusted as by emmeans."""

from functools import lru_cache

import numpy as np

from lmmediag.base.wald import critical_values, two_sided_pvalues
from lmmediag.diagnostics.outliers import corrected_pvalues
from lmmediag.support.arrays import FloatArray


def _n_means(n_pairs: int) -> float:
    return (1 + np.sqrt(1 + 8 * n_pairs)) / 2


@lru_cache(maxsize=256)
def _tukey_width(alpha: float, n_pairs: int, df: float) -> float:
    """Each probability costs a double integral, so search only between the bounds that we know."""
    from scipy.optimize import brentq
    from scipy.stats import studentized_range

    def excess(width: float) -> float:
        return np.log(studentized_range.sf(np.sqrt(2) * width, _n_means(n_pairs), df) / alpha)

    low, high = (float(critical_values(level, np.array(df))) for level in (alpha, alpha / n_pairs))
    return brentq(excess, low, high, rtol=1e-7) if alpha > 1e-7 else high


def adjusted(
    statistic: FloatArray, df: FloatArray, method: str, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """P-values, and half-widths in standard errors. NaN is not counted in the family."""
    pvalues, size = two_sided_pvalues(statistic, df), int(np.sum(~np.isnan(statistic)))
    if method == "none" or size < 2:
        return pvalues, critical_values(alpha, df)
    if method != "tukey":  # Holm's steps have no intervals, so those are Bonferroni's
        return corrected_pvalues(pvalues, method, alpha), critical_values(alpha / size, df)
    from scipy.stats import studentized_range

    pairs = zip(statistic, df)
    widths = np.array([np.nan if np.isnan(t) else _tukey_width(alpha, size, d) for t, d in pairs])
    tails = studentized_range.sf(np.sqrt(2) * np.abs(statistic), _n_means(size), df)
    # The integral is good to about 1e-11, and these bounds hold exactly.
    return np.clip(tails, pvalues, size * pvalues), widths
