"""The design of a model: the arrays that a formula and a data frame stand for."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lmmediag.formula.matrices.aliasing import (
    Aliasing,
    Origin,
    errors_in,
    first_copy,
    is_structural,
)
from lmmediag.formula.matrices.checks import (
    check_enough_rows,
    check_random,
    check_response,
    collinearity,
)
from lmmediag.formula.table.columns import Snapshot
from lmmediag.formula.table.grouping import Levels, compact
from lmmediag.formula.table.weights import Weights
from lmmediag.support.arrays import BoolArray, FloatArray, IntArray
from lmmediag.support.rank import dependencies, triangular_root
from lmmediag.support.terms import ErrorModel, RandomTerm


@dataclass(frozen=True, eq=False)
class NewData:
    """New rows in the columns of a fitted design. Incomplete or inestimable rows hold NaN."""

    exog: FloatArray
    offset: FloatArray | None
    index: pd.Index
    complete: BoolArray
    # Per random term asked for: each row's level (-1 if new), and its slope columns.
    random: tuple[tuple[IntArray, FloatArray | None], ...] = ()
    unseen: dict[str, list[Any]] = field(default_factory=dict)  # only factors that have some


class Encoder(Protocol):
    """Turns new data into the columns of a design."""

    def origins(self, design: Design) -> list[Origin]:
        """The variables behind each of the design's columns."""

    def encode(
        self, design: Design, new_data: Any, factors: Collection[str], groups: Any
    ) -> NewData:
        """New rows in all the columns, aliased or not."""

    def slope_values(self, design: Design, new_data: Any) -> list[FloatArray | None]:
        """Each random term's columns in new rows, which need not have groups."""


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
    n_dropped: int  # rows left out for a missing value
    used_columns: tuple[Any, ...]
    random: tuple[RandomTerm, ...]
    levels: Levels  # factor name -> its levels in code order
    errors: ErrorModel
    snapshot: Snapshot
    _encoder: Encoder
    aliasing: Aliasing
    collinear: str | None = None  # as `from_formula` takes it; None where nothing may be dropped
    endog_levels: tuple[Any, Any] | None = None  # what 0 and 1 stand for in a two-level response
    weights: Weights | None = None
    link: str | None = None  # a generalized mixed model's, which has no residual variance
    trials: FloatArray | None = None  # from cbind(); `endog` is then the share of successes

    def __repr__(self) -> str:
        return f"<Design {self.formula or self.endog_name}: {len(self.endog)} rows>"

    @property
    def data(self) -> pd.DataFrame:
        """All columns of the rows in the fit, as they were when the design was built."""
        return self.snapshot.frame()

    @cached_property
    def root_weights(self) -> FloatArray:
        """√w for each row, which turns the caller's residuals into ones of equal variance."""
        if self.weights is None:
            return np.broadcast_to(1.0, self.endog.shape)
        return np.sqrt(self.weights.values)

    @cached_property
    def exog_root(self) -> FloatArray:
        """Upper-triangular R with ``exog ≈ QR``; its diagonal is positive at full rank."""
        return triangular_root(self.exog)

    def checked(self, rows_were_removed: bool = False) -> Design:
        """The design less its aliased columns, or an error that says why it cannot be fitted."""
        n, p = self.exog.shape
        if n < 2 or (self.collinear is None and not rows_were_removed):
            check_enough_rows(n, p, self.n_dropped)
        design = self._of_full_rank(rows_were_removed)
        check_enough_rows(n, len(design.names), self.n_dropped)
        check_response(self.endog, self.offset, self.endog_name)
        check_random(self.random, n, has_residual=self.link is None)
        return design

    def _of_full_rank(self, rows_were_removed: bool) -> Design:
        order = None
        if rows_were_removed:  # if the reference level has gone, the next one takes its place
            order = [j for columns in self.term_columns.values() for j in columns[::-1]]
        found = list(dependencies(self.exog, self.exog_root, order))
        if not found:
            return self
        if self.collinear is None and not rows_were_removed:
            raise collinearity(found[0], self.names)
        if self.collinear != "drop":
            origins = self._encoder.origins(self)
            refused = next((each for each in found if not is_structural(each, origins)), None)
            if refused is None and not rows_were_removed:
                refused = first_copy(found, origins)
            if refused is not None:
                check_enough_rows(len(self.exog), len(self.names), self.n_dropped)
                raise collinearity(refused, self.names, self.collinear is not None)
        kept = np.delete(np.arange(len(self.names)), [each.column for each in found]).tolist()
        position = {old: new for new, old in enumerate(kept)}
        terms = {
            term: tuple(position[j] for j in columns if j in position)
            for term, columns in self.term_columns.items()
        }
        return replace(
            self,
            exog=np.asfortranarray(self.exog[:, kept]),
            names=tuple(self.names[j] for j in kept),
            term_columns={term: columns for term, columns in terms.items() if columns},
            errors=errors_in(self.errors, kept),
            aliasing=self.aliasing.without(
                found, np.linalg.norm(self.exog_root, axis=0) / np.sqrt(len(self.exog))
            ),
        )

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
            random=random,
            levels=Levels(groupings),
            errors=replace(errors, sources=sources),
            snapshot=self.snapshot.take(rows),
            weights=self.weights and self.weights.take(rows),
            trials=None if self.trials is None else self.trials[rows],
        ).checked(rows_were_removed=True)

    def encode(
        self, new_data: Any, *, factors: Collection[str] | None = None, groups: Any = None
    ) -> NewData:
        """New rows in the fixed columns, and in the random terms of `factors` (by default all).

        `groups` serves designs made from arrays.
        """
        factors = list(self.levels) if factors is None else factors
        new, aliasing = self._encoder.encode(self, new_data, factors, groups), self.aliasing
        if not aliasing.null.size:
            return new
        complete = new.complete & aliasing.estimable(new.exog)
        exog = np.where(complete[:, None], new.exog[:, aliasing.kept], np.nan)
        return replace(new, exog=exog, complete=complete)


def _take_rows(matrix: FloatArray, rows: IntArray) -> FloatArray:
    return matrix.T.take(rows, axis=1).T
