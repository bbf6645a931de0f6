"""Names for variance components, and the sets of rows that a caller's `by` stands for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmmediag._typing import IntArray
from lmmediag.diagnostics.labels import label_sets, repeats_a_label
from lmmediag.exceptions import DataError
from lmmediag.formula import Design
from lmmediag.formula.columns import aligned, get_column
from lmmediag.formula.grouping import factorize
from lmmediag.mixed.deletion.sets import RowSets

RESIDUAL = "Residual"


def effect_names(design: Design) -> list[str]:
    """One name for each random column: ``g`` for an intercept, ``x|g`` for a slope."""
    return [
        term.factor if column == "Intercept" else f"{column}|{term.factor}"
        for term in design.random
        for column in term.columns
    ]


def factor_names(design: Design) -> list[str]:
    """The grouping factors, in the order of the formula."""
    return list(dict.fromkeys(term.factor for term in design.random))


def covariance_pairs(design: Design) -> list[tuple[int, int]]:
    """The positions among `effect_names` of each estimated covariance."""
    pairs, start = [], 0
    for term in design.random:
        stop = start + len(term.columns)
        pairs += [(i, j) for i in range(start, stop) for j in range(i + 1, stop)]
        start = stop
    return pairs


def _is_column(design: Design, by: Any) -> bool:
    """Whether `by` holds each row's group, and not the labels of rows to delete."""
    return isinstance(by, pd.Series) or (repeats_a_label(by) and len(by) == len(design.index))


def group_codes(design: Design, by: Any) -> tuple[IntArray, pd.Index]:
    """Each row's group under a factor, a column or a Series (-1 if missing), and the labels."""
    if _is_column(design, by) and not isinstance(by, pd.Series):
        by = pd.Series(by, index=design.index)
    if isinstance(by, pd.Series):
        name = "group" if by.name is None else str(by.name)
        values = by if by.index.equals(design.index) else aligned(by, design.index, "by")
    elif pd.api.types.is_list_like(by):
        raise DataError("by= must name one column, or hold a group for each row of the fit.")
    elif by in design.levels:
        return design.levels.groupings[by].codes, design.levels[by]
    elif by in design.index.names and by not in design.data.columns:
        name, values = str(by), pd.Series(design.index.get_level_values(by))
    else:
        name, values = str(by), get_column(design.data, by)
    present = values.notna().to_numpy()
    if not present.any():
        raise DataError(f"{name!r} is missing in every row of the fit, so it forms no groups.")
    codes = np.full(len(values), -1)
    codes[present], labels = factorize(values[present], name)
    return codes, labels.rename(name)


def deletion_sets(design: Design, by: Any) -> tuple[RowSets, pd.Index]:
    """Cases, groups or listed sets, with their labels."""
    if by is None:
        return RowSets.cases(len(design.endog)), design.index
    if _is_column(design, by) or not pd.api.types.is_list_like(by):
        codes, labels = group_codes(design, by)
        return RowSets.groups(codes), labels
    positions, labels = label_sets(design.index, by)
    return RowSets.listed(positions), labels
