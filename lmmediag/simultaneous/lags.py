"""Replace each lag() in a formula by a column that holds it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import FormulaError
from lmmediag.formula.encoder import spread
from lmmediag.formula.evaluation.rows import Rows, any_gap
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.tokens import Token, Tokens, arguments, closing, written
from lmmediag.formula.table.columns import get_column
from lmmediag.support.arrays import FloatArray, IntArray


def evaluate(expression: Expression, scope: Scope, frame: pd.DataFrame) -> FloatArray:
    """An expression's numbers, NaN in the rows where a column that it reads is missing."""
    rows = Rows.of(frame, scope, [expression])
    gap = any_gap(rows.gaps(expression).values())
    complete = np.ones(len(frame), bool) if gap is None else ~gap
    if not complete.any():
        return np.full(len(frame), np.nan)
    return spread(rows.take(np.flatnonzero(complete)).numbers(expression, "this term"), complete)


def rows_at(periods: IntArray, offset: int) -> IntArray:
    """The row that is `offset` periods after each row, or −1."""
    return pd.Index(periods).get_indexer(periods + offset)


@dataclass(eq=False)
class Lags:
    """The lagged columns of a system, by name, inner ones first."""

    scope: Scope
    columns: dict[str, tuple[Expression, int]] = field(default_factory=dict)

    def substitute(self, tokens: Tokens) -> Tokens:
        """The tokens with each call of lag() made a quoted name, which is remembered."""
        result, at = [], 0
        while at < len(tokens):
            if [token.text for token in tokens[at : at + 2]] != ["lag", "("]:
                result.append(tokens[at])
                at += 1
                continue
            end = closing(tokens, at + 1) + 1
            result.append(Token("quoted", f"`{self._register(tokens[at:end])}`"))
            at = end
        return tuple(result)

    def _register(self, call: Tokens) -> str:
        positional, keywords = arguments(call)
        counts = [*positional[1:], *keywords.values()]
        count = written(counts[0]).removesuffix("L") if counts else "1"
        is_valid = positional and len(counts) <= 1 and set(keywords) <= {"k", "n"}
        if not (is_valid and count.isdecimal() and int(count) > 0):
            raise FormulaError(
                f"Cannot read {written(call)}. Write lag(x) for the period before, or lag(x, 2) "
                "for two periods before."
            )
        inner = Expression.parse(self.substitute(positional[0]))
        label = inner.label.replace("`", "")
        name = f"lag({label})" if int(count) == 1 else f"lag({label}, {int(count)})"
        self.columns.setdefault(name, (inner, int(count)))
        return name

    def add_to(
        self, frame: pd.DataFrame, periods: IntArray, namespace: Mapping[str, Any]
    ) -> pd.DataFrame:
        """A copy of the frame with the lagged columns; missing where there is no such period."""
        frame = frame.copy(deep=False)
        for name, (inner, count) in self.columns.items():
            frame = self.scope.bind([inner], frame, namespace)
            read = self.scope.columns(inner)
            if not read:
                raise FormulaError(f"{name} uses no column of the data.")
            if inner.name is not None and str(read[0]) == inner.name:
                values = get_column(frame, read[0]).array
            else:
                values = pd.Series(evaluate(inner, self.scope, frame)).array
            frame[name] = values.take(rows_at(periods, -count), allow_fill=True)
        return frame

    def reads(self, columns: list[Any]) -> set[tuple[Any, int]]:
        """The caller's columns behind these columns, each with how many periods back."""
        found: set[tuple[Any, int]] = set()
        for name in columns:
            if name in self.columns:
                inner, count = self.columns[name]
                found |= {(c, k + count) for c, k in self.reads(self.scope.columns(inner))}
            else:
                found.add((name, 0))
        return found
