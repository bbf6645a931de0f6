"""Intervals and p-values for a family of contrasts, adjusted as by emmeans."""

import numpy as np

from lmmediag.base.wald import critical_values, two_sided_pvalues
from lmmediag.diagnostics.outliers import corrected_pvalues
from lmmediag.support.arrays import FloatArray


def adjusted(
    statistic: FloatArray, df: FloatArray, method: str, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """P-values, and half-widths in standard errors. NaN is not counted in the family."""
    pvalues, size = two_sided_pvalues(statistic, df), np.count_nonzero(~np.isnan(statistic))
    if method == "none" or size < 2:
        return pvalues, critical_values(alpha, df)
    if method != "tukey":  # Holm's steps have no intervals, so those are Bonferroni's
        return corrected_pvalues(pvalues, method, alpha), critical_values(alpha / size, df)
    from scipy.stats import studentized_range

    n_means = (1 + np.sqrt(1 + 8 * size)) / 2
    distinct, where = np.unique(np.round(df, 6), return_inverse=True)  # each costs many integrals
    widths = studentized_range.isf(alpha, n_means, distinct)[where] / np.sqrt(2)
    tails = studentized_range.sf(np.sqrt(2) * np.abs(statistic), n_means, df)
    # The integral is good to about 1e-11, and these bounds hold exactly.
    return np.clip(tails, pvalues, size * pvalues), widths
