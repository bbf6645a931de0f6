"""What the operators inside a term do, with R's meaning wherever R has one.

Per-row operands reach these functions under one index, so pandas pairs their rows by position.
"""

import operator
import re
from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lmmediag.formula.rlang.arguments import Builtin, State, Vector, number, numeric
from lmmediag.formula.rlang.bases import Basis
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.table.grouping import as_number, r_text
from lmmediag.support.arrays import BoolArray, FloatArray
from lmmediag.support.memory import require_memory
from lmmediag.support.wording import show

_SCIENTIFIC = re.compile(r"-?\d(\.\d+)?e[-+]\d\d")  # how R labels a level such as 100000


def unwrapped(value: Any) -> Any:
    """The series or array behind a factor, a basis or a list."""
    if isinstance(value, Factor | Basis):
        return value.values
    return np.array(value) if isinstance(value, list | tuple | range) else value


def is_logical(value: Any) -> bool:
    """Whether the value holds TRUE and FALSE."""
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def is_factor(value: Any) -> bool:
    """Whether an `unwrapped` value is categorical."""
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def is_text(value: Any) -> bool:
    """Whether an `unwrapped` value holds text."""
    if getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U") and np.ndim(value):
        return infer_dtype(value) == "string"
    return isinstance(value, str)


def as_quantity(value: Any) -> Any:
    """The value ready for arithmetic, in which TRUE + TRUE is 2."""
    value = unwrapped(value)
    if is_factor(value):
        raise TypeError(
            "a factor has no arithmetic; for its labels, write as.numeric(as.character())"
        )
    return value.astype(float) if is_logical(value) and np.ndim(value) else value


def logical(values: Any, unknown: Any) -> Any:
    """TRUE and FALSE, or missing where a comparison met NaN."""
    if not np.any(unknown):
        return values
    if not np.ndim(values):
        return np.nan
    mask = np.broadcast_to(unknown, np.shape(values)).copy()
    index = getattr(values, "index", None)
    return pd.Series(pd.arrays.BooleanArray(np.asarray(values, bool), mask), index)


def truth(value: Any) -> tuple[Any, Any]:
    """Where a condition holds, and where that is not known."""
    value = unwrapped(value)
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        value = value.astype(float)
    if is_factor(value) or is_text(value):
        raise TypeError("a condition must be TRUE or FALSE; compare labels with ==")
    value = numeric(value)
    return abs(value) > 0, np.isnan(value)


def paired(left: Any, right: Any) -> tuple[Any, Any]:
    """The operands, such that a column beside a matrix goes down its rows."""
    both_labelled = isinstance(left, pd.Series) and isinstance(right, pd.Series)
    if both_labelled and len(left) != len(right):
        raise ValueError(f"it pairs {len(left):,} values with {len(right):,}")
    for matrix, other, step in ((left, right, 1), (right, left, -1)):
        if np.ndim(matrix) == 2 and np.shape(other) == np.shape(matrix)[:1]:
            return (np.asarray(matrix), np.asarray(other)[:, None])[::step]  # type: ignore[return-value]
    return left, right


def _is_integer(value: Any) -> bool:
    return isinstance(value, int) or getattr(getattr(value, "dtype", None), "kind", "") in (
        "i",
        "u",
    )


def _as_real(value: Any) -> Any:
    if not _is_integer(value):
        return value
    return np.float64(value) if isinstance(value, int) else value.astype(float)


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """One of the operator module's functions, without the traps of NumPy's integers."""
    left, right = paired(as_quantity(left), as_quantity(right))
    if name != "add" and (is_text(left) or is_text(right)):
        raise TypeError("text has no arithmetic")
    apply = getattr(operator, name)
    if name in ("add", "sub") or (name in ("mod", "floordiv") and np.all(right)):
        return apply(left, right)
    # Integers overflow silently in products, and give 0 when divided by 0.
    result = apply(np.float64(left) if isinstance(left, float) else _as_real(left), _as_real(right))
    is_count = isinstance(left, int) and isinstance(right, int) and name != "truediv"
    return int(result) if is_count and abs(result) < 2**53 and result % 1 == 0 else result


def signed(name: str, value: Any) -> Any:
    """Unary minus or plus."""
    return getattr(operator, name)(as_quantity(value))


def negation(value: Any) -> Any:
    """R's !."""
    holds, unknown = truth(value)
    return logical(~holds, unknown)


def conjunction(*values: Any) -> Any:
    """R's &, for which one FALSE decides whatever else is unknown."""
    parts = list(map(truth, values))
    possible = reduce(np.logical_and, (holds | unknown for holds, unknown in parts))
    return logical(possible, possible & reduce(np.logical_or, (unknown for _, unknown in parts)))


def disjunction(*values: Any) -> Any:
    """R's |."""
    return negation(conjunction(*map(negation, values)))


def _text(label: Any) -> str:
    is_scientific = isinstance(label, str) and _SCIENTIFIC.fullmatch(label)
    return r_text(float(label) if is_scientific else label)


def _texts(value: Any) -> tuple[Any, list[Any]]:
    """Each value as R would print it (None if missing), and the distinct values."""
    codes, distinct = pd.factorize(value if np.ndim(value) else np.array([value], object))
    texts = np.array([*map(_text, distinct), None], object)[codes]
    return (texts if np.ndim(value) else texts[0]), list(distinct)


