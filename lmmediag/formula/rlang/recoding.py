"""R's functions that make one factor from other columns, with R's labels and level order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import State, builtins, flag, numeric, whole
from lmmediag.formula.rlang.contrasts import POLYNOMIAL
from lmmediag.formula.rlang.factors import Factor, codes_and_levels, labelled
from lmmediag.formula.rlang.operators import is_factor, unwrapped
from lmmediag.formula.table.grouping import Grouping, r_text
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.memory import require_memory
from lmmediag.support.wording import listing


def group_texts(grouping: Grouping) -> list[list[str]]:
    """For each column of a grouping, its label in every group."""
    texts = (np.array([r_text(level) for level in part], object) for part in grouping.parts)
    return [text[member].tolist() for text, member in zip(texts, grouping.members)]


def _as_categorical(values: Any) -> pd.Categorical:
    codes, levels = codes_and_levels(values)
    if (codes < 0).any():
        raise ValueError("what it is given has no value in some rows")
    return pd.Categorical.from_codes(codes, levels).remove_unused_categories()


def _combinations(columns: Sequence[Any], sep: Any) -> tuple[IntArray, list[tuple[str, ...]]]:
    """Each row's combination, the last column running fastest, and the labels of each."""
    if not columns or any(np.isscalar(column) for column in columns):
        raise TypeError("it joins columns only; give any text between them as sep=")
    if not isinstance(sep, str):
        raise TypeError("sep= must be text")
    grouping = Grouping.of("the factor", [_as_categorical(column) for column in columns])
    return grouping.codes, list(zip(*group_texts(grouping)))


def interaction(
    *columns: Any, drop: Any = False, sep: str = ".", lex_order: Any = False
) -> pd.Series:
    """R's interaction(). Unused levels are dropped in any case, as lme4 drops them."""
    flag("drop", drop)
    step = 1 if flag("lex.order", lex_order) else -1
    codes, parts = _combinations(columns[::step], sep)
    labels = [sep.join(part[::step]) for part in parts]
    if len(set(labels)) < len(labels):
        raise ValueError(f"two combinations read alike when joined by {sep!r}; choose another sep=")
    return labelled(codes, labels)


def paste(*columns: Any, sep: str = " ") -> pd.Series:
    """R's paste()."""
    codes, parts = _combinations(columns, sep)
    return pd.Series(np.array([sep.join(part) for part in parts], object)[codes])


def as_vector(x: Any) -> Any:
    """R's as.vector(), which leaves a factor's labels and forgets their order."""
    values = unwrapped(x)
    return paste(values) if is_factor(values) else x


def _interval_labels(
    breaks: FloatArray, right: bool, include_lowest: bool, least: int
) -> list[str]:
    for digits in range(min(least, 17), 18):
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


def _breaks(x: FloatArray, breaks: Any) -> FloatArray:
    if np.size(breaks) > 1:
        return np.sort(np.asarray(numeric(breaks), float))
    if np.ravel(numeric(breaks))[0] < 2:
        raise ValueError("it needs at least two intervals")
    size = whole("breaks", breaks)
    require_memory(30 * size, f"Cutting into {size:,} intervals", "Use fewer.")
    low, high = np.nanmin(x), np.nanmax(x)
    ends = np.linspace(low, high, size + 1)
    ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return ends


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    _state: State,
) -> Any:
    """R's cut(), with the breaks of the fit."""
    x = np.asarray(numeric(x), float)
    include_lowest, right = flag("include.lowest", include_lowest), flag("right", right)
    digits, ordered = whole("dig.lab", dig_lab), flag("ordered_result", ordered_result)
    if not _state:
        _state["breaks"] = _breaks(x, breaks)
    ends = _state["breaks"]
    if not (np.diff(ends) > 0).all():
        raise ValueError("the breaks must differ from each other")
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    codes[codes == len(ends) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        labels = _interval_labels(ends, right, include_lowest, digits)
    if np.size(labels) != len(ends) - 1:
        raise ValueError(f"labels= needs one label for each of the {len(ends) - 1} intervals")
    intervals = labelled(codes, list(labels) if np.ndim(labels) else [labels], ordered)
    return Factor(intervals, POLYNOMIAL) if ordered else intervals


def dummy(f: Any, levelsToKeep: Any = None, *, _state: State) -> FloatArray:
    """lme4's dummy(): numeric indicators of some levels, by default of all but the first."""
    values = _as_categorical(f)
    levels = [r_text(level) for level in values.categories]
    if not _state:
        kept = levels[1:] if levelsToKeep is None else np.atleast_1d(levelsToKeep).tolist()
        _state["kept"] = [r_text(level) for level in kept]
        if not kept or not set(_state["kept"]) <= set(levels):
            raise ValueError(f"it must keep some of the levels {listing(levels)}")
    return np.equal.outer(np.array(levels, object), _state["kept"])[values.codes].astype(float)


RECODINGS = builtins(
    {
        "as.character": lambda x: paste(x),
        "as.vector": as_vector,
        "cut": cut,
        "dummy": dummy,
        "interaction": interaction,
        "paste": paste,
        "paste0": lambda *columns: paste(*columns, sep=""),
    }
)
