"""Which rows each deletion removes, and deletion by refitting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.groups import forms_groups, group_codes
from lmmediag.diagnostics.labels import label_sets
from lmmediag.exceptions import DataError, LmmediagError
from lmmediag.formula.table.columns import Snapshot
from lmmediag.support.arrays import FloatArray, IntArray
from lmmediag.support.memory import require_memory
from lmmediag.support.parallel import map_batches

_REFITS_PER_BATCH = 16


@dataclass(frozen=True, eq=False)
class Deletions:
    """A series of deletions: every row in turn, or the given sets of rows."""

    labels: pd.Index
    n_rows: int
    members: Any = None  # a sparse sets × rows indicator; None when rows go one at a time

    @classmethod
    def of(cls, index: pd.Index, by: Any, data: Snapshot) -> Deletions:
        """Read `by`: None, groups as `group_codes` takes them, or a list of sets of labels."""
        if by is None:
            return cls(index, len(index))
        from scipy.sparse import csr_array

        if not forms_groups(by, index, data):
            sets, labels = label_sets(index, by)
            codes, rows = np.repeat(range(len(sets)), [len(s) for s in sets]), np.concatenate(sets)
        else:
            (codes, labels), rows = _groups(by, index, data), np.arange(len(index))
        members = csr_array((np.ones(len(rows)), (codes, rows)), shape=(len(labels), len(index)))
        return cls(labels, len(index), members)

    @property
    def by_row(self) -> bool:
        """Whether rows go one at a time."""
        return self.members is None

    def rows(self, position: int) -> IntArray:
        """The rows that one deletion removes."""
        if self.by_row:
            return np.array([position])
        start, stop = self.members.indptr[position : position + 2]
        return self.members.indices[start:stop]

    def totals(self, values: FloatArray) -> FloatArray:
        """Sums over the rows of each deletion."""
        return values if self.by_row else self.members @ values

    def moments(self, values: FloatArray) -> FloatArray:
        """The cross-product matrix of the rows of each deletion."""
        require_memory(
            4 * len(self.labels) * values.shape[1] ** 2,
            f"Deleting {len(self.labels):,} sets of rows",
            "Pass fewer sets at a time.",
        )
        return np.stack([self.totals(values * column[:, None]) for column in values.T], axis=1)


def _groups(by: Any, index: pd.Index, rows: Snapshot) -> tuple[IntArray, pd.Index]:
    codes, labels = group_codes(by, index, rows)
    if (codes < 0).any():
        raise DataError(
            f"{labels.name!r} is missing in {np.sum(codes < 0):,} rows of the fit, so they belong "
            "to no group. Fill it in, or pass the sets as lists of row labels."
        )
    return codes, labels


def _refit_batch(
    refit: Callable[[IntArray], FloatArray], deletions: Deletions, width: int, start: int, stop: int
) -> tuple[FloatArray, list[str]]:
    values, causes = np.full((stop - start, width), np.nan), []
    for position in range(start, stop):
        try:
            kept = np.delete(np.arange(deletions.n_rows), deletions.rows(position))
            values[position - start] = refit(kept)
        except (LmmediagError, np.linalg.LinAlgError) as error:
            causes.append(str(error))
    return values, causes


def refit_each(
    refit: Callable[[IntArray], FloatArray],
    deletions: Deletions,
    width: int,
    *,
    n_jobs: int | None,
    progress: bool,
) -> tuple[FloatArray, str]:
    """`refit(kept rows)` for each deletion, NaN where it raises, and the commonest cause."""
    batches = list(
        map_batches(
            partial(_refit_batch, refit, deletions, width),
            len(deletions.labels),
            batch_size=_REFITS_PER_BATCH,
            n_jobs=n_jobs,
            progress=progress,
            label="Refitting",
        )
    )
    causes = Counter(cause for _, found in batches for cause in found).most_common(1)
    first_sentence = causes[0][0].split(". ")[0].rstrip(".") if causes else ""
    reason = first_sentence[:1].lower() + first_sentence[1:]
    return np.vstack([values for values, _ in batches]), reason
