"""Read the equations and identities of a system from text."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from lmmediag.exceptions import FormulaError
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.foreign import formula_text
from lmmediag.formula.syntax.parser import Formula, parse
from lmmediag.formula.syntax.tokens import Tokens, closing, split, tokenize, written
from lmmediag.simultaneous.lags import Lags


class Equation(NamedTuple):
    """A stochastic equation."""

    name: str
    text: str  # as typed
    source: str  # with lags as columns
    formula: Formula


class Identity(NamedTuple):
    """left = Σ weight × term, where the term None is the constant 1."""

    text: str
    left: Expression
    terms: dict[Expression | None, float]


def as_texts(given: Any, what: str) -> list[str]:
    """One string or several, as a list."""
    texts = [given] if isinstance(given, str) else [] if given is None else given
    if isinstance(texts, Mapping) or not hasattr(texts, "__iter__"):
        texts = [None]
    texts = list(texts)
    if not all(isinstance(text, str) for text in texts):
        raise FormulaError(f"{what} must be text, or a list of texts.")
    return texts


def read_equations(given: Any, lags: Lags) -> list[Equation]:
    """Equations named by the keys of a mapping, or else by their responses."""
    is_named = isinstance(given, Mapping)
    listed = list(given.values()) if is_named else given
    if isinstance(listed, list | tuple):
        listed = list(map(formula_text, listed))
    texts = as_texts(listed, "equations")
    if not texts:
        raise FormulaError("Give at least one equation, such as 'y ~ x'.")
    equations: list[Equation] = []
    for position, text in enumerate(texts):
        source = written(lags.substitute(tokenize(text)))
        formula = parse(source)
        unsupported = {
            "a random term": formula.bars,
            "me()": formula.mismeasured,
            "offset()": formula.offsets,
            "'.'": formula.has_dot,
            "an empty right side": not formula.fixed,
        }
        for what in (what for what, present in unsupported.items() if present):
            raise FormulaError(
                f"{text!r} has {what}, which SimultaneousModel does not support. List each "
                "regressor as a plain term."
            )
        name = str(list(given)[position]) if is_named else formula.response.label
        if name in (equation.name for equation in equations):
            raise FormulaError(
                f"Two equations are named {name!r}. Name them in a mapping, as in "
                "{'demand': 'q ~ p + income', 'supply': 'q ~ p + cost'}."
            )
        equations.append(Equation(name, text, source, formula))
    return equations


def read_identity(text: str, lags: Lags) -> Identity:
    """An identity such as ``y = c + i - 0.5 * lag(k)``."""
    sides = split(lags.substitute(tokenize(text)), "=", "==", "~")
    left = _linear(sides[0]) if len(sides) == 2 and all(sides) else {}
    variable = next(iter(left), None)
    if variable is None or left != {variable: 1.0}:
        raise FormulaError(
            f"The identity {text!r} needs one variable, '=' and a sum, as in 'y = c + i + g'."
        )
    return Identity(text, variable, _linear(sides[1]))


def _signed_terms(tokens: Tokens) -> list[tuple[float, Tokens]]:
    terms = []
    for piece in split(tokens, "+"):
        for position, term in enumerate(split(piece, "-")):
            if term or position or not piece:  # a leading minus has nothing before it
                terms.append((-1.0 if position else 1.0, term))
    return terms


def _linear(tokens: Tokens) -> dict[Expression | None, float]:
    """The weight of each term of a sum."""
    weights: dict[Expression | None, float] = defaultdict(float)
    for weight, term in _signed_terms(tokens):
        factors = []
        for product in split(term, "*"):
            for position, factor in enumerate(split(product, "/")):
                number = _number(factor)
                if not factor or (position and not number):
                    raise _not_linear(tokens)
                if number is None:
                    factors.append(factor)
                else:
                    weight *= 1 / number if position else number
        if len(factors) > 1:
            raise _not_linear(tokens)
        if not factors:
            weights[None] += weight
        elif factors[0][0].text == "(" and closing(factors[0], 0) == len(factors[0]) - 1:
            for inner, value in _linear(factors[0][1:-1]).items():
                weights[inner] += weight * value
        else:
            weights[Expression.parse(factors[0])] += weight
    return dict(weights)


def _number(tokens: Tokens) -> float | None:
    is_number = len(tokens) == 1 and tokens[0].kind == "number"
    return float(tokens[0].text.removesuffix("L")) if is_number else None


def _not_linear(tokens: Tokens) -> FormulaError:
    return FormulaError(
        f"An identity must be a sum of variables times numbers, and {written(tokens)!r} is not. "
        "Put a product of predetermined variables in I()."
    )
