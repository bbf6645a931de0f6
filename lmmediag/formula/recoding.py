"""R's functions that make one factor from other columns, with R's labels and level order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lmmediag._typing import FloatArray, IntArray
from lmmediag.formula.bases import stateful
from lmmediag.formula.factors import Factor, categorical
from lmmediag.formula.grouping import Grouping
from lmmediag.formula.wording import listing


def r_text(level: Any) -> str:
    """A level as R prints it."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def group_texts(grouping: Grouping) -> list[list[str]]:
    """For each column of a grouping, its label in every group."""
    texts = (np.array([r_text(level) for level in part], object) for part in grouping.parts)
    return [text[member].tolist() for text, member in zip(texts, grouping.members)]


def _as_categorical(values: Any) -> pd.Categorical:
    marked = categorical(values if isinstance(values, Factor) else pd.Series(values))
    return pd.Categorical.from_codes(*marked.coded("the factor"))


def _combinations(columns: Sequence[Any]) -> tuple[IntArray, list[tuple[str, ...]]]:
    """Each row's combination, the last column running fastest, and the labels of each."""
    if any(np.isscalar(column) for column in columns):
        raise TypeError("it joins columns only; give any text between them as sep=")
    grouping = Grouping.of("the factor", [_as_categorical(column) for column in columns])
    return grouping.codes, list(zip(*group_texts(grouping)))


def interaction(*columns: Any, drop: bool = False, sep: str = ".") -> pd.Series:
    """R's interaction(). Unused levels are dropped in any case."""
    codes, parts = _combinations(columns[::-1])
    labels = [sep.join(part[::-1]) for part in parts]
    if len(set(labels)) < len(labels):
        raise ValueError(f"two combinations read alike when joined by {sep!r}; choose another sep=")
    return pd.Series(pd.Categorical.from_codes(codes, labels))


def paste(*columns: Any, sep: str = " ") -> pd.Series:
    """R's paste(), as a factor."""
    codes, parts = _combinations(columns)
    return pd.Series(pd.Categorical([sep.join(part) for part in parts]).take(codes))


def _interval_labels(breaks: FloatArray, right: bool, include_lowest: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    if (ends[0], ends[-1]) == ("-Inf", "Inf"):
        ends[-1] = " Inf"  # R pads the two to one width
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest and right:
        labels[0] = f"[{labels[0][1:]}"
    elif include_lowest:
        labels[-1] = f"{labels[-1][:-1]}]"
    return labels


@stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, Any],
) -> Any:
    """R's cut(), with the breaks of the fit."""
    x = np.asarray(x, float)
    if not _state and np.ndim(breaks) == 0:
        if breaks < 2:
            raise ValueError("it needs at least two intervals")
        breaks = np.linspace(x.min(), x.max(), int(breaks) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    if not _state:
        _state["breaks"] = np.sort(np.asarray(breaks, float))
    ends = _state["breaks"]
    if (np.diff(ends) <= 0).any():
        raise ValueError("the breaks must differ from each other")
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    codes[codes == len(ends) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    labels = _interval_labels(ends, right, include_lowest) if labels is None else labels
    if len(labels) != len(ends) - 1:
        raise ValueError(f"labels= needs one label for each of the {len(ends) - 1} intervals")
    return pd.Series(pd.Categorical.from_codes(codes, labels))


@stateful
def dummy(f: Any, levelsToKeep: Any = None, *, _state: dict[str, Any]) -> FloatArray:
    """lme4's dummy(): numeric indicators of some levels, by default of all but the first."""
    values = _as_categorical(f)
    levels = [r_text(level) for level in values.categories]
    if not _state:
        kept = levels[1:] if levelsToKeep is None else np.atleast_1d(levelsToKeep).tolist()
        _state["kept"] = [r_text(level) for level in kept]
        if not kept or not set(_state["kept"]) <= set(levels):
            raise ValueError(f"it must keep some of the levels {listing(levels)}")
    return np.equal.outer(np.array(levels, object), _state["kept"])[values.codes].astype(float)


RECODINGS: dict[str, Callable[..., Any]] = {
    "as.character": lambda x: paste(x).astype(str),
    "cut": cut,
    "dummy": dummy,
    "interaction": interaction,
    "paste": paste,
    "paste0": partial(paste, sep=""),
}
