"""The functions and constants that every formula may use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.bases import BASES
from lmmediag.formula.factors import CONTRASTS, Factor, categorical, factor, relevel

_ELEMENTWISE = (
    *("log10", "log2", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor"),
    *("sin", "cos", "tan", "tanh"),
)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, Factor) or isinstance(x.dtype, pd.CategoricalDtype):
        raise TypeError("a factor could mean its codes or its labels; convert it in the data")
    if x.dtype.kind in "mM":
        raise TypeError("dates have no one unit; convert them in the data")
    return pd.to_numeric(x).astype(float)


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if np.ndim(value) else [value])]


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    **BASES,
    **CONTRASTS,
    "I": lambda x: x,
    "C": categorical,
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "log": _log,
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, digits),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)).astype(np.int64),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": _combine,
    "list": list,
    "range": range,
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "min": lambda x: np.min(x),
    "max": lambda x: np.max(x),
}

# Names that may be used without being called. A column or caller's variable takes precedence.
VALUES: dict[str, Any] = {
    **CONTRASTS,
    **{"np": np, "pd": pd, "pi": np.pi, "Inf": np.inf, "T": True, "F": False},
    **{"float": float, "int": int, "str": str},
}

# R functions that have another spelling here.
INSTEAD = {
    "as.character": "factor(x)",
    "cbind": "one term for each column, and one response",
    "cut": "pd.cut(x, [0, 10, 20])",
    "interaction": "a:b",
    "ordered": "C(x, contr.poly)",
}

_LIBRARIES = frozenset(
    {"builtins", "math", "cmath", "statistics", "numpy", "scipy", "sklearn", "patsy", "formulaic"}
)


def overrides(name: str, value: Any) -> bool:
    """Whether the caller's `value` takes the place of our function of that name.

    One that the caller wrote does. One imported for another purpose does not: math.log fails on
    a column, numpy.poly is no basis, and scikit-learn's scale forgets its mean.
    """
    if name not in FUNCTIONS:
        return True
    library = (getattr(value, "__module__", None) or "builtins").partition(".")[0]
    return callable(value) and name not in ("C", "I") and library not in _LIBRARIES
