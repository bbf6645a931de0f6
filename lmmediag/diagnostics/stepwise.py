"""Outliers that hide each other, found by removing the worst and testing again.

This is Rosner's generalized extreme deviate test, with a refit at each step.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.warn import quietly

# Statistics and p-values of the units in the mask, from a fit to those alone.
Test: TypeAlias = Callable[[BoolArray], tuple[FloatArray, FloatArray]]
Judge: TypeAlias = Callable[[FloatArray], BoolArray]  # which p-values are significant

_REMOTE = 5.0  # times the median leverage
_HIDDEN = 3  # steps that find nothing, before the search gives up
_ONE_AT_A_TIME = 10
_MOST_STEPS = 30


def _on(test: Test, kept: BoolArray) -> FloatArray | None:
    """Units × (statistic, p-value), NaN outside the mask; None if those rows cannot be fitted."""
    found = np.full((len(kept), 2), np.nan)
    with quietly():
        found[kept] = np.column_stack(test(kept))
        return found
    return None


def _hearing(test: Test, rest: BoolArray, unit: int, otherwise: FloatArray) -> FloatArray:
    """One unit's test against the rest alone."""
    found = _on(test, rest | (np.arange(len(rest)) == unit))
    return otherwise if found is None else found[unit]


def _peeled(table: FloatArray, test: Test, is_significant: Judge) -> tuple[FloatArray, BoolArray]:
    """The table at the last step that found something, and the units left there."""
    now: FloatArray | None = table
    kept = np.ones(len(table), dtype=bool)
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
    return table, clean


def stepwise(
    first: tuple[FloatArray, FloatArray], leverage: FloatArray, test: Test, is_significant: Judge
) -> FloatArray:
    """Each unit's statistic and p-value against the clean rest. `first` is the test of all."""
    table, clean = _peeled(np.column_stack(first), test, is_significant)
    # A few remote units can draw the fit to them, so that none is ever the worst. They are chosen
    # without looking at the response, which keeps the level.
    remote = np.argsort(-leverage, kind="stable")[: _HIDDEN + 1]
    remote = remote[clean[remote] & (leverage[remote] > _REMOTE * np.nanmedian(leverage))]
    if len(remote) > 1:
        rest, heard = clean & ~np.isin(np.arange(len(clean)), remote), table.copy()
        for unit in remote:
            heard[unit] = _hearing(test, rest, unit, table[unit])
        found = clean & ~rest & is_significant(heard[:, 1])
        others = _on(test, clean & ~found) if found.any() else None
        if others is not None:
            clean = clean & ~found
            table = np.where(clean[:, None], others, heard)
    suspects = np.flatnonzero(~clean)
    # An innocent unit may have been taken on the way, so each is heard without the others.
    for unit in suspects.tolist() if 1 < len(suspects) <= 2 * _ONE_AT_A_TIME else ():
        table[unit] = _hearing(test, clean, unit, table[unit])
    return table
