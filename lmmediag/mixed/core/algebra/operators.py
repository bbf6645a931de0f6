"""n × n matrices such as C, N and their products, held as a diagonal plus terms in U."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmediag.mixed.core.algebra.covariance import Covariance
from lmmediag.mixed.core.algebra.layout import Profile, combine
from lmmediag.mixed.core.algebra.space import EffectSpace
from lmmediag.mixed.core.algebra.tiered import EffectMatrix
from lmmediag.support.arrays import FloatArray


class Term(NamedTuple):
    """diag(left) U matrix U' diag(right)."""

    left: Profile
    matrix: EffectMatrix
    right: Profile


class Spread(NamedTuple):
    """A *spread* is diag(diagonal) + U expand(by_slot) U', as are V, its derivatives and N."""

    diagonal: float | FloatArray = 0.0
    by_slot: FloatArray | None = None


def _is_zero(diagonal: float | FloatArray) -> bool:
    return np.ndim(diagonal) == 0 and diagonal == 0


def _scale_rows(profile: Profile | float, columns: FloatArray) -> FloatArray:
    return columns if profile is None else (columns.T * profile).T


@dataclass(frozen=True, eq=False)
class Operator:
    """An n × n matrix that can be multiplied, traced and applied without being formed."""

    space: EffectSpace
    diagonal: float | FloatArray
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, space: EffectSpace, spread: Spread) -> Operator:
        """The operator for a spread."""
        shared = (
            () if spread.by_slot is None else (Term(None, space.as_matrix(spread.by_slot), None),)
        )
        return cls(space, spread.diagonal, shared)

    def _gather(self, diagonal: float | FloatArray, terms: Iterable[Term]) -> Operator:
        merged: dict[tuple[int, int], Term] = {}
        for term in terms:
            key = (id(term.left), id(term.right))
            if key in merged:
                term = term._replace(matrix=merged[key].matrix + term.matrix)
            merged[key] = term
        return Operator(self.space, diagonal, tuple(merged.values()))

    def _scaled_terms(self, diagonal: float | FloatArray, side: str) -> list[Term]:
        if _is_zero(diagonal):
            return []
        if isinstance(diagonal, np.ndarray):
            if side == "left":
                return [t._replace(left=combine(t.left, diagonal)) for t in self.terms]
            return [t._replace(right=combine(t.right, diagonal)) for t in self.terms]
        return [term._replace(matrix=term.matrix * diagonal) for term in self.terms]

    def __matmul__(self, other: Operator) -> Operator:
        terms = self._scaled_terms(other.diagonal, "right")
        terms += other._scaled_terms(self.diagonal, "left")
        for first in self.terms:
            for second in other.terms:
                gram = self.space.weighted_gram(combine(first.right, second.left))
                terms.append(
                    Term(first.left, first.matrix.through(gram, second.matrix), second.right)
                )
        vanishes = _is_zero(self.diagonal) or _is_zero(other.diagonal)
        return self._gather(0.0 if vanishes else self.diagonal * other.diagonal, terms)

    def apply(self, columns: FloatArray) -> FloatArray:
        """This matrix times a vector or a few columns."""
        design = self.space.layout.design
        result = _scale_rows(self.diagonal, columns)
        for left, matrix, right in self.terms:
            result += _scale_rows(
                left, design @ (matrix @ (design.T @ _scale_rows(right, columns)))
            )
        return result

    def trace(self) -> float:
        """The sum of the diagonal."""
        total = np.mean(self.diagonal) * self.space.layout.n_rows
        for left, matrix, right in self.terms:
            total += matrix.trace(self.space.weighted_gram(combine(left, right)))
        return float(total)


def precision(covariance: Covariance) -> Operator:
    """C = I − UTU'."""
    return Operator(covariance.space, 1.0, (Term(None, covariance.posterior * -1.0, None),))


def before_precision(covariance: Covariance, spread: Spread) -> Operator:
    """The product of a spread and C."""
    space = covariance.space
    product = Operator(space, spread.diagonal, ()) @ precision(covariance)
    if spread.by_slot is None:
        return product
    shared = covariance.shrinkage.scale_columns(space.expand(spread.by_slot.T)).T
    return product._gather(product.diagonal, (*product.terms, Term(None, shared, None)))


def between_precisions(covariance: Covariance, spread: Spread) -> Operator:
    """C spread C. The part in U goes through CU = UP, which loses no digits to a large Γ."""
    space = covariance.space
    terms: list[Term] = []
    inverse = precision(covariance)
    if not _is_zero(spread.diagonal):
        terms += (inverse @ Operator(space, spread.diagonal, ()) @ inverse).terms
    if spread.by_slot is not None:
        shrinkage = covariance.shrinkage
        middle = shrinkage.through(space.expand(spread.by_slot), shrinkage.T)
        terms.append(Term(None, middle, None))
    return inverse._gather(spread.diagonal, terms)
