"""Which factors in a term get contrasts, and which a column for every level."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

from lmmediag.exceptions import LmmediagWarning
from lmmediag.formula.syntax.parser import Term, Variable, term_name
from lmmediag.support.warn import warn_at_caller

# A product of variables, each with whether it keeps all its columns rather than contrasts.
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
    """Give each term the columns that earlier terms do not already span.

    The pieces not yet taken are kept, and two that differ by one factor merge into that factor's
    dummies. This is patsy's rule.
    """
    taken: set[frozenset[Variable]] = set()
    blocks: dict[Term, list[Block]] = {}
    for term in terms:
        fresh = [piece for piece in _pieces(term, factors) if frozenset(piece) not in taken]
        taken.update(map(frozenset, fresh))
        pieces = [{variable: variable not in factors for variable in piece} for piece in fresh]
        while _merge_one(pieces):
            pass
        blocks[term] = [tuple((v, piece[v]) for v in term if v in piece) for piece in pieces]
    return blocks


def _merge_one(pieces: list[dict[Variable, bool]]) -> bool:
    for short, long in combinations(pieces, 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            (extra,) = long.keys() - short.keys()
            long[extra] = True
            pieces.remove(short)
            return True
    return False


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
