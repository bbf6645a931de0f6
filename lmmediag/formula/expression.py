"""The arithmetic inside a formula's terms, translated from R's spelling to Python's."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmediag.exceptions import FormulaError
from lmmediag.formula.tokens import WORD_OPERATORS, Token, Tokens, is_call, written

# As words, & and | bind more loosely than comparisons, which is R's rule.
_OPERATORS = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "in"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"},
}
_CONSTANTS = {
    **{"TRUE": "True", "FALSE": "False", "NULL": "None"},
    **{"True": "True", "False": "False", "None": "None"},
}
_MISPLACED = {
    "me": "me() cannot stand inside a function or a power, or in the response, as in {}: the "
    "correction holds only for terms linear in the covariate. If you know the error of the "
    "transformed value, put me() outermost: me(log(x), var=...).",
    "offset": "offset() must be a term of its own, not part of {}.",
    "replicates": "replicates() belongs directly inside me(), as in me(replicates(x1, x2)); "
    "found {}.",
    "Q": 'Q() takes one column name in quotes, as in Q("weight (kg)"); found {}.',
}


class Reference(NamedTuple):
    """A name in an expression. A function and a column may share one."""

    name: str
    called: bool


@dataclass(frozen=True)
class Expression:
    """A column, or a calculation on columns. Spellings of the same thing are equal."""

    label: str = field(compare=False)
    source: str  # Python, with _0, _1, ... for the references, which need not be identifiers
    references: tuple[Reference, ...]

    @classmethod
    def of_name(cls, name: str, label: str | None = None) -> Expression:
        """The expression that is just this name."""
        return cls(label or name, "_0", (Reference(name, False),))

    @classmethod
    def parse(cls, tokens: Tokens) -> Expression:
        """Translate tokens, or say why they are no expression."""
        if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
            return cls.of_name(tokens[0].text.strip("`"))
        label = written(tokens)
        try:
            source, references = _translate(_unquote(_expand_ranges(tokens)))
            _compile(source)
        except SyntaxError:
            raise FormulaError(
                f"Cannot read {label!r} in the formula. Check its operators and commas, and put "
                "a column name with spaces or symbols in backticks, as in `weight (kg)`."
            ) from None
        for name, called in references:
            if called and name in _MISPLACED:
                raise FormulaError(_MISPLACED[name].format(label))
        return cls(label, source, references)

    @property
    def name(self) -> str | None:
        """The name that this expression consists of, if that is all it is."""
        return self.references[0].name if self.source == "_0" else None

    @property
    def has_attributes(self) -> bool:
        """Whether it takes an attribute of some result, as in log(x).rank()."""
        return any(word[:1] == "." and word[1:2].isalpha() for word in self.source.split())

    def run(self, values: Sequence[Any], call: Callable[..., Any]) -> Any:
        """Evaluate with these values for the references, each call going through `call`."""
        names = {f"_{position}": value for position, value in enumerate(values)}
        return eval(_compile(self.source), {"__builtins__": {}, "_call": call, **_HELPERS}, names)


def _expand_ranges(tokens: Tokens) -> Tokens:
    """Replace R's 1:3 with the list of its numbers, and drop the [, 1] of scale(x)[, 1]."""
    result: list[Token] = []
    brackets: list[str] = []
    position = 0
    while position < len(tokens):
        texts = [token.text for token in tokens[position : position + 4]]
        ends = [text.removesuffix("L") for text in texts[:3:2]]
        # Beside a sign or power, or in a subscript, the colon would mean something else.
        is_free = brackets[-1:] == ["("] and result[-1].text in ("(", ",", "=", "%in%")
        is_free = is_free and texts[-1] not in ("^", "**")
        is_free = is_free and texts[-1] not in ("^", "**")
        if is_free and texts[1:2] == [":"] and all(end.isdecimal() for end in ends):
            first, last = map(int, ends)
            step = 1 if first <= last else -1
            result.append(Token("number", str([*range(first, last + step, step)])))
            position += 3
        elif texts == ["[", ",", "1", "]"] and is_call(tuple(result), "scale"):
            position += 4
        else:
            if texts[0] in ("(", "[", "{"):
                brackets.append(texts[0])
            elif texts[0] in (")", "]", "}"):
                brackets.pop()
            result.append(tokens[position])
            position += 1
    return tuple(result)


def _unquote(tokens: Tokens) -> Tokens:
    """Replace each Q("name") with the quoted name."""
    result, position = [], 0
    while position < len(tokens):
        four = tokens[position : position + 4]
        if is_call(four, "Q") and four[2].kind in ("string", "number"):
            result.append(Token("quoted", f"`{ast.literal_eval(four[2].text)}`"))
            position += 4
        else:
            result.append(tokens[position])
            position += 1
    return tuple(result)


def _translate(tokens: Tokens) -> tuple[str, tuple[Reference, ...]]:
    words: list[str] = []
    references: dict[Reference, int] = {}
    after_value = False
    for (kind, text), following in zip(tokens, [*(token.text for token in tokens[1:]), ""]):
        is_word = text in WORD_OPERATORS and (after_value or text == "not")
        if kind == "op" or is_word:
            word = _OPERATORS.get(text, text)
        elif kind in ("number", "string"):
            word = text.removesuffix("L")
        elif kind == "name" and following == "=":
            word = text.replace(".", "_") + "_" * keyword.iskeyword(text)
        elif text in _CONSTANTS or (after_value and text.startswith(".")):
            word = _CONSTANTS.get(text, text)
        else:
            reference = Reference(text[1:-1] if kind == "quoted" else text, following == "(")
            word = f"_{references.setdefault(reference, len(references))}"
        words.append(word)
        after_value = text in (")", "]", "}") or not (kind == "op" or is_word)
    return " ".join(words), tuple(references)


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Vectorize(ast.NodeTransformer):
    """Give operators their meaning in R, and number the calls so that each can keep state."""

    def __init__(self) -> None:
        self.n_calls = 0

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.n_calls += 1
        call = _helper("_call", ast.Constant(self.n_calls), node.func, *node.args)
        call.keywords = node.keywords
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        widen = "_real" if isinstance(node.op, ast.Mult | ast.Pow) else "_number"
        return ast.BinOp(_helper(widen, node.left), node.op, _helper(widen, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _helper("_not", node.operand)
        return ast.UnaryOp(node.op, _helper("_number", node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _helper("_and" if isinstance(node.op, ast.And) else "_or", *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            return _helper("_in", node.left, node.comparators[0])
        return node


@lru_cache(maxsize=1024)
def _compile(source: str) -> CodeType:
    tree = _Vectorize().visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _widened(value: Any, kinds: str) -> Any:
    if isinstance(value, list):  # c(1, 2) * 2 is arithmetic, not repetition
        value = np.array(value)
    is_array = isinstance(value, pd.Series | np.ndarray)
    return value.astype(float) if is_array and value.dtype.kind in kinds else value


_HELPERS: dict[str, Callable[..., Any]] = {
    "_number": lambda value: _widened(value, "b"),  # True + True is 2
    "_real": lambda value: _widened(value, "biu"),  # integer products overflow silently
    "_not": np.logical_not,
    "_and": lambda *values: reduce(np.logical_and, values),
    "_or": lambda *values: reduce(np.logical_or, values),
    "_in": lambda values, among: pd.Series(values).isin(np.array(among, object).ravel()),
}
