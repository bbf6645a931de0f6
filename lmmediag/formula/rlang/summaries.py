"""R's functions that reduce columns to a number or a few. New rows get the fit's values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import Vector, builtins, flag, number, numeric, whole
from lmmediag.formula.rlang.operators import as_quantity, is_factor, unwrapped
from lmmediag.support.memory import require_memory

# NumPy's names for Hyndman and Fan's nine definitions, which R numbers.
_QUANTILE_TYPES = (
    *("inverted_cdf", "averaged_inverted_cdf", "closest_observation", "interpolated_inverted_cdf"),
    *("hazen", "weibull", "linear", "median_unbiased", "normal_unbiased"),
)


def _sample(values: Any, na_rm: Any) -> pd.Series:
    """The values in one series. Missing rows are gone, but a transform can make NaN."""
    values = unwrapped(values)
    if not is_factor(values):
        values = as_quantity(values)
    sample = pd.Series(values if np.ndim(values) == 1 else np.ravel(values), copy=False)
    if flag("na.rm", na_rm):
        sample = sample.dropna()
    if sample.hasnans:
        raise ValueError("a value inside it is NaN; change the transform, or add na.rm=TRUE")
    if sample.empty:
        raise ValueError("there are no values to summarize")
    return sample


def _extreme(which: str) -> Callable[..., Any]:
    def extreme(*values: Any, na_rm: Any = False) -> Any:
        if not values:
            raise ValueError("there are no values to summarize")
        each = [getattr(_sample(value, na_rm), which)() for value in values]
        return {"min": min, "max": max}[which](each)

    return extreme


def _mean(x: Any, trim: Any = 0, na_rm: Any = False) -> Any:
    sample, trim = _sample(x, na_rm), number("trim", trim)
    if not 0 <= trim <= 0.5:
        raise ValueError("trim= must lie between 0 and 0.5")
    if trim == 0.5:
        return sample.median()
    cut = int(len(sample) * trim)
    return (sample.sort_values().iloc[cut:-cut] if cut else sample).mean()


def _variance(x: Any, y: Any = None, na_rm: Any = False) -> Any:
    columns = [unwrapped(column) for column in (x, x if y is None else y)]
    if np.ndim(columns[0]) != 1 or np.shape(columns[0]) != np.shape(columns[1]):
        raise ValueError("it takes one column, or two for their covariance")
    first, second = (np.asarray(numeric(as_quantity(column)), float) for column in columns)
    kept = _sample(first + second, na_rm).index
    return np.cov(first[kept], second[kept])[0, 1]


def _quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: Any = False,
    names: Any = True,
    type: Any = 7,
) -> Any:
    flag("names", names)  # a model has no use for them either way
    if whole("type", type) > len(_QUANTILE_TYPES):
        raise ValueError("type= must be from 1 to 9")
    method: Any = _QUANTILE_TYPES[int(type) - 1]
    sample = _sample(x, na_rm)
    found = np.quantile(sample, probs, method=method)
    if type == 3:  # at a tie, NumPy before 2.0 takes the odd rank where R takes the even one
        found = np.sort(sample)[np.rint(len(sample) * np.asarray(probs)).astype(int).clip(1) - 1]
    return Vector(found) if np.ndim(found) else found


def _range(*values: Any, na_rm: Any = False) -> Any:
    """R's range() of columns, or Python's of whole numbers."""
    if 0 < len(values) <= 3 and all(isinstance(value, int) for value in values):
        numbers = range(*values)
        require_memory(6 * len(numbers), f"{numbers}", "Compare with its ends instead.")
        return numbers
    return Vector(_extreme(which)(*values, na_rm=na_rm) for which in ("min", "max"))


SUMMARIES = builtins(
    {
        "mean": _mean,
        "median": lambda x, na_rm=False: _sample(x, na_rm).median(),
        "sd": lambda x, na_rm=False: _sample(x, na_rm).std(),
        "var": _variance,
        "min": _extreme("min"),
        "max": _extreme("max"),
        "quantile": _quantile,
        "range": _range,
    }
)
