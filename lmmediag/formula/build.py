"""Build a design from a formula and a data frame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.exceptions import DataError, FormulaError
from lmmediag.formula.design import Design
from lmmediag.formula.encoder import FormulaEncoder, covariate_values, slope_columns, total_offset
from lmmediag.formula.errors.statements import error_model, warn_if_shared
from lmmediag.formula.evaluation.rows import Rows, as_numbers
from lmmediag.formula.evaluation.scope import Scope
from lmmediag.formula.matrices.aliasing import Aliasing
from lmmediag.formula.matrices.checks import check_enough_rows
from lmmediag.formula.matrices.layout import Coding, FactorCoding, Layout, learn_coding
from lmmediag.formula.matrices.marginality import warn_if_unlike_r
from lmmediag.formula.rlang.bases import Basis
from lmmediag.formula.rlang.factors import Factor
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.foreign import formula_text
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Formula, Variable, parse, term_name, variables
from lmmediag.formula.table.columns import Snapshot, as_frame, kept_rows, unknown_column
from lmmediag.formula.table.grouping import Grouping, Levels, factorize
from lmmediag.formula.table.weights import Weights, positive_rows, read_weights, weight_gaps
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_choice
from lmmediag.support.terms import ErrorModel, RandomTerm
from lmmediag.support.wording import listing, where


def build_design(
    formula: str,
    data: Any,
    *,
    me_cov: Any = None,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    namespace: Mapping[str, Any] | None = None,
    collinear: str = "raise",
    keeps_all_columns: bool = False,
    allow_binary_response: bool = False,
    link: str | None = None,
) -> Design:
    """The design of a formula on the complete rows of the data.

    `namespace` holds the caller's functions and variables. With `keeps_all_columns`, even an
    empty cell is an error. A boolean response is always read as 0 and 1; with
    `allow_binary_response` so is a factor of two levels, its second level being 1. A `link` makes
    it a generalized mixed model's, whose response may be cbind(successes, failures).
    """
    formula = formula_text(formula)
    check_choice("collinear", collinear, ("raise", "drop"))
    given = as_frame(data)
    weights = None if weights is None else read_weights(weights, given)
    parsed, scope, frame = _read(
        formula, given, {} if namespace is None else namespace, weights and weights.column
    )
    rows, positions, n_dropped = _select(parsed, scope, frame, subset, missing, weights)
    weights, positions = positive_rows(weights, positions, frame.index)
    rows = rows.take(positions)
    n = len(rows.index)

    endog, endog_levels, trials = _response(parsed.response, rows, allow_binary_response, link)
    codings, values = _covariates(parsed, rows)
    if collinear != "drop" and len(parsed.fixed) > max(n, 100):  # before the costly part
        check_enough_rows(n, len(parsed.fixed), n_dropped)
    fixed = Layout(parsed.fixed, codings, n)
    n_factors = sum(isinstance(codings[v], FactorCoding) for v in variables(parsed.fixed))
    if (n_factors < 2 and collinear != "drop") or any(c.size >= n for c in codings.values()):
        check_enough_rows(n, len(fixed.names), n_dropped, _widest(fixed))

    @cache
    def grouping_of(factor: tuple[Expression, ...]) -> Grouping:
        return Grouping.of(term_name(factor), [rows.labels(part) for part in factor])

    slopes = tuple(Layout(bar.terms, codings, n) for bar in parsed.bars)
    groupings = [grouping_of(bar.factor) for bar in parsed.bars]
    random = tuple(
        RandomTerm(grouping.name, grouping.codes, grouping.n_levels, names, columns)
        for bar, layout, grouping in zip(parsed.bars, slopes, groupings)
        for names, columns in slope_columns(bar, layout, values, n)
    )
    attrs = given.attrs.get("me_cov")
    errors = error_model(parsed.mismeasured, rows, fixed, values, grouping_of, me_cov, attrs)
    errors = _with_slopes(errors, parsed, slopes, values, n)
    offset = total_offset(parsed.offsets, rows)
    scope.is_learning = False
    not_row_wise = find_not_row_wise(parsed, rows)
    design = Design(
        formula=formula,
        endog=endog,
        endog_name=parsed.response.label,
        endog_levels=endog_levels,
        offset=offset,
        exog=fixed.fill(values, n),
        names=fixed.names,
        term_columns={term_name(term): columns for term, columns in fixed.positions.items()},
        index=rows.index,
        n_dropped=n_dropped,
        used_columns=tuple(rows.columns),
        random=random,
        levels=Levels({grouping.name: grouping for grouping in groupings}),
        errors=errors,
        snapshot=Snapshot.of(frame, positions),
        _encoder=FormulaEncoder(parsed, scope, codings, fixed, slopes, not_row_wise),
        aliasing=Aliasing.none(fixed.names),
        collinear=None if keeps_all_columns else collinear,
        weights=weights,
        link=link,
        trials=trials,
    ).checked()
    warn_if_shared(errors, [values[covariate] for covariate in parsed.mismeasured], groupings)
    return design


def _with_slopes(
    errors: ErrorModel,
    parsed: Formula,
    layouts: Sequence[Layout],
    values: Mapping[Variable, FloatArray],
    n: int,
) -> ErrorModel:
    """The errors with their loadings on random slopes. A term is linear in a covariate in me()."""
    sources = dict(zip(parsed.mismeasured, errors.sources))
    in_bars = variables(term for bar in parsed.bars for term in bar.terms)
    for covariate in (v for v in in_bars if isinstance(v, Mismeasured)):
        at_one, at_zero = (
            [
                columns
                for bar, layout in zip(parsed.bars, layouts)
                for _, columns in slope_columns(bar, layout, {**values, covariate: level}, n)
            ]
            for level in (np.ones(n), np.zeros(n))
        )
        pairs = enumerate(zip(at_one, at_zero))
        moves = [(k, one - zero) for k, (one, zero) in pairs if one is not None]
        slopes = tuple((k, move) for k, move in moves if move.any())
        sources[covariate] = replace(sources[covariate], slopes=slopes)
    return replace(errors, sources=tuple(sources.values()))


def _read(
    formula: str, frame: pd.DataFrame, namespace: Mapping[str, Any], weight_column: Any
) -> tuple[Formula, Scope, pd.DataFrame]:
    """Parse the formula and resolve its names."""
    parsed, scope, own_columns = parse(formula), Scope(), frame.columns
    roles = [parsed.response, *parsed.readings, *parsed.offsets, *parsed.groups]
    frame = scope.bind([*roles, *parsed.amounts], frame, namespace)
    if parsed.has_dot:
        taken = {*scope.columns(*roles, *parsed.amounts), weight_column}
        parsed = parse(formula, tuple(str(name) for name in own_columns if name not in taken))
    frame = scope.bind(parsed.exact, frame, namespace)
    Scope().bind(parsed.removed, frame, namespace)
    for expression in (*roles, *parsed.exact):
        if scope.columns(expression):
            continue
        if expression.name is not None and "." not in expression.name:
            raise unknown_column(expression.name, frame)
        raise FormulaError(
            f"{expression.label} uses no column of the data, whose columns are "
            f"{listing(frame.columns, 20)}. Name columns directly: x, not data.x or data['x']."
        )
    _reject_exact_use(parsed, scope)
    return parsed, scope, frame


def _reject_exact_use(parsed: Formula, scope: Scope) -> None:
    """A column cannot be mismeasured in one term and exact in another."""
    for slope in variables(term for bar in parsed.bars for term in bar.terms):
        if isinstance(slope, Mismeasured) and slope not in parsed.mismeasured:
            raise FormulaError(
                f"me({slope.label}) is a random slope but not a fixed effect, so its slopes would "
                f"average zero. Add me({slope.label}) to the fixed effects."
            )
    for covariate in parsed.mismeasured:
        for reading in covariate.readings:
            columns = set(scope.columns(reading))
            for other in (parsed.response, *parsed.offsets, *parsed.exact):
                if columns <= set(scope.columns(other)):
                    raise _also_exact(covariate.label, other, parsed)
    for first, second in permutations(parsed.readings, 2):
        if set(scope.columns(first)) == set(scope.columns(second)):
            raise FormulaError(
                f"{first.label} and {second.label} are both in me() but come from the same "
                "measurement, so their errors are not separate. Keep one of them."
            )


def _also_exact(name: str, other: Expression, parsed: Formula) -> FormulaError:
    if any(other in term for bar in parsed.bars for term in bar.terms):
        use = "a random slope"
        way_out = f"Write me({name}) there too and use fit_calibrated(), or drop the slope."
    elif other.name is not None and any(other in term for term in parsed.fixed):
        use, way_out = (
            "an exact covariate",
            f"Write me({name}) at every mention, as in me({name}):w.",
        )
    else:
        use, way_out = "if it were exact", "Its error there cannot be corrected: remove that use."
    return FormulaError(
        f"{name!r} is declared in me(), but {other.label} also uses it as {use}. {way_out}"
    )


def _select(
    parsed: Formula,
    scope: Scope,
    frame: pd.DataFrame,
    subset: Any,
    missing: str,
    weights: Weights | None,
) -> tuple[Rows, FloatArray | None, int]:
    replicated = [covariate for covariate in parsed.mismeasured if covariate.is_replicated]
    single = [c.readings[0] for c in parsed.mismeasured if not c.is_replicated]
    required = [parsed.response, *parsed.exact, *single, *parsed.offsets]
    required += [*parsed.groups, *parsed.amounts]
    rows = Rows.of(frame, scope, [*required, *parsed.readings])
    gaps = rows.gaps(*required)
    for covariate in replicated:
        readings = ", ".join(reading.label for reading in covariate.readings)
        gaps[f"replicates({readings})"] = rows.unread(covariate)
    return rows, *kept_rows(frame.index, gaps | weight_gaps(weights), subset, missing)


def _binds_columns(expression: Expression) -> bool:
    return expression.label.startswith("cbind(")


def _response(
    response: Expression, rows: Rows, allow_binary: bool, link: str | None
) -> tuple[FloatArray, tuple[Any, Any] | None, FloatArray | None]:
    """Its values, what 0 and 1 stand for, and the trials that it is a share of."""
    value = rows.per_row(response)
    if isinstance(value, Basis) and _binds_columns(response):
        if link in (None, "log") or value.values.shape[1] != 2:
            raise FormulaError(
                f"{response.label} has several columns. Only cbind(successes, failures) can be a "
                "response, in GeneralizedMixedMEModel with family='binomial'."
            )
        bad = ((value.values < 0) | (value.values % 1 != 0)).any(axis=1)
        if bad.any():
            raise DataError(
                f"{response.label} must hold whole numbers of zero or more, and does not in "
                f"{where(bad, rows.index)}. Its second column is the failures, not the trials."
            )
        trials = value.values.sum(axis=1)
        return value.values[:, 0] / trials.clip(1), None, trials
    if allow_binary and isinstance(value, Factor | pd.Series):
        labels = value.values if isinstance(value, Factor) else value
        codes, levels = factorize(labels, response.label)
        if len(levels) == 2:
            return codes.astype(float), (*levels.tolist(),), None
        if levels.dtype != bool and (len(levels) < 20 or isinstance(value, Factor)):
            raise DataError(
                f"The response {response.label!r} must be numeric or have two levels, and has "
                f"{len(levels)}: {listing(levels)}. Recode it."
            )
    return as_numbers(value, response.label, "the response").copy(), None, None


def _covariates(
    parsed: Formula, rows: Rows
) -> tuple[dict[Variable, Coding], dict[Variable, FloatArray]]:
    for bound in filter(_binds_columns, parsed.exact):
        raise FormulaError(f"{bound.label} is no covariate. Use one term for each column.")
    found: dict[Variable, Any] = {variable: rows.per_row(variable) for variable in parsed.exact}
    found.update({c: covariate_values(c, rows) for c in parsed.mismeasured})
    codings, values = {}, {}
    for variable, value in found.items():
        codings[variable], values[variable] = learn_coding(value, variable.label)
    factors = {v for v, coding in codings.items() if isinstance(coding, FactorCoding)}
    truncated = [v for v in factors if getattr(getattr(found[v], "contrast", None), "how_many", 0)]
    sums = [(parsed.fixed, parsed.mentioned), *((bar.terms, bar.mentioned) for bar in parsed.bars)]
    for terms, mentioned in sums:
        warn_if_unlike_r(terms, [v for v in mentioned if v in factors], truncated)
    return codings, values


def _widest(layout: Layout) -> str:
    """A sentence naming the term that takes most of the columns, if one does."""
    for term, columns in layout.positions.items():
        if len(columns) > max(len(layout.names) / 2, 1):
            return f" The term {term_name(term)!r} alone takes {len(columns):,}."
    return ""


def find_not_row_wise(parsed: Formula, rows: Rows) -> frozenset[Expression]:
    """The expressions whose value in one row depends on the other rows."""
    single = [c.readings[0] for c in parsed.mismeasured if not c.is_replicated]
    used = (*parsed.exact, *single, *parsed.offsets, *parsed.groups)
    return frozenset(expression for expression in used if not rows.is_row_wise(expression))
