"""Predictions for new rows or those of the fit, with the effects of some grouping factors."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.formula import Design, NewData
from lmmediag.mixed.record import FitRecord
from lmmediag.support.options import check_flags
from lmmediag.support.wording import listing, suggestion


def chosen_factors(design: Design, random: Any) -> list[str]:
    """The grouping factors that `random` asks for, in the order of the formula."""
    known = list(design.levels)
    if isinstance(random, Integral | np.bool_) and random in (0, 1):
        return known if random else []
    wanted = list(random) if pd.api.types.is_list_like(random) else [random]
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            raise LmmediagError(
                "random must be True, False, or names of grouping factors "
                f"({listing(known) or 'there are none'}); got {name!r}.{suggestion(name, known)}"
            )
    return [name for name in known if name in wanted]


def fitted_rows(design: Design, factors: Sequence[str]) -> NewData:
    """The rows of the fit."""
    terms = tuple((term.codes, term.values) for term in design.random if term.factor in factors)
    return NewData(
        design.exog, design.offset, design.index, np.ones(len(design.index), bool), terms
    )


def new_rows(
    design: Design, exog: Any, factors: Sequence[str], groups: Any, allow_new_levels: bool
) -> NewData:
    """The caller's rows."""
    new = design.encode(exog, factors=factors, groups=groups)
    if new.unseen and not allow_new_levels:
        factor, labels = next(iter(new.unseen.items()))
        raise DataError(
            f"{factor!r} has groups that were not in the fit: {list_text(labels)}. Pass "
            "allow_new_levels=True to give them population values, or random=False to leave "
            "out all random effects."
        )
    return new


def predict(
    record: FitRecord, exog: Any, random: Any, allow_new_levels: bool, groups: Any
) -> pd.Series:
    """Xβ + Ub and any offset."""
    check_flags(allow_new_levels=allow_new_levels)
    design, factors = record.design, chosen_factors(record.design, random)
    if exog is not None:
        rows = new_rows(design, exog, factors, groups, allow_new_levels)
    elif groups is None:
        rows = fitted_rows(design, factors)
    else:
        raise LmmediagError("groups= gives the groups of new rows. Pass those rows as exog.")
    values = rows.exog @ record.params.to_numpy() + (0.0 if rows.offset is None else rows.offset)
    tables = (table for term, table in zip(design.random, record.effects) if term.factor in factors)
    for (codes, slopes), table in zip(rows.random, tables):
        terms = table[codes] if slopes is None else table[codes] * slopes
        values += np.where(codes >= 0, terms.sum(axis=1), 0.0)
    return pd.Series(np.where(rows.complete, values, np.nan), index=rows.index)
