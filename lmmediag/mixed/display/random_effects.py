"""The predicted random effects, laid out as by lme4 and as by MixedLM."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.mixed.naming import effect_names, factor_names
from lmmediag.mixed.record import FitRecord
from lmmediag.support.arrays import FloatArray


class SeriesByGroup(dict[Any, Any]):
    """A dict whose values are made when first asked for. Until then it holds their row numbers.

    It is a real dict because pandas builds a frame only from one of those.
    """

    def __init__(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self._tables = [(table.to_numpy(), table.columns) for table in tables.values()]
        self._starts = np.cumsum([0, *map(len, tables.values())]).tolist()
        for start, (factor, table) in zip(self._starts, tables.items()):
            levels = table.index.tolist()
            keys = levels if len(tables) == 1 else [(factor, level) for level in levels]
            self.update(zip(keys, range(start, start + len(keys))))

    def __getitem__(self, key: Any) -> pd.Series:
        value = super().__getitem__(key)
        if type(value) is int:
            factor = sum(start <= value for start in self._starts) - 1
            effects, names = self._tables[factor]
            value = self[key] = pd.Series(effects[value - self._starts[factor]], names, copy=True)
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


def series_by_group(record: FitRecord) -> SeriesByGroup:
    """The same by group, with the effects named as in `vcomp`."""
    tables, names = ranef(record), effect_names(record.design)
    owners = [term.factor for term in record.design.random for _ in term.columns]
    for factor, table in tables.items():
        table.columns = pd.Index([name for name, own in zip(names, owners) if own == factor])
    return SeriesByGroup(tables)
