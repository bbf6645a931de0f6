"""Split a formula into tokens, and find its brackets and arguments."""

import re
from typing import NamedTuple, TypeAlias

from lmmediag.exceptions import FormulaError

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*|\\\n|(?:base|lme4|splines|stats)::)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<name>\.?[^\W\d][\w.]*)
      | (?P<op>%in%|%/%|%%|\*\*|//|\|\||&&|[=!<>]=|[-+*/^:|&~!<>=,.%@()\[\]{}])""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_SPACED = {*"+-*/<>|&%@", "**", "//", "==", "!=", "<=", ">=", "||", "&&", "%in%", "%%", "%/%"}
WORD_OPERATORS = frozenset({"and", "or", "not", "in", "is", "if", "else"})


_DEEPEST = 60


class Token(NamedTuple):
    """One word or symbol, as it was typed."""

    kind: str  # string, quoted, number, name or op
    text: str


Tokens: TypeAlias = tuple[Token, ...]


def tokenize(formula: str) -> Tokens:
    """The tokens of a formula whose quotes and brackets are balanced."""
    tokens, expected, position = [], [], 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise _stray_character(formula, position)
        position, text = match.end(), match.group()
        if text in _CLOSER:
            expected.append(_CLOSER[text])
            if len(expected) > _DEEPEST:
                raise FormulaError(
                    f"The formula's brackets are more than {_DEEPEST} deep. Remove some, or "
                    "compute that part as a column first."
                )
        elif text in _CLOSER.values() and (not expected or expected.pop() != text):
            raise FormulaError(f"The {text!r} after {formula[: match.start()]!r} closes nothing.")
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), text))
    if expected:
        raise FormulaError(f"The formula {formula!r} lacks a closing {expected[-1]!r}.")
    return tuple(tokens)


def _stray_character(formula: str, position: int) -> FormulaError:
    character = formula[position]
    if character in "\"'`":
        return FormulaError(f"The quote that starts {formula[position:]!r} is never closed.")
    return FormulaError(
        f"Cannot read {character!r} in the formula {formula!r}. Name columns directly, and put "
        "a name with unusual characters in backticks, as in `weight (kg)`."
    )


def closing(tokens: Tokens, start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position].text in _CLOSER) - (tokens[position].text in _CLOSER.values())
        if not depth:
            break
    return position


def split(tokens: Tokens, *separators: str) -> list[Tokens]:
    """The pieces between the separators that stand outside all brackets."""
    pieces, start, position = [], 0, 0
    while position < len(tokens):
        if tokens[position].text in _CLOSER:
            position = closing(tokens, position)
        elif tokens[position].text in separators:
            pieces.append(tokens[start:position])
            start = position + 1
        position += 1
    return [*pieces, tokens[start:]]


def is_call(tokens: Tokens, *functions: str) -> bool:
    """Whether the tokens are, from first to last, one call of one of these functions."""
    if len(tokens) < 3 or tokens[0].text not in functions or tokens[1].text != "(":
        return False
    return closing(tokens, 1) == len(tokens) - 1


def arguments(call: Tokens) -> tuple[list[Tokens], dict[str, Tokens]]:
    """The positional and the keyword arguments of a call."""
    positional, keywords = [], {}
    for piece in filter(None, split(call[2:-1], ",")):
        if len(piece) < 2 or piece[1].text != "=":
            positional.append(piece)
        elif piece[0].text in keywords or len(piece) == 2:
            raise FormulaError(f"{written(call)} needs exactly one value for {piece[0].text}=.")
        else:
            keywords[piece[0].text] = piece[2:]
    return positional, keywords


def written(tokens: Tokens) -> str:
    """The tokens as text, spaced as patsy spaces them, but with a tight ``^`` as in R."""
    text, after_value = "", False
    for token in tokens:
        if after_value and (token.text in _SPACED or token.text in WORD_OPERATORS):
            text += f" {token.text} "
            after_value = False
            continue
        if after_value and token.kind != "op" and not token.text.startswith("."):
            text += " "
        text += ", " if token.text == "," else token.text
        after_value = token.kind != "op" or token.text in _CLOSER.values()
    return text
