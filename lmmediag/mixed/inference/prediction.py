"""Predictions for new rows or those of the fit, with the effects of some grouping factors."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.labels import list_text
from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.formula import Design, NewData
from lmmediag.mixed.core.simulation.generator import DataGenerator
from lmmediag.mixed.record import FitRecord
from lmmediag.support.memory import require_memory
from lmmediag.support.options import check_count, check_flags
from lmmediag.support.parallel import Seed, replicate_rng, seed_entropy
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


def chosen_rows(
    record: FitRecord, exog: Any, factors: Sequence[str], allow_new_levels: bool, groups: Any
) -> NewData:
    """The caller's rows, or else those of the fit."""
    check_flags(allow_new_levels=allow_new_levels)
    if exog is not None:
        return new_rows(record.source, exog, factors, groups, allow_new_levels)
    if groups is not None:
        raise LmmediagError("groups= gives the groups of new rows. Pass those rows as exog.")
    return fitted_rows(record.design, factors)


def predicted(record: FitRecord, rows: NewData, factors: Sequence[str]) -> pd.Series:
    """Xβ + Ub and any offset."""
    values = rows.exog @ record.params.to_numpy() + (0.0 if rows.offset is None else rows.offset)
    pairs = zip(record.design.random, record.effects)
    tables = (table for term, table in pairs if term.factor in factors)
    for (codes, slopes), table in zip(rows.random, tables):
        terms = table[codes] if slopes is None else table[codes] * slopes
        values += np.where(codes >= 0, terms.sum(axis=1), 0.0)
    return pd.Series(np.where(rows.complete, values, np.nan), index=rows.index)


def predict(
    record: FitRecord, exog: Any, random: Any, allow_new_levels: bool, groups: Any
) -> pd.Series:
    """The values of `MixedMEResults.predict`."""
    factors = chosen_factors(record.design, random)
    rows = chosen_rows(record, exog, factors, allow_new_levels, groups)
    return predicted(record, rows, factors)


def simulate(record: FitRecord, n_sim: int, seed: Seed) -> pd.DataFrame:
    """The table of `MixedMEResults.simulate`."""
    check_count("n_sim", n_sim)
    problem, entropy = record.fit.problem, seed_entropy(seed)
    require_memory(n_sim * problem.nobs, f"{n_sim:,} simulated responses", "Lower n_sim.")
    generator, mean = DataGenerator(record.fit), predict(record, None, False, False, None)
    draws = np.empty((n_sim, problem.nobs))
    for number, row in enumerate(draws):
        residuals = generator.draw_residuals(replicate_rng(entropy, number))
        row[:] = mean.to_numpy() + problem.in_response_units(residuals)
    return pd.DataFrame(draws.T, index=mean.index, copy=False)
