"""Read the error covariance of the response and the covariates."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from lmmediag.diagnostics.groups import row_values
from lmmediag.eiv.linear.uneven import RowErrors
from lmmediag.exceptions import DataError, FormulaError, LmmediagError
from lmmediag.formula import Design
from lmmediag.formula.encoder import FormulaEncoder
from lmmediag.formula.errors.me_cov import covariance_block, covariance_labels
from lmmediag.formula.syntax.expression import Expression
from lmmediag.formula.syntax.foreign import formula_text
from lmmediag.formula.syntax.parser import parse, term_name
from lmmediag.support.arrays import FloatArray
from lmmediag.support.options import check_flags
from lmmediag.support.wording import listing, suggestion, where


def unstated_in(formula: Any) -> dict[str, float] | None:
    """Placeholders for each bare me(x), whose variance this model reads for itself."""
    covariates = () if formula is None else parse(formula_text(formula)).mismeasured
    return {c.label: 0.0 for c in covariates if not (c.statement or c.is_replicated)} or None


def _by_row(design: Design, given: Any, what: str) -> tuple[Any, dict[str, FloatArray]]:
    """The statement with each column of variances replaced by its mean, and those columns."""
    found = {}
    for label, value in given.items() if isinstance(given, Mapping) else ():
        is_vector = np.ndim(value) == 1 and len(value) in (
            len(design.index),
            design.snapshot.n_given,
        )
        if is_vector or (isinstance(value, str) and value in design.data.columns):
            column = row_values(value, design.index, design.snapshot)
            found[label] = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            bad = ~(np.isfinite(found[label]) & (found[label] >= 0))
            if bad.any():
                raise DataError(
                    f"{what} needs a variance of zero or more for {label!r} in every row, and "
                    f"lacks one in {where(bad, design.index)}. Fill it in, or use subset=."
                )
    return {**given, **{k: float(v.mean()) for k, v in found.items()}} if found else given, found


def row_errors(design: Design, error_ratio: Any, me_cov: Any, proportional: Any) -> RowErrors:
    """Its scales have one row if the errors are alike in all."""
    check_flags(proportional=proportional)
    what, names = (
        "me_cov" if error_ratio is None else "error_ratio",
        [*design.names, design.endog_name],
    )
    error_ratio, first = _by_row(design, error_ratio, "error_ratio")
    me_cov, second = _by_row(design, me_cov, "me_cov")
    covariance = _error_covariance(design, error_ratio, me_cov)
    uneven = {s.columns[0]: s.row_scale for s in design.errors.sources if s.row_scale is not None}
    for label, variances in (first | second).items():
        if np.ptp(variances):
            uneven[_position(str(label), names, what)] = np.sqrt(variances / variances.mean())
    if proportional:
        _check_levels(design, covariance, bool(uneven))
        return RowErrors(covariance, None, error_ratio is None)
    scales = np.ones((len(design.index) if uneven else 1, len(names)))
    for column, own in uneven.items():
        scales[:, column] = own
    return RowErrors(covariance, scales, error_ratio is None)


def _check_levels(design: Design, covariance: FloatArray, is_uneven: bool) -> None:
    if is_uneven or not design.errors.is_zero:
        raise LmmediagError(
            "With proportional=True each error is one squared coefficient of variation, given in "
            "error_ratio or me_cov. Leave out variances by row, and those stated in me()."
        )
    columns = zip([*design.names, design.endog_name], [*design.exog.T, design.endog])
    for (name, values), variance in zip(columns, covariance.diagonal()):
        if variance and values.min() <= 0:
            raise DataError(
                f"proportional=True needs {name!r} to be above zero, and it is not in "
                f"{where(values <= 0, design.index)}. Give each row its own variance instead."
            )


def _error_covariance(design: Design, error_ratio: Any, me_cov: Any) -> FloatArray:
    """T over the design's columns and then the response. Unnamed covariates are exact."""
    names = [*design.names, design.endog_name]
    if design.endog_name in design.names:
        raise DataError(f"endog and a column of exog are both named {names[-1]!r}. Rename one.")
    if (error_ratio is None) == (me_cov is None):
        raise _unstated_errors(design)
    given, what = (me_cov, "me_cov") if error_ratio is None else (error_ratio, "error_ratio")
    labels = covariance_labels(given, what)
    positions = [_position(str(label), names, what) for label in labels]
    if len(set(positions)) < len(positions):
        raise DataError(f"{what} names one column twice. Keep one.")
    if len(names) - 1 not in positions:
        raise DataError(
            f"{what} must include the response {design.endog_name!r}; give it 0 if it is exact. "
            "If the response also varies for reasons other than measurement, use MixedMEModel "
            "with no random term, which estimates that variance."
        )
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(positions, positions)] = covariance_block(given, labels, what)
    _add_formula_errors(covariance, design, positions, what)
    if not covariance.any():
        raise DataError(f"Every variance in {what} is zero. At least one must be positive.")
    for column in np.flatnonzero(covariance.diagonal()[:-1]):
        _check_measurement(design, int(column), what)
    return covariance


