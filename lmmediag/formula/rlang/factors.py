"""Mark a variable as a factor, and choose its levels and contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.formula.rlang.arguments import State, builtins, flag, whole
from lmmediag.formula.rlang.contrasts import (
    CONTRASTS,
    POLYNOMIAL,
    Contrast,
    level_position,
    read_contrast,
)
from lmmediag.formula.table.grouping import factorize, look_up
from lmmediag.support.arrays import IntArray
from lmmediag.support.wording import listing


@dataclass(frozen=True, eq=False)
class Factor:
    """Values to be read as labels."""

    values: pd.Series  # categorical, with every level that was declared
    contrast: Contrast | None = None


def codes_and_levels(values: Any) -> tuple[IntArray, pd.Index]:
    """Each value's code (−1 if missing), and the levels: sorted, or a factor's own."""
    values = values.values if isinstance(values, Factor) else values
    if np.ndim(values) != 1:
        raise TypeError("it needs one column")
    values = pd.Series(values, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy(np.intp), values.cat.categories
    present = values.notna().to_numpy()
    codes = np.full(len(values), -1, np.intp)
    codes[present], levels = factorize(values if present.all() else values[present], "the factor")
    return codes, levels


def labelled(codes: IntArray, labels: Any, ordered: bool = False) -> pd.Series:
    """The categorical with these labels for its codes. Codes that share a label are merged."""
    merged, levels = pd.factorize(pd.Index(labels, tupleize_cols=False))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], levels, ordered))


def _recoded(values: Any, levels: pd.Index, labels: Sequence[Any], ordered: bool) -> pd.Series:
    """The values under new labels. One that the fit did not see follows those, as it is."""
    codes, own = codes_and_levels(values)
    found = look_up(levels, own, "the factor")
    new = own[found < 0]
    found[found < 0] = len(levels) + np.arange(len(new))
    codes = np.append(found, -1)[codes]
    new = new[np.isin(np.arange(len(new)) + len(levels), codes)]
    if not len(new):
        return labelled(codes, labels, ordered)
    if (look_up(pd.Index(labels).unique(), new, "the factor") >= 0).any():
        raise LookupError(f"{listing(new)} was not among its levels in the fit")
    return labelled(codes, [*labels, *own[found >= len(levels)]])


def _is_ordered(values: Any) -> bool:
    values = values.values if isinstance(values, Factor) else values
    return bool(getattr(getattr(values, "dtype", None), "ordered", False))


def _is_polynomial(values: Any) -> bool:
    """Whether the formula declared it ordered. An ordered column alone gets treatment contrasts."""
    return isinstance(values, Factor) and values.contrast is not None and _is_ordered(values)


def _chosen_levels(values: Any, levels: Any) -> pd.Index:
    codes, own = codes_and_levels(values)
    used = own.take(np.unique(codes[codes >= 0]))
    if levels is None:
        return used
    if not pd.api.types.is_list_like(levels):
        raise ValueError('levels= must list the levels, as in c("lo", "hi")')
    chosen = pd.Index(list(levels), tupleize_cols=False).unique()
    absent = used[look_up(chosen, used, "the factor") < 0]
    if len(absent):
        raise LookupError(
            f"it meets values that its levels= leaves out: {listing(absent)}. Add them, or use "
            "subset="
        )
    return chosen


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = None, _state: State
) -> Factor:
    """R's factor(). As there, one declared ordered gets polynomial contrasts."""
    if not _state:
        _state["levels"] = _chosen_levels(x, levels)
    levels = names = _state["levels"]
    if labels is not None:
        names = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        if len(names) == 1 < len(levels):
            names = [f"{names[0]}{k + 1}" for k in range(len(levels))]
        if len(names) != len(levels):
            raise ValueError(f"labels= needs one label for each of the levels {listing(levels)}")
    if ordered is None:
        ordered, is_polynomial = _is_ordered(x), _is_polynomial(x)
    else:
        ordered = is_polynomial = flag("ordered", ordered)
    return Factor(_recoded(x, levels, names, ordered), POLYNOMIAL if is_polynomial else None)


def ordered_factor(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Factor:
    """R's ordered()."""
    return factor(x, levels, labels, ordered=True, _state=_state)


def as_factor(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Factor:
    """R's as.factor(), which leaves a factor as it is."""
    if isinstance(x, Factor) and levels is None and labels is None:
        return x
    return factor(x, levels, labels, _state=_state)


def drop_levels(x: Any, *, _state: State) -> Any:
    """R's droplevels()."""
    return factor(x, _state=_state) if isinstance(x, Factor) or hasattr(x, "cat") else x


def relevel(x: Any, ref: Any, *, _state: State) -> Factor:
    """R's relevel()."""
    if not _state:
        codes, levels = codes_and_levels(x)
        first = level_position(ref, levels, "ref")
        if first not in codes:
            raise ValueError(
                f"no row that is used has the reference level {listing([levels[first]])}"
            )
        _state["levels"] = levels.take(np.r_[first, np.delete(np.arange(len(levels)), first)])
    return Factor(_recoded(x, _state["levels"], _state["levels"], False))


def categorical(
    data: Any,
    contrast: Any = None,
    levels: Any = None,
    *,
    contr: Any = None,
    contrasts: Any = None,
    how_many: Any = None,
    base: Any = None,
    scores: Any = None,
    _state: State,
) -> Factor:
    """C(), of patsy, formulaic and R. The third argument is patsy's levels or R's how.many."""
    given = [each for each in (contrast, contr, contrasts) if each is not None]
    if len(given) > 1:
        raise ValueError("it takes one contrast")
    if levels is not None and np.ndim(levels) == 0 and how_many is None:
        levels, how_many = None, levels
    marked = as_factor(data, levels, _state=_state)
    options = {name: v for name, v in (("base", base), ("scores", scores)) if v is not None}
    if not (given or options or how_many is not None):
        return marked
    default = CONTRASTS["contr.poly" if _is_polynomial(marked) else "contr.treatment"]
    # R's C() takes only a factor, so around a plain column a number may be formulaic's level.
    is_r = isinstance(data, Factor) or marked.values.cat.categories.inferred_type == "string"
    how_many = None if how_many is None else whole("how.many", how_many)
    chosen = read_contrast(given[0] if given else default, options, how_many)
    return replace(marked, contrast=replace(chosen, is_r=is_r))


FACTORS = builtins(
    {
        "C": categorical,
        "factor": factor,
        "as.factor": as_factor,
        "ordered": ordered_factor,
        "as.ordered": ordered_factor,
        "relevel": relevel,
        "droplevels": drop_levels,
    }
)
