"""Read the me() calls of a formula."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace

from lmmediag.exceptions import FormulaError
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.tokens import Tokens, arguments, closing, is_call, split, written
from lmmediag.support.wording import suggestion

_AMOUNTS = ("var", "sd", "reliability")
_KEYWORDS = (*_AMOUNTS, "by", "name", "independent")


@dataclass(frozen=True)
class Mismeasured:
    """A covariate in me(), with what the formula says of its error."""

    readings: tuple[Expression, ...]  # several for replicates()
    given_name: str | None = None
    statement: tuple[str, Expression] | None = None  # such as ("sd", x_se)
    by: tuple[Expression, ...] = ()
    independent: bool | None = None  # of other covariates' replicates

    @property
    def label(self) -> str:
        """The name of the coefficient."""
        return self.given_name or self.readings[0].label

    @property
    def is_replicated(self) -> bool:
        """Whether the covariate is a mean of readings."""
        return len(self.readings) > 1

    @property
    def plain_name(self) -> str:
        """The name without any Q()."""
        return self.given_name or self.readings[0].name or self.label

    def is_named_by(self, mention: Mismeasured) -> bool:
        """Whether another me() call refers to this covariate."""
        if set(mention.readings) == set(self.readings):
            return True
        return not mention.is_replicated and mention.readings[0].name == self.plain_name


def grouping_column(tokens: Tokens) -> Expression:
    """A grouping variable, named after its column however that is wrapped."""
    if is_call(tokens, "factor", "as.factor", "C"):
        positional, keywords = arguments(tokens)
        if len(positional) == 1 and not keywords:
            return grouping_column(positional[0])
    expression = _name_or_expression(tokens)
    return expression if expression.name is None else Expression.of_name(expression.name)


def _name_or_expression(tokens: Tokens) -> Expression:
    if len(tokens) == 1 and tokens[0].kind == "string":
        return Expression.of_name(ast.literal_eval(tokens[0].text))
    return Expression.parse(tokens)


def read_mention(call: Tokens) -> Mismeasured:
    """What one me() call says."""
    text = written(call)
    positional, keywords = arguments(call)
    if not positional:
        raise FormulaError(f"{text} names no covariate. Write me(x, var=...).")
    if len(positional) > 1:
        first, second = map(written, positional[:2])
        raise FormulaError(
            f"{text} does not say whether {second} is a variance or a standard deviation. Write "
            f"me({first}, var={second}) or me({first}, sd={second}); each covariate has its own "
            "me()."
        )
    readings = positional
    if is_call(positional[0], "replicates"):
        readings, inner = arguments(positional[0])
        if inner.keys() & keywords.keys():
            raise FormulaError(f"{text} gives a keyword twice. Keep one.")
        keywords |= inner
        _check_replicates(text, readings, keywords)
    for keyword in keywords:
        if keyword not in _KEYWORDS:
            meant = {"se": "sd", "std": "sd", "variance": "var", "gr": "by", "group": "by"}
            raise FormulaError(
                f"{text} has an unknown keyword {keyword!r}."
                f"{suggestion(meant.get(keyword, keyword), _KEYWORDS)} "
                "me() takes var=, sd=, reliability=, by=, name= and independent=."
            )
    stated = [(key, _name_or_expression(keywords[key])) for key in _AMOUNTS if key in keywords]
    if len(stated) > 1:
        raise FormulaError(f"{text} states the error twice. Give one of var=, sd=, reliability=.")
    name = _name_or_expression(keywords["name"]).name if "name" in keywords else None
    if "name" in keywords and not name:
        raise FormulaError(f'name= in {text} must be text, as in name="pressure".')
    by = _read_by(text, keywords["by"]) if "by" in keywords else ()
    statement = stated[0] if stated else None
    independent = _read_independent(text, keywords.get("independent"), len(readings))
    return Mismeasured(tuple(map(Expression.parse, readings)), name, statement, by, independent)


def _read_independent(text: str, tokens: Tokens | None, n_readings: int) -> bool | None:
    if tokens is None:
        return None
    if n_readings < 2:
        raise FormulaError(
            f"independent= in {text} is for replicates(). A stated error is independent of the "
            "others unless me_cov gives a covariance."
        )
    if written(tokens) not in ("TRUE", "True", "T", "FALSE", "False", "F"):
        raise FormulaError(f"independent= in {text} must be TRUE or FALSE.")
    return written(tokens).startswith("T")


def _read_by(text: str, tokens: Tokens) -> tuple[Expression, ...]:
    # With numeric labels, a/b would otherwise be read as a division.
    if len(split(tokens, "+", "*", "/")) > 1 or is_call(tokens, "c"):
        raise FormulaError(f"by= in {text} must be one factor: by=a, or by=a:b for combinations.")
    return tuple(map(grouping_column, split(tokens, ":")))


def _check_replicates(text: str, readings: list[Tokens], keywords: dict[str, Tokens]) -> None:
    if len(readings) < 2 or len(set(map(Expression.parse, readings))) < len(readings):
        raise FormulaError(
            f"{text} needs two or more different columns of readings. With one reading, state "
            "the error: me(x, var=...)."
        )
    if keywords.keys() & _AMOUNTS:
        raise FormulaError(
            f"{text} states the error twice: replicates() estimates it from the readings. Leave "
            "out var=, sd= and reliability=."
        )


def declared_covariates(tokens: Tokens) -> list[Mismeasured]:
    """Each covariate in me(), with the statements of all its mentions combined."""
    mentions = [
        read_mention(tokens[start : closing(tokens, start + 1) + 1])
        for start in range(len(tokens) - 1)
        if (tokens[start].text, tokens[start + 1].text) == ("me", "(")
    ]
    covariates: list[Mismeasured] = []
    # Mentions that define a name go first, since me(name) may refer to them from anywhere.
    for mention in sorted(mentions, key=lambda m: (m.given_name is None, not m.is_replicated)):
        for position, known in enumerate(covariates):
            if known.is_named_by(mention):
                covariates[position] = _combined(known, mention)
                break
        else:
            covariates.append(mention)
    return covariates


def _combined(known: Mismeasured, mention: Mismeasured) -> Mismeasured:
    for part in ("given_name", "statement", "by", "independent"):
        old, new = getattr(known, part), getattr(mention, part)
        if new in (None, ()):
            continue
        if old not in (None, (), new) or (part == "statement" and known.is_replicated):
            raise FormulaError(
                f"The mentions of me({known.label}) make conflicting statements about its error. "
                f"State it once, and write a bare me({known.label}) elsewhere."
            )
        known = replace(known, **{part: new})
    return known