def _unstated_errors(design: Design) -> LmmediagError:
    """Advice that names only covariates that can have an error."""
    response, unstated = design.endog_name, unstated_in(design.formula) or {}
    marked = [source.name for source in design.errors.sources]
    if set(marked) - set(unstated):
        return LmmediagError(
            f"The response's error is not stated. Give its variance, as in "
            f"me_cov={dict.fromkeys([response, *unstated], 1.0)}. If that is not known, or the "
            "response also varies for reasons other than measurement, fit the same formula with "
            "MixedMEModel, which estimates it."
        )
    for column in range(len(design.names) - 1, -1, -1) if not marked else ():
        with suppress(LmmediagError):
            _check_measurement(design, column, "")
            if len(np.unique(design.exog[:, column])) > 2:
                marked = [design.names[column]]
                break
    return LmmediagError(
        f"State the errors in one of two ways: error_ratio={dict.fromkeys([response, *marked], 1)} "
        "if the variances are known up to a common multiple, or me_cov= in the same form if they "
        "are known. The data cannot tell how the error is shared between the response and the "
        "covariates."
    )


def _position(label: str, names: list[str], what: str) -> int:
    def bare(name: str) -> str:
        return name.replace("`", "").replace(" ", "")

    if label in names:
        return names.index(label)
    alike = [k for k, name in enumerate(names) if bare(name) == bare(label)]
    if len(alike) != 1:
        raise DataError(
            f"{what} names {label!r}, which is neither the response nor a numeric covariate of "
            f"the model.{suggestion(label, names)} Those are {listing(names, 20)}."
        )
    return alike[0]


def _add_formula_errors(
    covariance: FloatArray, design: Design, named: list[int], what: str
) -> None:
    unstated = unstated_in(design.formula) or {}
    for source in design.errors.sources:
        name, column = source.name, source.columns[0]
        if any(part is not None for part in (source.loadings, source.groups, source.occasions)):
            raise FormulaError(
                f"The error of me({name}) is shared by rows, enters an interaction, or comes from "
                "replicates that are missing on other occasions than another covariate's. "
                "LinearMEModel allows none of those: use MixedMEModel."
            )
        if name in unstated:
            if column not in named:
                raise FormulaError(f"me({name}) has no error variance. Add {name!r} to {what}.")
        elif column in named or what == "error_ratio":
            raise FormulaError(
                f"me({name}) states a known variance, so give the other errors as known too, in "
                f"me_cov, and leave {name!r} out of it."
            )
    columns = [source.columns[0] for source in design.errors.sources]
    covariance[np.ix_(columns, columns)] += design.errors.covariance


def _check_measurement(design: Design, column: int, what: str) -> None:
    """An error belongs to a numeric term of its own, whose variable is used nowhere else."""
    name, encoder = design.names[column], design._encoder
    if np.ptp(design.exog[:, column]) == 0:
        raise DataError(f"{what} gives an error to {name!r}, which is constant. Leave it out.")
    if not isinstance(encoder, FormulaEncoder):
        return
    formula = encoder.formula
    term = next((term for term in formula.fixed if term_name(term) == name), ())
    if len(term) != 1:
        raise FormulaError(
            f"{what} gives an error to {name!r}, which is part of a factor, an interaction or a "
            "basis. Only a numeric covariate that is a term of its own can have one."
        )
    if not isinstance(term[0], Expression):
        return  # the formula has checked what is in me()
    columns = set(encoder.scope.columns(term[0]))
    for other in (*formula.fixed, *((offset,) for offset in formula.offsets)):
        used = encoder.scope.columns(*(part for part in other if isinstance(part, Expression)))
        if other != term and columns <= set(used):
            raise FormulaError(
                f"{name!r} has an error, but {term_name(other)} uses it too, and the correction "
                "holds only for a relation linear in the errors. Remove that term, or use "
                "MixedMEModel for an interaction or NonlinearMEModel for a curve."
            )
