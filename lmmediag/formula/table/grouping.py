"""Labels to integer codes, for fixed factors and for grouping factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.wording import listing, show


def r_text(level: Any) -> str:
    """A level as R prints it."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return f"{level + 0.0:.15g}" if isinstance(level, float) else str(level)


def as_number(text: str) -> int | float | None:
    """The number that a label spells, if it spells one."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return None


def compact(numbers: IntArray) -> tuple[IntArray, IntArray]:
    """Codes 0, 1, ... for integers, and the sorted integers that they stand for."""
    if not len(numbers):
        return np.zeros(0, np.intp), numbers
    low, high = int(numbers.min()), int(numbers.max())
    if high - low > 4 * len(numbers) + 1000 or high > np.iinfo(np.intp).max:
        return pd.factorize(numbers, sort=True)
    shifted = np.subtract(numbers, low, dtype=np.intp, casting="unsafe")
    present = np.zeros(high - low + 1, bool)
    present[shifted] = True
    used = np.flatnonzero(present)
    codes = shifted if len(used) == len(present) else (np.cumsum(present) - 1)[shifted]
    return codes, used + low


def factorize(values: Any, name: str) -> tuple[IntArray, pd.Index]:
    """Codes and levels of complete values: sorted or in category order, none unused."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        categorical = values.array if isinstance(values, pd.Series) else values
        codes, used = compact(categorical.codes)
        return codes, categorical.categories.take(used)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        codes, used = compact(np.asarray(values))
        return codes, pd.Index(used)
    try:
        codes, uniques = pd.factorize(values)
    except TypeError as error:
        raise DataError(
            f"{name!r} holds values that cannot serve as labels ({error}). Convert it to text."
        ) from None
    levels = pd.Index(uniques, tupleize_cols=False)
    if levels.dtype.kind == "f":
        levels = levels + 0.0  # or the label would be -0.0 if that came first
    try:
        order = levels.argsort()
    except TypeError:  # mixed types have no order of their own
        order = levels.map(str).argsort()
    return np.argsort(order)[codes], levels.take(order)


def look_up(levels: pd.Index, values: Any, name: str) -> IntArray:
    """The position of each value among `levels`, or -1. The number 7 and the text "7" match."""
    codes, found = factorize(values, name)
    if (levels.dtype == bool) != (found.dtype == bool):  # pandas keeps True and 1 apart
        known = {level: position for position, level in enumerate(levels)}
        positions = np.array([known.get(value, -1) for value in found], np.intp)
    else:
        positions = levels.get_indexer(found)
    unmatched = np.flatnonzero(positions < 0)
    if len(unmatched):
        positions[unmatched] = _by_spelling(levels, found.take(unmatched), name)
    return positions[codes]


def _spellings(label: Any) -> set[Any]:
    if isinstance(label, str):
        return {label, as_number(label)} - {None}
    return {str(label), r_text(label), label}


def _by_spelling(levels: pd.Index, labels: pd.Index, name: str) -> list[int]:
    """The level of another type that each label spells. Two texts match only if they are equal."""
    spelled: dict[Any, set[int]] = {}
    known = levels.tolist()
    for position, level in enumerate(known):
        for spelling in _spellings(level):
            spelled.setdefault(spelling, set()).add(position)
    positions = []
    for label in labels:
        alike = {k for spelling in _spellings(label) for k in spelled.get(spelling, ())}
        matches = sorted(k for k in alike if type(known[k]) is not type(label))
        if len(matches) > 1:
            raise DataError(
                f"In {name!r}, {show(label)} could be any of {listing(levels.take(matches))}. "
                "Give the labels as text, as they were in the fit."
            )
        positions.append(matches[0] if matches else -1)
    return positions