def _as_labels(left: Any, right: Any) -> tuple[Any, Any]:
    """Both sides as text, which is how R compares a label with anything."""
    (left, on_left), (right, on_right) = _texts(left), _texts(right)
    for labels, others in ((on_left, on_right), (on_right, on_left)):
        numbers = {other for other in others if isinstance(other, Real)}
        for label in (label for label in labels if isinstance(label, str)) if numbers else ():
            if as_number(label) in numbers and _text(label) != r_text(as_number(label)):
                raise ValueError(
                    f"the label {show(label)} is not written as the number beside it is; "
                    "compare text with text, in quotes"
                )
    return left, right


def _holds_labels(value: Any) -> bool:
    return is_factor(value) or is_text(value)


def _is_time(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")


def _ranks(value: Any, levels: pd.Index) -> FloatArray:
    texts = _texts(value)[0]
    found = pd.Index(list(map(_text, levels))).get_indexer(np.atleast_1d(texts))
    if (found < 0).any():
        raise ValueError(f"{show(np.atleast_1d(texts)[found < 0][0])} is not one of the levels")
    return found


def comparison(name: str, left: Any, right: Any) -> Any:
    """One of the operator module's comparisons."""
    left, right = paired(unwrapped(left), unwrapped(right))
    apply, sides = getattr(operator, name), (left, right)
    index = next((side.index for side in sides if isinstance(side, pd.Series)), None)
    unknown = pd.isna(left) | pd.isna(right)
    factor = next(filter(is_factor, sides), None)
    if name in ("eq", "ne") and any(map(_holds_labels, sides)) and not any(map(_is_time, sides)):
        left, right = _as_labels(left, right)
    elif factor is not None:
        if not factor.dtype.ordered:
            raise TypeError("the factor's levels have no order; write ordered(f), or use %in%")
        left, right = (_ranks(side, factor.dtype.categories) for side in sides)
    else:
        left, right = as_quantity(left), as_quantity(right)
    holds = apply(left, right)
    return logical(pd.Series(holds, index) if np.ndim(holds) == 1 else holds, unknown)


def _membership(values: Any, among: Any, *, _state: State) -> Any:
    if not _state:
        among = among.values if isinstance(among, Factor) else among
        among = [*among] if isinstance(among, set | frozenset | dict) else among
        _state["among"] = pd.Series(np.array(among, object).ravel()).infer_objects()
    values, among = unwrapped(values), _state["among"]
    series = pd.Series(values)
    found: BoolArray
    if _is_time(series):
        found = series.isin(among.astype(series.dtype))
    elif _holds_labels(series) or any(isinstance(each, str) for each in among):
        texts, wanted = _as_labels(series, among)
        found = pd.Series(texts, series.index).isin(wanted)
    else:
        found = as_quantity(series).isin(as_quantity(among))
    return found if np.ndim(values) else bool(found.iloc[0])  # type: ignore[attr-defined]


def span(first: Any, last: Any) -> Vector:
    """R's first:last."""
    if np.ndim(unwrapped(first)) or np.ndim(unwrapped(last)):
        raise TypeError("inside a call, a:b counts from a to b; for factors, use interaction()")
    first, last = number("from", first), number("to", last)
    size = int(abs(last - first) + 1e-10) + 1
    require_memory(6 * size, f"The range {first:g}:{last:g}", "Compare with its ends instead.")
    start = int(first) if first == int(first) else first
    return Vector((start + np.arange(size) * (1 if first <= last else -1)).tolist())


def column_of(matrix: Any, position: Any) -> Any:
    """R's matrix[, position]."""
    values = np.asarray(unwrapped(matrix))
    values = values.reshape(len(values), -1)
    if not isinstance(position, int) or not 1 <= position <= values.shape[1]:
        raise ValueError(f"[, j] needs one column's number, from 1 to {values.shape[1]}")
    return values[:, position - 1]


def subscript(value: Any, key: Any, is_per_row: bool) -> Any:
    """value[key], unless R and Python would count differently, or pandas would read a label."""
    if isinstance(value, Factor):
        value = value.values
    if is_logical(key):
        return unwrapped(value)[np.asarray(key, bool)]
    is_ours = isinstance(value, Vector | Basis)
    is_python_only = key.start in (None, 0) if isinstance(key, slice) else np.ndim(key) == 0 == key
    if (is_per_row and not isinstance(key, slice)) or (
        (is_per_row or is_ours) and not is_python_only
    ):
        raise ValueError(
            "R counts positions from 1 and Python from 0, so the subscript could mean either; "
            "select by a condition, as in x[w > 0], or write Python's x.iloc[0]"
        )
    return value[key]


# What the compiled form of an expression calls.
OPERATORS: dict[str, Callable[..., Any]] = {
    "_arithmetic": arithmetic,
    "_signed": signed,
    "_compare": comparison,
    "_not": negation,
    "_and": conjunction,
    "_or": disjunction,
    "_in": Builtin("%in%", _membership),
    "_span": span,
    "_column": column_of,
}
