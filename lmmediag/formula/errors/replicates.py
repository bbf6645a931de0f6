"""Error variances and covariances from repeated readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from lmmediag.exceptions import DataError, ErrorStructureWarning
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.table.grouping import Grouping, per_group
from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import ErrorModel, Pairing
from lmmediag.support.warn import warn_at_caller


def _pooled(first: FloatArray, second: FloatArray) -> tuple[float, float]:
    """The covariance within rows of the readings that both have, and its degrees of freedom."""
    both = ~np.isnan(first + second)
    counts = both.sum(axis=1, keepdims=True)
    df = float(counts.sum() - np.count_nonzero(counts))
    deviations = [
        np.where(both, table - np.sum(table, 1, where=both, keepdims=True) / counts.clip(1), 0.0)
        for table in (first, second)
    ]
    return float(np.vdot(*deviations)) / (df or np.nan), df


@dataclass(frozen=True, eq=False)
class Replicates:
    """One covariate's readings side by side, NaN where one is missing."""

    covariate: Mismeasured
    table: FloatArray  # a row for each row of the data
    units: FloatArray  # a row for each error: the same, or one for each group of by=
    variance: float  # of one reading
    df: float

    @classmethod
    def of(cls, covariate: Mismeasured, table: FloatArray, by: Grouping | None) -> Replicates:
        """Pool the variance over the rows, or over the groups that share an error."""
        units = table
        if by is not None:
            units, differs = per_group(table, by)
            if differs.any():
                raise DataError(
                    f"The readings of {covariate.label!r} vary within {by.name!r}, but with by= a "
                    "group has one set of readings. Repeat them in each of its rows, or leave out "
                    "by=."
                )
        variance, df = _pooled(units, units)
        if not df:
            raise DataError(
                f"No row has two readings of {covariate.label!r}, so their error variance cannot "
                "be estimated. State it instead: me(x, var=...)."
            )
        return cls(covariate, table, units, variance, df)


def _tags(covariate: Mismeasured) -> list[str]:
    """What tells the readings' names apart, such as "1" and "2" in na_1 and na_2."""
    tags = [reading.label for reading in covariate.readings]
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(tags) and len({tag[end] for tag in tags}) == 1:
            tags = [tag[rest] for tag in tags]
    return tags


def _occasions(family: Sequence[Mismeasured]) -> list[list[int]]:
    """Each reading's occasion: by its name if all are named alike, and else by its position."""
    tags = list(map(_tags, family))
    widest = max(tags, key=len)
    if all(set(own) <= set(widest) for own in tags):
        return [list(map(widest.index, own)) for own in tags]
    return [list(range(len(own))) for own in tags]


def _by_occasion(table: FloatArray, occasions: list[int], width: int) -> FloatArray:
    spread = np.full((len(table), width), np.nan)
    spread[:, occasions] = table
    return spread


def _presence(table: FloatArray) -> FloatArray:
    present = ~np.isnan(table)
    return present / np.sqrt(present.sum(axis=1, keepdims=True))


def with_pairings(errors: ErrorModel, replicates: dict[int, Replicates]) -> ErrorModel:
    """The errors, with covariances between sources whose readings were taken together."""
    paired = {k: each for k, each in replicates.items() if not each.covariate.independent}
    for by in dict.fromkeys(errors.sources[k].by for k in paired):
        family = {k: each for k, each in paired.items() if errors.sources[k].by == by}
        family = {k: each for k, each in family.items() if each.variance}
        if len(family) > 1:
            errors = _paired(errors, family, is_shared=by is not None)
    return errors


def _paired(errors: ErrorModel, family: dict[int, Replicates], is_shared: bool) -> ErrorModel:
    occasions = dict(zip(family, _occasions([each.covariate for each in family.values()])))
    width = max(map(len, occasions.values()))
    units = {k: _by_occasion(each.units, occasions[k], width) for k, each in family.items()}
    presence = {k: _presence(table) for k, table in units.items()}
    overlaps = {(s, t): (presence[s] * presence[t]).sum(1) for s, t in combinations(family, 2)}
    # An error shared in a group is one column of U, which has no room for a weight by group.
    by_row = not is_shared and any(np.ptp(overlap) > 1e-12 for overlap in overlaps.values())
    correlation, pairings = np.eye(len(errors.sources)), []
    for (s, t), overlap in overlaps.items():
        covariance, df = _pooled(units[s], units[t])
        if df:
            spread = np.sqrt(family[s].variance * family[t].variance)
            correlation[s, t] = correlation[t, s] = covariance / spread
            readings = _readings_text(
                family[s].covariate, family[t].covariate, occasions[s], occasions[t]
            )
            pairings.append(Pairing(s, t, df, 1.0 if by_row else float(overlap.mean()), readings))
        elif overlap.any():
            warn_at_caller(
                f"No row has two occasions with readings of both {errors.sources[s].name!r} and "
                f"{errors.sources[t].name!r}, so their errors are taken as independent. If they "
                "are, add independent=TRUE to replicates(); if not, the correction is wrong.",
                ErrorStructureWarning,
            )
    # Estimates from different rows need not fit together, so shrink them until they do.
    correlation /= 1 - min(np.linalg.eigvalsh(correlation)[0], 0.0)
    covariance_of_means, sd = errors.covariance.copy(), np.sqrt(errors.covariance.diagonal())
    for s, t, _, overlap_share, _ in pairings:
        value = correlation[s, t] * overlap_share * sd[s] * sd[t]
        covariance_of_means[s, t] = covariance_of_means[t, s] = value
    sources = tuple(
        replace(source, occasions=presence[k]) if by_row and k in family else source
        for k, source in enumerate(errors.sources)
    )
    return ErrorModel(sources, covariance_of_means, (*errors.pairings, *pairings))


def _readings_text(first: Mismeasured, second: Mismeasured, *occasions: list[int]) -> str:
    one, other = (dict(zip(own, c.readings)) for own, c in zip(occasions, (first, second)))
    return ", ".join(f"{one[k].label} with {other[k].label}" for k in one if k in other)
