"""Encoders that keep the rows from which their transforms learnt, so as to learn again.

What poly(), scale() or a spline remembers is laid out by the library behind it and may change, so
a file holds the rows instead.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmmediag.exceptions import FormulaError, LmmediagError
from lmmediag.formula import Design, NewData
from lmmediag.formula.build import find_not_row_wise
from lmmediag.formula.encoder import FormulaEncoder, covariate_values
from lmmediag.formula.evaluation.rows import Rows
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.parser import Formula
from lmmediag.formula.table.columns import Snapshot
from lmmediag.support.arrays import FloatArray
from lmmediag.support.wording import listing

_SAME = 1e-7  # of a column's spread


def predictors(formula: Formula) -> tuple[Expression, ...]:
    """The expressions that are evaluated on new data."""
    return (*formula.exact, *formula.readings, *formula.offsets, *formula.groups)


def _parts(encoder: FormulaEncoder) -> dict[str, Any]:
    return {part.name: getattr(encoder, part.name) for part in fields(FormulaEncoder)}


@dataclass(frozen=True, eq=False, kw_only=True)
class RefitEncoder(FormulaEncoder):
    """An encoder whose design may have lost some of the rows that it learnt from."""

    first_rows: Snapshot


def keeping_first_rows(design: Design) -> Design:
    """The design, such that one taken from it can still be saved."""
    encoder = design._encoder
    if not isinstance(encoder, FormulaEncoder) or isinstance(encoder, RefitEncoder):
        return design
    return replace(design, _encoder=RefitEncoder(**_parts(encoder), first_rows=design.snapshot))


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedEncoder(RefitEncoder):
    """An encoder from a file. It runs the formula's code only when new data first come."""

    dot: tuple[str, ...]  # the columns that "." stands for
    not_stored: tuple[str, ...]  # the caller's objects that prediction needs and the file lacks
    is_first_format: bool  # fitted by the release that wrote format 1
    _checked: set[frozenset[str]] = field(default_factory=set)  # values of `factors`

    def encode(
        self, design: Design, new_data: Any, factors: Collection[str], groups: Any
    ) -> NewData:
        """See `Encoder.encode`."""
        return self._checked_for(design, factors).encode(design, new_data, factors, groups)

    def slope_values(self, design: Design, new_data: Any) -> list[FloatArray | None]:
        """See `Encoder.slope_values`."""
        return self._checked_for(design, list(design.levels)).slope_values(design, new_data)

    def columns_of(self, design: Design, expression: Expression) -> list[Any]:
        """See `FormulaEncoder.columns_of`."""
        return self._checked_for(design, ()).columns_of(design, expression)

    def _checked_for(self, design: Design, factors: Collection[str]) -> FormulaEncoder:
        if frozenset(factors) not in self._checked:
            self._check(self._relearnt, design, factors)
            self._checked.add(frozenset(factors))
        return self._relearnt

    @cached_property
    def _relearnt(self) -> FormulaEncoder:
        absent = [name for name in self.not_stored if name not in self.namespace]
        if absent:
            example = ", ".join(f"{name!r}: {name}" for name in absent)
            raise FormulaError(
                f"Predicting new rows needs your own {listing(absent)}, which the formula uses "
                "and a saved model cannot hold. Load the model again where that is defined, or "
                f"with MixedMEResults.load(path, namespace={{{example}}})."
            )
        try:
            return self._learn(self.namespace)
        except LmmediagError as error:
            raise self._differs(f"The formula fails on the rows of the fit ({error})") from error

    def _learn(self, namespace: Mapping[str, Any]) -> FormulaEncoder:
        formula, frame, scope = self.formula, self.first_rows.frame(), Scope()
        scope.bind(predictors(formula), frame, namespace)
        rows = Rows.of(frame, scope, predictors(formula)).take(None)
        for expression in (*formula.exact, *formula.offsets, *formula.groups):
            rows.raw(expression)
        for covariate in formula.mismeasured:
            covariate_values(covariate, rows)
        scope.is_learning = False
        learnt = {"scope": scope, "not_row_wise": find_not_row_wise(formula, rows)}
        return FormulaEncoder(**{**_parts(self), **learnt})

    def _check(self, encoder: FormulaEncoder, design: Design, factors: Collection[str]) -> None:
        """The formula must still give the stored columns for the stored rows."""
        try:
            again = encoder.encode(design, design.data, factors, None)
        except LmmediagError as error:
            if encoder.not_row_wise:  # as it would before saving
                raise
            raise self._differs(f"The formula fails on the rows of the fit ({error})") from error
        columns = zip(design.names, again.exog.T[design.aliasing.kept], design.exog.T)
        changed = [name for name, new, old in columns if not same_values(new, old)]
        if not same_values(again.offset, design.offset):
            changed.append("offset")
        terms = (term for term in design.random if term.factor in factors)
        for term, (codes, slopes) in zip(terms, again.random):
            if not np.array_equal(codes, term.codes) or not same_values(slopes, term.values):
                changed.append(f"{' + '.join(term.columns)} | {term.factor}")
        if changed:
            raise self._differs(f"The formula no longer gives the saved {listing(changed)}")

    def _differs(self, what: str) -> FormulaError:
        if self.not_stored:
            way_out = (
                f"Your {listing(self.not_stored)} must be as at the time of the fit: pass that "
                "to MixedMEResults.load(path, namespace=...)"
            )
        elif self.is_first_format:
            way_out = "The release that fitted it read the formula differently: fit it again"
        else:
            way_out = "A library behind one of its transforms has changed: fit the model again"
        return FormulaError(f"{what}, so predictions for new rows would be wrong. {way_out}.")


def same_values(new: FloatArray | None, old: FloatArray | None) -> bool:
    """Whether two columns, or matrices, agree but for rounding."""
    if new is None or old is None:
        return new is old
    allowed = _SAME * np.ptp(old, axis=0) + 1e-12 * np.abs(old)
    return new.shape == old.shape and bool((np.abs(new - old) <= allowed).all())
