"""The formula's own functions honour each argument, or refuse it by name."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from lmmediag.support.wording import count, listing, show

State = dict[str, Any]  # what a function learns from the rows of the fit, for use on new rows


class Vector(list[Any]):
    """The result of c(), a:b or quantile(), which unlike a Python list can only be R's spelling."""


@dataclass(frozen=True, repr=False)
class Builtin:
    """A function under its name in formulas. If it has a keyword `_state`, it gets a `State`."""

    name: str
    function: Callable[..., Any]

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    def __call__(self, /, *args: Any, _state: State | None = None, **keywords: Any) -> Any:
        """Call the function, once the arguments are known to fit it."""
        self._check(args, keywords)
        if "_state" in self._parameters:
            keywords["_state"] = {} if _state is None else _state
        return self.function(*args, **keywords)

    def _check(self, args: tuple[Any, ...], keywords: Mapping[str, Any]) -> None:
        parameters = [p for p in self._parameters.values() if p.name != "_state"]
        kinds = {p.kind for p in parameters}
        in_order = [p for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        names = [p.name for p in parameters if p in in_order or p.kind == p.KEYWORD_ONLY]
        for name in keywords:
            if name not in names and inspect.Parameter.VAR_KEYWORD not in kinds:
                others = f"; it takes {listing(names, 12)}" if names else ""
                raise TypeError(f"{self.name}() has no argument {name}= here{others}")
        if len(args) > len(in_order) and inspect.Parameter.VAR_POSITIONAL not in kinds:
            raise TypeError(
                f"{self.name}() takes at most {count(len(in_order), 'unnamed argument')} here, "
                f"and got {len(args)}"
            )
        for position, parameter in enumerate(in_order):
            if position < len(args) and parameter.name in keywords:
                raise TypeError(f"{self.name}() got {parameter.name}= twice, once by position")
            is_given = position < len(args) or parameter.name in keywords
            if not is_given and parameter.default is parameter.empty:
                raise TypeError(f"{self.name}() needs {parameter.name}=")


def builtins(functions: Mapping[str, Any]) -> dict[str, Builtin]:
    """Each function under its key."""
    return {name: Builtin(name, function) for name, function in functions.items()}


def _described(value: Any) -> str:
    return show(value) if value is None or np.isscalar(value) else "several values"


def flag(name: str, value: Any) -> bool:
    """An argument that is TRUE or FALSE, for which R also takes 1 and 0."""
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name}= must be TRUE or FALSE, not {_described(value)}")
    return bool(value)


def number(name: str, value: Any) -> float:
    """An argument that is one finite number."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name}= must be one number, not {_described(value)}")
    return float(value)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """An argument that counts something."""
    found = number(name, value)
    if found != int(found) or found < minimum:
        raise ValueError(f"{name}= must be a whole number, at least {minimum}, not {found:g}")
    return int(found)


def numeric(x: Any) -> Any:
    """An argument that holds numbers, with TRUE and FALSE as 1 and 0."""
    if not hasattr(x, "dtype"):
        x = np.asarray(x)[()]
    if getattr(x, "dtype", np.dtype(object)).kind not in "fiub":
        raise TypeError("it needs numbers")
    return x.astype(float) if x.dtype.kind == "b" else x
