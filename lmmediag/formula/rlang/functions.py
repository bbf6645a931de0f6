"""The functions and constants that every formula may use."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import Vector, builtins, numeric
from lmmediag.formula.rlang.bases import BASES, Basis
from lmmediag.formula.rlang.contrasts import CONTRASTS
from lmmediag.formula.rlang.elementwise import ELEMENTWISE
from lmmediag.formula.rlang.factors import FACTORS, Factor
from lmmediag.formula.rlang.recoding import RECODINGS
from lmmediag.formula.rlang.summaries import SUMMARIES


def _combine(*values: Any) -> Vector:
    parts = (value.values if isinstance(value, Factor) else value for value in values)
    return Vector(item for part in parts for item in (part if np.ndim(part) else [part]))


def _list(*values: Any) -> list[Any]:
    """Python's list() of one collection, or R's of its arguments."""
    is_collection = len(values) == 1 and pd.api.types.is_list_like(values[0])
    return list(values[0] if is_collection else values)


def _cbind(*columns: Any) -> Basis:
    return Basis(np.column_stack([np.asarray(numeric(column), float) for column in columns]))


FUNCTIONS = {
    **{**ELEMENTWISE, **SUMMARIES, **BASES, **FACTORS, **CONTRASTS, **RECODINGS},
    **builtins({"I": lambda x: x, "c": _combine, "list": _list, "cbind": _cbind}),
}

# Names that may be used without being called. A column or caller's variable takes precedence.
VALUES: dict[str, Any] = {
    **CONTRASTS,
    **{"np": np, "pd": pd, "pi": np.pi, "Inf": np.inf, "T": True, "F": False},
    **{"float": float, "int": int, "str": str},
}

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
