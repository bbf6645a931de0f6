"""Polynomials, splines and scalings, which learn from the rows of the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmediag.formula.rlang.arguments import State, builtins, flag, number, numeric, whole
from lmmediag.support.arrays import FloatArray
from lmmediag.support.memory import require_memory


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns made from one covariate."""

    values: FloatArray
    first: int = 0  # the number in the first column's name
    spans_intercept: bool = False  # the columns span a constant, as a factor's dummies do

    def __array__(self, dtype: Any = None, copy: Any = None) -> FloatArray:
        return np.array(self.values, dtype)


def _column(x: Any) -> FloatArray:
    values = np.asarray(numeric(x), float)
    if values.shape[1:] not in ((), (1,)) or not values.ndim:
        raise TypeError("it needs one numeric column")
    if not np.isfinite(values).all():
        raise ValueError("the values inside it are not all finite")
    return values.ravel()


def _size(name: str, value: Any, x: FloatArray, minimum: int = 1) -> int:
    size = whole(name, value, minimum)
    require_memory(
        4 * len(x) * size + size**2, f"A basis with {name}={size:,}", "Use a smaller one."
    )
    return size


def _formulaic(name: str, x: FloatArray, *args: Any, **keywords: Any) -> FloatArray:
    from formulaic.transforms import TRANSFORMS

    result = TRANSFORMS[name](x, *args, **keywords)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _amount(name: str, value: Any, x: FloatArray) -> Any:
    """What to centre or scale by: TRUE, FALSE, or a number for each column."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if x.ndim == 1 or x.shape[1] == 1:
        return number(name, value)
    if np.shape(value) != x.shape[1:]:
        raise ValueError(f"{name}= needs a number for each of the {x.shape[1]} columns")
    return np.asarray(value, float)


def scale(x: Any, center: Any = True, scale: Any = True, ddof: Any = 1, *, _state: State) -> Any:
    """R's scale(), of a column or a basis."""
    values = np.asarray(numeric(x), float)
    amounts = _amount("center", center, values), _amount("scale", scale, values)
    scaled = _formulaic("scale", values, *amounts, number("ddof", ddof), _state=_state)
    return Basis(scaled, x.first) if isinstance(x, Basis) else scaled


def poly(x: Any, degree: Any = 1, raw: Any = False, *, _state: State) -> Basis:
    """R's orthogonal polynomials, or plain powers."""
    x, raw = _column(x), flag("raw", raw)
    if np.size(degree) > 1:
        raise ValueError("it takes one covariate; write a poly() for each")
    degree = _size("degree", degree, x)
    if not raw and not _state and degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    return Basis(_formulaic("poly", x, degree, raw, _state=_state), first=1)


def _ends(boundary: Any, lower: Any = None, upper: Any = None) -> list[float | None]:
    if boundary is None:
        named = (("lower_bound", lower), ("upper_bound", upper))
        return [None if end is None else number(name, end) for name, end in named]
    if np.shape(boundary) != (2,) or lower is not None or upper is not None:
        raise ValueError("Boundary.knots= must be two numbers, given without other bounds")
    return [*sorted(number("Boundary.knots", end) for end in boundary)]


def _inner_knots(x: FloatArray, df: Any, knots: Any, least_df: int, ends: Any) -> list[float]:
    """The knots as given, or at quantiles of the values between the ends, as in R."""
    low, high = (x.min() if ends[0] is None else ends[0], x.max() if ends[1] is None else ends[1])
    size = None if df is None else _size("df", df, x, least_df) - least_df
    if knots is None:
        inside = x[(low <= x) & (x <= high)]
        if size and not len(inside):
            raise ValueError("no value lies between the boundary knots")
        knots = np.quantile(inside, np.linspace(0, 1, size + 2)[1:-1]) if size else []
    knots = np.sort(np.atleast_1d(numeric(knots))).tolist()
    if size not in (None, len(knots)):
        raise ValueError(f"these knots make df={len(knots) + least_df}; give df= or knots=")
    if not (low < high and all(low <= knot <= high for knot in knots)):
        raise ValueError(f"the knots must lie between the boundary knots, {low:g} and {high:g}")
    return knots


def _spline(name: str, x: FloatArray, ends: Any, **keywords: Any) -> Basis:
    values = _formulaic(name, x, lower_bound=ends[0], upper_bound=ends[1], **keywords)
    return Basis(values, spans_intercept=np.allclose(values.sum(axis=1), 1))


def b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    *,
    Boundary_knots: Any = None,
    include_intercept: Any = False,
    _state: State,
) -> Basis:
    """R's bs(), which also takes patsy's names. R's sixth argument is Boundary.knots."""
    x = _column(x)
    degree = _size("degree", degree, x, 0)
    intercept = flag("intercept", intercept) | flag("include_intercept", include_intercept)
    if np.ndim(lower_bound) and Boundary_knots is None:
        Boundary_knots, lower_bound = lower_bound, None
    ends = _ends(Boundary_knots, lower_bound, upper_bound)
    knots = None if _state else _inner_knots(x, df, knots, degree + intercept, ends)
    options = {"include_intercept": intercept, "extrapolation": extrapolation, "_state": _state}
    return _spline("bs", x, ends, knots=knots, degree=degree, **options)


def _cubic_spline(name: str) -> Callable[..., Basis]:
    def spline(
        x: Any,
        df: Any = None,
        knots: Any = None,
        lower_bound: Any = None,
        upper_bound: Any = None,
        constraints: Any = None,
        *,
        extrapolation: str = "extend",
        Boundary_knots: Any = None,
        _state: State,
    ) -> Basis:
        x, ends = _column(x), _ends(Boundary_knots, lower_bound, upper_bound)
        df = None if df is None else _size("df", df, x)
        knots = None if knots is None else np.sort(np.atleast_1d(knots)).tolist()
        options = {"constraints": constraints, "extrapolation": extrapolation, "_state": _state}
        return _spline(name, x, ends, df=df, knots=knots, **options)

    return spline


def natural_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> Basis:
    """The basis of R's ns(): cubic B-splines that are linear beyond the boundary."""
    from scipy.interpolate import BSpline

    x, intercept = _column(x), flag("intercept", intercept)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else _ends(Boundary_knots)
        inner = _inner_knots(x, df, knots, 1 + intercept, (low, high))
        if {low, high} & set(inner):
            raise ValueError("a knot falls on the boundary; use a smaller df=, or give knots=")
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    knots = _state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 1 - intercept :], 3)
    inside = np.clip(x, knots[0], knots[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight_ends = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return Basis(values @ straight_ends, spans_intercept=intercept)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0, *, _state: State
) -> Any:
    """patsy's standardize()."""
    return scale(x, center, rescale, ddof, _state=_state)


BASES = builtins(
    {
        "poly": poly,
        "bs": b_spline,
        "ns": natural_spline,
        "cr": _cubic_spline("cr"),
        "cc": _cubic_spline("cc"),
        "scale": scale,
        "center": lambda x, *, _state: scale(x, scale=False, _state=_state),
        "standardize": standardize,
    }
)
