"""Outliers that hide each other, found by removing the worst and testing again.

This is Rosner's generalized extreme deviate test, with a refit at each step.
"""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lmmediag.exceptions import LmmediagError, LmmediagWarning
from lmmediag.support.arrays import BoolArray, FloatArray

# Statistics and p-values of the units in the mask, from a fit to those alone.
Test: TypeAlias = Callable[[BoolArray], tuple[FloatArray, FloatArray]]

_HIDDEN = 3  # steps that find nothing, before the search gives up
_ONE_AT_A_TIME = 10
_MOST_STEPS = 30


def _on(test: Test, kept: BoolArray) -> FloatArray | None:
    """Units × (statistic, p-value), NaN outside the mask; None if those rows cannot be fitted."""
    found = np.full((len(kept), 2), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LmmediagWarning)
        try:
            found[kept] = np.column_stack(test(kept))
        except LmmediagError:
            return None
    return found


def stepwise(
    first: tuple[FloatArray, FloatArray],
    test: Test,
    is_significant: Callable[[FloatArray], BoolArray],
) -> FloatArray:
    """Each unit's statistic and p-value against the clean rest. `first` is the test of all."""
    now: FloatArray | None = np.column_stack(first)
    table, kept = np.column_stack(first), np.ones(len(first[0]), dtype=bool)
    clean, at_removal, idle = kept.copy(), table.copy(), 0
    for _ in range(_MOST_STEPS):
        if now is None or np.isnan(now[:, 1]).all():
            break
        marked = is_significant(np.where(kept, now[:, 1], 1.0))
        # Far out, p-values round to zero, and then the statistic decides.
        worst = np.lexsort((-np.abs(now[:, 0]), now[:, 1]))[:1]
        chosen = np.flatnonzero(marked) if marked.sum() > _ONE_AT_A_TIME else worst
        idle = 0 if marked.any() else idle + 1
        if idle > _HIDDEN or 2 * (kept.sum() - len(chosen)) <= len(kept):
            break
        at_removal[chosen], kept[chosen] = now[chosen], False
        now = _on(test, kept)
        if marked.any():
            clean = kept.copy()
            table = np.where(kept[:, None], table if now is None else now, at_removal)
    suspects = np.flatnonzero(~clean)
    # An innocent case may have been taken on the way, so each gets a hearing without the others.
    for unit in suspects if 1 < len(suspects) <= 2 * _ONE_AT_A_TIME else ():
        again = _on(test, clean | (np.arange(len(clean)) == unit))
        table[unit] = table[unit] if again is None else again[unit]
    return table
