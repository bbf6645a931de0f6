"""Fixed columns that the rows cannot tell apart: which may be dropped, and what is then unknown."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmediag.exceptions import DataError
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.rank import Dependency
from lmmediag.support.terms import ErrorModel
from lmmediag.support.wording import listing

_CANCELLED = 1e-8  # of the sum of the parts' sizes


class Origin(NamedTuple):
    """The variables whose product is a column."""

    factors: frozenset[Hashable] = frozenset()
    numeric: frozenset[Hashable] = frozenset()


def is_structural(dependency: Dependency, origins: Sequence[Origin]) -> bool:
    """Whether the pattern of the factors' cells explains it: an empty cell, or nested factors."""
    own = origins[dependency.column]
    return bool(own.factors) and all(origins[j].numeric <= own.numeric for j in dependency.others)


def first_copy(found: Sequence[Dependency], origins: Sequence[Origin]) -> Dependency | None:
    """A dependency of a factor that is another under new labels, which is taken for a mistake."""
    for origin in dict.fromkeys(origins[each.column] for each in found):
        own = [each for each in found if origins[each.column] == origin]
        others = {origins[j] for each in own for j in each.others} - {Origin()}
        widths = {origins.count(each) for each in (origin, *others)}
        are_main_effects = all(len(o.factors) == 1 and not o.numeric for o in (origin, *others))
        if len(others) == 1 and are_main_effects and widths == {len(own)}:
            return own[0]
    return None


@dataclass(frozen=True, eq=False)
class Aliasing:
    """All the columns that the formula makes, of which the design keeps some."""

    names: tuple[str, ...]
    kept: IntArray
    null: FloatArray  # columns × dropped: combinations of parts of size 1 that cancel in the fit

    @classmethod
    def none(cls, names: Sequence[str]) -> Aliasing:
        """Every column kept."""
        return cls(tuple(names), np.arange(len(names)), np.zeros((len(names), 0)))

    @property
    def dropped(self) -> list[str]:
        """The names of the columns that have no coefficient."""
        return [self.names[j] for j in np.delete(np.arange(len(self.names)), self.kept)]

    @property
    def entangled(self) -> list[str]:
        """The coefficients that have taken up the effects of dropped columns."""
        return [self.names[j] for j in self.kept if self.null[j].any()]

    def estimable(self, rows: FloatArray) -> BoolArray:
        """Which combinations of all the columns would be the same whichever had been dropped."""
        leftover, parts = np.abs(rows @ self.null), np.abs(rows) @ np.abs(self.null)
        return ~(leftover > _CANCELLED * (1 + parts)).any(axis=1)

    def without(self, found: Sequence[Dependency], sizes: FloatArray) -> Aliasing:
        """With more columns dropped. `found` and `sizes` count among those kept so far."""
        null = np.zeros((len(self.names), len(found)))
        for vector, each in zip(null.T, found):
            vector[self.kept[each.others]], vector[self.kept[each.column]] = each.weights, -1.0
            vector /= np.abs(vector[self.kept]) @ sizes or 1.0
        kept = np.delete(self.kept, [each.column for each in found])
        return Aliasing(self.names, kept, np.hstack([self.null, null]))

    def notes(self) -> list[str]:
        """What a summary says of this."""
        if not self.null.size:
            return []
        notes = [
            f"Dropped as aliased, so not estimated: {listing(self.dropped, 40)}. Predictions and "
            "tests that need them are NaN."
        ]
        if self.entangled:
            notes.append(
                f"These coefficients also hold the dropped ones' effects: "
                f"{listing(self.entangled, 40)}."
            )
        return notes


def errors_in(errors: ErrorModel, kept: Sequence[int]) -> ErrorModel:
    """The errors of a design that keeps only these columns."""
    position, sources = {old: new for new, old in enumerate(kept)}, []
    for source in errors.sources:
        stays = [column in position for column in source.columns]
        if not any(stays):
            raise DataError(
                f"me({source.name}) is collinear with the columns before it, so its error cannot "
                "be corrected for. Remove it, or one of those."
            )
        columns = tuple(position[column] for column in source.columns if column in position)
        loadings = None if source.loadings is None else source.loadings[:, stays]
        sources.append(replace(source, columns=columns, loadings=loadings))
    return replace(errors, sources=tuple(sources))