@dataclass(frozen=True, eq=False)
class Grouping:
    """A grouping factor: one column, or the combinations of several."""

    name: str
    codes: IntArray
    parts: tuple[pd.Index, ...]  # the levels of each column
    members: tuple[IntArray, ...]  # for each column, its level in every group

    @classmethod
    def of(cls, name: str, columns: Sequence[Any]) -> Grouping:
        """Group rows by their values in complete columns."""
        codes, levels = factorize(columns[0], name)
        parts, members = [_whole(levels)], [np.arange(len(levels))]
        for column in columns[1:]:
            inner, levels = factorize(column, name)
            codes, pairs = compact(codes * len(levels) + inner)
            members = [member[pairs // len(levels)] for member in members]
            members.append(pairs % len(levels))
            parts.append(_whole(levels))
        return cls(name, codes, tuple(parts), tuple(members))

    @property
    def n_levels(self) -> int:
        """The number of groups."""
        return len(self.members[0])

    @cached_property
    def labels(self) -> pd.Index:
        """The groups' labels in code order; "A:x" for a combination."""
        if len(self.parts) == 1:
            return self.parts[0].take(self.members[0]).rename(self.name)
        labels = self._joined(str)
        # "a:b" with "c" and "a" with "b:c" read alike, as do 1 and "1", until they are quoted.
        return labels if labels.is_unique else self._joined(repr)

    def _joined(self, as_text: Any) -> pd.Index:
        texts = [
            np.array([as_text(level) for level in part], object)[member]
            for part, member in zip(self.parts, self.members)
        ]
        return pd.Index(list(map(":".join, zip(*texts))), name=self.name)

    def take(self, rows: IntArray) -> Grouping:
        """The grouping of these rows, without the groups that they leave empty."""
        codes, used = compact(self.codes[rows])
        return Grouping(self.name, codes, self.parts, tuple(m[used] for m in self.members))

    def encode(self, columns: Sequence[Any]) -> tuple[IntArray, list[Any]]:
        """The group of each new row (-1 if there is none), and the labels not seen before."""
        found = [look_up(part, column, self.name) for part, column in zip(self.parts, columns)]
        known = pd.MultiIndex.from_arrays(self.members)
        codes = known.get_indexer(pd.MultiIndex.from_arrays(found))
        new = codes < 0
        if not new.any():
            return codes, []
        return codes, Grouping.of(self.name, [column[new] for column in columns]).labels.tolist()


def _whole(levels: pd.Index) -> pd.Index:
    """Integer labels as integers, though a missing value made floats of the column."""
    if levels.dtype.kind != "f":
        return levels
    values = levels.to_numpy(float)
    is_whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return levels.astype(np.int64) if is_whole else levels


def per_group(values: FloatArray, grouping: Grouping) -> tuple[FloatArray, BoolArray]:
    """One row of `values` from each group, and which rows differ from their group's."""
    chosen = np.empty((grouping.n_levels, *values.shape[1:]))
    chosen[grouping.codes] = values
    spread = chosen[grouping.codes]
    same = np.abs(spread - values) <= 1e-14 * np.abs(values)
    same |= np.isnan(values) & np.isnan(spread)
    return chosen, ~np.all(same.reshape(len(values), -1), axis=1)


def is_constant_within(values: FloatArray, grouping: Grouping) -> bool:
    """Whether every group has a single value."""
    # Most covariates vary within a group among the first rows, which spares a pass over all.
    head = Grouping(grouping.name, grouping.codes[:2048], grouping.parts, grouping.members)
    if per_group(values[:2048], head)[1].any():
        return False
    return not per_group(values, grouping)[1].any()


class Levels(Mapping[str, pd.Index]):
    """The labels of each grouping factor, made when first asked for."""

    def __init__(self, groupings: Mapping[str, Grouping]) -> None:
        self.groupings = dict(groupings)

    def __getitem__(self, name: str) -> pd.Index:
        return self.groupings[name].labels

    def __contains__(self, name: object) -> bool:
        return name in self.groupings

    def __iter__(self) -> Iterator[str]:
        return iter(self.groupings)

    def __len__(self) -> int:
        return len(self.groupings)
