"""The functions and constants that every formula may use."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.bases import BASES
from lmmediag.formula.factors import CONTRASTS, Factor, categorical, factor, relevel
from lmmediag.formula.recoding import RECODINGS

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
    **RECODINGS,
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "I": lambda x: x,
    "C": categorical,
    "factor": factor,
    "as.factor": factor,
    **dict.fromkeys(("ordered", "as.ordered"), partial(factor, ordered=True)),
    "relevel": relevel,
    **dict.fromkeys(("as.vector", "droplevels"), lambda x: x),
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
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
    # Rows with missing values are gone before these run, so na.rm= has nothing left to do.
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(x, probs),
    "mean": lambda x, na_rm=False: np.mean(x),
    "median": lambda x, na_rm=False: np.median(x),
    "sd": lambda x, na_rm=False: np.std(x, ddof=1),
    "var": lambda x, na_rm=False: np.var(x, ddof=1),
    "min": lambda x, na_rm=False: np.min(x),
    "max": lambda x, na_rm=False: np.max(x),
}

# Names that may be used without being called. A column or caller's variable takes precedence.
VALUES: dict[str, Any] = {
    **CONTRASTS,
    **{"np": np, "pd": pd, "pi": np.pi, "Inf": np.inf, "T": True, "F": False},
    **{"float": float, "int": int, "str": str},
}

# R functions that have another spelling here.
INSTEAD = {"cbind": "one term for each column, and one response"}

_LIBRARIES = frozenset(
    {"builtins", "math", "cmath", "statistics", "numpy", "scipy", "sklearn", "patsy", "formulaic"}
    | {"pandas"}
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
