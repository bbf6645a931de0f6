"""The predicted random effects, laid out as by lme4 and as by MixedLM."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula import Design
from lmmediag.mixed.core.uncertainty.effects import effect_covariances
from lmmediag.mixed.naming import effect_names, factor_names
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray


class ByGroup(dict[Any, Any]):
    """A dict whose values are made when first asked for. Until then it holds their row numbers.

    It is a real dict because pandas builds a frame only from one of those.
    """

    def __init__(self, design: Design, arrays: list[FloatArray]) -> None:
        """For each factor, `arrays` has groups × effects, or groups × effects × effects."""
        factors, names = factor_names(design), pd.Index(effect_names(design))
        owners = np.array([term.factor for term in design.random for _ in term.columns], object)
        self._tables = [(array, names[owners == own]) for array, own in zip(arrays, factors)]
        self._starts = np.cumsum([0, *map(len, arrays)]).tolist()
        for start, factor in zip(self._starts, factors):
            levels = design.levels[factor].tolist()
            keys = levels if len(factors) == 1 else [(factor, level) for level in levels]
            self.update(zip(keys, range(start, start + len(keys))))

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        if type(value) is int:
            factor = sum(start <= value for start in self._starts) - 1
            effects, names = self._tables[factor]
            own = effects[value - self._starts[factor]].copy()
            value = pd.Series(own, names) if own.ndim == 1 else pd.DataFrame(own, names, names)
            self[key] = value
        return value

    def __iter__(self) -> Iterator[Any]:
        """Overriding this makes dict(), copy() and ** go through `__getitem__`."""
        return super().__iter__()

    # dict's own would hand out the row numbers.
    items, values, get = Mapping.items, Mapping.values, Mapping.get  # type: ignore[assignment]
    popitem, setdefault = MutableMapping.popitem, MutableMapping.setdefault  # type: ignore[assignment]

    def pop(self, key: Any, *default: Any) -> Any:
        """As for any dict."""
        self.get(key)
        return super().pop(key, *default)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def ranef(record: FitRecord) -> dict[str, pd.DataFrame]:
    """For each factor, levels × effects."""
    columns: dict[str, dict[str, FloatArray]] = {name: {} for name in factor_names(record.design)}
    for term, effects in zip(record.design.random, record.effects):
        columns[term.factor].update(zip(term.columns, effects.T))
    levels = record.design.levels
    return {name: pd.DataFrame(values, index=levels[name]) for name, values in columns.items()}


def series_by_group(record: FitRecord) -> ByGroup:
    """The same by group, with the effects named as in `vcomp`."""
    return ByGroup(record.design, [table.to_numpy() for table in ranef(record).values()])


def covariances_by_group(record: FitRecord) -> ByGroup:
    """The covariance of each group's prediction errors."""
    design = record.design
    owners = [term.factor for term in design.random]
    sets = [[k for k, own in enumerate(owners) if own == name] for name in factor_names(design)]
    return ByGroup(design, effect_covariances(record.fit, sets) if sets else [])
