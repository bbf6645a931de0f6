"""Expand the operators of an lme4 formula into fixed, random and offset terms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import comb
from typing import TypeAlias

from lmmediag.exceptions import FormulaError
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import (
    Mismeasured,
    declared_covariates,
    grouping_column,
    read_mention,
)
from lmmediag.formula.syntax.tokens import (
    Tokens,
    arguments,
    closing,
    is_call,
    split,
    tokenize,
    written,
)

Variable: TypeAlias = Expression | Mismeasured
Term: TypeAlias = tuple[Variable, ...]  # a product; the intercept is the empty one

_MOST_TERMS = 10_000
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5, "**": 5}


@dataclass(frozen=True)
class Bar:
    """A random term, ``(terms | factor)``."""

    terms: tuple[Term, ...]
    factor: tuple[Expression, ...]
    independent: bool  # written with ||
    nested: bool  # written with / alone
    mentioned: tuple[Variable, ...]  # the variables of `terms`, in the order typed


@dataclass(frozen=True)
class Formula:
    """A formula with its operators expanded."""

    response: Expression
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[Expression, ...]
    removed: tuple[Expression, ...]  # after a minus; kept so that a misspelling is noticed
    has_dot: bool
    mentioned: tuple[Variable, ...]  # the variables of `fixed`, in the order typed

    @cached_property
    def mismeasured(self) -> tuple[Mismeasured, ...]:
        """The covariates in me(), in the order of their first columns."""
        return tuple(v for v in variables(self.fixed) if isinstance(v, Mismeasured))

    @cached_property
    def exact(self) -> tuple[Expression, ...]:
        """The fixed covariates and random slopes that are not in me()."""
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.terms)]
        return tuple(v for v in variables(terms) if isinstance(v, Expression))

    @cached_property
    def readings(self) -> tuple[Expression, ...]:
        """What me() is applied to."""
        return tuple(reading for me in self.mismeasured for reading in me.readings)

    @cached_property
    def amounts(self) -> tuple[Expression, ...]:
        """The values of var=, sd= and reliability=."""
        return tuple(me.statement[1] for me in self.mismeasured if me.statement)

    @cached_property
    def groups(self) -> tuple[Expression, ...]:
        """The variables that group rows, for random terms or shared errors."""
        factors = [*(bar.factor for bar in self.bars), *(me.by for me in self.mismeasured)]
        return tuple(dict.fromkeys(part for factor in factors for part in factor))


def variables(terms: Iterable[Term]) -> list[Variable]:
    """The distinct variables of some terms."""
    return list(dict.fromkeys(variable for term in terms for variable in term))


def term_name(term: Term) -> str:
    """Such as "x:w"."""
    return ":".join(variable.label for variable in term) or "Intercept"


@lru_cache(maxsize=256)
def parse(formula: str, dot: tuple[str, ...] = (), as_first_release: bool = False) -> Formula:
    """Read a formula in which "." stands for the columns `dot`.

    Files of format 1 need `as_first_release`, under which ``w %in% (a + b)`` is ``w:a + w:b`` and
    ``(a - 1):w`` keeps the intercept.
    """
    try:
        return _parse(formula, dot, as_first_release)
    except (RecursionError, MemoryError):  # Python's own parser raises either
        raise FormulaError(
            "An expression in the formula has too many operations. Compute it as a column first."
        ) from None


def _parse(formula: str, dot: tuple[str, ...], as_first_release: bool) -> Formula:
    sides = split(tokenize(formula), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"The formula {formula!r} needs a response, one '~' and the terms, as in "
            "'y ~ x + (1|group)'."
        )
    reader = _Reader(declared_covariates(sides[1]), dot, as_first_release)
    total = reader.bar(sides[1]) if _is_lone_bar(sides[1]) else reader.read(sides[1])
    response, fixed = Expression.parse(sides[0]), total.in_order()
    if response in variables(fixed):
        raise FormulaError(f"The response {response.label!r} is also a covariate. Remove it there.")
    for term in fixed:
        if sum(isinstance(variable, Mismeasured) for variable in term) > 1:
            raise _product_of_errors(term)
    removed, mentioned = tuple(reader.removed), tuple(variables(total.terms))
    return Formula(response, fixed, total.bars, total.offsets, removed, reader.saw_dot, mentioned)


def _is_lone_bar(tokens: Tokens) -> bool:
    """Whether this is ``1|g`` or ``x|g``. ``x + 1|g`` more likely lacks its parentheses."""
    sides = split(tokens, "|", "||")
    if len(sides) != 2 or sum(token.text in ("|", "||") for token in tokens) > 1:
        return False
    *before, _ = split(sides[0], "+")
    return len(split(sides[1], "+")) == 1 and [*map(written, before)] in ([], ["0"], ["1"], ["-1"])


def _product_of_errors(term: Term) -> FormulaError:
    return FormulaError(
        f"The term {term_name(term)} multiplies two me() covariates, and the correction holds "
        "only for terms linear in the errors. Let me() interact only with error-free terms."
    )


@dataclass(frozen=True)
class _Sum:
    terms: tuple[Term, ...] = ()
    intercept: bool | None = None  # None until a 0 or a 1 says
    bars: tuple[Bar, ...] = ()
    offsets: tuple[Expression, ...] = ()

    def plus(self, *others: _Sum) -> _Sum:
        parts = self, *others
        said = [part.intercept for part in parts if part.intercept is not None]
        terms = _distinct(term for part in parts for term in part.terms)
        _check_size(len(terms))
        offsets = tuple(dict.fromkeys(offset for part in parts for offset in part.offsets))
        bars = tuple(bar for part in parts for bar in part.bars)
        return _Sum(terms, said[-1] if said else None, bars, offsets)

    def minus(self, other: _Sum) -> _Sum:
        gone = set(map(frozenset, other.terms))
        terms = tuple(term for term in self.terms if frozenset(term) not in gone)
        intercept = self.intercept if other.intercept is None else not other.intercept
        return replace(self, terms=terms, intercept=intercept)

    def in_order(self) -> tuple[Term, ...]:
        constant: list[Term] = [] if self.intercept is False else [()]
        return (*constant, *sorted(self.terms, key=len))


def _distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    first: dict[frozenset[Variable], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return tuple(first.values())


def _products(left: Iterable[Term], right: tuple[Term, ...]) -> _Sum:
    return _Sum(_distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right))


def _check_size(n_terms: int) -> None:
    if n_terms > _MOST_TERMS:
        size = f"{n_terms:,}" if n_terms < 10**12 else "over a trillion"
        raise FormulaError(
            f"The formula would expand to {size} terms or more, and the limit is {_MOST_TERMS:,}. "
            "Cross fewer variables, or stop at a lower order, as in (a + b + c)^2."
        )


def _product(operator: str, left: _Sum, right: _Sum, merges: bool = True) -> _Sum:
    if operator in ("*", ":"):
        # Terms that share variables give fewer products than pairs, but seldom under a quarter.
        is_apart = set(variables(left.terms)).isdisjoint(variables(right.terms))
        _check_size(len(left.terms) * len(right.terms) // (1 if is_apart else 4))
    if operator == "/":
        return left.plus(_products([tuple(variables(left.terms))], right.terms))
    if operator == "%in%" and merges:
        return _products(left.terms, (tuple(variables(right.terms)),))
    product = _products(left.terms, right.terms)
    return left.plus(right).plus(product) if operator == "*" else product


class _Reader:
    """Precedence climbing over the tokens of a right-hand side."""

    def __init__(
        self, covariates: list[Mismeasured], dot: tuple[str, ...], as_first_release: bool
    ) -> None:
        self.covariates, self.dot, self.as_first_release = covariates, dot, as_first_release
        self.removed: list[Expression] = []
        self.saw_dot = False

    def read(self, tokens: Tokens, grouping: bool = False) -> _Sum:
        return self._climb(tokens, 0, 1, grouping)[0]

    def _climb(self, tokens: Tokens, at: int, floor: int, grouping: bool) -> tuple[_Sum, int]:
        if floor <= 2 and at < len(tokens) and tokens[at].text in ("+", "-"):
            if floor == 2:  # a second sign, as in "x + -1"
                signed, end = self._climb(tokens, at + 1, 2, grouping)
                return self._signed(tokens[at].text, signed, tokens), end
            left = _Sum()
        else:
            end = _end_of_operand(tokens, at)
            left, at = self._operand(tokens[at:end], grouping), end
        while at < len(tokens):
            operator = tokens[at].text
            if operator not in _PRECEDENCE:
                raise _unexpected(tokens, at)
            if _PRECEDENCE[operator] < floor:
                break
            if operator in ("^", "**"):
                left, at = self._power(left, tokens, at), at + 2
            elif operator == "+":  # all at once, or a long sum would take quadratic time
                added = []
                while at < len(tokens) and tokens[at].text == "+":
                    right, at = self._climb(tokens, at + 1, _PRECEDENCE["+"] + 1, grouping)
                    added.append(right)
                left = left.plus(*added)
            else:
                right, at = self._climb(tokens, at + 1, _PRECEDENCE[operator] + 1, grouping)
                left = self._combine(operator, left, right, tokens)
        return left, at

    def _signed(self, sign: str, operand: _Sum, tokens: Tokens) -> _Sum:
        if sign == "-" and operand.terms:
            raise FormulaError(f"Two signs in a row in {written(tokens)!r}. Keep one.")
        return self._combine(sign, _Sum(), operand, tokens)

    def _combine(self, operator: str, left: _Sum, right: _Sum, tokens: Tokens) -> _Sum:
        if operator == "+":
            return left.plus(right)
        if operator == "-":
            _only_covariates(tokens, right)
            self.removed += [v for v in variables(right.terms) if isinstance(v, Expression)]
            return left.minus(right)
        _only_covariates(tokens, left, right)
        if any(side.intercept is not None and not side.terms for side in (left, right)):
            raise _number_as_term(tokens)
        if len(left.terms) == len(right.terms) == 1:
            repeated = [v for v in left.terms[0] if v in right.terms[0]]
            if any(isinstance(variable, Mismeasured) for variable in repeated):
                raise _product_of_errors(left.terms[0] + right.terms[0])
        if self.as_first_release:
            return _product(operator, left, right, merges=False)
        awaits_dot = self.saw_dot and not self.dot
        if not ((left.terms and right.terms) or awaits_dot):
            raise FormulaError(
                f"In {written(tokens)!r}, one side of {operator} has no terms left. Remove it."
            )
        # As in R, a 0 or a 1 speaks for the whole formula, wherever it stands.
        return replace(_product(operator, left, right), intercept=left.plus(right).intercept)

    def _power(self, base: _Sum, tokens: Tokens, at: int) -> _Sum:
        _only_covariates(tokens, base)
        power = tokens[at + 1].text if at + 1 < len(tokens) else ""
        if len(base.terms) == 1 and not self.saw_dot:
            name = term_name(base.terms[0])
            if any(isinstance(variable, Mismeasured) for variable in base.terms[0]):
                raise FormulaError(
                    f"me({name}) cannot be raised to a power: the correction holds only for "
                    "terms linear in the covariate."
                )
            raise FormulaError(
                f"In a formula, {name}^{power} crosses {name} with itself, which is just {name}. "
                f"For the power, write I({name}^{power})."
            )
        if not power.isdecimal() or float(power) < 1:
            raise FormulaError(
                f"The power in {written(tokens)!r} must be a positive whole number, as in "
                "(a + b + c)^2. For arithmetic, use I()."
            )
        total, order = base, int(min(float(power), len(base.terms)))
        n_alone = sum(len(term) == 1 for term in base.terms)
        _check_size(sum(comb(n_alone, k + 1) for k in range(min(order, 50))))
        for _ in range(order - 1):
            _check_size(len(total.terms) * len(base.terms) // (4 * order))
            total = total.plus(_products(total.terms, base.terms))
        return total

    def _operand(self, tokens: Tokens, grouping: bool) -> _Sum:
        first = tokens[0]
        if first.text == "(":
            inner = tokens[1:-1]
            has_bar = len(split(inner, "|", "||")) > 1
            return self.bar(inner) if has_bar else self.read(inner, grouping)
        if first.kind == "number":
            if first.text not in ("0", "1"):
                raise _number_as_term(tokens)
            return _Sum(intercept=first.text == "1")
        if first.text == ".":
            self.saw_dot = True
            return _Sum(tuple((Expression.of_name(name),) for name in self.dot))
        if is_call(tokens, "me"):
            mention = read_mention(tokens)
            return _Sum(((next(c for c in self.covariates if c.is_named_by(mention)),),))
        if is_call(tokens, "offset"):
            positional, keywords = arguments(tokens)
            if len(positional) != 1 or keywords:
                raise FormulaError(f"{written(tokens)} must have one argument: offset(log(t)).")
            return _Sum(offsets=(Expression.parse(positional[0]),))
        return _Sum(((grouping_column(tokens) if grouping else Expression.parse(tokens),),))

    def bar(self, tokens: Tokens) -> _Sum:
        text, sides = f"({written(tokens)})", split(tokens, "|", "||")
        if len(sides) != 2 or not all(sides):
            raise FormulaError(f"{text} needs effects, one bar and a factor, as in (1 + x | g).")
        effects, factors = self.read(sides[0]), self.read(sides[1], grouping=True)
        _only_covariates(tokens, effects, factors)
        if not effects.in_order():
            raise FormulaError(f"{text} has no effects. For a random intercept, write (1 | g).")
        if not factors.terms or factors.intercept is not None:
            raise FormulaError(f"{text} needs a grouping column after the bar, as in (1 | g).")
        for variable in variables(factors.terms):
            if isinstance(variable, Mismeasured):
                raise FormulaError(
                    f"me({variable.label}) cannot be a grouping factor, as in {text}. Keep it "
                    "among the fixed effects."
                )
        independent = tokens[len(sides[0])].text == "||"
        groups = [tuple(v for v in term if isinstance(v, Expression)) for term in factors.terms]
        nested = len(split(sides[1], "/")) > 1 and all(token.text != ":" for token in sides[1])
        terms, mentioned = effects.in_order(), tuple(variables(effects.terms))
        return _Sum(bars=tuple(Bar(terms, g, independent, nested, mentioned) for g in groups))


def _end_of_operand(tokens: Tokens, at: int) -> int:
    if at == len(tokens):
        raise FormulaError(f"A term is missing at the end of {written(tokens) or '()'!r}.")
    first = tokens[at]
    if first.text == "(":
        return closing(tokens, at) + 1
    if first.kind == "number" or first.text == ".":
        return at + 1
    if first.kind not in ("name", "quoted"):
        raise _unexpected(tokens, at)
    at += 1
    while at < len(tokens):  # calls, subscripts and methods belong to the operand
        if tokens[at].text in ("(", "["):
            at = closing(tokens, at)
        elif not (tokens[at].kind == "name" and tokens[at].text.startswith(".")):
            break
        at += 1
    return at


def _unexpected(tokens: Tokens, at: int) -> FormulaError:
    token = tokens[at]
    if token.text in ("|", "||"):
        hint = "A random term needs its own parentheses, as in y ~ x + (1 | g)."
    elif token.text in _PRECEDENCE:
        hint = "A term is missing before it."
    elif token.kind == "op" and token.text not in ("(", ",", "."):
        hint = "Put arithmetic and comparisons inside I(), as in I(x > 0)."
    else:
        hint = "Join terms with +, and put a name with spaces or symbols in backticks: `my col`."
    return FormulaError(f"Unexpected {token.text!r} in {written(tokens)!r}. {hint}")


def _number_as_term(tokens: Tokens) -> FormulaError:
    return FormulaError(
        f"A number cannot be used as a term, as in {written(tokens)!r}; only + 1, + 0 and - 1 "
        "have a meaning. Put arithmetic inside I(), as in I(x / 10), and a name that starts "
        "with a digit in backticks."
    )


def _only_covariates(tokens: Tokens, *operands: _Sum) -> None:
    if any(operand.bars or operand.offsets for operand in operands):
        raise FormulaError(
            f"In {written(tokens)!r}, a random term or offset() is combined with another term. "
            "Each must be added on its own, with +."
        )
