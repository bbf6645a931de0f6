"""Transforms that learn from the fitted rows. The only module that touches formulaic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from lmmediag._typing import FloatArray

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns made from one covariate."""

    values: FloatArray
    first: int = 0  # the number in the first column's name
    spans_intercept: bool = False  # the columns sum to one, as a factor's dummies do


def stateful(function: _Function) -> _Function:
    """Mark a function that keeps what it learns in `_state`, as formulaic marks its own."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def is_stateful(function: Any) -> bool:
    """Whether the function takes `_state`."""
    return getattr(function, "__is_stateful_transform__", False)


def _floats(x: Any) -> FloatArray:
    if getattr(getattr(x, "dtype", None), "kind", "O") not in "fiub":
        raise TypeError("it needs a numeric column")
    return np.asarray(x, float)


def _formulaic(name: str, x: Any, *args: Any, **kwargs: Any) -> FloatArray:
    from formulaic.transforms import TRANSFORMS

    result = TRANSFORMS[name](_floats(x), *args, **kwargs)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _delegated(name: str) -> Callable[..., FloatArray]:
    return stateful(lambda x, *args, **kwargs: _formulaic(name, x, *args, **kwargs))


def _spline(name: str) -> Callable[..., Basis]:
    def spline(x: Any, *args: Any, **kwargs: Any) -> Basis:
        if "Boundary_knots" in kwargs:
            kwargs["lower_bound"], kwargs["upper_bound"] = kwargs.pop("Boundary_knots")
        if "intercept" in kwargs:
            kwargs["include_intercept"] = kwargs.pop("intercept")
        if kwargs.get("knots") is not None:
            kwargs["knots"] = np.sort(np.atleast_1d(kwargs["knots"])).tolist()
        values = _formulaic(name, x, *args, **{"extrapolation": "extend", **kwargs})
        return Basis(values, spans_intercept=np.allclose(values.sum(axis=1), 1))

    return stateful(spline)


@stateful
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Basis:
    """R's orthogonal polynomials, or plain powers."""
    if np.ndim(degree) or degree < 1 or degree != int(degree):
        raise ValueError("the degree must be a positive whole number")
    if not raw and not _state and degree >= len(np.unique(_floats(x))):
        raise ValueError("the degree must be less than the number of distinct values")
    return Basis(_formulaic("poly", x, int(degree), raw, _state=_state), first=1)


@stateful
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    *,
    Boundary_knots: Any = None,
    _state: dict[str, Any],
) -> Basis:
    """The basis of R's ns(): cubic B-splines that are linear beyond the boundary."""
    from scipy.interpolate import BSpline

    x = _floats(x)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, (df or 1) + 1)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        _state["knots"] = np.r_[[low] * 4, np.sort(np.atleast_1d(knots)), [high] * 4]
    knots = _state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3)
    inside = np.clip(x, knots[0], knots[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight_ends = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return Basis(values @ straight_ends)


BASES: dict[str, Callable[..., Any]] = {
    "poly": poly,
    "ns": natural_spline,
    **{name: _delegated(name) for name in ("scale", "center", "standardize")},
    **{name: _spline(name) for name in ("bs", "cr", "cc")},
}
