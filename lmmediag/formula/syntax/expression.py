"""The arithmetic inside a formula's terms, translated from R's spelling to Python's."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from lmmediag.exceptions import FormulaError
from lmmediag.formula.rlang.operators import OPERATORS, subscript
from lmmediag.formula.syntax.precedence import parenthesized
from lmmediag.formula.syntax.tokens import WORD_OPERATORS, Token, Tokens, is_call, written

# As words, & and | bind more loosely than comparisons, which is R's rule.
_OPERATORS = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "in"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"},
}
_CONSTANTS = {
    **{"TRUE": "True", "FALSE": "False", "NULL": "None"},
    **{"True": "True", "False": "False", "None": "None"},
}
_FUNCTION_NAMES: dict[Any, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"},
    **{ast.Mod: "mod", ast.FloorDiv: "floordiv", ast.USub: "neg", ast.UAdd: "pos"},
    **{ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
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


class Context:
    """What a running expression asks of its surroundings. This one serves plain arrays."""

    def call(self, site: int, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """The result of the expression's call with this number."""
        return function(*args, **keywords)

    def place(self, value: Any) -> Any:
        """An operand, with any rows in the data's order."""
        return value

    def item(self, value: Any, key: Any) -> Any:
        """value[key]."""
        return subscript(value, key, is_per_row=False)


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
            source, references = _translate(parenthesized(_unquote(tokens)))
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
        return any(word[:1] == "." and not word[1:2].isdigit() for word in self.source.split())

    def run(self, values: Sequence[Any], context: Context) -> Any:
        """Evaluate with these values for the references."""
        names = {f"_{position}": value for position, value in enumerate(values)}
        hooks = {"_call": context.call, "_place": context.place, "_item": context.item}
        return eval(_compile(self.source), {"__builtins__": {}, **hooks, **OPERATORS}, names)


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


def _operation(helper: str, operator: ast.AST | None, *operands: ast.expr) -> ast.Call:
    name = [] if operator is None else [ast.Constant(_FUNCTION_NAMES[type(operator)])]
    return _helper(helper, *name, *(_helper("_place", operand) for operand in operands))


class _Vectorize(ast.NodeTransformer):
    """Give operators their meaning in R, and number the calls so that each can keep state."""

    def __init__(self) -> None:
        self.n_calls = 0

    def _numbered(self, call: ast.Call) -> ast.Call:
        self.n_calls += 1
        numbered = _helper("_call", ast.Constant(self.n_calls), call.func, *call.args)
        numbered.keywords = call.keywords
        return numbered

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        return self._numbered(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        return _helper("_item", node.value, node.slice)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.LShift | ast.RShift):  # see `parenthesized`
            name = "_span" if isinstance(node.op, ast.LShift) else "_column"
            return _helper(name, node.left, node.right)
        if type(node.op) not in _FUNCTION_NAMES:
            return node
        return _operation("_arithmetic", node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _operation("_not", None, node.operand)
        return _operation("_signed", node.op, node.operand)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _operation("_and" if isinstance(node.op, ast.And) else "_or", None, *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        links = list(map(self._link, node.ops, [node.left, *node.comparators], node.comparators))
        return links[0] if len(links) == 1 else _helper("_and", *links)

    def _link(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> ast.expr:
        if isinstance(operator, ast.In):
            return self._numbered(_helper("_in", left, right))
        if type(operator) not in _FUNCTION_NAMES:
            return ast.Compare(left, [operator], [right])
        return _operation("_compare", operator, left, right)


@lru_cache(maxsize=1024)
def _compile(source: str) -> CodeType:
    tree = _Vectorize().visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
