"""Names for variance components, and the sets of rows that a caller's `by` stands for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.base.clusters import Clustering, outermost
from lmmediag.diagnostics import groups
from lmmediag.diagnostics.labels import label_sets
from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.formula import Design
from lmmediag.mixed.core.algebra.layout import Layout
from lmmediag.mixed.core.deletion.sets import RowSets
from lmmediag.support.arrays import IntArray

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


def group_codes(design: Design, by: Any) -> tuple[IntArray, pd.Index]:
    """Each row's group under a factor, columns or a vector (-1 if missing), and the labels."""
    if isinstance(by, str) and by in design.levels:
        return design.levels.groupings[by].codes, design.levels[by]
    if not (isinstance(by, pd.Series) or groups.forms_groups(by, design.index, design.snapshot)):
        raise DataError("by= must name columns, or hold a group for each row of the data.")
    return groups.group_codes(by, design.index, design.snapshot)


def deletion_sets(design: Design, by: Any) -> tuple[RowSets, pd.Index]:
    """Cases, groups or listed sets, with their labels."""
    if by is None:
        return RowSets.cases(len(design.endog)), design.index
    if isinstance(by, pd.Series) or groups.forms_groups(by, design.index, design.snapshot):
        codes, labels = group_codes(design, by)
        return RowSets.groups(codes), labels
    positions, labels = label_sets(design.index, by)
    return RowSets.listed(positions), labels


def disjoint(sets: RowSets) -> RowSets:
    """The sets, if they can be removed one after another."""
    if np.bincount(sets.rows).max() > 1:
        raise LmmediagError("stepwise=True needs sets that share no row. Leave it out for these.")
    return sets


def outermost_factor(layout: Layout, purpose: str) -> str | None:
    """The factor whose groups are independent of each other; None if there are no groups."""
    if not layout.is_nested:
        names = ", ".join(repr(level.name) for level in layout.levels)
        raise LmmediagError(
            f"The grouping factors are crossed, so say which one to {purpose}: pass by= with one "
            f"of {names}."
        )
    return layout.levels[-1].name if layout.levels else None


def clusterings(design: Design, names: Sequence[str] | None) -> list[Clustering]:
    """The clusters named; or the outermost groups, of effects or of errors; or else the rows."""
    if names is not None:
        return outermost([Clustering(name, *group_codes(design, name)) for name in names])
    ways = [Clustering(name, *group_codes(design, name)) for name in factor_names(design)]
    ways += [
        Clustering(str(source.by), source.groups, pd.RangeIndex(source.groups.max() + 1))
        for source in design.errors.sources
        if source.groups is not None
    ]
    return outermost(ways) or [Clustering("row", np.arange(len(design.index)), design.index)]
