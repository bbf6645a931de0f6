"""R's functions that work on each row by itself."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import builtins, flag, numeric
from lmmediag.formula.rlang.operators import (
    as_quantity,
    is_factor,
    is_logical,
    is_text,
    logical,
    paired,
    truth,
    unwrapped,
)

_UFUNCS = {
    **{name: name for name in ("log10", "log2", "log1p", "exp", "expm1", "sqrt", "sign", "floor")},
    **{name: name for name in ("sin", "cos", "tan", "tanh")},
    **{"asin": "arcsin", "acos": "arccos", "atan": "arctan", "ceiling": "ceil"},
}


def _numbers(x: Any) -> Any:
    return numeric(as_quantity(x))


def _of_numbers(ufunc: Any) -> Callable[..., Any]:
    """With one argument only, since NumPy would write the result into a second."""
    return lambda x: ufunc(_numbers(x))


def _log(x: Any, base: Any = None) -> Any:
    x = _numbers(x)
    if base is None:
        return np.log(x)
    if np.ndim(base) == 0 and base in (2, 10):  # exact at their powers, which floor() would show
        return np.log2(x) if base == 2 else np.log10(x)
    return np.divide(*paired(np.log(x), np.log(_numbers(base))))


def _round(x: Any, digits: Any = 0) -> Any:
    """R's rule: the nearer of the two candidates as they are stored, and the even one in a tie.

    NumPy rounds the scaled number instead, and so takes 0.15 up although it is stored as less.
    """
    x = _numbers(x)
    size, digits = abs(x), np.floor(_numbers(digits) + 0.5)
    unit = 10.0**digits
    steps = np.floor(size * unit)
    down, up = steps / unit, np.ceil(size * unit) / unit
    goes_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    has_no_more_digits = digits + np.log10(2) * (np.frexp(size)[1] - 0.5) > 15
    rounded = np.sign(x) * np.where(has_no_more_digits, size, np.where(goes_down, down, up))
    return rounded if x.dtype.kind == "f" else np.rint(rounded).astype(x.dtype)


def _as_numeric(x: Any) -> Any:
    x = unwrapped(x)
    if is_factor(x):
        raise TypeError(
            "a factor could mean its codes or its labels; for the labels, write "
            "as.numeric(as.character())"
        )
    if pd.Series(x if np.ndim(x) == 1 else np.ravel(x), copy=False).dtype.kind in "mM":
        raise TypeError("dates have no one unit; convert them in the data")
    return _numbers(pd.to_numeric(x) if is_text(x) else x).astype(float)


def _as_integer(x: Any) -> Any:
    x = np.trunc(_as_numeric(x))
    return x.astype(np.int64) if np.all(abs(x) < 2**63) else x


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    holds, unknown = truth(test)
    branches = [unwrapped(yes), unwrapped(no)]
    for branch, other in (branches, branches[::-1]):
        if is_factor(branch) and not (
            is_text(branch.dtype.categories) and (is_factor(other) or is_text(other))
        ):
            raise TypeError(
                "R would take the factor's codes and not its labels; write as.character() or "
                "as.numeric(as.character()) around it"
            )
    if all(map(is_logical, branches)):
        chosen = np.where(holds, *map(as_quantity, branches))
        return logical(chosen > 0, unknown | np.isnan(chosen))
    if len({np.shape(part) for part in (holds, *branches)} - {()}) > 1:
        raise ValueError("the condition and its two values differ in shape")
    chosen = np.where(holds, *(b if is_factor(b) else as_quantity(b) for b in branches))
    if not np.any(unknown):
        return chosen[()]
    return np.where(unknown, np.nan if chosen.dtype.kind in "fiu" else None, chosen)  # type: ignore[arg-type]


def _parallel(strict: Any, skipping_nan: Any) -> Callable[..., Any]:
    def extreme(*values: Any, na_rm: Any = False) -> Any:
        if not values:
            raise ValueError("it needs values to compare")
        ufunc = skipping_nan if flag("na.rm", na_rm) else strict
        if all(is_logical(value) and not np.any(pd.isna(value)) for value in values):
            return reduce(ufunc, values)
        return reduce(lambda a, b: ufunc(*paired(a, b)), map(as_quantity, values))

    return extreme


def _plogis(
    q: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False
) -> Any:
    z = (_numbers(q) - _numbers(location)) / _positive(scale)
    z = z if flag("lower.tail", lower_tail) else -z
    return -np.logaddexp(0, -z) if flag("log.p", log_p) else 1 / (1 + np.exp(-z))


def _qlogis(
    p: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False
) -> Any:
    p = np.exp(_numbers(p)) if flag("log.p", log_p) else _numbers(p)
    odds = (np.log(p) - np.log1p(-p)) * (1 if flag("lower.tail", lower_tail) else -1)
    return _numbers(location) + _positive(scale) * odds


def _positive(scale: Any) -> Any:
    if not np.all(_numbers(scale) > 0):
        raise ValueError("scale= must be positive")
    return _numbers(scale)


ELEMENTWISE = builtins(
    {
        **{name: _of_numbers(getattr(np, ufunc)) for name, ufunc in _UFUNCS.items()},
        "abs": lambda x: abs(as_quantity(x)),
        "log": _log,
        "round": _round,
        "as.numeric": _as_numeric,
        "as.integer": _as_integer,
        "ifelse": _ifelse,
        "pmin": _parallel(np.minimum, np.fmin),
        "pmax": _parallel(np.maximum, np.fmax),
        "plogis": _plogis,
        "qlogis": _qlogis,
    }
)
