"""The design of a model: the arrays that a formula and a data frame stand for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lmmediag._terms import ErrorModel, RandomTerm
from lmmediag._typing import BoolArray, FloatArray, IntArray
from lmmediag.formula.checks import check_fixed, check_random, check_response
from lmmediag.formula.columns import Snapshot
from lmmediag.formula.grouping import Levels, compact
from lmmediag.formula.rank import triangular_root


@dataclass(frozen=True, eq=False)
class NewData:
    """New rows in the columns of a fitted design. Incomplete rows hold NaN, and code -1."""

    exog: FloatArray
    offset: FloatArray | None
    index: pd.Index
    complete: BoolArray
    # Per random term: each row's level (-1 if not seen in the fit), and its slope columns.
    random: tuple[tuple[IntArray, FloatArray | None], ...] = ()
    unseen: dict[str, list[Any]] = field(default_factory=dict)  # only factors that have some


class Encoder(Protocol):
    """Turns new data into the columns of a design."""

    @property
    def namespace(self) -> Mapping[str, Any]:
        """The caller's functions and variables that the formula uses."""

    def encode(self, design: Design, new_data: Any, random: bool, groups: Any) -> NewData:
        """See `Design.encode`."""


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Response, fixed columns, random terms and measurement error of the rows in a fit."""

    formula: str | None
    endog: FloatArray  # the offset is not subtracted
    endog_name: str
    offset: FloatArray | None
    exog: FloatArray  # n × p, Fortran order, never a view of the caller's data
    names: tuple[str, ...]
    term_columns: dict[str, tuple[int, ...]]
    index: pd.Index  # the caller's labels of the rows
    positions: IntArray  # their positions in the caller's frame
    n_dropped: int  # rows left out for a missing value
    used_columns: tuple[Any, ...]
    random: tuple[RandomTerm, ...]
    levels: Levels  # factor name -> its levels in code order
    errors: ErrorModel
    _snapshot: Snapshot
    _encoder: Encoder
    _check_rank: bool = True
    endog_levels: tuple[Any, Any] | None = None  # what 0 and 1 stand for in a two-level response

    def __repr__(self) -> str:
        return f"<Design {self.formula or self.endog_name}: {len(self.endog)} rows>"

    @property
    def data(self) -> pd.DataFrame:
        """All columns of the rows in the fit, as they were when the design was built."""
        return self._snapshot.frame()

    @property
    def namespace(self) -> Mapping[str, Any]:
        """The caller's functions and variables that the formula uses."""
        return self._encoder.namespace

    @cached_property
    def exog_root(self) -> FloatArray:
        """Upper-triangular R with ``exog ≈ QR``; its diagonal is positive at full rank."""
        return triangular_root(self.exog)

    def checked(self) -> Design:
        """The design itself, or an error that says why no model can be fitted to it."""
        if self._check_rank:
            check_fixed(self)
        check_response(self)
        check_random(self.random, len(self.endog))
        return self

    def take(self, rows: IntArray) -> Design:
        """The design of these row positions, with columns, bases and error variances held."""
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)
        groupings = {name: old.take(rows) for name, old in self.levels.groupings.items()}
        random = tuple(
            replace(
                term,
                codes=groupings[term.factor].codes,
                n_levels=groupings[term.factor].n_levels,
                values=None if term.values is None else _take_rows(term.values, rows),
            )
            for term in self.random
        )
        errors = self.errors.take(rows)
        sources = tuple(
            source if source.groups is None else replace(source, groups=compact(source.groups)[0])
            for source in errors.sources
        )
        return replace(
            self,
            endog=self.endog[rows],
            offset=None if self.offset is None else self.offset[rows],
            exog=_take_rows(self.exog, rows),
            index=self.index.take(rows),
            positions=self.positions[rows],
            random=random,
            levels=Levels(groupings),
            errors=replace(errors, sources=sources),
            _snapshot=self._snapshot.take(rows),
        ).checked()

    def encode(self, new_data: Any, *, random: bool = True, groups: Any = None) -> NewData:
        """New rows in this design's columns. `groups` serves designs made from arrays."""
        return self._encoder.encode(self, new_data, random, groups)


def _take_rows(matrix: FloatArray, rows: IntArray) -> FloatArray:
    return matrix.T.take(rows, axis=1).T
