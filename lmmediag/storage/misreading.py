"""Find what the release that wrote format 1 misread in a file's formula.

Loading runs nobody's code, so only what needs none is evaluated again and compared with the stored
design. The rest is judged by the words in it.
"""

import re
from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from lmmediag.exceptions import LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.encoder import covariate_values, slope_columns, total_offset
from lmmediag.formula.evaluation.rows import Rows
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.matrices.layout import FactorCoding, learn_coding
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Formula, Variable, parse, term_name, variables
from lmmediag.storage.relearning import LoadedEncoder, same_values
from lmmediag.storage.variables import is_plain_value

_READ_DIFFERENTLY = re.compile(
    r"%%|%/%|%in%|[=!]=|\b(p?min|p?max|var|round|paste0?|interaction|cut|as\.character)\("
    r"|\bmean\([^()]*,|contr\.\w+\(|Boundary"
)


def misread_parts(design: Design) -> list[str]:
    """The terms to which this release gives another meaning, or may."""
    encoder = design._encoder
    if not (isinstance(encoder, LoadedEncoder) and encoder.is_first_format):
        return []
    formula = encoder.formula
    try:
        found = [] if parse(str(design.formula), encoder.dot) == formula else [design.formula]
    except LmmediagError:
        found = [design.formula]
    replicated = [covariate for covariate in formula.mismeasured if covariate.is_replicated]
    for first, second in combinations(replicated, 2):
        if first.by == second.by:
            found.append(f"the errors of {first.label} and {second.label}, taken as independent")
    for parts in _stored_parts(formula):
        expressions = [e for part in parts for e in _expressions(part) if e.name is None]
        if expressions and _differs(design, encoder, parts):
            found += [expression.label for expression in expressions]
    return list(dict.fromkeys(map(str, found)))


def _expressions(variable: Variable) -> tuple[Expression, ...]:
    if isinstance(variable, Expression):
        return (variable,)
    return (*variable.readings, *(variable.statement or ())[1:])  # type: ignore[arg-type]


def _stored_parts(formula: Formula) -> Iterator[tuple[Variable, ...]]:
    """The sets of variables from each of which some stored array was made."""
    yield from ((formula.response,), formula.offsets, *formula.fixed)
    for bar in formula.bars:
        yield from (bar.factor, tuple(variables(bar.terms)))


def _is_code(scope: Scope, expression: Expression) -> bool:
    for binding in (scope.bindings[reference] for reference in expression.references):
        value = scope.kept.get(binding.key, np if binding.key == "np" else None)
        if binding.place == "caller" or binding.attributes:
            is_ufunc = value is np and isinstance(reduce(getattr, binding.attributes, np), np.ufunc)
            if not is_ufunc and (binding.attributes or not is_plain_value(value)):
                return True
    return expression.has_attributes


def _differs(design: Design, encoder: LoadedEncoder, parts: tuple[Variable, ...]) -> bool:
    expressions, scope = [e for part in parts for e in _expressions(part)], Scope()
    first = encoder.first_rows.frame()
    try:
        scope.bind(expressions, first, encoder.namespace)
        can_run = not any(_is_code(scope, expression) for expression in expressions)
    except LmmediagError:
        can_run = False
    if not can_run:
        return any(_READ_DIFFERENTLY.search(expression.label) for expression in expressions)
    learnt, now = (Rows.of(frame, scope, expressions).take(None) for frame in (first, design.data))
    try:
        return not all(_agreements(design, encoder, parts, learnt, now))
    except LmmediagError:
        return True


def _value(variable: Variable, rows: Rows) -> Any:
    is_exact = isinstance(variable, Expression)
    return rows.per_row(variable) if is_exact else covariate_values(variable, rows)  # type: ignore[arg-type]


def _agreements(
    design: Design, encoder: LoadedEncoder, parts: tuple[Variable, ...], learnt: Rows, now: Rows
) -> Iterator[bool]:
    formula, n = encoder.formula, len(design.endog)
    for part in parts:
        for expression in _expressions(part)[len(getattr(part, "readings", ())) :]:
            learnt.raw(expression)
    codings = {
        v: learn_coding(_value(v, learnt), v.label)[0] for v in parts if v in encoder.codings
    }
    now.scope.is_learning = False
    yield from (_same_coding(coding, encoder.codings[v]) for v, coding in codings.items())
    values = {v: encoder.codings[v].recode(_value(v, now)) for v in codings}
    if parts == (formula.response,):
        yield same_values(now.numbers(formula.response, "the response"), design.endog)
    if parts == formula.offsets:
        yield same_values(total_offset(formula.offsets, now), design.offset)
    if parts in formula.fixed:
        stored = design.exog[:, list(encoder.fixed.positions[parts])]
        yield same_values(encoder.fixed.fill(values, n, [parts]), stored)
        yield from (_same_error(design, v, now) for v in parts if isinstance(v, Mismeasured))
    stored_slopes = {(term.factor, term.columns): term.values for term in design.random}
    for bar, layout in zip(formula.bars, encoder.slopes):
        grouping = design.levels.groupings[term_name(bar.factor)]
        if parts == bar.factor:
            yield np.array_equal(
                grouping.encode(list(map(now.labels, bar.factor)))[0], grouping.codes
            )
        if parts == tuple(variables(bar.terms)):
            for names, slopes in slope_columns(bar, layout, values, n):
                yield same_values(slopes, stored_slopes[grouping.name, names])


def _same_coding(new: Any, old: Any) -> bool:
    if not isinstance(new, FactorCoding) or not isinstance(old, FactorCoding):
        return bool(new == old)
    matrices = (None if coding.contrasts is None else coding.contrasts[0] for coding in (new, old))
    return new.levels.tolist() == old.levels.tolist() and same_values(*matrices)


def _same_error(design: Design, covariate: Mismeasured, now: Rows) -> bool:
    if covariate.statement is None or covariate.statement[0] == "reliability":
        return True
    (kind, amount), errors = covariate.statement, design.errors
    k = [source.name for source in errors.sources].index(covariate.label)
    scale = errors.sources[k].row_scale
    stored = errors.covariance[k, k] * (1.0 if scale is None else scale**2)
    return np.allclose(
        np.asarray(now.raw(amount), float) ** (2 if kind == "sd" else 1), stored, 1e-7, 0
    )
