"""From the caller's row labels to positions, and back to readable names."""

from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError
from lmmediag.output.numbers import label_text
from lmmediag.support.arrays import IntArray

_MOST_NAMED = 6


def list_text(labels: Any) -> str:
    """The first few labels, and how many more there are."""
    text = ", ".join(map(label_text, labels[:_MOST_NAMED]))
    rest = len(labels) - _MOST_NAMED
    return f"{text} and {rest:,} more" if rest > 0 else text


def as_labels(index: pd.Index, labels: Any) -> list[Any]:
    """One label or several as a list. A tuple is one label where the index holds tuples."""
    if isinstance(labels, tuple) and not any(isinstance(part, tuple) for part in labels):
        holds_tuples = len(index) > 0 and isinstance(index[0], tuple)
        return [labels] if holds_tuples else list(labels)
    if isinstance(labels, (set, frozenset)):
        try:
            return sorted(labels)
        except TypeError:
            return sorted(labels, key=str)
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _matches(index: pd.Index, label: Any) -> IntArray:
    """The rows under one label; a first level alone matches all its rows in a MultiIndex."""
    try:
        if isinstance(index, pd.MultiIndex):
            return index.get_locs(label if isinstance(label, tuple) else (label,))
        where = index.get_loc(label)
    except (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return np.zeros(0, dtype=np.intp)
    if isinstance(where, slice):
        return np.arange(*where.indices(len(index)))
    found = np.atleast_1d(where)
    return np.flatnonzero(found) if found.dtype == bool else found


def label_positions(index: pd.Index, labels: Any) -> IntArray:
    """The sorted positions of every row that carries one of `labels`."""
    wanted = as_labels(index, labels)
    if not wanted:
        return np.zeros(0, dtype=np.intp)
    if index.dtype != bool and any(isinstance(label, (bool, np.bool_)) for label in wanted):
        raise DataError(
            "Rows are named by their labels, not by True and False. For a mask, pass "
            "data.index[mask]."
        )
    found = [_matches(index, label) for label in wanted]
    unknown = [label for label, rows in zip(wanted, found) if len(rows) == 0]
    if unknown:
        raise DataError(
            f"No row of the fit is labelled {', '.join(map(repr, unknown[:_MOST_NAMED]))}. Rows "
            f"are named by the data's index ({list_text(index)}), not by position, and rows "
            "dropped for missing values are not in the fit."
        )
    return np.unique(np.concatenate(found))


def repeats_a_label(values: Any) -> bool:
    """Whether this is a flat array or list with repeats, as a column of groups is."""
    if getattr(values, "ndim", 1) != 1 or not pd.api.types.is_list_like(values):
        return False
    if not hasattr(values, "__len__") or any(map(pd.api.types.is_list_like, values)):
        return False
    return pd.Index(list(values)).has_duplicates


def label_sets(index: pd.Index, sets: Any) -> tuple[list[IntArray], pd.Index]:
    """The positions and the name of each set in a list of sets of labels."""
    if repeats_a_label(sets):
        raise DataError(
            "A list is read as the labels of rows to delete, and this one repeats a label. To "
            "delete groups, give the name of their column, or a group for each row of the data."
        )
    members = [as_labels(index, labels) for labels in as_labels(index, sets)]
    if not members or not all(members):
        raise DataError("Give at least one set, with at least one row label in each: [[9, 15]].")
    positions = [label_positions(index, labels) for labels in members]
    return positions, pd.Index([list_text(labels) for labels in members], name="deleted")
