"""Turn what me() and me_cov say into a model of the measurement error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmediag.exceptions import DataError, ErrorStructureWarning, FormulaError
from lmmediag.formula.errors.me_cov import covariance_block, covariance_labels, is_real_number
from lmmediag.formula.errors.replicates import Replicates, with_pairings
from lmmediag.formula.evaluation.rows import Rows
from lmmediag.formula.matrices.layout import Layout
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.me_calls import Mismeasured
from lmmediag.formula.syntax.parser import Variable
from lmmediag.formula.table.grouping import Grouping, is_constant_within, per_group
from lmmediag.support.arrays import FloatArray
from lmmediag.support.terms import ErrorModel, ErrorSource
from lmmediag.support.warn import warn_at_caller
from lmmediag.support.wording import show, suggestion, where

_ATTRS = 'data.attrs["me_cov"]'


@dataclass(frozen=True, eq=False)
class _Size:
    """How large one covariate's error is."""

    variance: float
    origin: str
    row_scale: FloatArray | None = None
    df: float | None = None
    is_relative: bool = False  # a share of the covariate's sample variance


def error_model(
    covariates: Sequence[Mismeasured],
    rows: Rows,
    layout: Layout,
    values: Mapping[Variable, FloatArray],
    grouping_of: Callable[[tuple[Expression, ...]], Grouping],
    me_cov: Any,
    attrs: Any,
) -> ErrorModel:
    """The errors of the covariates, whose `values` fill `layout`."""
    covariance, origins = _tabulated(covariates, me_cov, attrs)
    sources, replicates = [], {}
    for k, covariate in enumerate(covariates):
        by = grouping_of(covariate.by) if covariate.by else None
        observed = _observed_variance(covariate, values[covariate], by)
        if covariate.is_replicated:
            replicates[k] = Replicates.of(covariate, rows.readings(covariate), by)
            size = _from_replicates(replicates[k])
        elif covariate.statement:
            size = _from_statement(covariate.label, *covariate.statement, rows, by, observed)
        elif k in origins:
            size = _Size(covariance[k, k], origins[k])
        else:
            raise _unstated(covariate.label)
        covariance[k, k] = size.variance
        terms = [term for term in layout.positions if covariate in term]
        loadings, n = None, len(rows.index)
        if terms != [(covariate,)]:  # a term is linear in x, so its derivative is its value at 1
            loadings = layout.fill({**values, covariate: np.ones(n)}, n, terms)
        sources.append(
            ErrorSource(
                name=covariate.label,
                columns=tuple(j for term in terms for j in layout.positions[term]),
                origin=size.origin,
                observed_variance=observed,
                loadings=loadings,
                row_scale=size.row_scale,
                groups=by.codes if by else None,
                by=by.name if by else None,
                df=size.df,
                readings=np.array(values[covariate]) if size.is_relative else None,
            )
        )
    for i, j in np.argwhere(covariance):
        if sources[i].by != sources[j].by:
            raise FormulaError(
                f"The errors of {sources[i].name!r} and {sources[j].name!r} are correlated, but "
                "are not shared by the same rows. Give both the same by=, or no covariance."
            )
    return with_pairings(ErrorModel(tuple(sources), covariance), replicates)


def _tabulated(
    covariates: Sequence[Mismeasured], me_cov: Any, attrs: Any
) -> tuple[FloatArray, dict[int, str]]:
    """The covariance from me_cov=, then from the data's attrs, and which gave each variance."""
    covariance = np.zeros((len(covariates), len(covariates)))
    origins: dict[int, str] = {}
    position = {name: k for k, c in enumerate(covariates) for name in (c.plain_name, c.label)}
    stated = {k for k, c in enumerate(covariates) if c.statement or c.is_replicated}
    for given, what in ((me_cov, "me_cov"), (attrs, _ATTRS)):
        if given is None or (what == _ATTRS and len(stated) + len(origins) == len(covariates)):
            continue
        found = {}
        for label in covariance_labels(given, what):
            k = position.get(str(label))
            if k is not None and k not in stated and k not in origins:
                found[k], origins[k] = label, what
            elif what == "me_cov" and k is None:
                raise FormulaError(
                    f"me_cov names {label!r}, which is not in me() in the formula."
                    f"{suggestion(label, position)} Write me({label}), or take it out of me_cov."
                )
            elif what == "me_cov":
                raise FormulaError(
                    f"The error of {label!r} is stated twice, in the formula and in me_cov. "
                    "Keep one."
                )
        at = np.array(list(found), np.intp)
        covariance[np.ix_(at, at)] = covariance_block(given, list(found.values()), what)
    return covariance, origins


