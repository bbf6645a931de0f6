"""Lay terms out as the columns of a model matrix, and fill them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula.evaluation.rows import as_numbers
from lmmediag.formula.matrices.aliasing import Origin
from lmmediag.formula.matrices.marginality import Block, full_rank_blocks
from lmmediag.formula.rlang.bases import Basis
from lmmediag.formula.rlang.contrasts import contrast_matrix
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.syntax.parser import Term, Variable, term_name
from lmmediag.formula.table.columns import not_numeric, reject_numeric_text
from lmmediag.formula.table.grouping import factorize, look_up
from lmmediag.support.arrays import FloatArray
from lmmediag.support.memory import require_memory
from lmmediag.support.wording import listing, show

_MOST_COLUMNS = 3000
_COPIES = 3  # of the matrix, alive at once while it is built and fitted


@dataclass(frozen=True)
class NumericCoding:
    """One numeric column, or the several of a basis."""

    label: str
    suffixes: tuple[str, ...] = ("",)
    spans_intercept: bool = False

    @property
    def size(self) -> int:
        """The most columns that the variable can take."""
        return len(self.suffixes)

    def names(self, full: bool) -> list[str]:
        """The names of its columns."""
        return [self.label + suffix for suffix in self.suffixes[0 if full else 1 :]]

    def columns(self, values: FloatArray, full: bool) -> FloatArray:
        """Its columns, one to a row."""
        return values[None] if values.ndim == 1 else values.T[0 if full else 1 :]

    def empty(self) -> FloatArray:
        """The values of no rows."""
        return np.zeros((0, self.size))

    def recode(self, value: Any) -> FloatArray:
        """The values of new rows."""
        if isinstance(value, Basis) and value.values.shape[1] == self.size:
            return value.values
        return as_numbers(value, self.label, "a covariate that was numeric in the fit")


@dataclass(eq=False)
class FactorCoding:
    """Dummies or contrasts for the levels of a factor."""

    label: str
    levels: pd.Index
    # The contrast matrix and the suffix of each of its columns; None for treatment contrasts.
    contrasts: tuple[FloatArray, list[str]] | None = None
    spans_intercept = True

    @property
    def size(self) -> int:
        """The most columns that the variable can take."""
        return len(self.levels)

    def names(self, full: bool) -> list[str]:
        """The names of its columns."""
        if full:
            suffixes = [f"[{level}]" for level in self.levels]
        elif self.contrasts is None:
            suffixes = [f"[T.{level}]" for level in self.levels[1:]]
        else:
            suffixes = self.contrasts[1]
        return [self.label + suffix for suffix in suffixes]

    def columns(self, codes: FloatArray, full: bool) -> FloatArray:
        """Its columns, one to a row."""
        if full or self.contrasts is None:
            return codes == np.arange(0 if full else 1, self.size)[:, None]
        return self.contrasts[0].T[:, codes]

    def empty(self) -> FloatArray:
        """The codes of no rows."""
        return np.zeros(0, np.intp)

    def recode(self, value: Any) -> FloatArray:
        """The codes of new rows."""
        values = value.values if isinstance(value, Factor) else value
        codes = look_up(self.levels, values, self.label)
        if (codes < 0).any():
            raise DataError(
                f"{self.label!r} has a new level in the new data: "
                f"{listing(pd.unique(values[codes < 0]))}. There are coefficients only for "
                f"the levels in the fit: {listing(self.levels)}."
            )
        return codes


Coding: TypeAlias = NumericCoding | FactorCoding


def learn_coding(value: Any, label: str) -> tuple[Coding, FloatArray]:
    """How a result of `Rows.per_row` becomes columns, and its floats or codes."""
    if isinstance(value, np.ndarray):
        return NumericCoding(label), value
    if isinstance(value, Basis):
        suffixes = tuple(f"[{value.first + j}]" for j in range(value.values.shape[1]))
        return NumericCoding(label, suffixes, value.spans_intercept), value.values
    value, contrast = (value.values, value.contrast) if isinstance(value, Factor) else (value, None)
    codes, levels = factorize(value, label)
    if not isinstance(value.dtype, pd.CategoricalDtype):
        if value.dtype.kind in "mMc" or levels.inferred_type in ("date", "datetime", "period"):
            raise not_numeric(value, label, "a covariate outside C()")
        reject_numeric_text(levels, label, may_be_factor=True)
    if len(levels) < 2:
        raise DataError(
            f"The factor {label!r} has only one level in the rows used ({show(levels[0])}), so it "
            "has no effect to estimate. Remove it from the formula."
        )
    if contrast is None:
        return FactorCoding(label, levels), codes
    require_memory(
        _COPIES * len(levels) ** 2,
        f"A square matrix of contrasts ({len(levels):,} from {label!r})",
        "If they identify rows or groups, remove the term or group by it: (1 | id).",
    )
    return FactorCoding(label, levels, contrast_matrix(contrast, levels, label)), codes


class Layout:
    """The columns of a list of terms."""

    def __init__(self, terms: Sequence[Term], codings: Mapping[Variable, Coding], n: int) -> None:
        self.codings = codings
        self._require_memory(terms, n)
        self._check_width(terms, n)
        spanning = {variable for variable, coding in codings.items() if coding.spans_intercept}
        self.blocks = full_rank_blocks(terms, spanning)
        self.positions: dict[Term, tuple[int, ...]] = {}
        names: list[str] = []
        for term, blocks in self.blocks.items():
            start = len(names)
            names += [name for block in blocks for name in self._names(block)]
            self.positions[term] = tuple(range(start, len(names)))
        self.names = tuple(names)
        if len(set(names)) < len(names):
            repeated = pd.Index(names)[pd.Index(names).duplicated()][0]
            raise FormulaError(
                f"Two columns of the model would both be named {repeated!r}. Rename the column "
                "or level behind one of them."
            )

    def origins(self) -> list[Origin]:
        """The variables behind each column."""
        origins = []
        for term, columns in self.positions.items():
            factors = frozenset(v for v in term if isinstance(self.codings[v], FactorCoding))
            origins += [Origin(factors, frozenset(term) - factors)] * len(columns)
        return origins

    def _require_memory(self, terms: Sequence[Term], n: int) -> None:
        widths = [prod(self.codings[variable].size for variable in term) for term in terms]
        p = sum(widths)
        if p > 1:
            widest = term_name(terms[int(np.argmax(widths))])
            require_memory(
                _COPIES * (n + p) * p,
                f"The {n:,} rows and about {p:,} columns ({max(widths):,} from {widest!r})",
                f"If {widest!r} identifies rows or groups, remove it or group by it: (1 | id).",
            )

    def _check_width(self, terms: Sequence[Term], n: int) -> None:
        """Counting the fewest columns that each term can take, before any is made."""
        sizes = {v: max(c.size - c.spans_intercept, 1) for v, c in self.codings.items()}
        widths = [prod(sizes[variable] for variable in term) for term in terms]
        if sum(widths) > _MOST_COLUMNS and max(widths) < n - 1:
            widest = term_name(terms[int(np.argmax(widths))])
            advice = f"If {widest!r} identifies rows or groups, group by it instead: (1 | id)."
            raise DataError(
                f"The model would have at least {sum(widths):,} columns ({max(widths):,} from "
                f"{widest!r}), and the limit is {_MOST_COLUMNS:,}. "
                + (advice if max(widths) > sum(widths) / 2 else "Use fewer terms.")
            )

    def _names(self, block: Block) -> list[str]:
        if not block:
            return ["Intercept"]
        names, *others = (self.codings[variable].names(full) for variable, full in block)
        for more in others:  # the first variable runs fastest, as in R and patsy
            names = [f"{left}:{right}" for right in more for left in names]
        return names

    def fill(
        self, values: Mapping[Variable, FloatArray], n: int, terms: Sequence[Term] | None = None
    ) -> FloatArray:
        """The columns of these terms (by default all), in Fortran order."""
        terms = list(self.blocks) if terms is None else terms
        matrix = np.empty((sum(len(self.positions[term]) for term in terms), n))
        start = 0
        for block in (block for term in terms for block in self.blocks[term]):
            parts = [self.codings[v].columns(values[v], full) for v, full in block]
            columns = parts[0] if parts else np.ones((1, 1))
            for more in parts[1:]:
                with np.errstate(all="ignore"):
                    columns = (more[:, None] * columns).reshape(len(more) * len(columns), n)
                if not np.isfinite(columns).all():
                    name = term_name(tuple(variable for variable, _ in block))
                    raise DataError(f"The product {name} overflows. Rescale its variables.")
            matrix[start : start + len(columns)] = columns
            start += len(columns)
        return matrix.T
