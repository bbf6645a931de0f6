"""The names that R and lme4 would give to a design's columns, random terms and groups."""

import re
from collections import Counter
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from lmmediag.formula.design import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.matrices.layout import Coding, FactorCoding, Layout
from lmmediag.formula.rlang.recoding import group_texts
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.parser import Variable, term_name
from lmmediag.formula.syntax.tokens import Token, tokenize, written
from lmmediag.formula.table.grouping import r_text
from lmmediag.support.arrays import IntArray

INTERCEPT = "(Intercept)"
_SYNTACTIC = re.compile(r"([^\W\d_]|\.(?!\d))[\w.]*")
_POLYNOMIAL = {".Linear": ".L", ".Quadratic": ".Q", ".Cubic": ".C"}


class RTerm(NamedTuple):
    """A random term as lme4 has it."""

    position: int  # in `Design.random`
    group: str
    columns: list[str]
    is_reversed: bool  # lme4 writes a/b as b:a


def _as_deparsed(token: Token) -> Token:
    """The token with the quotes and spaces that R's deparse() gives it."""
    if token.kind == "string" and '"' not in token.text[1:-1]:
        return Token("string", f'"{token.text[1:-1]}"')
    if token.kind == "number" and not token.text.endswith("L"):
        return Token("number", f"{float(token.text):.15g}")
    # A zero character keeps `written` from spacing the operator.
    text = {"=": " = ", "/": "\0/", "%%": "\0%%", "%/%": "\0%/%", "**": "^"}.get(token.text)
    return token if text is None else Token("op", text)


def _label(variable: Variable) -> str:
    expression = variable if isinstance(variable, Expression) else variable.readings[0]
    name = expression.name if variable.label == expression.label else variable.label
    if name is not None:
        return name if _SYNTACTIC.fullmatch(name) else f"`{name}`"
    return written(tuple(map(_as_deparsed, tokenize(variable.label)))).replace("\0", "")


def _suffixes(coding: Coding, full: bool) -> list[str]:
    ours = [name.removeprefix(coding.label) for name in coding.names(full)]
    numbers = [str(j + 1) for j in range(len(ours))]
    if not isinstance(coding, FactorCoding):
        return numbers if len(ours) > 1 else [""]
    levels = {f"[{'' if full else 'T.'}{level}]": r_text(level) for level in coding.levels}
    known = {**levels, **_POLYNOMIAL, **{name: name for name in ours if name.startswith("^")}}
    return [known.get(name, number) for name, number in zip(ours, numbers)]


def _column_names(layout: Layout, mentioned: tuple[Variable, ...]) -> list[str]:
    """R writes the parts of an interaction in the order of their first mention."""
    names = []
    for block in (block for blocks in layout.blocks.values() for block in blocks):
        parts = [
            [_label(v) + suffix for suffix in _suffixes(layout.codings[v], full)]
            for v, full in block
        ]
        order = sorted(range(len(block)), key=lambda j: mentioned.index(block[j][0]))
        for backwards in product(*parts[::-1]):  # the first variable runs fastest
            names.append(":".join(backwards[::-1][j] for j in order) or INTERCEPT)
    return names


def all_fixed_names(design: Design) -> list[str]:
    """The names of the formula's columns, aliased or not."""
    encoder = design._encoder
    if not isinstance(encoder, FormulaEncoder):
        return [INTERCEPT if name == "Intercept" else name for name in design.aliasing.names]
    return _column_names(encoder.fixed, encoder.formula.mentioned)


def fixed_names(design: Design) -> list[str]:
    """The names of the coefficients."""
    names = all_fixed_names(design)
    return [names[j] for j in design.aliasing.kept]


def fixed_terms(design: Design) -> list[tuple[str, ...]]:
    """For each coefficient, the variables whose product its term is."""
    encoder = design._encoder
    if not isinstance(encoder, FormulaEncoder):
        return [() if name == "Intercept" else (name,) for name in design.names]
    terms = {
        j: tuple(map(_label, sorted(term, key=encoder.formula.mentioned.index)))
        for term, columns in encoder.fixed.positions.items()
        for j in columns
    }
    return [terms[j] for j in design.aliasing.kept]


def frame_columns(design: Design) -> list[Any]:
    """The columns of the data that the model uses, in the order of the formula."""
    if design.formula is None:
        return list(design.used_columns)
    words = [token.text.strip("`") for token in tokenize(design.formula)]
    unnamed = words.index(".") if "." in words else len(words)
    return sorted(
        design.used_columns, key=lambda name: words.index(name) if name in words else unnamed
    )


def random_terms(design: Design) -> list[RTerm]:
    """The random terms in lme4's order: the one with most groups first."""
    encoder = design._encoder
    if not isinstance(encoder, FormulaEncoder):
        terms = [RTerm(i, term.factor, [INTERCEPT], False) for i, term in enumerate(design.random)]
    else:
        terms, outer = [], 0
        for bar, layout in zip(encoder.formula.bars, encoder.slopes):
            names = _column_names(layout, bar.mentioned)
            group, is_inner = term_name(bar.factor), bar.nested and len(bar.factor) > 1
            if is_inner:
                group = bar.factor[0].label
                for part in bar.factor[1:]:
                    group = f"{part.label}:({group})" if ":" in group else f"{part.label}:{group}"
            else:
                outer = len(terms)
            columns = [[name] for name in names] if bar.independent else [names]
            found = [RTerm(len(terms) + j, group, c, is_inner) for j, c in enumerate(columns)]
            terms[outer:outer] = found  # an inner factor goes before those it is nested in
    sizes = [design.random[term.position].n_levels for term in terms]
    if any(first < second for first, second in pairwise(sizes)):
        terms = [terms[i] for i in np.argsort(sizes, kind="stable")[::-1]]
    return terms


def variance_groups(terms: list[RTerm]) -> list[str]:
    """The names in lme4's VarCorr(), which makes them all syntactic if one repeats."""
    names = [term.group for term in terms]
    if len(set(names)) == len(names):
        return names
    seen: Counter[str] = Counter()
    unique = []
    for name in (re.sub(r"[^\w.]", ".", name) for name in names):
        unique.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return unique


def group_levels(design: Design, term: RTerm) -> tuple[IntArray, list[str]]:
    """The codes of a term's groups in lme4's order, and their labels in that order."""
    grouping = design.levels.groupings[design.random[term.position].factor]
    step = -1 if term.is_reversed else 1
    order = np.lexsort(grouping.members[::step][::-1])
    labels = list(map(":".join, zip(*group_texts(grouping)[::step])))
    return order, [labels[code] for code in order]