def _unstated(x: str) -> FormulaError:
    return FormulaError(
        f"me({x}) has no error variance, and one reading a row cannot tell it. State it in one "
        "of these ways:\n"
        f"  me({x}, var=0.5) or me({x}, sd=0.7)   known\n"
        f"  me({x}, sd=column)   one value per row\n"
        f"  me({x}, reliability=0.8)   the share of its variance that is not error\n"
        f"  me({x}, var=0.5, by=site)   one error shared by the rows of a site\n"
        "  me(replicates(x1, x2, x3))   estimated from repeated readings\n"
        f"  me({x}) with me_cov={{{x!r}: 0.5}}, or the same in {_ATTRS}"
    )


def _observed_variance(covariate: Mismeasured, x: FloatArray, by: Grouping | None) -> float:
    if by is not None:
        if by.n_levels < 2:
            raise DataError(
                f"me({covariate.label}) has one error for each {by.name!r}, and the rows used "
                "have only one group. An error shared by all rows cannot be corrected for."
            )
        if is_constant_within(x, by):
            x = per_group(x, by)[0]
    return float(np.var(x, ddof=1)) if len(x) > 1 else 0.0


def _from_statement(
    name: str, kind: str, amount: Expression, rows: Rows, by: Grouping | None, observed: float
) -> _Size:
    origin = f"{kind}={amount.label}"
    call = f"me({name}, {origin})"
    value = rows.raw(amount)
    if np.ndim(value) and kind != "reliability" and rows.scope.columns(amount):
        return _from_column(call, kind, amount, rows, by)
    if not is_real_number(value):
        column = "" if kind == "reliability" else ", or the name of a column of the data"
        got = f"{np.size(value):,} values" if np.ndim(value) else show(value)
        raise FormulaError(f"In {call}, {kind}= must be one finite number{column}; got {got}.")
    value = float(value)
    if kind == "reliability":
        if not 0 < value <= 1:
            raise FormulaError(
                f"The reliability in {call} is {value:g}, and must be above 0 and at most 1: it "
                "is the share of the covariate's variance that is not error."
            )
        return _Size((1 - value) * observed, origin, is_relative=True)
    if value < 0:
        raise FormulaError(f"In {call}, {kind}= is negative ({value:g}). It must be zero or more.")
    return _Size(value if kind == "var" else value * value, origin)


def _from_column(
    call: str, kind: str, amount: Expression, rows: Rows, by: Grouping | None
) -> _Size:
    given = rows.numbers(amount, f"{kind}= in me()")
    if given.min() < 0:
        raise DataError(
            f"In {call}, {kind}= is negative in {where(given < 0, rows.index)}. It must be zero "
            "or more; if those are codes for missing values, replace them with NaN."
        )
    if by is not None and not is_constant_within(given, by):
        raise DataError(
            f"In {call}, {kind}= varies within {by.name!r}, but with by= a group has one error "
            "and so one variance. Make it constant within each group, or leave out by=."
        )
    variances = given if kind == "var" else given * given
    origin = f"{kind}={amount.label}"
    if given.min() == given.max():
        return _Size(float(variances[0]), origin)
    mean = float(variances.mean())
    return _Size(mean, origin, np.sqrt(variances / mean))


def _from_replicates(replicates: Replicates) -> _Size:
    counts = np.count_nonzero(~np.isnan(replicates.table), axis=1)
    origin, df = f"replicates ({replicates.df:,.0f} df)", replicates.df
    if counts.min() == counts.max():
        return _Size(replicates.variance / int(counts[0]), origin, df=df)
    return _Size(replicates.variance, origin, 1 / np.sqrt(counts), df)


def warn_if_shared(
    errors: ErrorModel, readings: Sequence[FloatArray], groupings: Sequence[Grouping]
) -> None:
    """Warn where a covariate with an error per row looks measured once per group."""
    for source, variance, x in zip(errors.sources, errors.covariance.diagonal(), readings):
        if source.by is not None or not variance:
            continue
        for grouping in sorted(groupings, key=lambda g: g.n_levels):
            if is_constant_within(x, grouping):
                warn_at_caller(
                    f"{source.name!r} is constant within each {grouping.name!r}, but its error "
                    "was declared separately for each row. If it was measured once per group, "
                    f"write me({source.name}, ..., by={grouping.name}) in the formula; otherwise "
                    "the correction and the standard errors will be wrong.",
                    ErrorStructureWarning,
                )
                break
