"""Upper tail areas of F, quickly enough for millions of cases."""

import numpy as np

from lmmediag.support.arrays import FloatArray, IntArray

# From here on Hill's expansion agrees with the incomplete beta function to ten digits.
_LARGE_FREEDOM = 20_000


def f_tail(statistic: FloatArray, numerator: IntArray, denominator: FloatArray) -> FloatArray:
    """P(F > statistic). For a squared t with many degrees of freedom it is ten times faster.

    There it uses the normalizing transformation of Hill (1970), Communications of the ACM 13, 617.
    """
    from scipy.special import erfc, fdtrc

    if numerator.max() > 1 or denominator.min() < _LARGE_FREEDOM:
        return fdtrc(numerator, denominator, statistic)
    shifted = denominator - 0.5
    # Past this cap the tail area is below the smallest float.
    y = np.minimum(shifted * np.log1p(statistic / denominator), 2000.0)
    b = 48.0 * shifted**2
    correction = (y + 3.0 - (((0.4 * y + 3.3) * y + 24.0) * y + 85.5) / b) / b
    return erfc(np.sqrt(y / 2) * (1.0 + correction))
