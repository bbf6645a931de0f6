"""Keep a running expression's rows in order, and remember what its calls learn."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import Builtin, Vector
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.rlang.operators import subscript
from lmmediag.formula.syntax.expression import Context
from lmmediag.formula.table.columns import aligned


@dataclass(frozen=True, eq=False)
class RowContext(Context):
    """The surroundings of one expression on rows of data.

    Columns keep the data's labels, which a caller's function may use. Every other per-row series
    is given those same labels before it meets another, so that rows are paired by position.
    """

    index: pd.Index
    label: str
    memory: dict[int, Any]  # by call: a transform's state, or a summary such as mean(x)
    is_learning: bool

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(self.index)

    def _relabelled(self, value: Any) -> Any:
        """The value under the data's labels, if it has only pandas' default ones."""
        if isinstance(value, Factor):
            return replace(value, values=self._relabelled(value.values))
        if not self._is_per_row(value) or value.index is self.index:
            return value
        own = value.index
        is_default = isinstance(own, pd.RangeIndex) and (own.start, own.step) == (0, 1)
        return value.set_axis(self.index) if is_default else value

    def place(self, value: Any) -> Any:
        """The value under the data's labels. Rows that a function moved are put back."""
        value = self._relabelled(value)
        if not self._is_per_row(value):
            return value
        if value.index.equals(pd.RangeIndex(len(value))) and not self.index.isin(value.index).all():
            return value.set_axis(self.index)
        return aligned(value, self.index, self.label)

    def item(self, value: Any, key: Any) -> Any:
        """See `Context.item`."""
        is_column = isinstance(value, pd.Series) and value.index.equals(self.index)
        return subscript(value, self.place(key), is_column or isinstance(value, Factor))

    def call(self, site: int, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """See `Context.call`."""
        memory = self.memory
        if hasattr(function, "__patsy_stateful_transform__"):
            if site not in memory:
                memory[site] = function.__patsy_stateful_transform__()
                memory[site].memorize_chunk(*args, **keywords)
                memory[site].memorize_finish()
            return memory[site].transform(*args, **keywords)
        if -site in memory:
            return memory[-site]
        if isinstance(function, Builtin):
            args = tuple(map(self.place, args))
            keywords = {name: self.place(value) for name, value in keywords.items()}
        if isinstance(function, Builtin) or hasattr(function, "__is_stateful_transform__"):
            keywords["_state"] = memory.setdefault(site, {})
        result = function(*args, **keywords)
        if self.is_learning and self._is_summary(result):
            memory[-site] = result  # new data must use the fit's mean(x), not its own
        return self._relabelled(result)

    def _is_summary(self, result: Any) -> bool:
        if isinstance(result, np.ndarray | Vector):
            return np.shape(result)[:1] != self.index.shape
        return np.isscalar(result) or isinstance(result, pd.Timestamp | pd.Timedelta)
