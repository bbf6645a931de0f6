"""Decide what each name in a formula stands for: a column, the caller's object, or ours."""

import copy
import inspect
import io
import pickle
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.exceptions import FormulaError
from lmmediag.formula.rlang.functions import FUNCTIONS, VALUES, overrides
from lmmediag.formula.syntax.expression import Expression, Reference
from lmmediag.formula.table.columns import aligned, unknown_column
from lmmediag.support.wording import suggestion


def caller_namespace(depth: int = 1) -> Mapping[str, Any]:
    """The locals and globals of whoever called the function that calls this one."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame else None
    return ChainMap(frame.f_locals, frame.f_globals) if frame else {}


class Binding(NamedTuple):
    """Where a name is found, and the attributes that follow it, as in np.log or x.mean."""

    place: str  # "column", "caller", "function" or "value"
    key: Any
    attributes: tuple[str, ...] = ()


@dataclass(eq=False)
class Scope:
    """The meaning of a formula's names, fixed when the design is built."""

    bindings: dict[Reference, Binding] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)  # the caller's objects that are used
    # Per expression and call: a transform's state, or a summary such as mean(x).
    memory: dict[Expression, dict[int, Any]] = field(default_factory=dict)
    is_learning: bool = True  # until the rows of the fit have been evaluated

    def bind(
        self, expressions: Iterable[Expression], frame: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> pd.DataFrame:
        """Resolve the names, and return the frame with the caller's per-row variables added."""
        for expression in expressions:
            for reference in expression.references:
                if reference in self.bindings:
                    continue
                binding = _resolve(reference, frame, namespace)
                if binding.place == "caller":
                    value = namespace[binding.key]
                    if _is_per_row(value, len(frame)):
                        frame = _with_column(frame, binding.key, value)
                        binding = binding._replace(place="column")
                    else:
                        is_container = isinstance(value, list | dict | np.ndarray | pd.Series)
                        self.kept[binding.key] = copy.copy(value) if is_container else value
                self.bindings[reference] = binding
        return frame

    def columns(self, *expressions: Expression) -> list[Hashable]:
        """The distinct columns that the expressions read."""
        found = (self.bindings[r] for expression in expressions for r in expression.references)
        return list(dict.fromkeys(b.key for b in found if b.place == "column"))

    def values(self, expression: Expression, columns: Mapping[Any, pd.Series]) -> list[Any]:
        """What each of an expression's references stands for."""
        places = {"column": columns, "caller": self.kept, "function": FUNCTIONS, "value": VALUES}
        found = (self.bindings[reference] for reference in expression.references)
        return [reduce(getattr, b.attributes, places[b.place][b.key]) for b in found]

    def __getstate__(self) -> dict[str, Any] | bytes:
        return _dump_by_value(vars(self)) if self.kept or self.memory else vars(self)

    def __setstate__(self, state: dict[str, Any] | bytes) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)


def _dump_by_value(objects: dict[str, Any]) -> bytes:
    """Pickle lambdas and local functions too, which another process cannot import."""
    try:
        from cloudpickle import Pickler
    except ImportError:  # older joblib carries its own copy
        from joblib.externals.cloudpickle import Pickler

    class ByValue(Pickler):
        def reducer_override(self, value: Any) -> Any:
            # patsy's contrasts and transforms are plain data, but decline to be pickled.
            getstate = getattr(type(value), "__getstate__", None)
            if getattr(getstate, "__name__", "") == "no_pickling":
                return object.__new__, (type(value),), vars(value)
            return super().reducer_override(value)

    with io.BytesIO() as buffer:
        ByValue(buffer).dump(objects)
        return buffer.getvalue()


def _is_per_row(value: Any, n: int) -> bool:
    if isinstance(value, list):
        return len(value) == n and np.ndim(value[0]) == 0
    vector = pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray
    return isinstance(value, vector) and value.shape == (n,)


def _with_column(frame: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    if isinstance(values, pd.Series):
        values = aligned(values, frame.index, f"your variable {name!r}").array
    frame = frame.copy(deep=False)
    frame[name] = values.copy()
    return frame


def _has(value: Any, attributes: list[str]) -> bool:
    try:
        reduce(getattr, attributes, value)
    except AttributeError:
        return False
    return True


def _resolve(reference: Reference, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Binding:
    name, called = reference
    if not called and name in frame.columns:
        return Binding("column", name)
    if not called:
        for label in frame.columns:
            if str(label) == name:
                return Binding("column", label)
    if name in namespace and overrides(name, namespace[name]):
        if callable(namespace[name]) or not called:
            return Binding("caller", name)
    elif not called and name in namespace and name not in VALUES:
        return Binding("caller", name)
    if name in (FUNCTIONS if called else VALUES):
        return Binding("function" if called else "value", name)
    parts = name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        head, attributes = ".".join(parts[:cut]), parts[cut:]
        for place, holder in (("column", frame), ("caller", namespace), ("value", VALUES)):
            if head in holder and _has(holder[head], attributes):
                return Binding(place, head, tuple(attributes))
    if not called:
        raise unknown_column(name, frame)
    own = (key for key, value in namespace.items() if callable(value))
    hint = suggestion(name, [*FUNCTIONS, "me", "offset", *own])
    if name in frame.columns:
        hint = f" If {name!r} is the column, an operator such as + is missing after it."
    raise FormulaError(
        f"The formula calls {name}(), which is not a known function.{hint} Your own functions "
        "must be defined where the formula is used."
    )
