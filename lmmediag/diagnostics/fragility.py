"""The fewest cases or groups whose removal overturns a coefficient.

After Broderick, Giordano and Meager, closed forms say which to remove. Refits decide.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import LmmediagWarning
from lmmediag.output.plots import name_axes, new_axes
from lmmediag.output.summary import Summary
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.warn import quietly
from lmmediag.support.wording import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GOALS = ("significance", "sign")
_CANDIDATES = 3  # tried by refitting, when units go one at a time
_SMALL = 8  # sets up to this size are built one unit at a time, and then pruned
_CHEAP_ROWS = 20_000
_MOST_STEPS = 60


class _Step(NamedTuple):
    """A real fit without some units."""

    dropped: IntArray
    results: Any
    estimate: float
    lower: float
    upper: float
    pvalue: float
    margin: float  # what is left to lose, in the coefficient's units; the goal is to pass zero


class Search:
    """`results` has `_without(rows)`, and `_sway(name, codes)` for each unit's closed forms."""

    def __init__(self, results: Any, name: str, goal: str, codes: IntArray, alpha: float) -> None:
        self._name, self._goal, self._codes, self._alpha = name, goal, codes, alpha
        self._sign, self._most = np.sign(results.params[name]), (codes.max() + 1) // 2
        self._width = _CANDIDATES if len(codes) <= _CHEAP_ROWS else 1
        self.start = self._measured(np.zeros(0, dtype=np.intp), results)

    def _measured(self, dropped: IntArray, results: Any) -> _Step:
        name = self._name
        estimate, limits = results.params[name], results.conf_int(self._alpha).loc[name]
        margin = self._sign * (estimate if self._goal == "sign" else limits[int(self._sign < 0)])
        pvalue = results.pvalues[name]
        return _Step(dropped, results, estimate, limits[0], limits[1], pvalue, margin)

    def _without(self, dropped: IntArray) -> _Step | None:
        """None if there is no fit, or if the coefficients no longer mean what they did."""
        with quietly():
            results = self.start.results._without(np.flatnonzero(np.isin(self._codes, dropped)))
            if results.converged and results.params.index.equals(self.start.results.params.index):
                step = self._measured(dropped, results)
                return step if np.isfinite(step.margin) else None
        return None

    def _ranked(self, step: _Step) -> tuple[IntArray, FloatArray]:
        """The remaining units, the most helpful first, and the margin that each should take."""
        codes = self._codes[~np.isin(self._codes, step.dropped)]
        units, codes = np.unique(codes, return_inverse=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LmmediagWarning)
            change, widening = step.results._sway(self._name, codes)
        gains = self._sign * change + (self._sign * step.estimate - step.margin) * (widening - 1)
        order = np.argsort(-np.where(units < 0, np.nan, gains), kind="stable")
        order = order[np.isfinite(gains[order]) & (units[order] >= 0)]
        return units[order], gains[order]

    def _best(self, step: _Step, choices: list[IntArray]) -> _Step | None:
        tried = (self._without(np.append(step.dropped, more)) for more in choices)
        return min(filter(None, tried), key=lambda each: each.margin, default=None)

    def _advance(self, step: _Step, most: int) -> _Step | None:
        units, gains = self._ranked(step)
        room, totals = most - len(step.dropped), np.cumsum(gains.clip(0))
        needed = min(int(np.searchsorted(totals, step.margin)) + 1, int(np.sum(gains > 0)))
        # Removals help each other, so a batch takes half of what the sum calls for.
        size = min(needed // 2 if needed > _SMALL or self._width == 1 else 1, room)
        while size > 1:
            found = self._best(step, [units[:size]])
            if found is not None and found.margin > 0:
                return found
            size //= 2
        first = self._best(step, list(units[: self._width, None]))
        return first or self._best(step, list(units[self._width : 10, None]))

    def _path(self, path: list[_Step], most: int) -> list[_Step]:
        while path[-1].margin > 0 and len(path[-1].dropped) < most and len(path) < _MOST_STEPS:
            step = self._advance(path[-1], most)
            if step is None:
                break
            path = [*path, step]
        return path

    def _shorter(self, path: list[_Step]) -> list[_Step] | None:
        """A smaller set: this one with a unit put back, or one from another first step."""
        dropped = path[-1].dropped
        for unit in dropped[:-1]:
            step = self._without(dropped[dropped != unit])
            if step is not None and step.margin <= 0:
                between = (self._without(step.dropped[:k]) for k in range(1, len(step.dropped)))
                return [self.start, *filter(None, between), step]
        for unit in self._ranked(self.start)[0][:_CANDIDATES]:
            first = None if unit == dropped[0] else self._without(np.array([unit]))
            other = [] if first is None else self._path([self.start, first], len(dropped) - 1)
            if other and other[-1].margin <= 0:
                return other
        return None

    def run(self) -> list[_Step]:
        """The fits on the way. The last has passed the goal, unless no set was found."""
        path = self._path([self.start], self._most)
        while self._width > 1 and path[-1].margin <= 0 and 1 < len(path[-1].dropped) <= _SMALL:
            shorter = self._shorter(path)
            if shorter is None:
                break
            path = shorter
        return path


class Fragility:
    """A small set whose removal overturns a coefficient, from a fit's ``fragility()``.

    A weak effect is fragile even in clean data, so a small set shows how little the conclusion
    rests on, and not that those cases are wrong. A smaller set may exist.

    Attributes
    ----------
    dropped : Index or None
        The labels of the cases or groups. None if no set of up to half of them was found; empty
        if the coefficient was not significant to begin with.
    results : results or None
        The fit without them.
    """

    def __init__(
        self, path: list[_Step], name: str, goal: str, labels: pd.Index, unit: str
    ) -> None:
        self._name, self._goal, self._unit, self._total = name, goal, unit, len(labels)
        is_found = path[-1].margin <= 0
        self.dropped = labels.take(path[-1].dropped) if is_found else None
        self.results = path[-1].results if is_found else None
        self._table = pd.DataFrame(
            [step[2:6] for step in path],
            pd.Index([len(step.dropped) for step in path], name="removed"),
            ["estimate", "lower", "upper", "pvalue"],
        )

    def _finding(self) -> str:
        effect = "ends the significance" if self._goal == "significance" else "changes the sign"
        if self.dropped is None:
            tried = count(self._table.index[-1], self._unit)
            return f"No set was found whose removal {effect} of {self._name}, in up to {tried}."
        if self.dropped.empty:
            return f"{self._name} is not significant even with every {self._unit}."
        size = len(self.dropped)
        return (
            f"Removing {count(size, self._unit)} of {self._total:,} ({size / self._total:.1%}) "
            f"{effect} of {self._name}: {list_text(self.dropped)}."
        )

    def summary(self) -> Summary:
        """Say what was found, with the real refits on the way.

        Returns
        -------
        Summary
        """
        notes = [self._finding()]
        if self.dropped is not None and len(self.dropped):
            notes.append(
                "A weak effect is fragile even in clean data, so this is no reason to remove "
                "them; outlier_test() says whether any is unusual. A smaller set may exist."
            )
        header = {"Coefficient": self._name, "Goal": self._goal}
        return Summary("Fragility", header, {"Refits": self._table.copy()}, notes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the coefficient and its interval as cases or groups are removed.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax, table = new_axes(ax), self._table
        ax.axhline(0.0, color="0.45", linewidth=0.8)
        ax.vlines(table.index, table["lower"], table["upper"], color="C0", alpha=0.6)
        ax.plot(table.index, table["estimate"].to_numpy(), "o-", color="C0", markersize=4)
        ax.locator_params(axis="x", integer=True)
        removed = f"{self._unit.capitalize()}s removed"
        return name_axes(ax, removed, f"Coefficient of {self._name}", None)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
