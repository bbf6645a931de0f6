"""Which factors in a term get contrasts, and which a column for every level."""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import combinations
from typing import TypeAlias

import pandas as pd

from lmmediag.exceptions import LmmediagWarning
from lmmediag.formula.syntax.parser import Term, Variable, term_name, variables
from lmmediag.support.warn import warn_at_caller

# A *block* is a product of variables, each with whether it keeps all its columns or has contrasts.
Block: TypeAlias = tuple[tuple[Variable, bool], ...]


def _pieces(term: Term, in_full: Collection[Variable]) -> Iterator[Term]:
    """A factor's dummies span its contrasts and a constant, so a term spans each of these."""
    optional = [variable for variable in term if variable in in_full]
    for size in range(len(optional) + 1):
        for subset in combinations(optional, size):
            yield tuple(v for v in term if v in subset or v not in optional)


def full_rank_blocks(
    terms: Sequence[Term], factors: Collection[Variable]
) -> dict[Term, list[Block]]:
    """Give each term the columns that earlier terms do not already span."""
    listed = set(map(frozenset, terms))
    margins = (frozenset(term) - {v} for term in terms for v in term if v in factors)
    if listed.issuperset(margins):  # the usual case, in which every factor has contrasts
        return {term: [tuple((v, v not in factors) for v in term)] for term in terms}
    names = {v: f"{'f' if v in factors else 'x'}{k}" for k, v in enumerate(variables(terms))}
    coded = _formulaic_coding(tuple(tuple(names[v] for v in term) for term in terms))
    return {
        term: [tuple((v, own[names[v]]) for v in term if names[v] in own) for own in blocks]
        for term, blocks in zip(terms, coded, strict=True)
    }


@lru_cache(maxsize=256)
def _formulaic_coding(terms: tuple[tuple[str, ...], ...]) -> list[list[dict[str, bool]]]:
    """formulaic's choice, read off a table of two rows in which the names f… are factors."""
    from formulaic import model_matrix

    table = {name: ["a", "b"] if name[0] == "f" else [1.0, 2.0] for term in terms for name in term}
    formula = " + ".join(["0", *(":".join(term) or "1" for term in terms)])
    structure = model_matrix(formula, pd.DataFrame(table), context={}).model_spec.structure
    return [
        [
            {part.factor.expr: not part.reduced for part in block.factors}
            for block in row.scoped_terms
        ]
        for row in structure
    ]


def warn_if_unlike_r(
    terms: Sequence[Term], factors: Sequence[Variable], truncated: Collection[Variable]
) -> None:
    """Warn of terms to which R's rule gives another model. `factors` is in order of mention.

    R gives a factor contrasts whenever the rest of its term is part of an earlier one, even if
    that rest is not itself in the model. `truncated` are the factors with too few contrasts.
    """
    if not any(len(term) > 1 and not set(term).isdisjoint(factors) for term in terms):
        return
    stands_in = None if () in terms else next((t, f) for t in terms for f in factors if f in t)
    in_r: set[frozenset[Variable]] = set()
    for position, term in enumerate(terms):
        earlier = [set(), *map(set, terms[:position])]
        in_full = [
            factor
            for factor in factors
            if (term, factor) == stands_in or not any(set(term) - {factor} <= t for t in earlier)
        ]
        in_r.update(map(frozenset, _pieces(term, in_full)))
    listed = set(map(frozenset, terms))
    for term in terms:
        is_truncated = len(term) > 1 and not set(term).isdisjoint(truncated)
        for piece in _pieces(term, factors):
            if frozenset(piece) not in (listed if is_truncated and piece else in_r):
                way_out = f"Add the term {term_name(piece)}" if piece else "Keep the intercept"
                warn_at_caller(
                    f"The formula has {term_name(term)} without {term_name(piece)}. It is coded as "
                    f"in patsy, and R would fit a different model. {way_out} to make them agree.",
                    LmmediagWarning,
                )
                return
