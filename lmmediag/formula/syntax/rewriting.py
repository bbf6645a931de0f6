"""Write a parsed formula out again, and change it as R's update() does."""

import re
from collections.abc import Iterable

from lmmediag.exceptions import FormulaError
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Bar, Formula, Term, Variable, parse
from lmmediag.formula.syntax.tokens import Token, Tokens, split, tokenize, written


def _text(expression: Expression) -> str:
    name = expression.name
    is_bare = name is None or name != expression.label or re.fullmatch(r"[^\W\d][\w.]*", name)
    return expression.label if is_bare else f"`{name}`"


def _me_call(covariate: Mismeasured, in_full: bool) -> str:
    readings = ", ".join(map(_text, covariate.readings))
    parts = [f"replicates({readings})" if covariate.is_replicated else readings]
    if in_full and covariate.statement:
        parts.append(f"{covariate.statement[0]}={_text(covariate.statement[1])}")
    if in_full and covariate.by:
        parts.append(f"by={':'.join(map(_text, covariate.by))}")
    if in_full and covariate.given_name:
        parts.append(f"name={covariate.given_name!r}")
    if in_full and covariate.independent is not None:
        parts.append(f"independent={str(covariate.independent).upper()}")
    return f"me({', '.join(parts)})"


def _sum(terms: tuple[Term, ...]) -> str:
    seen: set[Variable] = set()

    def mention(variable: Variable) -> str:
        if isinstance(variable, Expression):
            return _text(variable)
        is_first = variable not in seen
        seen.add(variable)
        return _me_call(variable, is_first)

    parts = [":".join(map(mention, term)) for term in terms if term]
    return " + ".join(["0", *parts] if () not in terms else parts or ["1"])


def _others(bars: Iterable[Bar], offsets: Iterable[Expression]) -> list[str]:
    """The offsets and random terms, each written in one way only."""
    return [f"offset({_text(offset)})" for offset in offsets] + [
        f"({_sum(bar.terms)} {'||' if bar.independent else '|'} {':'.join(map(_text, bar.factor))})"
        for bar in bars
    ]


def _filled(tokens: Tokens, text: str) -> str:
    return written(tuple(Token("name", text) if each.text == "." else each for each in tokens))


def _signed_pieces(tokens: Tokens) -> Iterable[tuple[str, Tokens]]:
    for added in split(tokens, "+"):
        first, *removed = split(added, "-")
        yield from [("+", first)] * bool(first) + [("-", piece) for piece in removed]


def updated(old: Formula, change: str) -> str:
    """The formula that `change` makes of the old one, for which each "." stands."""
    sides = split(tokenize(change), "~")
    if len(sides) != 2 or not sides[1]:
        raise FormulaError(f"Cannot read the change {change!r}. Write it as in '. ~ . + x'.")
    response = _filled(sides[0], _text(old.response)) or _text(old.response)
    has_dot = any(token.text == "." for token in sides[1])
    fixed, others = "1", _others(old.bars, old.offsets) * has_dot

    def read(terms: str) -> Formula:
        return parse(f"{response} ~ {fixed} {terms}")

    for sign, piece in _signed_pieces(sides[1]):
        text = _filled(piece, f"({_sum(old.fixed)})")
        own = read(f"+ {text}")
        if own.bars or own.offsets:
            for each in _others(own.bars, own.offsets):
                if sign == "-" and each not in others:
                    raise _absent(each, others)
                others = [other for other in others if other != each] + [each] * (sign == "+")
            # The piece may hold fixed terms too, as in (x + (1|g)).
            if sign == "+" or not any(parse(f"{response} ~ {text}").fixed):
                fixed = _sum(own.fixed)
                continue
        before, fixed = fixed, _sum(read(f"{sign} {text}").fixed)
        if sign == "-" and fixed == before:
            raise _absent(text, [fixed])
    return " + ".join([f"{response} ~ {fixed}", *others])


def _absent(term: str, present: list[str]) -> FormulaError:
    return FormulaError(
        f"Cannot remove {term}, which is not in the model. Write it as it stands in: "
        f"{' + '.join(present) or '(there are none)'}."
    )
