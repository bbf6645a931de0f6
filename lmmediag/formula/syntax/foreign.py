"""formulaic's Formula objects, as the text that has the same terms here."""

from typing import Any

from lmmediag.exceptions import FormulaError
from lmmediag.formula.syntax.tokens import is_call, tokenize


def formula_text(formula: Any) -> str:
    """The formula itself if it is text, or the terms that formulaic expanded it to."""
    if isinstance(formula, str):
        return formula
    if not type(formula).__module__.startswith("formulaic"):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x + (1|g)', not {type(formula).__name__}."
        )
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if not all(type(side).__name__ == "SimpleFormula" for side in sides) or len(sides[0]) != 1:
        raise FormulaError(
            "A formulaic Formula must have one response and one right side, as in "
            "Formula('y ~ x'). For random terms, write the formula as text: 'y ~ x + (1|g)'."
        )
    response, terms = ([_term_text(term) for term in side] for side in sides)
    return f"{response[0]} ~ {' + '.join(terms if '1' in terms else ['0', *terms])}"


def _term_text(term: Any) -> str:
    return ":".join(_factor_text(f) for f in term.factors if f.expr != "1") or "1"


def _factor_text(factor: Any) -> str:
    text = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return text if text.isidentifier() else f"`{text}`"
    if factor.eval_method.value == "literal":
        return text
    tokens = tokenize(text)
    return text if is_call(tokens, tokens[0].text) and tokens[0].kind == "name" else f"I({text})"
